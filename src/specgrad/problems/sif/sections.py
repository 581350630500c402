"""What each card of the data part means, section by section."""

import math
import re
from collections.abc import Callable, Iterator

from specgrad.problems.sif.cards import Card
from specgrad.problems.sif.declarations import Declarations, Entries, FunctionType, Uses, Vector
from specgrad.problems.sif.parameters import Action, Parameters

Index = Callable[[], int]
Value = Callable[[], float]
Actions = Iterator[Action]

_DEFAULT, _SCALE = "'DEFAULT'", "'SCALE'"
_BOUND_KINDS = {"LO": "L", "UP": "U", "FX": "X", "FR": "R", "MI": "M", "PL": "P"}


def _split_code(card: Card) -> tuple[bool, str]:
    """Whether the card's names are array names, and its code without the X or Z that says so."""
    is_array = card.code[:1] in ("X", "Z")
    return is_array, card.code[1:] if is_array else card.code


def _unknown_code(card: Card) -> Exception:
    return card.error(f"the code {card.code!r} has no meaning in {card.section}")


def _constant(number: float) -> Value:
    return number.__float__  # like ``lambda: number``, and quicker to call in a long loop


def _setter(vector: Vector, index: Index | None, value: Value) -> Action:
    entries = vector.entries

    def set_entry() -> None:
        entries[index()] = value()  # type: ignore[misc]

    def set_default() -> None:
        vector.default = value()

    return set_default if index is None else set_entry


def _adder(entries: Entries, row: Index, column: Index, value: Value) -> Action:
    add = entries.add
    return lambda: add(row(), column(), value())


class Sections:
    """Turns cards into actions that fill ``declared``, and that a loop may run many times."""

    def __init__(self, parameters: Parameters, declared: Declarations) -> None:
        self.parameters, self.declared = parameters, declared
        self.first_vectors: dict[str, str] = {}
        self.ended_sections: set[str] = set()
        # Each section's codes, as a pattern, and what reads its cards.
        self.readers: dict[str, tuple[str, Callable[[Card], Actions]]] = {
            "VARIABLES": ("[XZ]?", self._variables),
            "GROUPS": ("[XZD]?[NEGL]", self._groups),
            "CONSTANTS": ("[XZ]?[NEGL]?", self._constants),
            "RANGES": ("[XZ]?[NEGL]?", self._constants),
            "BOUNDS": ("LO|UP|FX|FR|MI|PL|[XZ][LUXRMP]", self._bounds),
            "START POINT": ("[XZ]?[VM]?", self._start_point),
            "QUADRATIC": ("[XZ]?", self._quadratic),
            "ELEMENT TYPE": ("EV|IV|EP", self._declare_type),
            "ELEMENT USES": ("[XZ]?[VTP]?", self._element_uses),
            "GROUP TYPE": ("GV|GP", self._declare_type),
            "GROUP USES": ("[XZ]?[ETP]?", self._group_uses),
        }

    def actions(self, card: Card) -> Actions:
        """What the card does, by the rules of its section."""
        if card.section == "OBJECT BOUND":  # advice to a solver
            return iter(())
        if card.section == "NAME" and not card.f3:  # a stray word, which CUTEst passes over
            return iter(())
        if card.section not in self.readers:
            raise _unknown_code(card)
        if card.section in ("CONSTANTS", "RANGES", "BOUNDS", "START POINT"):
            return self._first_vector_only(card)
        return self._read(card)

    def _read(self, card: Card) -> Actions:
        codes, reader = self.readers[card.section]
        if not re.fullmatch(codes, card.code):
            raise _unknown_code(card)
        return reader(card)

    def _lookup(self, table: dict[str, int], card: Card, text: str, new: bool = False) -> Index:
        """The number of a name; with ``new``, a name not seen before gets the next one."""
        if not text:
            raise card.error("a name is missing")
        name = self.parameters.name(text, _split_code(card)[0])
        if new:
            return lambda: table.setdefault(name(), len(table))
        return lambda: table[name()]

    def _or_default(self, table: dict[str, int], card: Card, text: str) -> Index | None:
        return None if text == _DEFAULT else self._lookup(table, card, text)

    def _pairs(self, card: Card, blank: float = 0.0) -> Iterator[tuple[str, Value]]:
        """The card's one or two (name, value) pairs."""
        if card.code[:1] == "Z":
            if card.f3:
                yield card.f3, self.parameters.real(card.f5)
            return
        for name, text in ((card.f3, card.f4), (card.f5, card.f6)):
            if name:
                yield name, _constant(card.number(text, blank))

    def _first_vector_only(self, card: Card) -> Actions:
        """Of several start points, or sets of bounds, constants or ranges, the first one counts.

        As in CUTEst's decoder, it ends at the first card of another.
        """
        section, ended = card.section, self.ended_sections
        if self.first_vectors.setdefault(section, card.f2) != card.f2:
            yield lambda: ended.add(section)
            return
        for action in self._read(card):
            yield lambda action=action: section in ended or action()  # type: ignore[misc]

    def _variables(self, card: Card) -> Actions:
        declared = self.declared
        if card.f3 == "'MARKER'":  # MPS's bracket around integer variables, which declares none
            declared.has_integers = True
            return
        yield (variable := self._lookup(declared.variables, card, card.f2, new=True))
        for name, value in self._pairs(card):
            if name.strip("'") in ("INTEGER", "ZERO-ONE") and name not in declared.groups:
                declared.has_integers = True
            elif name != _SCALE:  # a variable's scale is advice to a solver, and leaves f alone
                group = self._lookup(declared.groups, card, name)
                yield _adder(declared.linear, group, variable, value)

    def _groups(self, card: Card) -> Actions:
        declared, kind = self.declared, card.code[-1:]
        group = self._lookup(declared.groups, card, card.f2, new=True)
        if kind != "N":
            yield self._constraint(kind, group)
        elif not card.f3:
            yield group
        for name, value in self._pairs(card):
            if name == _SCALE:
                declared.scales.card = card
                yield _setter(declared.scales, group, value)
            elif card.code[0] == "D":
                declared.combining, source = card, self._lookup(declared.groups, card, name)
                yield _adder(declared.combinations, group, source, value)
            else:
                variable = self._lookup(declared.variables, card, name)
                yield _adder(declared.linear, group, variable, value)

    def _constraint(self, kind: str, group: Index) -> Action:
        groups, kinds = self.declared.groups, self.declared.kinds

        def declare() -> None:
            if len(groups) == group():  # it is new: a group keeps the kind of its first card
                kinds[len(groups) - 1] = kind

        return declare

    def _constants(self, card: Card) -> Actions:
        vector = self.declared.ranges if card.section == "RANGES" else self.declared.constants
        for name, value in self._pairs(card):
            yield _setter(vector, self._or_default(self.declared.groups, card, name), value)

    def _bounds(self, card: Card) -> Actions:
        kind = _BOUND_KINDS.get(card.code, card.code[1])
        lower, upper = self.declared.lower, self.declared.upper
        lower.card = card
        index = self._or_default(self.declared.variables, card, card.f3)
        value: Value = (lambda: 0.0) if kind == "M" else next(self._pairs(card))[1]
        if index is not None and kind in ("M", "U"):
            yield self._mps_rule(index, value)
        if kind in ("L", "X"):
            yield _setter(lower, index, value)
        if kind in ("U", "X"):
            yield _setter(upper, index, value)
        if kind in ("R", "M"):
            yield _setter(lower, index, lambda: -math.inf)
        if kind in ("R", "P"):
            yield _setter(upper, index, lambda: math.inf)

    def _mps_rule(self, index: Index, value: Value) -> Action:
        """While the default 0 ≤ x holds, both MI and an upper bound of zero mean x ≤ 0."""
        lower, upper = self.declared.lower, self.declared.upper

        def apply() -> None:
            if (lower.default, upper.default) == (0, math.inf) and value() == 0:
                lower.entries.setdefault(index(), -math.inf)
                upper.entries.setdefault(index(), 0.0)

        return apply

    def _start_point(self, card: Card) -> Actions:
        if _split_code(card)[1] == "M":
            return
        variables, start = self.declared.variables, self.declared.start
        for name, value in self._pairs(card):
            if name not in self.declared.groups or name in variables:  # else a multiplier's
                yield _setter(start, self._or_default(variables, card, name), value)

    def _quadratic(self, card: Card) -> Actions:
        variables = self.declared.variables
        row = self._lookup(variables, card, card.f2)
        for name, value in self._pairs(card):
            yield _adder(self.declared.quadratic, row, self._lookup(variables, card, name), value)

    def _declare_type(self, card: Card) -> Actions:
        if not (card.f2 and card.f3):
            raise card.error("a name is missing")
        uses = self.declared.group_uses if card.code[0] == "G" else self.declared.element_uses
        type_ = uses.types.setdefault(card.f2, FunctionType(card))
        variables = type_.internals if card.code == "IV" else type_.variables
        names = type_.parameters if card.code[1] == "P" else variables
        for name in filter(None, (card.f3.upper(), card.f5.upper())):
            if name in names:
                raise card.error(f"the type {card.f2} declares {name} twice")
            names.append(name)
        return iter(())

    def _element_uses(self, card: Card) -> Actions:
        declared, uses = self.declared, self.declared.element_uses
        element = self._lookup(declared.elements, card, card.f2, new=True)
        if _split_code(card)[1] == "V":
            variable = self._lookup(declared.variables, card, card.f5, new=True)
            binding = uses.variables.setdefault(card.f3.upper(), Vector(math.nan, card))
            yield _setter(binding, element, variable)
        else:
            yield from self._type_or_parameters(card, uses, element)

    def _group_uses(self, card: Card) -> Actions:
        declared = self.declared
        group = self._lookup(declared.groups, card, card.f2)
        if _split_code(card)[1] == "E":
            for name, value in self._pairs(card, blank=1.0):
                element = self._lookup(declared.elements, card, name)
                yield _adder(declared.weights, group, element, value)
        else:
            yield from self._type_or_parameters(card, declared.group_uses, group)

    def _type_or_parameters(self, card: Card, uses: Uses, index: Index) -> Actions:
        kind = _split_code(card)[1]
        if kind == "T" or (not kind and card.f2 == _DEFAULT):  # CUTEst has files without the T
            if card.f3 not in uses.types:
                raise card.error(f"the {uses.kind} type {card.f3!r} is not declared")
            number = list(uses.types).index(card.f3)
            yield _setter(uses.type_index, None if card.f2 == _DEFAULT else index, lambda: number)
        elif kind == "P":
            for name, value in self._pairs(card):
                binding = uses.parameters.setdefault(name.upper(), Vector(math.nan, card))
                yield _setter(binding, index, value)
        else:
            raise _unknown_code(card)
