"""From cells to numbers, with the decimal mark that each column proves."""

import contextlib
from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specgrad.files.faults import LineError
from specgrad.files.table.account import Account
from specgrad.files.table.cells import (
    GROUP_GAP,
    SYMBOL,
    Cells,
    characters,
    matching,
    refuse_any,
)

_PLAIN = b"0123456789+-.eE"
_OTHER = {".": ",", ",": "."}
_SIGN, _EXPONENT = "[+-]?", r"(?:e[+-]?\d+)?"


def _groups(mark: str, count: str) -> str:
    return rf"{_SIGN}[1-9]\d{{0,2}}(?:[{_OTHER[mark]}]\d{{3}}){count}"


def _proof_by_groups(mark: str) -> str:
    return rf"{_groups(mark, '+')}[{mark}]\d*|{_groups(mark, '{2,}')}"


def _proof(mark: str) -> str:
    """The numbers that make sense with this decimal mark alone: all but the like of 1,234."""
    plain = rf"(?:0\d*|\d{{4,}})?[{mark}]\d*|\d+[{mark}](?:\d{{0,2}}|\d{{4,}}|\d*e.*)"
    return rf"{_SIGN}(?:{plain}){_EXPONENT}|{_proof_by_groups(mark)}"


def plain_numbers(cells: pa.Array) -> pa.Array | None:
    """The values, if every cell is written as Python would: the common case, and the quick one."""
    is_plain = not characters(cells).translate(None, _PLAIN)
    if is_plain and pc.min(pc.binary_length(cells)).as_py():  # a cast that fails is slow
        with contextlib.suppress(pa.ArrowInvalid):
            return cells.cast(pa.float64())
    return None


def to_numbers(
    columns: Sequence[Cells], delimiter: str, decimal: str | None, account: Account
) -> list[np.ndarray]:
    """A column's own cells settle its mark; or else ``decimal``, the other column, or custom."""
    if any(b"%" in characters(piece) for cells in columns for piece in cells.pieces):
        account.notes.append("A percentage is read as written: 5% is 5.")
    for cells in columns:
        for index, piece in enumerate(cells.pieces):
            cells.pieces[index] = _tidied(piece)
    proven = [_proven_mark(cells) for cells in columns]
    usual = next(filter(None, proven), "," if delimiter == ";" else ".")
    marks = [own or decimal or usual for own in proven]
    for cells, mark in zip(columns, marks, strict=True):
        doubt = cells.first(_groups(mark, ""), _OTHER[mark])
        if doubt and not decimal and not any(c.first(_proof_by_groups(mark)) for c in columns):
            raise LineError(
                doubt[0],
                f"in {doubt[1]!r} the mark may be a decimal one or group thousands; "
                "pass --decimal . or --decimal , to name the decimal mark",
            )
    if any(m == "," and c.first(".*,.*", ",") for c, m in zip(columns, marks, strict=True)):
        account.notes.append("Commas are read as decimal marks.")
    pairs = zip(columns, marks, strict=True)
    return [cells.drain(partial(_convert, mark=mark), float) for cells, mark in pairs]


def _tidied(cells: pa.Array) -> pa.Array:
    unusual = characters(cells).translate(None, _PLAIN + b",")
    if unusual.translate(None, b"dD"):
        cells = pc.replace_substring(cells, "−", "-")
        cells = pc.replace_substring_regex(cells, f"{SYMBOL}|{GROUP_GAP}", "")
    if b"d" in unusual.lower():  # Fortran's exponent
        cells = pc.replace_substring(pc.ascii_lower(cells), "d", "e")
    return cells


def _proven_mark(cells: Cells) -> str | None:
    """Where both are proven, the earlier counts, and ``_convert`` refuses the other."""
    for piece, _ in cells:
        if b"." in (text := characters(piece)) or b"," in text:
            proofs = {mark: matching(_proof(mark), piece) for mark in _OTHER}
            first = {mark: found.argmax() for mark, found in proofs.items() if found.any()}
            if first:
                return min(first, key=lambda mark: first[mark])
    return None


def _convert(cells: pa.Array, lines: np.ndarray, mark: str) -> np.ndarray:
    other = _OTHER[mark]
    has_other = other.encode() in characters(cells)
    plain = pc.replace_substring(cells, other, "") if has_other else cells
    values = plain_numbers(pc.replace_substring(plain, ",", ".") if mark == "," else plain)
    if values is None or has_other:
        sound = rf"{_SIGN}\d*(?:[{mark}]\d*)?{_EXPONENT}|{_groups(mark, '+')}(?:[{mark}]\d*)?"
        cause = f"is not a number with this column's decimal mark {mark!r}"
        refuse_any(~matching(sound, cells), cells, lines, cause)
    assert values is not None
    refuse_any(np.isinf(values.to_numpy()), cells, lines, "is too large")
    return values.to_numpy()
