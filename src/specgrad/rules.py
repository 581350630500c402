"""What ``rule=`` takes, in both halves: from a name, a function or a class to a running rule."""

import copy
import inspect
import math
import numbers
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from specgrad import steps
from specgrad.errors import InputError, RuleError, RuleWarning, in_one_line, unknown
from specgrad.steps import Secant, StepRule
from specgrad.user_code import import_object

BUILT_IN: dict[str, Callable[..., Any]] = {
    "bb1": steps.bb1,
    "bb2": steps.bb2,
    "abb": steps.ABB,
    "abbmin": steps.ABBmin,
}
RuleLike = str | Callable[..., Any]


@dataclass(frozen=True)
class Rule:
    """A rule that has yet to start. ``name`` is what messages and legends call it."""

    name: str
    source: Callable[..., Any]
    is_own: bool

    @property
    def has_state(self) -> bool:
        """Whether it is a class, an object of one, or such an object's method."""
        inner = _unwrapped(self.source)
        return inspect.ismethod(inner) or not inspect.isroutine(inner)

    def fresh(self) -> Callable[[Secant], Any]:
        """The bare rule, for one run. An object is a pattern, so that no two runs share a state."""
        inner = _unwrapped(self.source)
        try:
            if inspect.isclass(inner):
                return self.source()
            return copy.deepcopy(self.source) if self.has_state else self.source
        except Exception as error:
            hint = " Each run copies it: pass its class." * (not inspect.isclass(inner))
            raise RuleError(f"The rule {self.name} cannot start: {_cause(error)}.{hint}") from error

    def start(self) -> StepRule:
        """The rule for one run, which returns a float and is to be asked only where sᵀy > 0."""
        return _Checked(self).ask if self.is_own else self.fresh()

    def warn_of_bad_step(self) -> None:
        """The text is always the same, so that Python shows it once."""
        warnings.warn(
            f"The rule {self.name} gave a step that is zero, negative, infinite or NaN. "
            "The safeguard's is taken in the place of each such step.",
            RuleWarning,
            stacklevel=1,
        )


def find_rule(rule: RuleLike) -> Rule:
    """Check what the user gave. A ``module:name`` is imported, and nothing is called."""
    if isinstance(rule, str) and ":" not in rule:
        if rule not in BUILT_IN:
            raise InputError(f"{unknown('rule', rule, BUILT_IN)} Name your own as module:name.")
        return Rule(rule, BUILT_IN[rule], is_own=False)
    source = import_object(rule) if isinstance(rule, str) else rule
    if not callable(source):
        raise InputError(f"rule must be a name, a function or a class, not {rule!r:.60}.")
    name, inner = rule_name(rule), _unwrapped(source)
    if inspect.isclass(inner) and "__call__" not in dir(inner):
        raise InputError(f"The rule {name} is a class, and so needs __call__(self, secant).")
    try:
        inspect.signature(source).bind(*["secant"] * (not inspect.isclass(inner)))
    except TypeError as error:
        form = "be made without arguments" if inspect.isclass(inner) else "take just a Secant"
        raise InputError(f"The rule {name} must {form}: {error}.") from None
    except ValueError:  # compiled code has no signature
        pass
    return Rule(name, source, is_own=True)


def rule_name(rule: object) -> str:
    """A name as it was written, or that of a function or a class, with any bound options."""
    if isinstance(rule, partial):
        plain = (f"{k}={v}" for k, v in rule.keywords.items() if isinstance(v, str | numbers.Real))
        return f"{rule_name(rule.func)}({', '.join(plain)})"
    return rule if isinstance(rule, str) else getattr(rule, "__name__", type(rule).__name__)


class _Checked:
    """The user's rule, held to what the built-in ones do: it gives a step, or NaN for none."""

    def __init__(self, rule: Rule) -> None:
        self._rule, self._function, self._has_warned = rule, rule.fresh(), False

    def ask(self, secant: Secant) -> float:
        try:
            step = self._function(secant)
        except Exception as error:
            # Python raises where a product has overflowed or vanished, and torch gives NaN.
            if isinstance(error, ArithmeticError | ValueError) and not _is_sound(secant):
                return math.nan
            values = ", ".join(f"{key}={value:.6g}" for key, value in secant._asdict().items())
            raise RuleError(
                f"The rule {self._rule.name} failed on Secant({values}): {_cause(error)}."
            ) from error
        if type(step) is not float:
            step = self._as_float(step)
        if 0 < step < math.inf or not _is_sound(secant):
            return math.nan if step < 0 else step
        if not self._has_warned:
            self._has_warned = True
            self._rule.warn_of_bad_step()
        return math.nan

    def _as_float(self, step: Any) -> float:
        value = step.item() if math.prod(getattr(step, "shape", [0])) == 1 else step
        if not isinstance(value, numbers.Real) or isinstance(value, bool):
            shape = tuple(getattr(step, "shape", ()))
            found = f"values of shape {shape}" if shape else " ".join(f"{step!r:.60}".split())
            raise RuleError(f"The rule {self._rule.name} must return a real number, not {found}.")
        return float(value)


def _is_sound(secant: Secant) -> bool:
    return all(0 < product < math.inf for product in secant)


def _unwrapped(source: Any) -> Any:
    return _unwrapped(source.func) if isinstance(source, partial) else source


def _cause(error: Exception) -> str:
    """With its place in the user's code, since the commands show no traceback."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return in_one_line(error).rstrip(".") + place
