"""A model that a user writes as a formula. It is parsed, and never run as code."""

import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError, check_choice

_MOST_CHARACTERS, _MOST_DEPTH = 2000, 100
_NAMES = (
    "exp expm1 log log10 log2 log1p sqrt abs sin cos tan asin acos atan sinh cosh tanh erf erfc"
)
FUNCTIONS = {name: getattr(torch, name) for name in _NAMES.split()}
FUNCTIONS |= {"ln": torch.log, "arcsin": torch.asin, "arccos": torch.acos, "arctan": torch.atan}
# How tightly each operator binds what is on its left, and what is on its right.
_BINARY = {
    "+": (1, 2, operator.add),
    "-": (1, 2, operator.sub),
    "*": (3, 4, operator.mul),
    "/": (3, 4, operator.truediv),
    "^": (6, 5, operator.pow),
}
_SIGN = 5
_NUMBER, _NAME = (
    r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?",
    r"(?![¹²³⁴-⁹])[^\W\d](?:(?![¹²³⁴-⁹])\w)*",
)


class Model:
    """``text`` as a function of ``variables`` and of its other names, the ``parameters``.

    ``pi`` is π, and ``e`` is Euler's number if it is only ever raised to a power.
    """

    def __init__(self, text: str, variables: Sequence[str] = ("x",)) -> None:
        if len(text) > _MOST_CHARACTERS:
            raise InputError(f"A model may have {_MOST_CHARACTERS:,} characters.")
        text = text.replace("**", "^").replace("−", "-")
        tokens = re.findall(rf"{_NUMBER}|{_NAME}|\S", text)
        self._constants = {"pi": math.pi, "π": math.pi}
        if all(b == "^" for a, b in zip(tokens, [*tokens[1:], ""], strict=False) if a == "e"):
            self._constants["e"] = math.e
        self._waiting = ["", *reversed(tokens)]
        self._program: list[float | str | tuple[Callable[..., Any], int]] = []  # operands first
        self._expression(0, 0)
        self._expect("")
        self.names = list(dict.fromkeys(step for step in self._program if isinstance(step, str)))
        self.parameters = [name for name in self.names if name not in variables]

    def __call__(self, values: Mapping[str, Tensor]) -> Tensor:
        """The model's value, given that of each name."""
        stack: list[Tensor] = []
        for step in self._program:
            if isinstance(step, tuple):
                function, count = step
                stack[-count:] = [function(*stack[-count:])]
            elif isinstance(step, str):
                stack.append(values[step])
            else:
                stack.append(torch.tensor(step, dtype=torch.float64))
        return stack[0]

    def _expression(self, binding: int, depth: int) -> None:
        """Read an operand, and then every operator that binds it at least so tightly."""
        if depth > _MOST_DEPTH:
            raise InputError(f"The model is nested more than {_MOST_DEPTH} deep.")
        self._operand(depth + 1)
        while self._waiting[-1] in _BINARY and _BINARY[self._waiting[-1]][0] >= binding:
            _, right, function = _BINARY[self._waiting.pop()]
            self._expression(right, depth + 1)
            self._program.append((function, 2))

    def _operand(self, depth: int) -> None:
        token = self._waiting.pop()
        if token in ("+", "-"):
            self._expression(_SIGN, depth)
            self._program.append((operator.neg if token == "-" else operator.pos, 1))
        elif token == "(":
            self._expression(0, depth)
            self._expect(")")
        elif re.fullmatch(_NUMBER, token):
            self._program.append(float(token))
        elif not re.fullmatch(_NAME, token):
            raise _misplaced(token, "a number, a name or (")
        elif self._waiting[-1] == "(":
            check_choice("function", token, FUNCTIONS)
            self._operand(depth)
            self._program.append((FUNCTIONS[token], 1))
        elif token in FUNCTIONS:
            raise _misplaced(self._waiting[-1], f"( after {token}")
        else:
            self._program.append(self._constants.get(token, token))

    def _expect(self, closing: str) -> None:
        if (token := self._waiting.pop()) != closing:
            raise _misplaced(token, "one of + - * / ^" + (closing and f" or {closing}"))


def _misplaced(token: str, wanted: str) -> InputError:
    found = f"has {token!r}" if token else "ends"
    return InputError(f"The model {found} where it needs {wanted}. Write it like a*exp(-b*x^2)+c.")
