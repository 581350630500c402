"""Calling the user's own code, which a configuration names by ``_target_``."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any, Self

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from specgrad.errors import InputError, check_choice, in_one_line
from specgrad.files.run_format import TARGET
from specgrad.user_code import look_in_current_folder


class Target:
    """The class or function that ``config`` names. The other keys are its arguments."""

    def __init__(self, group: str, config: Mapping[str, Any]) -> None:
        self.config = dict(config) | {TARGET: str(config[TARGET]).replace(":", ".")}
        self.label = f"{group}.{TARGET}={config[TARGET]}"
        look_in_current_folder()
        try:
            self.callable = get_object(self.config[TARGET])
            self.parameters = inspect.signature(self.callable).parameters
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"Cannot load {self.label}: {_cause(error)}") from None
        if not _takes_any(self.parameters):
            for key in config:
                if not is_hydras(key):
                    check_choice(f"argument of {config[TARGET]}", key, self.parameters)

    @classmethod
    def of_optimizer(cls, options: Mapping[str, Any]) -> Self:
        """The ``name`` of an optimizer is for reports."""
        return cls("optimizer", {key: value for key, value in options.items() if key != "name"})

    @property
    def defaults(self) -> dict[str, Any]:
        """Of its parameters that have one."""
        return {p.name: p.default for p in self.parameters.values() if p.default is not p.empty}

    def wants(self, name: str) -> bool:
        """Whether it has a parameter ``name`` which the configuration leaves open."""
        return name in self.parameters and name not in self.config

    def reads(self, name: str) -> bool:
        """Whether it has the parameter. A class's ``**options`` count as those of its bases."""
        if not inspect.isclass(self.callable):
            return name in self.parameters or _takes_any(self.parameters)
        for base in self.callable.__mro__:
            if "__init__" in vars(base):
                parameters = inspect.signature(vars(base)["__init__"]).parameters
                if name in parameters or not _takes_any(parameters):
                    return name in parameters
        return False

    def __call__(self, *first: Any, **offered: Any) -> Any:
        """Call it, with ``first`` and those of ``offered`` that it wants."""
        wanted = {name: value for name, value in offered.items() if self.wants(name)}
        try:
            return instantiate(self.config, _convert_="all", _partial_=True)(*first, **wanted)
        except InputError:
            raise
        except Exception as error:  # the user's code may raise anything
            raise InputError(f"{self.label} failed: {_cause(error)}") from None


def is_hydras(key: str) -> bool:
    """Whether it is one of Hydra's own keys, such as ``_partial_``."""
    return key.startswith("_") and key.endswith("_")


def targets_in(config: Any) -> Iterator[str]:
    """Every ``_target_``, also those of arguments."""
    if isinstance(config, Mapping) and TARGET in config:
        yield str(config[TARGET])
    if isinstance(config, Mapping | list):
        for inner in config.values() if isinstance(config, Mapping) else config:
            yield from targets_in(inner)


def _takes_any(parameters: Mapping[str, inspect.Parameter]) -> bool:
    return any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _cause(error: BaseException) -> str:
    is_wrapped = isinstance(error, ImportError | InstantiationException)  # by Hydra
    return in_one_line(error.__cause__ if is_wrapped and error.__cause__ else error)
