"""The ELEMENTS and GROUPS parts, read into one formula for each type."""

import copy
import math
from collections.abc import Iterable

from specgrad.files.faults import LineError
from specgrad.problems.sif import limits
from specgrad.problems.sif.cards import Card
from specgrad.problems.sif.declarations import FunctionType, Uses
from specgrad.problems.sif.derivatives import differentiate
from specgrad.problems.sif.expressions import INTEGER, LOGICAL, REAL, Typed, parse
from specgrad.problems.sif.graph import Formula, Graph


def refuse_external_routines(cards: Iterable[Card]) -> None:
    """Raise at the first card that declares a Fortran routine of the file's own."""
    for card in cards:
        if card.section == "TEMPORARIES" and card.code == "F":
            raise card.error(f"{card.f2} is an external Fortran routine, which is not supported")


def read_functions(cards: list[Card], uses: Uses) -> dict[str, Formula]:
    """The formula of each type that the cards define, by the type's name."""
    kinds: dict[str, str] = {}
    shared = _Scope(kinds)
    bodies: list[list[Card]] = []
    for card in _joined(cards):
        if card.section == "TEMPORARIES" and card.code in (INTEGER, REAL, LOGICAL, "M"):
            kinds.update({} if card.code == "M" else {card.f2.upper(): card.code})
        elif card.section == "GLOBALS" and card.code in ("A", "I", "E"):
            shared.assign(card)
        elif card.section == "INDIVIDUALS" and card.code == "T":
            if card.f2 not in uses.types:
                raise card.error(f"the {uses.kind} type {card.f2!r} is not declared")
            bodies.append([card])
        elif card.section == "INDIVIDUALS" and bodies and card.code in tuple("RAIEFGH"):
            bodies[-1].append(card)
        elif card.section != "ELEMENTS" or card.code not in ("EV", "IV", "EP"):  # a mere reminder
            raise card.error(f"the code {card.code!r} has no meaning here")
    return {
        head.f2: _read_type(head, body, uses.types[head.f2], copy.deepcopy(shared))
        for head, *body in bodies
    }


def _joined(cards: list[Card]) -> list[Card]:
    joined: list[Card] = []
    for card in cards:
        if card.code[1:] != "+":
            joined.append(card)
        elif not joined or joined[-1].code != card.code[0]:
            raise card.error(f"{card.code} continues no {card.code[0]} card")
        elif len(joined[-1].f7) + len(card.f7) > limits.EXPRESSION_LENGTH:
            raise card.error(
                f"the expression exceeds the limit of {limits.EXPRESSION_LENGTH:,} characters"
            )
        else:
            joined[-1] = joined[-1]._replace(f7=joined[-1].f7 + card.f7)
    return joined


class _Scope:
    """The names' current values. An assignment gives its name a new node."""

    def __init__(self, kinds: dict[str, str]) -> None:
        self.kinds, self.graph = kinds, Graph()
        self.values: dict[str, Typed] = {}

    def lookup(self, card: Card, name: str) -> Typed:
        if name in self.values:
            return self.values[name]
        if name not in self.kinds:
            raise card.error(f"{name} is used but not declared")
        # Only a fault if the value or the gradient comes to depend on it.
        return Typed(self.graph.leaf("undefined", (card.line, name)), self.kinds[name])

    def evaluate(self, card: Card, kind: str = REAL, condition: int | None = None) -> int:
        def lookup(name: str) -> Typed:
            value = self.lookup(card, name)
            if condition is None or value.kind == LOGICAL:
                return value
            return Typed(self.graph.apply("guard", condition, value.node), value.kind)

        value = parse(card, self.graph, lookup)
        if (value.kind == LOGICAL) != (kind == LOGICAL):
            raise card.error("the assignment mixes logical values and numbers")
        truncates = kind == INTEGER and value.kind == REAL
        return self.graph.apply("trunc", value.node) if truncates else value.node

    def assign(self, card: Card) -> None:
        name = (card.f2 if card.code == "A" else card.f3).upper()
        kind = self.lookup(card, name).kind
        if card.code == "A":
            self.values[name] = Typed(self.evaluate(card, kind), kind)
            return
        condition, condition_kind = self.lookup(card, card.f2.upper())
        if condition_kind != LOGICAL:
            raise card.error(f"{card.f2} is not a logical variable")
        if card.code == "E":
            condition = self.graph.apply("logical_not", condition)
        unset = self.graph.constant(False if kind == LOGICAL else math.nan)
        old = self.values[name].node if name in self.values else unset
        new = self.graph.apply("where", condition, self.evaluate(card, kind, condition), old)
        self.values[name] = Typed(new, kind)


def _read_type(head: Card, body: list[Card], declared: FunctionType, scope: _Scope) -> Formula:
    graph, names = scope.graph, declared.internals or declared.variables
    variables = [graph.leaf("variable", i) for i in range(len(declared.variables))]
    rows = _transformation(head, body, declared)
    inputs = [graph.weighted_sum(list(zip(row, variables, strict=True))) for row in rows]
    parameters = [graph.leaf("parameter", i) for i in range(len(declared.parameters))]
    for name, node in zip((*names, *declared.parameters), (*inputs, *parameters), strict=True):
        scope.values[name] = Typed(node, REAL)

    value, slopes = None, {}
    for card in body:
        if card.code in ("A", "I", "E"):
            scope.assign(card)
        elif card.code == "F":
            value = scope.evaluate(card)
        elif card.code == "G":
            name = card.f2.upper() if declared.card.section == "ELEMENT TYPE" else names[0]
            if name not in names:
                raise card.error(f"{card.f2!r} is no variable of the type {head.f2}")
            slopes[names.index(name)] = scope.evaluate(card)
        elif card.code == "H":  # checked for syntax only: autograd gives second derivatives
            parse(card, graph, lambda name: scope.values.get(name) or Typed(variables[0], REAL))
    if value is None:
        raise head.error(f"the type {head.f2} has no F card")
    if slopes:
        gradient = [
            graph.weighted_sum([(rows[i][j], slope) for i, slope in slopes.items()])
            for j in range(len(variables))
        ]
    else:
        gradient = [differentiate(graph, value, variable) for variable in variables]
    formula = Formula(graph, [value, *gradient])
    for _, used in formula.program():
        if used.op == "undefined":
            raise LineError(used.value[0], f"{used.value[1]} is used before it is given a value")
    return formula


def _transformation(head: Card, body: list[Card], declared: FunctionType) -> list[list[float]]:
    """The matrix that maps the elemental variables to the internal ones."""
    width, names = len(declared.variables), declared.internals or declared.variables
    if not width or (declared.card.section == "GROUP TYPE" and width > 1):
        raise declared.card.error(f"the type {head.f2} declares {width} variables")
    if width * len(names) > limits.OPERATIONS * 10:
        raise declared.card.error(f"the type {head.f2} has more variables than the limit allows")
    cards = [card for card in body if card.code == "R"]
    if declared.internals and not cards:
        raise head.error(f"the type {head.f2} has internal variables but no R card")
    rows = [[float(i == j and not cards) for j in range(width)] for i in range(len(names))]
    for card in cards:
        for name, text in ((card.f3, card.f4), (card.f5, card.f6)):
            if not name:
                continue
            if card.f2.upper() not in declared.internals or name.upper() not in declared.variables:
                raise card.error(f"R needs an internal and an elemental variable of {head.f2}")
            row = rows[declared.internals.index(card.f2.upper())]
            row[declared.variables.index(name.upper())] += card.number(text)
    return rows
