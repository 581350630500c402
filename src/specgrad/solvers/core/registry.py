"""Methods by name or by import path, and the check of their options."""

import importlib
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from specgrad.errors import InputError, check_choice, unknown
from specgrad.solvers.core.objective import Objective, Point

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
            check_choice(f"{self.name} option", name, self.options)
        for name, option in self.options.items():
            if option.default is option.empty and given.get(name) is None:
                raise InputError(f"The method {self.name} needs the option {name}.")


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


def import_object(path: str) -> Any:
    """Import ``module:name``, looking in the current folder too."""
    module, _, name = path.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"Cannot import {path}: {type(error).__name__}: {error}") from None
