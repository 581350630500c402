"""Methods by name or by import path, and the check of their options."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from specgrad.errors import InputError, unknown
from specgrad.solvers.core.objective import Objective, Point
from specgrad.user_code import import_object

Steps = Callable[..., Iterator[Point]]
METHODS: dict[str, "Method"] = {}


@dataclass(frozen=True)
class Method:
    """A generator of iterates, with its name, its options and whether it takes bounds."""

    name: str
    steps: Steps
    bounds: bool
    options: Mapping[str, inspect.Parameter]

    def __call__(self, objective: Objective, point: Point, **options: Any) -> Iterator[Point]:
        return self.steps(objective, point, **options)

    def check_options(self, given: Mapping[str, Any]) -> None:
        """Refuse an option that the method lacks, and ask for one that it needs."""
        for name in given:
            check_option(self.name, name, self.options)
        for name, option in self.options.items():
            if option.default is option.empty and given.get(name) is None:
                raise InputError(f"The method {self.name} needs the option {name}.")


def check_option(method: str, option: str, known: Collection[str]) -> None:
    """Refuse an option that is not ``known``, and name the methods that have it."""
    if option not in known:
        able = ", ".join(name for name, other in METHODS.items() if option in other.options)
        hint = f" These methods have it: {able}." if able else ""
        raise InputError(f"{unknown(f'{method} option', option, known)}{hint}")


def method(
    *, bounds: bool = False, extends: Callable[..., object] | None = None
) -> Callable[[Steps], Method]:
    """Register a generator ``(objective, point, **options)`` of iterates under its own name.

    Args:
        bounds: Whether it takes bounds and ``project=``.
        extends: A function to which it passes ``**options``; its defaults become options.
    """

    def register(steps: Steps) -> Method:
        new = _describe(steps, bounds, extends)
        old = METHODS.get(new.name)
        if old is not None and old.steps.__module__.startswith("specgrad."):
            raise InputError(f"{new.name} is a built-in method: give yours another name.")
        METHODS[new.name] = new
        return new

    return register


def _describe(steps: Steps, bounds: bool, extends: Callable[..., Any] | None) -> Method:
    def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
        return list(inspect.signature(function).parameters.values())

    try:
        inspect.signature(steps).bind_partial("objective", "point")
    except (TypeError, ValueError):
        raise InputError("A method must be a function of (objective, point).") from None
    own = [p for p in parameters(steps)[2:] if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    passed_on = [p for p in parameters(extends) if p.default is not p.empty] if extends else []
    options = {p.name: p for p in (*passed_on, *own)}
    return Method(getattr(steps, "__name__", "method"), steps, bounds, options)


def find_method(name: str | Steps) -> Method:
    """The method with this name or ``module:function`` path, or a plain generator as one."""
    found: Any = name
    if isinstance(name, str):
        found = import_object(name) if ":" in name else METHODS.get(name)
    if not callable(found):
        raise unknown("method", name, METHODS)
    return found if isinstance(found, Method) else _describe(found, False, None)
