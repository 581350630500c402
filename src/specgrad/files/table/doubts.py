"""Numbers that may not be data. Where the rest of the table speaks against them, the user says."""

import numpy as np

from specgrad.files.faults import LineError
from specgrad.files.table.account import Account
from specgrad.files.table.cells import is_a
from specgrad.files.table.layout import Layout, Row, count_up

_FILLERS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 9.9e37, 9.91e37)
_NEIGHBOURS, _TRIALS = 5, 8
_YEAR = r"(?:18|19|20)\d\d|2100"


def check_years(layout: Layout) -> None:
    """Years in a row are likely the names of columns that have none, however well they fit."""
    first, names = layout.data[0], {layout.names[column] for column in layout.kinds}
    years = [[is_a(_YEAR, row.at(column)) for column in layout.kinds] for row in layout.data]
    if len(names - {""}) < len(layout.kinds) and all(years[0]) and not np.all(years, 0).any():
        steps = np.diff([int(first.at(column)) for column in layout.kinds])
        if len(steps) and (0 < steps.min() <= 25 or -25 <= steps.max() < 0):
            raise _names_or_data(first, "has years")


def _names_or_data(row: Row, cause: str) -> LineError:
    advice = f"--skip {row.line - 1} with " * (row.line > 1) + "--header or --no-header"
    return LineError(row.line, f"{row.text:.40} {cause}, and may be names or data; pass {advice}")


def check_first_row(
    layout: Layout, x: np.ndarray, y: np.ndarray, lines: np.ndarray, account: Account
) -> None:
    """Whole numbers may be names, as pandas' 0,1 or 2010,2020, or else the table's size."""
    first, *rest = layout.data
    cells = [first.at(column) for column in layout.kinds]
    if lines[0] != first.line or not all(cell.isdecimal() for cell in cells):
        return
    is_doubtful = count_up(cells) and int(cells[0]) == 0
    if len(x) > _NEIGHBOURS and not _continues_the_curve(x, y):
        is_doubtful |= any(_is_far(values[0], values[1:], 0.5) for values in (x, y))
        if (
            (is_doubtful and count_up(cells))
            or all(_is_far(values[0], values[1:], 2) for values in (x, y))
            or ('"' in first.text and not any('"' in row.text for row in rest))
            or first.cells == [str(len(x) - 1), str(layout.width)]
        ):
            raise _names_or_data(first, "is out of line with the rest")
    if is_doubtful:
        account.notes.append(f"Line {lines[0]} is read as data; if it holds names, pass --header.")


def check_fillers(values: np.ndarray, lines: np.ndarray) -> None:
    """Instruments write -999 and the like where they have no value."""
    for extreme in (values.min(), values.max()):
        if extreme in _FILLERS and _is_far(extreme, values[values != extreme], 2):
            raise LineError(
                int(lines[(values == extreme).argmax()]),
                f"{extreme:g} is far from the rest, as a mark for a missing value is; pass "
                f"--missing={extreme:g} to skip such rows, or --missing= to keep them",
            )


def _is_far(value: float, others: np.ndarray, ranges: float) -> bool:
    if len(others) < 3:
        return False
    low, high = others.min(), others.max()
    return bool(max(low - value, value - high) > ranges * (high - low))


def _continues_the_curve(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether its neighbours predict the first point about as well as theirs predict them."""
    x, y = x[:10_000], y[:10_000]
    near = np.argsort(np.abs(x - x[0]), kind="stable")[: _NEIGHBOURS + _TRIALS]
    x, y, errors = x[near], y[near], []
    count = min(_NEIGHBOURS, len(x) - 3)
    with np.errstate(all="ignore"):
        for i in range(len(x) - count):
            following = slice(i + 1, i + 1 + count)
            offsets = x[following] - x[i]
            terms = np.vander(offsets / (np.abs(offsets).max() or 1), 3)
            errors.append(abs(np.linalg.lstsq(terms, y[following], rcond=None)[0][-1] - y[i]))
    return bool(errors[0] <= 4 * max(errors[1:]) + 1e-6 * np.abs(y).max())
