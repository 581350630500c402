"""From text, in fixed or free form, to cards with named fields."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from specgrad.files.faults import LineError

_SYNONYMS = {
    "ROWS": "GROUPS",
    "CONSTRAINTS": "GROUPS",
    "COLUMNS": "VARIABLES",
    "OBJECT BOUNDS": "OBJECT BOUND",
    "RHS": "CONSTANTS",
    "RHS'": "CONSTANTS",
    **dict.fromkeys(("HESSIAN", "QUADS", "QUADOBJ", "QSECTION", "QMATRIX"), "QUADRATIC"),
}
_KEYWORDS = (
    *("NAME", "GROUPS", "VARIABLES", "CONSTANTS", "RANGES", "BOUNDS", "START POINT", "QUADRATIC"),
    *("ELEMENT TYPE", "ELEMENT USES", "GROUP TYPE", "GROUP USES", "OBJECT BOUND", "ENDATA"),
    *("ELEMENTS", "TEMPORARIES", "GLOBALS", "INDIVIDUALS", "FREE FORMAT", "FIXED FORMAT"),
    *_SYNONYMS,
)
_INDICATOR = re.compile("(" + "|".join(_KEYWORDS) + r")(?:\s+(.*))?$")
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[EeDd]([+-]?\d+)|([+-]\d+))?$", re.ASCII)


class Card(NamedTuple):
    """A data card. The fields are numbered as in the report; field 7 is an expression."""

    line: int
    section: str
    code: str
    f2: str = ""
    f3: str = ""
    f4: str = ""
    f5: str = ""
    f6: str = ""
    f7: str = ""
    settable: bool = False  # marked $-PARAMETER

    def error(self, cause: str) -> LineError:
        """A fault at this card's line, for the caller to raise."""
        return LineError(self.line, cause)

    def number(self, text: str, blank: float = 0.0) -> float:
        """A field's value, in any of Fortran's spellings: 1.5D-3, or 1.5-3."""
        if not text:
            return blank
        match = _NUMBER.match(text.replace(" ", ""))
        value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
        if not math.isfinite(value):
            raise self.error(f"{text!r} is not a number")
        return value


@dataclass
class Deck:
    """A file's cards in its three parts: the data, the elements' functions and the groups'."""

    name: str = ""
    data: list[Card] = field(default_factory=list)
    elements: list[Card] = field(default_factory=list)
    groups: list[Card] = field(default_factory=list)
    data_end: int = 0  # the line of the first ENDATA


def read_deck(text: str) -> Deck:
    """Split a file into cards. Comments go, and each card keeps its line and its section."""
    deck = Deck()
    part: list[Card] | None = None
    section, free, number = "", False, 0
    for number, line in enumerate(text.split("\n"), 1):
        line = line.rstrip()
        if not line or line[0] == "*":
            continue
        for piece in (
            filter(None, map(str.strip, line.split("$")[0].split(";"))) if free else [line]
        ):
            indicator = _INDICATOR.match(piece)
            keyword = _SYNONYMS.get(indicator[1], indicator[1]) if indicator else None
            if part is None:
                part = _open_part(deck, number, piece, indicator)
                section = keyword or ""
            elif keyword in ("FREE FORMAT", "FIXED FORMAT"):
                free = keyword == "FREE FORMAT"
            elif keyword == "ENDATA":
                deck.data_end = deck.data_end or number
                part, free = None, False
            elif keyword:
                in_functions = keyword in ("TEMPORARIES", "GLOBALS", "INDIVIDUALS")
                if in_functions == (part is deck.data) or keyword in ("NAME", "ELEMENTS"):
                    raise LineError(
                        number, f"{keyword} does not belong here: ENDATA may be missing"
                    )
                section = keyword
            else:
                read = _free_card if free else _fixed_card
                part.append(read(number, section, piece, part is not deck.data, line))
    if part is not None or not deck.data_end:
        last = text.rstrip().count("\n") + 1
        raise LineError(last, "the file ends before ENDATA" if part is not None else "no NAME card")
    return deck


def _open_part(
    deck: Deck, number: int, line: str, indicator: re.Match[str] | None
) -> list[Card] | None:
    keyword = indicator[1] if indicator else None
    if not deck.data_end:
        if indicator is None or keyword != "NAME":
            raise LineError(number, f"a SIF file starts with a NAME card, not {line[:40]!r}")
        deck.name = (indicator[2] or "").split(" ")[0]
        return deck.data
    if keyword in ("ELEMENTS", "GROUPS"):
        return deck.elements if keyword == "ELEMENTS" else deck.groups
    if keyword not in (None, "ENDATA"):
        raise LineError(number, f"{keyword} comes after ENDATA, outside any part")
    return None  # Fortran source: a call of it is refused where it is made


def _fixed_card(number: int, section: str, text: str, in_functions: bool, line: str) -> Card:
    if text[0] != " ":
        raise LineError(number, f"{text[:30]!r} is no section's name, yet starts in column 1")
    if "\t" in text.split("$")[0]:
        raise LineError(number, "a tab: fixed form needs blanks, since columns matter")
    code = text[1:3].strip()
    for column in (14, 39):
        if text[column : column + 1] == "$":
            text = text[:column]
    columns = ((4, 14), (14, 24), (24, 36), (39, 49), (49, 61))
    f2, f3, f4, f5, f6 = (text[start:end].strip() for start, end in columns)
    expression = text[24:65] if in_functions else ""
    return Card(number, section, code, f2, f3, f4, f5, f6, expression, "$-PARAMETER" in line)


def _free_card(number: int, section: str, text: str, in_functions: bool, line: str) -> Card:
    """Blanks separate strings, and each underscore is an empty one."""
    strings = [string.strip("_") for string in re.findall(r"_|[^\s_]+", text)]
    code = strings[0][:2]
    if in_functions and section != "TEMPORARIES" and code not in ("T", "R"):
        # The report places an expression by position. Empty strings before it may be left out.
        names = {"A": 1, "G": 1, "I": 2, "E": 2, "H": 2}.get(code, 0)
        if code in ("G", "H") and len(strings) == 2:
            names = 0
        f2, f3 = (*strings[1 : 1 + names], "", "")[:2]
        return Card(number, section, code, f2, f3, f7=" ".join(strings[1 + names :]))
    if len(strings) > 6:
        raise LineError(number, "a free-form card has at most six strings")
    f2, f3, f4, f5, f6 = (*strings[1:], "", "", "", "", "")[:5]
    return Card(number, section, code, f2, f3, f4, f5, f6, "", "$-PARAMETER" in line)
