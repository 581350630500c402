"""A parser for the Fortran 77 expressions of the function parts."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

from specgrad.problems.sif import limits
from specgrad.problems.sif.cards import Card
from specgrad.problems.sif.graph import Graph

INTEGER, REAL, LOGICAL = "I", "R", "L"

_TOKEN = re.compile(
    r"(?:\d+(?:\.(?![A-Z]+\.)\d*)?|\.\d+)(?:[ED][+-]?\d+)?"  # the look-ahead splits 1.EQ.2
    r"|\.[A-Z]+\.|[A-Z][A-Z0-9_]*|\*\*|[<>=/]=|[-+*/(),<>]",
    re.ASCII,
)
_NOT, _COMPARISON, _SUM, _POWER = 4, 5, 6, 8
_BINARY = {
    ".EQV.": (1, "eq"),
    ".NEQV.": (1, "ne"),
    ".OR.": (2, "logical_or"),
    ".AND.": (3, "logical_and"),
    **{
        spelling: (_COMPARISON, op)
        for op, sign in zip(
            ("lt", "le", "gt", "ge", "eq", "ne"), ("<", "<=", ">", ">=", "==", "/="), strict=True
        )
        for spelling in (f".{op.upper()}.", sign)
    },
    "+": (_SUM, "add"),
    "-": (_SUM, "sub"),
    "*": (7, "mul"),
    "/": (7, "div"),
    "**": (_POWER, "pow"),
}
_MATH = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh")
# Spellings: (operation, arguments or None for two and more, result's type or None for theirs).
_SPELLINGS: dict[str, tuple[str, int | None, str | None]] = {
    **{f"{op} d{op}": (op, 1, REAL) for op in (*_MATH, "asin", "acos", "atan")},
    "alog": ("log", 1, REAL),
    "alog10": ("log10", 1, REAL),
    "atan2 datan2": ("atan2", 2, REAL),
    "abs dabs iabs": ("abs", 1, None),
    "sign dsign isign": ("copysign", 2, None),
    "mod dmod amod": ("fmod", 2, None),
    "dim ddim idim": ("excess", 2, None),
    "max max0 dmax1 amax1": ("maximum", None, None),
    "min min0 dmin1 amin1": ("minimum", None, None),
    "int ifix idint": ("trunc", 1, INTEGER),
    "aint dint": ("trunc", 1, REAL),
    "nint idnint": ("round", 1, INTEGER),
    "anint dnint": ("round", 1, REAL),
    "dble real float dfloat sngl": ("same", 1, REAL),
}
INTRINSICS = {name: entry for names, entry in _SPELLINGS.items() for name in names.upper().split()}


class Typed(NamedTuple):
    """Integers are held as whole floats; their type decides where division truncates."""

    node: int
    kind: str


def parse(card: Card, graph: Graph, lookup: Callable[[str], Typed]) -> Typed:
    """Add a card's expression to ``graph``. ``lookup`` gives the value of a name."""
    parser = _Parser(card, graph, lookup)
    result = parser.expression(0)
    if parser.tokens:
        raise card.error(f"unexpected {parser.tokens[-1]!r} in the expression")
    if len(graph.nodes) > limits.OPERATIONS:
        raise card.error(f"the type exceeds the limit of {limits.OPERATIONS:,} operations")
    return result


class _Parser:
    def __init__(self, card: Card, graph: Graph, lookup: Callable[[str], Typed]) -> None:
        self.card, self.graph, self.lookup, self.depth = card, graph, lookup, 0
        text = card.f7.replace(" ", "").upper()  # blanks mean nothing in Fortran 77
        if stray := _TOKEN.sub("", text):
            raise card.error(f"unexpected {stray[0]!r} in the expression")
        self.tokens = _TOKEN.findall(text)[::-1]

    def take(self, token: str) -> bool:
        """Pass ``token`` if it comes next, and say whether it did."""
        return self.tokens[-1:] == [token] and bool(self.tokens.pop())

    def expression(self, weakest: int) -> Typed:
        """Read on while the operators bind at least as strongly as ``weakest``."""
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise self.card.error(
                f"the expression nests deeper than the limit of {limits.EXPRESSION_DEPTH}"
            )
        left = self.operand(weakest)
        while self.tokens and _BINARY.get(self.tokens[-1], (-1,))[0] >= weakest:
            strength, op = _BINARY[self.tokens.pop()]
            right = self.expression(strength if op == "pow" else strength + 1)
            left = self.combine(strength, op, left, right)
        self.depth -= 1
        return left

    def operand(self, weakest: int) -> Typed:
        if not self.tokens:
            raise self.card.error("the expression ends too early")
        token, graph = self.tokens.pop(), self.graph
        if token in ("+", "-"):
            inner = self.expression(max(weakest, _SUM + 1))
            self.check(False, inner)
            return Typed(graph.apply("neg", inner.node), inner.kind) if token == "-" else inner
        if token == ".NOT.":
            inner = self.expression(_NOT)
            self.check(True, inner)
            return Typed(graph.apply("logical_not", inner.node), LOGICAL)
        if token == "(":
            inner = self.expression(0)
            self.close()
            return inner
        if token in (".TRUE.", ".FALSE."):
            return Typed(graph.constant(token == ".TRUE."), LOGICAL)
        if token.lstrip(".")[0].isdigit():
            return Typed(
                graph.constant(self.card.number(token)), INTEGER if token.isdigit() else REAL
            )
        if not token[0].isalpha():
            raise self.card.error(f"unexpected {token!r} in the expression")
        return self.call(token) if self.take("(") else self.lookup(token)

    def close(self) -> None:
        if not self.take(")"):
            raise self.card.error("a closing parenthesis is missing")

    def check(self, logical: bool, *operands: Typed) -> None:
        if any((operand.kind == LOGICAL) != logical for operand in operands):
            raise self.card.error("the expression mixes logical values and numbers")

    def combine(self, strength: int, op: str, left: Typed, right: Typed) -> Typed:
        self.check(strength < _NOT, left, right)
        node = self.graph.apply(op, left.node, right.node)
        if strength <= _COMPARISON:
            return Typed(node, LOGICAL)
        if left.kind == right.kind == INTEGER:
            return Typed(self.graph.apply("trunc", node) if op in ("div", "pow") else node, INTEGER)
        return Typed(node, REAL)

    def call(self, name: str) -> Typed:
        if name not in INTRINSICS:
            raise self.card.error(
                f"{name} is no intrinsic function; external Fortran routines are not supported"
            )
        operands = [self.expression(0)]
        while self.take(","):
            operands.append(self.expression(0))
        self.close()
        self.check(False, *operands)
        op, count, kind = INTRINSICS[name]
        if len(operands) != (count or max(2, len(operands))):
            raise self.card.error(f"{name} takes {count or 'two or more'} argument(s)")
        whole = all(operand.kind == INTEGER for operand in operands)
        node = self.intrinsic(op, [operand.node for operand in operands])
        return Typed(node, kind or (INTEGER if whole else REAL))

    def intrinsic(self, op: str, nodes: list[int]) -> int:
        apply, constant = self.graph.apply, self.graph.constant
        if op == "same":
            return nodes[0]
        if op == "round":  # halves go away from zero
            return apply(
                "trunc", apply("add", nodes[0], apply("copysign", constant(0.5), nodes[0]))
            )
        if op == "excess":
            return apply("maximum", apply("sub", *nodes), constant(0))
        return (
            functools.reduce(functools.partial(apply, op), nodes)
            if nodes[1:]
            else apply(op, *nodes)
        )
