"""The error for bad input, and the checks that raise it."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any

__all__ = ["DivergedError", "InputError", "MissingExtraError", "RuleError", "RuleWarning"]


class InputError(ValueError):
    """Something the user gave is wrong. The message names the cause."""


class MissingExtraError(InputError, ImportError):
    """A feature needs a package that is not installed."""


class RuleError(InputError):
    """Your step rule raised, or returned something that is no number."""


class RuleWarning(UserWarning):
    """Your step rule gave a step that cannot be taken, or does not run as it should."""


class DivergedError(RuntimeError):
    """A training run's weights or risk stopped being finite."""


def is_out_of_memory(error: BaseException) -> bool:
    """torch reports a failed allocation as a RuntimeError."""
    causes = ("can't allocate memory", "out of memory")
    return isinstance(error, MemoryError) or any(cause in str(error) for cause in causes)


def in_one_line(error: BaseException) -> str:
    """An error of somebody else's code, with its type, for a message of ours."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}".removesuffix(": ")


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among ``choices``."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    listed = f"Choose from: {', '.join(choices)}." if choices else "There are none."
    return InputError(f"Unknown {kind} {name!r}.{hint} {listed}")


def check_choice(kind: str, name: object, choices: Iterable[str]) -> None:
    """Refuse a name that is not among ``choices``, and suggest the nearest."""
    choices = list(choices)
    if name not in choices:
        raise unknown(kind, name, choices)


def check_number(name: str, value: Any, interval: str) -> None:
    """Refuse a value outside ``interval``, which is written as in a paper: ``"(0, 1]"``."""
    low, high = (float(end) for end in interval[1:-1].split(","))
    is_scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    number = float(value) if is_scalar and not isinstance(value, bool) else math.nan
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise InputError(f"{name} must be a number in {interval}, not {value!r}.")


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number from ``least`` to ``most``."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < least or (most is not None and value > most):
        limits = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}.")


def check_format(found: object, known: int, what: object) -> None:
    """Refuse stored data whose format version this release cannot read."""
    if not isinstance(found, int):
        raise InputError(f"{what} has no format version: specgrad did not write it.")
    if found > known:
        raise InputError(
            f"{what} has format version {found}, and this specgrad reads up to {known}. "
            "Upgrade specgrad to open it."
        )


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if not f"{module}.".startswith(f"{error.name}."):
            raise
        raise MissingExtraError(
            f'This needs the {extra} extra. In a clone of specgrad, run: pip install ".[{extra}]"'
        ) from None
