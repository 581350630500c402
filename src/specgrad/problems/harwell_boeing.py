"""Harwell–Boeing and Rutherford–Boeing files. SciPy's ``hb_read`` takes no symmetric one.

Four lines of header are followed by the columns' starts, the row indices and the values, each
in fixed fields that a Fortran format describes (Duff, Grimes and Lewis, 1989).
"""

import io
import itertools
import re

import numpy as np

from specgrad.errors import InputError
from specgrad.files.faults import LineError

_HEADER = re.compile(
    rb"(?i)(?!\s*%)[^\n]*\n(?: +\d+){4}( +\d+)? *\n"
    rb"([rcpiq][suhzr][ae]) +(\d+) +(\d+) +(\d+)[ \d]*\n([^\n]*)\n"
)
_FORMAT = re.compile(rb"(?i)\( *(?:([+-]?\d+)P *,? *)?(\d*) *[IEDFG] *(\d+)[^()]*\)")


def is_harwell_boeing(text: bytes) -> bool:
    """The format has no mark, but its second and third lines are like no other's."""
    return _HEADER.match(text[:1000]) is not None


def read_harwell_boeing(text: bytes) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, bool]:
    """The order, the entries' rows, columns and values, and whether one triangle is enough."""
    header = _HEADER.match(text)
    assert header is not None
    kind, (order, width, count) = header[2].decode().upper(), map(int, header.group(3, 4, 5))
    if kind[0] not in "RI" or kind[1] not in "SU" or kind[2] != "A" or order != width or not order:
        found = f"a {order} by {width} matrix of type {kind}"
        wanted = "a square, real and assembled one (RSA or RUA)"
        raise LineError(3, f"{found}. Only {wanted} can be solved")
    formats = _FORMAT.findall(header[6])[:3]
    if len(formats) < 3:
        raise LineError(4, "expected three formats such as (16I5) or (4E20.12)")
    lines = io.BytesIO(text)
    lines.seek(header.end())
    if int(header[1] or 0):  # a fifth line describes right-hand sides
        lines.readline()
    try:
        starts = _fields(lines, formats[0], order + 1, int) - 1
        rows = _fields(lines, formats[1], count, int) - 1
        values = _fields(lines, formats[2], count, float)
        if starts[0] or starts[-1] != count or ((rows < 0) | (rows >= order)).any():
            raise ValueError("the indices do not fit the matrix's size")
        columns = np.repeat(np.arange(order), np.diff(starts))
    except (ValueError, ArithmeticError) as error:
        raise InputError(
            f"the file is damaged ({error!s:.100}). Get the matrix in Matrix Market form."
        ) from None
    return order, rows, columns, values, kind[1] == "S"


def _fields(lines: io.BytesIO, form: tuple[bytes, ...], count: int, kind: type) -> np.ndarray:
    scale, per_line, width = int(form[0] or 0), int(form[1] or 1), int(form[2])
    if per_line * width > 1000:
        raise ValueError("a format has lines of over 1,000 characters")
    section = [line.rstrip() for line in itertools.islice(lines, -(-count // per_line))]
    cells = np.array(b" ".join(section).split())
    if len(cells) != count:  # fields may touch
        padded = b"".join(line[: per_line * width].ljust(per_line * width) for line in section)
        cells = np.frombuffer(padded, f"S{width}")[:count]
    if len(cells) != count or not count:
        raise ValueError("it ends early")
    if kind is int:
        return cells.astype(np.int64)
    cells = np.char.replace(np.char.upper(cells), b"D", b"E")
    # Fortran applies a scale factor, the 1P in (1P4E20.12), only to a number without an exponent.
    return cells.astype(float) / np.where(np.char.find(cells, b"E") < 0, 10.0**scale, 1.0)
