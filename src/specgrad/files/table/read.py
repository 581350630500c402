"""``read_columns``: from a file to x and y, with an account of the rest."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from specgrad.errors import InputError, check_count
from specgrad.files.faults import LineError
from specgrad.files.table.account import Account, Skipped
from specgrad.files.table.blocks import line_start, read_blocks
from specgrad.files.table.cells import Kind, is_a
from specgrad.files.table.columns import Column, choose_columns
from specgrad.files.table.dates import compact_days, to_days, to_seconds
from specgrad.files.table.doubts import check_fillers, check_first_row, check_years
from specgrad.files.table.layout import DELIMITERS, Layout, find_layout
from specgrad.files.table.numbers import to_numbers
from specgrad.files.table.rows import MISSING_VALUE, Rows, RowSorter
from specgrad.files.table.summaries import find_summaries
from specgrad.files.table.workbook import is_workbook, read_sheets
from specgrad.files.text import as_utf8, read_bytes

MAX_BYTES = 2**27


@dataclass(frozen=True)
class Columns:
    """The data, and what a user needs in order to see that it is the data they meant."""

    x: np.ndarray
    y: np.ndarray
    more: list[np.ndarray]
    sources: list[Column]  # of x, y and the others
    units: list[str]  # of dates and times, such as "days since 2024-03-01"
    skipped: list[Skipped]
    notes: list[str]

    @property
    def names(self) -> tuple[str, str]:
        """For a plot's axes."""
        x, y = (
            (source.name or role) + (f" ({unit})" if unit else "")
            for source, role, unit in zip(self.sources, "xy", self.units, strict=False)
        )
        return x, y

    def describe(self) -> str:
        """A line on what was read, one for each reason to skip rows, and any assumptions."""
        x, y, *more = (
            f"{source}, in {unit}" if unit else str(source)
            for source, unit in zip(self.sources, self.units, strict=True)
        )
        read = f"Read {len(self.x)} rows: x is {x}; y is {'; also '.join([y, *more])}."
        return "\n".join([read, *map(str, self.skipped), *self.notes])


def read_columns(
    path: Path,
    x: str | None = None,
    y: str | None = None,
    decimal: str | None = None,
    *,
    dates: str | None = None,
    missing: Sequence[str] | None = None,
    skip: int = 0,
    header: bool | None = None,
    sheet: str | None = None,
    more: Sequence[str] = (),
) -> Columns:
    """Read two columns of a text table or a workbook. What is in doubt raises ``InputError``.

    Args:
        x: A column's name, or its number from 1; ``y`` likewise.
        decimal: "." or ",", for a column whose cells do not show it.
        dates: "dmy" or "mdy", the order in 01/02/2024; or "no", to keep 20240301 a number.
        missing: Marks of a missing value, beside the usual ones.
        skip: How many lines to leave out at the top.
        header: Whether the first row after those holds names. By default, its cells decide.
        sheet: A workbook's sheet, by name or number. By default, the first with a table.
        more: Further columns, named as ``x`` is. A row that lacks one of them is skipped.
    """
    check_count("--skip", skip, 0)
    try:
        for text, delimiters, account in _texts(path, sheet):
            text = text[line_start(text, skip) :]
            account.skip("left out by --skip", range(1, skip + 1))
            layout = find_layout(text, (x or "x", y or "y"), skip, header, delimiters, account)
            if layout is not None:
                break
        else:
            raise InputError(f"{path} has no row with two numbers, or with a date and a number.")
        if header is None:
            check_years(layout)
        sources = choose_columns(layout, x, y, *more)
        start = line_start(text, layout.start - skip - 1)
        blocks = read_blocks(text, start, layout.start, layout.delimiter, layout.width)
        del text  # the blocks let go of it once they are read
        rows = RowSorter(layout, sources, missing or (), account).sort(blocks)
        if not rows.lines:
            raise LineError(layout.start, f"no row has values in {' and '.join(map(str, sources))}")
        values, units = _convert(rows, sources, layout, decimal, dates, account)
        lines = _drop_what_is_no_data(values, rows, sources, layout, missing, account)
        if header is None and layout.header is None:
            check_first_row(layout, values[0], values[1], lines, account)
    except LineError as error:
        raise InputError(f"{path}, line {error.line}: {error.cause}.") from None
    if not units[0] and dates != "no" and (compact := compact_days(values[0], account)):
        values[0], units[0] = compact
    skipped = sorted(account.skipped.values(), key=lambda entry: entry.lines)
    return Columns(values[0], values[1], values[2:], sources, units, skipped, account.notes)


def _texts(path: Path, sheet: str | None) -> Iterator[tuple[bytes, tuple[str, ...], Account]]:
    """Each text that may hold the table, with the delimiters that it may have."""
    content = read_bytes(path, MAX_BYTES)
    if is_workbook(content):
        for note, text in read_sheets(content, path, sheet, MAX_BYTES):
            yield text, ("\t",), Account(notes=[note])
    elif sheet is not None:
        raise InputError(f"{path} is a text file, and has no sheets.")
    else:
        content = as_utf8(content, path)
        yield content, DELIMITERS, Account()


def _convert(
    rows: Rows,
    sources: Sequence[Column],
    layout: Layout,
    decimal: str | None,
    dates: str | None,
    account: Account,
) -> tuple[list[np.ndarray], list[str]]:
    pairs = list(zip(rows.columns, sources, strict=True))
    numeric = [cells for cells, source in pairs if source.kind is Kind.NUMBER]
    numbers = iter(to_numbers(numeric, layout.delimiter, decimal, account))
    values, units = [], []
    for cells, source in pairs:
        if source.kind is Kind.DATE:
            column, unit = to_days(cells, dates, account)
        elif source.kind is Kind.TIME:
            column, unit = to_seconds(cells, account), "seconds since 0:00"
        else:
            column, unit = next(numbers), ""
        values.append(column)
        units.append(unit)
    return values, units


def _drop_what_is_no_data(
    values: list[np.ndarray],
    rows: Rows,
    sources: Sequence[Column],
    layout: Layout,
    missing: Sequence[str] | None,
    account: Account,
) -> np.ndarray:
    """Take summaries and numbers that mark a missing value out of ``values``; return the lines."""
    lines = np.concatenate(rows.lines)
    rows.lines.clear()
    numeric = [i for i, source in enumerate(sources) if source.kind is Kind.NUMBER]
    lacks_label = not rows.last[0] and all(row.cells[0] for row in layout.data[:-1])
    dropped = np.zeros(len(lines), bool)
    marks = [float(mark) for mark in missing or () if is_a(r"[+-]?\d+\.?\d*(?:e[+-]?\d+)?", mark)]
    for i in numeric if marks else ():
        dropped |= np.isin(values[i], marks)
    account.skip(MISSING_VALUE, lines[dropped])
    labels = rows.labels
    if dropped.any():
        labels = {line: labels[line] for line in labels.keys() - set(lines[dropped].tolist())}
        values[:], lines = [column[~dropped] for column in values], lines[~dropped]
    if not len(lines):
        raise LineError(layout.start, "every row has a missing value")
    summed = [values[i] for i in numeric if i < 2]
    if found := find_summaries(summed, lines, labels, lacks_label, account):
        for i in range(len(values)):  # one at a time, to spare memory
            values[i] = np.delete(values[i], found)
        lines = np.delete(lines, found)
    for i in numeric if missing is None else ():
        check_fillers(values[i], lines)
    return lines
