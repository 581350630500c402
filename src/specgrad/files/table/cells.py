"""What a cell can hold. The patterns serve both Python's ``re`` and Arrow's RE2."""

import functools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from specgrad.files.faults import LineError

BLANKS = " \t\u00a0\u202f\u3000"
GROUP_GAP = "[ \u00a0\u202f\u2009'’]"
SYMBOL = f"[{BLANKS}]?(?:R\\$|[$€£¥%])[{BLANKS}]?"
_DIGITS = rf"(?:[.,]?\d(?:[\d.,]*[\d.])?|\d{{1,3}}(?:{GROUP_GAP}\d{{3}})+(?:[.,]\d*)?)"
NUMBER = rf"[+−-]?(?:{SYMBOL}-?)?{_DIGITS}(?:[eEdD][+−-]?\d+)?(?:{SYMBOL})?"

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>{'|'.join(MONTHS)})(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"(?: ?(?P<half>[ap])m)?(?: ?(?:z|utc|gmt|(?P<zone>[+-]\d\d):?(?P<zone_minute>\d\d)?))?"
)
DATE_FORMS = tuple(
    rf"{day}(?:(?:t|,? +){CLOCK})?"
    for day in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<year>\d{4})[-/](?P<month>0[1-9]|1[0-2])",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4}|\d\d)",
        r"(?P<first>\d\d?)[-/](?P<next>\d\d?)[-/](?P<year>\d{4}|\d\d)",
        rf"{_WEEKDAY}(?P<day>\d\d?)\.?[- ]?{_MONTH}[- ]?(?P<year>\d{{4}}|\d\d)",
        rf"{_WEEKDAY}{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})",
        rf"{_MONTH}[- ](?P<year>\d{{4}})",
    )
)
MISSING = (
    r"|[-–—?*.]+|\\n|<?n[/.]?a\.?>?|[+-]?nan|nat|null|nil|none|missing|n[/.]?d\.?|k\.a\."
    r"|#n/[ad]|#nv|#[a-z/0]+[!?]"  # a spreadsheet's errors, like #DIV/0!
)
RULE = r"[:+]?[-=_]{3}[-=_:+]*"
COMMENT = r"(?:#|%|//).*"


class Kind(Enum):
    """A cell's kind, with its pattern. The first that matches counts: 1.2.24 is a date."""

    DATE = re.sub(r"\?P<\w+>", "?:", "|".join(DATE_FORMS))
    TIME = re.sub(r"\?P<\w+>", "?:", CLOCK)
    NUMBER = NUMBER
    MISSING = MISSING
    TEXT = ".*"


VALUES = (Kind.NUMBER, Kind.DATE, Kind.TIME)


@functools.cache
def _compiled(pattern: str) -> re.Pattern[str]:
    return re.compile(pattern, re.IGNORECASE | re.ASCII | re.DOTALL)


def is_a(pattern: str, cell: str) -> bool:
    """Whether the whole cell matches, in any letter case."""
    return _compiled(pattern).fullmatch(cell) is not None


@functools.lru_cache(maxsize=2**14)
def kind_of(cell: str) -> Kind:
    """The kind of one cell, which has no blanks round it."""
    return next(kind for kind in Kind if is_a(kind.value, cell))


def matching(pattern: str, cells: pa.Array) -> np.ndarray:
    """``is_a`` for each of many cells. An absent cell matches nothing."""
    return as_mask(pc.match_substring_regex(cells, f"(?is)^(?:{pattern})$"))


def as_mask(flags: pa.Array) -> np.ndarray:
    """Arrow's booleans as NumPy's, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def characters(cells: pa.Array) -> bytes:
    """The cells' text run together. A look at it saves most passes of a pattern over them."""
    data = cells.buffers()[2]
    return b"" if data is None else data.to_pybytes()


@dataclass(frozen=True)
class Cells:
    """One column's cells in pieces, each with the numbers of its lines."""

    pieces: list[pa.Array]
    lines: list[np.ndarray]

    def __iter__(self) -> Iterator[tuple[pa.Array, np.ndarray]]:
        return zip(self.pieces, self.lines, strict=True)

    def first(self, pattern: str, needs: str = "") -> tuple[int, str] | None:
        """The line and text of the first match. Pieces without the text ``needs`` are passed."""
        for piece, lines in self:
            if needs.encode() in characters(piece) and (found := matching(pattern, piece)).any():
                row = int(found.argmax())
                return int(lines[row]), piece[row].as_py()
        return None

    def drain(
        self, convert: Callable[[pa.Array, np.ndarray], np.ndarray], dtype: type
    ) -> np.ndarray:
        """Convert the pieces into one array, and let go of each as soon as it is done."""
        values: np.ndarray = np.empty(sum(map(len, self.lines)), dtype)
        start = 0
        for lines in self.lines:
            values[start : start + len(lines)] = convert(self.pieces.pop(0), lines)
            start += len(lines)
        pa.default_memory_pool().release_unused()
        return values


def refuse_any(bad: np.ndarray, cells: pa.Array, lines: np.ndarray, cause: str) -> None:
    """Raise for the first cell that is ``bad``. ``cause`` goes on from the cell's text."""
    if bad.any():
        row = int(bad.argmax())
        raise LineError(int(lines[row]), f"{cells[row].as_py()[:40]!r} {cause}")
