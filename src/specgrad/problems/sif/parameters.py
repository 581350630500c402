"""Integer and real parameters, array names, and the cards that set them."""

import math
import numbers
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from specgrad.errors import InputError, check_choice
from specgrad.problems.sif import limits
from specgrad.problems.sif.cards import Card

Action = Callable[[], object]

# A code's first letter says what is set: an Integer, a Real, or a real in an Array. Its second
# says how: E from a number; I and R from the other type; A, S, M and D by a number plus, minus,
# times or over a parameter; a sign from parameters alone; F and ( by a function of either.
CODES = frozenset(
    [f"I{op}" for op in "ERASMD=+-*/"] + [kind + op for kind in "RA" for op in "EIASMDF=+-*/("]
)
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "ABS": abs,
    "SQRT": math.sqrt,
    "EXP": math.exp,
    "LOG": math.log,
    "LOG10": math.log10,
    "SIN": math.sin,
    "COS": math.cos,
    "TAN": math.tan,
    "ARCSIN": math.asin,
    "ARCCOS": math.acos,
    "ARCTAN": math.atan,
    "HYPSIN": math.sinh,
    "HYPCOS": math.cosh,
    "HYPTAN": math.tanh,
}
# CUTEst's decoder leaves out whatever follows the indices, so A(I) and A(I)B are one name.
_ARRAY_NAME = re.compile(r"([^(]*)\(([^()]*)\).*")


def _integer_quotient(a: int, b: int) -> int:
    """Towards zero, as in Fortran."""
    return a // b if (a < 0) == (b < 0) else -(-a // b)


def _to_real(integer: int) -> float:
    """CUTEst converts through single precision, which rounds integers above 2²⁴."""
    return float(integer) if abs(integer) <= 2**24 else float(np.float32(integer))


def settable(cards: Iterable[Card]) -> dict[str, Card]:
    """The cards marked ``$-PARAMETER``, by the parameter's name."""
    return {card.f2: card for card in cards if card.settable and card.code in ("IE", "RE")}


def check_overrides(cards: Iterable[Card], given: Mapping[str, Any]) -> dict[str, float]:
    """The user's values, once each is known to fit a parameter that the file lets them set."""
    known, checked = settable(cards), {}
    for name, value in given.items():
        check_choice("parameter", name, known)
        whole = known[name].code == "IE"
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        limit = limits.INTEGER if whole else math.inf
        if not (is_number and abs(value) < limit) or (whole and value != int(value)):
            kind = "a whole number" if whole else "a finite number"
            raise InputError(f"The parameter {name} must be {kind}, not {value!r}.")
        checked[name] = int(value) if whole else float(value)
    return checked


class Parameters:
    """Turns cards into closures, so that a loop's passes do no parsing."""

    def __init__(self, overrides: Mapping[str, float]) -> None:
        self.integers: dict[str, Any] = {}
        self.reals: dict[str, Any] = {}
        self.overrides = overrides

    def name(self, text: str, is_array: bool) -> Callable[[], str]:
        """X(I,J) is X3,4 when I is 3 and J is 4."""
        match = _ARRAY_NAME.fullmatch(text) if is_array else None
        if match is None:
            return lambda: text
        head, values = match[1], self.integers
        indices = [index.strip() for index in match[2].split(",") if index.strip()]
        if len(indices) == 1:
            (i,) = indices
            return lambda: f"{head}{values[i]}"
        if len(indices) == 2:
            i, j = indices
            return lambda: f"{head}{values[i]},{values[j]}"
        return lambda: head + ",".join([str(values[index]) for index in indices])

    def real(self, text: str, is_array: bool = True) -> Callable[[], float]:
        """What looks up a real parameter, whose name may have indices."""
        reals, name = self.reals, self.name(text, is_array)
        return (lambda: reals[name()]) if is_array and "(" in text else (lambda: reals[text])

    def assignment(self, card: Card) -> Action:
        """What a card with one of ``CODES`` does each time it runs."""
        if not card.f2:
            raise card.error("the parameter's name is missing")
        integers, reals, limit = self.integers, self.reals, limits.INTEGER
        value, name, target = self._value(card), card.f2, self.name(card.f2, card.code[0] == "A")

        def assign_integer() -> None:
            integers[name] = result = value()
            if not -limit < result < limit:
                raise OverflowError

        def assign_real() -> None:
            reals[target()] = value()

        return assign_integer if card.code[0] == "I" else assign_real

    def _literal(self, card: Card) -> float:
        is_given = card.settable and card.code[1] == "E" and card.f2 in self.overrides
        number = self.overrides[card.f2] if is_given else card.number(card.f4)
        if card.code[0] == "I" and number != int(number):
            raise card.error(f"{card.f4!r} is not a whole number")
        return int(number) if card.code[0] == "I" else number

    def _operand(self, kind: str, text: str) -> Callable[[], float]:
        if kind == "I":
            return partial(self.integers.__getitem__, text)  # quicker than a lambda
        return self.real(text, kind == "A")

    def _value(self, card: Card) -> Callable[[], float]:
        kind, op = card.code[0], card.code[1]
        left, right = self._operand(kind, card.f3), self._operand(kind, card.f5)
        divide: Callable[..., float] = _integer_quotient if kind == "I" else operator.truediv
        number = self._literal(card) if op in "EASMDF" else 0.0
        if op in "F(" and card.f3 not in _FUNCTIONS:
            raise card.error(f"unknown function {card.f3!r}; choose from {', '.join(_FUNCTIONS)}")
        values: dict[str, Callable[[], float]] = {
            "E": lambda: number,
            "I": lambda: _to_real(self.integers[card.f3]),
            "R": lambda: int(self.reals[card.f3]),
            "A": lambda: number + left(),
            "S": lambda: number - left(),
            "M": lambda: number * left(),
            "D": lambda: divide(number, left()),
            "F": lambda: _FUNCTIONS[card.f3](number),
            "=": left,
            "+": lambda: left() + right(),
            "-": lambda: left() - right(),
            "*": lambda: left() * right(),
            "/": lambda: divide(left(), right()),
            "(": lambda: _FUNCTIONS[card.f3](right()),
        }
        return values[op]
