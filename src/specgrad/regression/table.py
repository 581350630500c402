"""Two numeric columns from a table, however a person or a spreadsheet saved it."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from specgrad.errors import InputError
from specgrad.text import read_text

MAX_BYTES = 2**27
_SNIFFED_ROWS = 500
_DELIMITERS = ("\t", ";", ",", "|", " ")  # on a tie the earlier wins: "1,5;2,5" has two cells
_NUMERIC = re.compile(r"[+-]?(?=[.,]?\d)[\d.,]+(?:[eE][+-]?\d+)?", re.ASCII)
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[ \u00a0\u202f'’]\d{3})+(?:[.,]\d*)?")
_MISSING = re.compile(r"(?i)n/?a|nan|null|none|-?inf|\??")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, like #DIV/0!
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
Row = tuple[int, list[str]]  # a line's number, and its cells
Cell = tuple[int, str]


@dataclass(frozen=True)
class Columns:
    x: np.ndarray
    y: np.ndarray
    names: tuple[str, str]


class _LineError(Exception):
    pass


def read_columns(
    path: Path, x: str | None = None, y: str | None = None, decimal: str | None = None
) -> Columns:
    """``x`` and ``y`` are header names or numbers from 1; a table of two columns needs neither."""
    text = read_text(path, MAX_BYTES)
    try:
        delimiter = max(_DELIMITERS, key=lambda mark: _score(text, mark))
        header, rows = _find_header(list(_rows(text, delimiter)), path)
        chosen = _choose_columns(header, rows, x, y)
        cells = [(line, _tidy(_at(row, column))) for line, row in rows for column in chosen]
        for line, cell in cells:
            if not _NUMERIC.fullmatch(cell):
                raise _LineError(
                    line, f"{cell[:40]!r} is not a number" if cell else "a cell is empty"
                )
        mark = decimal or _decimal_mark(cells, delimiter)
        values = np.array([_number(cell, mark) for cell in cells]).reshape(-1, 2)
    except _LineError as error:
        raise InputError(f"{path}, line {error.args[0]}: {error.args[1]}.") from None
    names = (_at(header, chosen[0]) or "x", _at(header, chosen[1]) or "y")
    return Columns(values[:, 0], values[:, 1], names)


def _at(row: list[str], column: int) -> str:
    return row[column] if column < len(row) else ""


def _tidy(cell: str) -> str:
    cell = cell.replace("−", "-")
    return re.sub(r"[^\d.,+-]", "", cell) if _SPACED_THOUSANDS.fullmatch(cell) else cell


def _count_numbers(row: list[str]) -> int:
    return sum(bool(_NUMERIC.fullmatch(_tidy(cell))) for cell in row)


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not _COMMENT.match(cells[0]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise _LineError(reader.line_num, f"{error}, as when a quote is left open") from None


def _score(text: str, delimiter: str) -> int:
    try:
        sample = itertools.islice(_rows(text, delimiter), _SNIFFED_ROWS)
        return sum(_count_numbers(row) >= 2 for _, row in sample)
    except _LineError:
        return 0


def _find_header(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    """Above the numbers, the last row of names is the header, and what precedes it is a title."""
    first = next((i for i, (_, row) in enumerate(rows) if _count_numbers(row) >= 2), None)
    if first is None:
        raise InputError(f"{path} has no row with two numbers.")
    for index in range(first - 1, -1, -1):
        row = rows[index][1]
        if not _count_numbers(row) and not all(map(_MISSING.fullmatch, row)):
            is_header = sum(map(bool, row)) >= 2
            # A row with one number below this one is a damaged row of data, and is kept as such.
            return (row if is_header else []), rows[index + 1 :]
    return [], rows


def _choose_columns(header: list[str], rows: list[Row], x: str | None, y: str | None) -> list[int]:
    width = max(len(header), len(rows[0][1]), 2)
    for line, row in rows:
        if len(row) > width:
            hint = (
                "; decimal commas need quotes or semicolons" if _count_numbers(row) > width else ""
            )
            raise _LineError(line, f"{len(row)} cells, where the table has {width}{hint}")
    filled = [c for c in range(width) if any(_count_numbers([_at(row, c)]) for _, row in rows)]
    if x is None and y is None and len(filled) == 2:
        return filled
    if x is None or y is None:
        listed = f" ({', '.join(filter(None, header))})" if header else ""
        cause = (
            f"the table has {len(filled)} columns of numbers{listed}: choose two with --x and --y"
        )
        raise _LineError(rows[0][0], cause)
    return [_column(name, header, width, rows[0][0]) for name in (x, y)]


def _column(name: str, header: list[str], width: int, line: int) -> int:
    matches = [i for i, title in enumerate(header) if title.casefold() == name.casefold()]
    if len(matches) == 1:
        return matches[0]
    if name.isdecimal() and 1 <= int(name) <= width:
        return int(name) - 1
    choices = ", ".join([*filter(None, header), f"a number from 1 to {width}"])
    raise _LineError(line, f"no single column is named {name!r}; choose from {choices}")


def _decimal_mark(cells: list[Cell], delimiter: str) -> str:
    """The mark that the cells prove, or else the only one that goes with the delimiter."""
    marked = [(line, cell) for line, cell in cells if "." in cell or "," in cell]
    grouping = any(cell.count(".") + cell.count(",") > 1 for _, cell in marked)
    open_cases = [cell for cell in marked if _EITHER_WAY.fullmatch(cell[1])]
    proof = next((cell for _, cell in marked if not _EITHER_WAY.fullmatch(cell)), None)
    if proof is not None:
        last = proof[max(proof.rfind("."), proof.rfind(","))]
        mark = last if proof.count(last) == 1 else {".": ",", ",": "."}[last]
    else:
        mark = "," if delimiter == ";" else "."
    for line, cell in open_cases:
        if mark not in cell and not grouping:
            raise _LineError(
                line,
                f"in {cell!r} the mark may be a decimal one or group thousands; "
                "name the decimal mark with --decimal . or --decimal ,",
            )
    return mark


def _number(cell: Cell, mark: str) -> float:
    line, text = cell
    other = "," if mark == "." else "."
    plain = text.replace(other, "") if _GROUPED[mark].fullmatch(text) else text
    if other in plain or plain.count(mark) > 1:
        raise _LineError(line, f"{text!r} is not a number with this table's decimal mark {mark!r}")
    value = float(plain.replace(",", "."))
    if not math.isfinite(value):
        raise _LineError(line, f"{text!r} is too large")
    return value
