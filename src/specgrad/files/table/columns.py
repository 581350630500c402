"""Which two columns are x and y."""

from dataclasses import dataclass

from specgrad.files.faults import LineError
from specgrad.files.table.cells import Kind, is_a
from specgrad.files.table.layout import Layout, find_name

# None, or what pandas and readr call an index that they read and write again.
_NO_NAME = r"|unnamed: 0(?:\.\d)?|\.\.\.1"


@dataclass(frozen=True)
class Column:
    """A chosen column. ``clock`` is that of the times of day which go with its dates."""

    index: int
    name: str
    kind: Kind
    clock: int | None = None

    def __str__(self) -> str:
        place = f"column {self.index + 1}" + (f" with {self.clock + 1}" if self.clock else "")
        return f"{place} ({self.name!r})" if self.name else place


def choose_columns(layout: Layout, *names: str | None) -> list[Column]:
    """x, y and any more: those given; or else those named x and y; or the only ones possible."""
    given = [None if name is None else _given(name, layout) for name in names]
    chosen = list(given)
    for role, name in enumerate("xy"):
        named = [c for c in find_name(name, layout.names) if c not in chosen]
        if chosen[role] is None and len(named) == 1 and _may_be_chosen(named[0], layout):
            chosen[role] = named[0]
    rest = iter(_only_choice(layout, chosen) if None in chosen else ())
    found = [next(rest) if index is None else index for index in chosen]
    if found.count(twice := max(found, key=found.count)) > 1:
        raise LineError(layout.start, f"column {twice + 1} is chosen twice")
    return [_column(layout, c, c != found[0] or given[0] is not None) for c in found]


def _may_be_chosen(column: int, layout: Layout) -> bool:
    """A column of words named x is no x, but one that is empty or spoilt is."""
    cells = [row.at(column) for row in layout.data]
    return column in layout.kinds or not all(is_a(r"\D+", cell) for cell in cells)


def _given(name: str, layout: Layout) -> int:
    matches = find_name(name, layout.names)
    if len(matches) == 1:
        return matches[0]
    if name.isdecimal() and 1 <= int(name) <= layout.width:
        return int(name) - 1
    choices = ", ".join([*filter(None, layout.names), f"a number from 1 to {layout.width}"])
    if layout.header is None and (held := [row for row in layout.above if find_name(name, row)]):
        raise LineError(
            layout.start,
            f"the header above has {len(held[0])} names for {layout.width} columns, so {name!r} "
            f"has no sure place; give each column one name, or choose by {choices}",
        )
    raise LineError(layout.start, f"no single column is named {name!r}; choose from {choices:.300}")


def _only_choice(layout: Layout, chosen: list[int | None]) -> list[int]:
    kinds, needed = layout.kinds, chosen.count(None)
    free = [c for c in kinds if c not in chosen and _clock_of(layout, c - 1) != c]
    indices = next((c for c, name in enumerate(layout.names) if not is_a(_NO_NAME, name)), 0)
    own = [c for c in free if c >= indices or kinds[c] is not Kind.NUMBER]
    numbers = [c for c in own if kinds[c] is Kind.NUMBER]
    for columns in (numbers, own, free):
        if len(columns) == needed:
            first, last = (layout.names[columns[end]].casefold() for end in (0, -1))
            if first != last == first.replace("y", "x", 1):  # as y_value before x_value
                columns.reverse()
            return sorted(columns, key=lambda c: kinds[c] is Kind.NUMBER)  # a date is x
    names = [layout.names[c] or str(c + 1) for c in kinds]
    raise LineError(
        layout.start,
        f"the table has {len(kinds)} columns of numbers or dates ({', '.join(names):.300}): "
        "choose two with --x and --y",
    )


def _clock_of(layout: Layout, column: int) -> int | None:
    kinds = layout.kinds
    if kinds.get(column) is not Kind.DATE or kinds.get(column + 1) is not Kind.TIME:
        return None
    return None if any(":" in row.at(column) for row in layout.data) else column + 1


def _column(layout: Layout, index: int, is_given: bool) -> Column:
    clock = _clock_of(layout, index)
    if clock is not None and is_given and layout.names[clock]:
        clock = None
    return Column(index, layout.names[index], layout.kinds.get(index, Kind.NUMBER), clock)
