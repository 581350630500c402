"""What the data part declares, in the flat lists that its loops fill quickly."""

import math
from array import array
from dataclasses import dataclass, field

import numpy as np

from specgrad.problems.sif.cards import Card


class Entries:
    """Triples (row, column, value) that are summed where they repeat."""

    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        """Append one triple."""
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, the columns and the values, with repeats not yet summed."""
        return np.array(self.rows), np.array(self.columns), np.array(self.values)


class Vector:
    """A default, and the entries that differ. ``card`` is the first to mention it."""

    def __init__(self, default: float, card: Card | None = None) -> None:
        self.default, self.card = default, card
        self.entries: dict[int, float] = {}

    def dense(self, size: int) -> np.ndarray:
        """All ``size`` entries."""
        values, count = np.full(size, self.default, dtype=float), len(self.entries)
        values[np.fromiter(self.entries, int, count)] = np.fromiter(
            self.entries.values(), float, count
        )
        return values


@dataclass
class FunctionType:
    """The names that an element or group type declares."""

    card: Card
    variables: list[str] = field(default_factory=list)
    internals: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)


@dataclass
class Uses:
    """The types of the elements or of the groups, and what each use binds to their names."""

    kind: str
    types: dict[str, FunctionType] = field(default_factory=dict)
    type_index: Vector = field(default_factory=lambda: Vector(-1))
    variables: dict[str, Vector] = field(default_factory=dict)
    parameters: dict[str, Vector] = field(default_factory=dict)


class Declarations:
    """Each name's number, and the coefficients, bounds and start by those numbers."""

    def __init__(self) -> None:
        self.variables: dict[str, int] = {}
        self.groups: dict[str, int] = {}
        self.elements: dict[str, int] = {}
        self.kinds: dict[int, str] = {}  # of the groups that are constraints: E, G or L
        self.has_integers = False
        self.linear = Entries()  # group, variable
        self.combinations = Entries()  # a D group, a group whose linear part it takes
        self.combining: Card | None = None  # the last card that made one
        self.weights = Entries()  # group, element
        self.quadratic = Entries()  # variable, variable
        self.constants, self.scales, self.ranges = Vector(0.0), Vector(1.0), Vector(math.inf)
        self.lower, self.upper, self.start = Vector(0.0), Vector(math.inf), Vector(0.0)
        self.element_uses, self.group_uses = Uses("element"), Uses("group")
