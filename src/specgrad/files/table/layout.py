"""Where the table starts in a file, what parts its cells, and what its columns are called."""

import functools
import io
import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace

from specgrad.files.faults import LineError
from specgrad.files.table.account import Account
from specgrad.files.table.blocks import split_rows, trimmed
from specgrad.files.table.cells import COMMENT, MISSING, RULE, VALUES, Kind, is_a, kind_of

DELIMITERS = ("\t", ";", ",", "|", " ")  # on a tie the earlier wins: "1,5;2,5" has two cells
CONTINUED = "the rest of a quoted cell"
_SAMPLED_LINES = (500, 20_000)  # the second where the first holds too little of a table
_SAMPLED_BYTES = 2**20
_UNIT = (
    r"|[(\[].*[)\]]|.*[/°%µμ²³^Ω].*|-|1|units?:?|deg ?[cf]?|sec|min|days?|years?|rad|ppm|bar|a\.u\."
    r"|[kmcnuMG]?(?:m|s|g|v|a|w|n|j|l|hz|pa|mol|ohm)|[hkcfd]|db|ev|rpm|counts|volts?|seconds?"
)
_SPOILT_NUMBER = r"[<>~≈≤≥=(']* ?[+−-]?[$€£]?[.,]?\d.*"  # like <0.5, (900) or 3 kg


@dataclass(frozen=True)
class Row:
    """A line of the sample that is not blank."""

    line: int
    cells: list[str]
    text: str  # of its first line
    breaks: int  # how many more lines its quoted cells take

    @functools.cached_property
    def values(self) -> frozenset[int]:
        """The columns that hold a number, a date or a time."""
        return frozenset(i for i, cell in enumerate(self.cells) if kind_of(cell) in VALUES)

    @property
    def is_commented(self) -> bool:
        """Whether it starts as a comment does, and not as a spreadsheet's #N/A."""
        return is_a(COMMENT, self.cells[0]) and not is_a(MISSING, self.cells[0])

    def at(self, column: int) -> str:
        """The cell, which is empty past the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Layout:
    """A table's shape, as its first rows show it."""

    delimiter: str
    start: int  # the line of the first row of data
    names: list[str]  # one for each column, empty where there is none
    header: Row | None
    above: list[list[str]]  # the header and its units, which joined files repeat
    kinds: dict[int, Kind]  # of the columns that hold values
    data: list[Row]
    marked_ids: bool  # rows of data start as comments do

    @property
    def width(self) -> int:
        """The most cells that a row of data may have."""
        return len(self.names)


def find_layout(
    text: bytes,
    wanted: tuple[str, str],
    skip: int,
    has_header: bool | None,
    delimiters: tuple[str, ...],
    account: Account,
) -> Layout | None:
    """None if no row has two values. A row with the ``wanted`` names is known to be the header."""
    delimiter, rows = _sample(text, skip, delimiters)
    if has_header is None and _starts_with_numbered_names(rows):
        has_header = True
    top = _after_titles(rows) if has_header else 0
    if has_header is not False and (named := _named_by_numbers(rows, wanted)):
        has_header, top = True, named[0]
    below = rows[top + 1 :] if has_header else rows
    marked_ids = _has_marked_ids(below)
    plain = [row for row in below if marked_ids or not row.is_commented]
    plain = _from_named_row(plain, wanted) if has_header is None else plain
    data = [row for row in plain if len(row.values) >= 2]
    if not data:
        return None
    usual = Counter(len(row.cells) for row in reversed(data)).most_common(1)[0][0]
    kinds = _column_kinds([row for row in data if len(row.cells) == usual], usual)
    start = _first_data_line(plain, kinds, usual) if has_header is None else plain[0].line
    if has_header:  # units may follow it
        start = next((row.line for row in plain if not _is_text(row, kinds)), start)
    data = [row for row in data if row.line >= start]
    before = [row for row in rows if row.line < start]
    width = max(usual, len(data[0].cells))
    stack = before[top:] if has_header else _rows_of_names(before, kinds, delimiter, width)
    header = stack[0] if has_header else _pick_header(stack, kinds, wanted)
    names = _align(header, delimiter, data, kinds, width, wanted, account) if header else None
    if header is None or names is None:
        header, names = None, []
    names += [""] * (width - len(names))
    under = [row for row in before if header and row.line > header.line]
    titles = [row.line for row in before if header is None or row.line < header.line]
    account.skip("above the table", titles)
    account.skip("units or remarks under the header", [row.line for row in under])
    for row in before:
        account.skip(CONTINUED, range(row.line + 1, row.line + 1 + row.breaks))
    kinds = _column_kinds([row for row in data if len(row.cells) <= len(names)], len(names))
    above = [row.cells for row in stack]
    return Layout(delimiter, start, names, header, above, kinds, data, marked_ids)


def find_name(name: str, names: list[str]) -> list[int]:
    """The columns of that name: as written, or else in any case, or else without their units."""
    for plain in (str, str.casefold, lambda text: re.sub(r" *[(\[].*", "", text).casefold()):
        found = [i for i, title in enumerate(names) if plain(title) in (name, name.casefold())]
        if found:
            return [i for i in found if names[i] == name] or found
    return []


def _sample(text: bytes, skip: int, delimiters: tuple[str, ...]) -> tuple[str, list[Row]]:
    for count in _SAMPLED_LINES:
        head = io.BytesIO(text[:_SAMPLED_BYTES].decode(errors="ignore").encode())
        lines = list(itertools.islice(head, count))
        if len(text) > _SAMPLED_BYTES:
            del lines[max(1, len(lines) - 1) :]  # it may be cut
        sample = b"".join(lines).removesuffix(b"\n") + b"\n"
        parted = {mark: _rows(sample, skip, mark) for mark in delimiters}
        data = {mark: [row for row in parted[mark] if len(row.values) >= 2] for mark in parted}
        best = max(map(len, data.values()))
        if best >= 100 or len(lines) < count - 1:
            break
    close = [mark for mark in delimiters if len(data[mark]) >= 0.8 * best]
    mark = min(close, key=lambda mark: 2 * sum(map(_is_glued, data[mark])) > len(data[mark]))
    return mark, parted[mark]


def _rows(sample: bytes, skip: int, delimiter: str) -> list[Row]:
    lines = sample.decode().split("\n")
    rows = [
        Row(skip + before + 1, cells, lines[before], "".join(row).count("\n"))
        for before, row in split_rows(sample, delimiter)
        if (cells := trimmed(row))
    ]
    return [row for row in rows if not is_a(RULE, "".join(row.cells))]


def _is_glued(row: Row) -> bool:
    """Whether a cell is several numbers, as the middle one of "1,5 2,5" parted at the commas."""
    texts = (cell for i, cell in enumerate(row.cells) if i not in row.values)
    pieces = (re.split(r"[\t;| ]+", cell) for cell in texts)
    return any(all(kind_of(piece) is Kind.NUMBER for piece in several) for several in pieces)


def _starts_with_numbered_names(rows: list[Row]) -> bool:
    """As ",0,1" from pandas, or ",2023,2024": nothing stands over the rows' own names."""
    if len(rows) < 2 or rows[0].cells[0] or not all(row.cells[0] for row in rows[1:]):
        return False
    names = rows[0].cells[1:]
    return names == ["0"] or (len(names) > 1 and count_up(names))


def _named_by_numbers(rows: list[Row], wanted: tuple[str, str]) -> list[int]:
    """The rows with the wanted names, if one is a number such as a year, and no column's."""
    width = max((len(row.cells) for row in rows), default=0)
    if not any(is_a(r"\d{1,9}", name) and int(name) > width for name in wanted):
        return []
    return [i for i, row in enumerate(rows) if all(find_name(n, row.cells) for n in wanted)]


def _after_titles(rows: list[Row]) -> int:
    """Where a header of numbers stands, if narrower rows and then a gap lie above it."""
    top = next((i for i, row in enumerate(rows) if len(row.values) >= 2), 0)
    is_wider = all(len(row.cells) < len(rows[top].cells) for row in rows[:top])
    return top if top and is_wider and rows[top].line > rows[top - 1].line + 1 else 0


def count_up(cells: list[str]) -> bool:
    """Whether the cells are whole numbers, each one more than the last."""
    are_whole = all(is_a(r"\d{1,9}", cell) for cell in cells)
    return are_whole and all(int(cell) == int(cells[0]) + i for i, cell in enumerate(cells))


def _has_marked_ids(rows: list[Row]) -> bool:
    """#7 is an id, unless other rows start with 7 or the like: then it was commented out."""

    def form(cell: str) -> str:
        return re.sub(r"[^\W\d]+", "a", re.sub(r"[+-]?\d[\d.,]*", "0", cell.lstrip("#%/ ")))

    data = [row for row in rows if len(row.values) >= 2]
    marked = [row for row in data if row.is_commented]
    plain = [row for row in data if not row.is_commented]
    if not marked or not plain or marked[0].line > plain[-1].line:
        return bool(marked) and not plain
    shapes, forms = {row.values for row in plain}, {form(row.cells[0]) for row in plain}
    alike = [row for row in marked if row.values in shapes]
    if marked[-1].line < plain[0].line:  # a preamble, or else ids above a total
        return len(alike) > 2 * len(plain) and all(form(row.cells[0]) not in forms for row in alike)
    return any(form(row.cells[0]) not in forms for row in alike)


def _from_named_row(rows: list[Row], wanted: tuple[str, str]) -> list[Row]:
    """Leave out a preamble, numbers and all, that lies above the row with both names."""
    if any(name.isdecimal() for name in wanted):
        return rows
    for index, row in enumerate(rows):
        if len(row.values) < 2 and all(find_name(name, row.cells) for name in wanted):
            following = next((r for r in rows[index + 1 :] if len(r.values) >= 2), None)
            if following and len(following.cells) <= len(row.cells) + 1:
                earlier = [r for r in rows[:index] if r.values == following.values]
                is_repeated = len(earlier) > 2 and len(earlier) >= index - 1
                return rows if is_repeated else rows[index:]
    return rows


def _column_kinds(data: list[Row], width: int) -> dict[int, Kind]:
    kinds = {}
    for column in range(width):
        counts = Counter(kind_of(row.at(column)) for row in data)
        kind = max(VALUES, key=lambda kind: counts[kind])
        if counts[kind] and 4 * counts[kind] >= counts[Kind.TEXT]:
            kinds[column] = kind
    return kinds


def _count(row: Row, kinds: dict[int, Kind]) -> tuple[int, int]:
    """In the columns of values: the cells of their column's kind, and those of another."""
    found = [(kind_of(row.at(column)), kind) for column, kind in kinds.items()]
    fitting = sum(own is kind for own, kind in found)
    return fitting, sum(own is not Kind.MISSING for own, _ in found) - fitting


def _is_text(row: Row, kinds: dict[int, Kind]) -> bool:
    return not _count(row, kinds)[0] and (_count(row, kinds)[1] > 0 or _is_title(row))


def _is_title(row: Row) -> bool:
    return len(row.cells) == 1 and kind_of(row.cells[0]) is Kind.TEXT


def _is_spoilt_number(cell: str) -> bool:
    is_unit = is_a(_UNIT, cell) and (cell == "1" or any(map(str.isalpha, cell)))
    return is_a(_SPOILT_NUMBER, cell) and not is_unit


def _first_data_line(rows: list[Row], kinds: dict[int, Kind], width: int) -> int:
    """From the first sound row, go up over damaged ones: they are to be counted or refused."""
    data = [i for i, row in enumerate(rows) if len(row.values) >= 2]
    sized = [i for i in data if len(rows[i].cells) == width]
    first = next((i for i in sized if not _count(rows[i], kinds)[1]), sized[0])
    while first > 0:
        row, (fitting, other) = rows[first - 1], _count(rows[first - 1], kinds)
        names_above = first > 1 and not rows[first - 2].values and len(rows[first - 2].cells) > 1
        is_spoilt = names_above and all(_is_spoilt_number(row.at(c)) for c in kinds)
        is_apart = row.line + 1 < rows[first].line or len(row.cells) != width
        if (_is_text(row, kinds) and not is_spoilt) or (other and is_apart and not names_above):
            break
        is_named = other and fitting and all(is_a(r"[xyt]|\d{4}", row.at(c)) for c in kinds)
        are_units = not is_spoilt and all(is_a(_UNIT, cell) for cell in row.cells)
        if is_named or (other and names_above and are_units):
            break
        first -= 1
    return rows[first].line


def _rows_of_names(before: list[Row], kinds: dict[int, Kind], mark: str, width: int) -> list[Row]:
    """The last rows above the data that could name its columns, or else such a comment."""
    plain = [row for row in before if not row.is_commented][-4:]
    stack = list(itertools.takewhile(lambda row: _count(row, kinds)[0] < 2, reversed(plain)))[::-1]
    if any(_names_columns(row, kinds) for row in stack):
        return stack
    for row in reversed([row for row in before if row.is_commented][-3:]):
        first = re.sub(r"^[#%/ ]+", "", row.cells[0])
        cells = row.cells[1:] if mark == " " and not first else [first, *row.cells[1:]]
        row = replace(row, cells=cells, text=row.text.lstrip("#%/ "))
        if len(row.values) < 2 and width in (len(cells), len(_with_units_joined(cells))):
            return [row]
    return []


def _names_columns(row: Row, kinds: dict[int, Kind]) -> bool:
    return sum(map(bool, row.cells)) >= 2 or (len(row.cells) > 1 and len(kinds) == 2)


def _pick_header(stack: list[Row], kinds: dict[int, Kind], wanted: tuple[str, str]) -> Row | None:
    full = [row for row in reversed(stack) if _names_columns(row, kinds)]
    for row in full:
        if all(find_name(name, row.cells) and not name.isdecimal() for name in wanted):
            return row
    named = (row for row in full if not all(is_a(_UNIT, cell) for cell in row.cells))
    return next(named, full[-1] if full else None)


def _with_units_joined(cells: list[str]) -> list[str]:
    return re.sub(r"\n(?=[(\[])", " ", "\n".join(cells)).split("\n")


def _align(
    header: Row,
    delimiter: str,
    data: list[Row],
    kinds: dict[int, Kind],
    width: int,
    wanted: tuple[str, str],
    account: Account,
) -> list[str] | None:
    """One name for each column; None if the row is a sentence, or its names have no sure place."""
    names = list(header.cells)
    if delimiter == " " and len(names) != width:
        names = _with_units_joined(names[1:] if names[0].endswith(":") else names)
        if len(names) > width and len(spaced := re.split(r"\s\s+|\t", header.text.strip())) > 1:
            names = spaced
        if len(names) > max(len(row.cells) for row in data):
            is_named = all(find_name(name, names[:width]) for name in "xy")
            return names if is_named else None
    stamps = [c for c in kinds if kinds[c] is Kind.DATE and kinds.get(c + 1) is Kind.TIME]
    if delimiter == " " and stamps and len(names) < width:  # one name for a date and its time
        names.insert(stamps[0] + 1, "")
    places = max(len(names), header.text.count(delimiter) + 1)
    is_split = delimiter == "," and places < width and _may_be_split(data, kinds, width)
    if len(names) == width - 1 and width - 1 in kinds and not is_split and _has_labels(data):
        if _is_written_as_by_r(header, data, kinds, wanted):
            account.notes.append("The header is one name short: column 1 names the rows.")
            return ["", *names]
        if not any(find_name(name, names) for name in wanted):
            return None
        raise LineError(
            header.line,
            f"the header has {len(names)} names for {width} columns, and may lack its first or its "
            "last; add the name, or give --x and --y as numbers",
        )
    if is_split or (delimiter == "," and places <= max(kinds, default=0)):
        row = next(row for row in data if len(row.cells) > places)
        raise LineError(
            row.line,
            f"{len(row.cells)} cells, where the header has {len(names)}; decimal commas need "
            f"quotes or semicolons; to number the columns, pass --skip {header.line}",
        )
    if delimiter == " " and places <= max(kinds, default=0):
        return names if all(find_name(name, names) for name in "xy") else None
    return names


def _may_be_split(data: list[Row], kinds: dict[int, Kind], width: int) -> bool:
    """Under "x,y", the row 1,2,5 may be 1 and 2.5. R's own rows start with a quote."""
    full = [row for row in data if len(row.cells) == width]
    if len(kinds) < 3 or all(row.text.startswith('"') for row in full):
        return False
    return any(
        all(is_a(r"[+-]?\d+,\d+", ",".join(row.cells[left : left + 2])) for row in full)
        for left in range(width - 1)
    )


def _has_labels(data: list[Row]) -> bool:
    """Whether the first column could name the rows."""
    first = [row.cells[0] for row in data]
    are_labels = all(cell.isdecimal() or kind_of(cell) is not Kind.NUMBER for cell in first)
    return are_labels and len(set(first)) == len(first)


def _is_written_as_by_r(
    header: Row, data: list[Row], kinds: dict[int, Kind], wanted: tuple[str, str]
) -> bool:
    """Whether it is sure that the rows' own names are what the header leaves out."""
    first = [row.cells[0] for row in data]
    if 0 not in kinds:  # words cannot be a column that is wanted
        is_wanted = any(0 in find_name(name, header.cells) for name in wanted)
        return is_wanted or all(row.text[0] == '"' for row in (header, *data))
    is_marked = header.text[0].isspace() or all(row.text[0] == '"' for row in data)
    is_pair = sorted(map(str.casefold, header.cells)) == ["x", "y"] and first[0] in ("0", "1")
    return kinds[0] is Kind.NUMBER and (is_marked or is_pair)
