"""Calling the user's own code, which a configuration names by ``_target_``."""

import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate

from specgrad.errors import InputError, check_choice
from specgrad.training.config import TARGET


class Target:
    """The class or function that ``config`` names. The other keys are its arguments."""

    def __init__(self, group: str, config: Mapping[str, Any]) -> None:
        self.config = dict(config) | {TARGET: str(config[TARGET]).replace(":", ".")}
        self.label = f"{group}.{TARGET}={config[TARGET]}"
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        try:
            self.parameters = inspect.signature(get_object(self.config[TARGET])).parameters
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"Cannot load {self.label}: {_cause(error)}") from None
        if not any(p.kind is p.VAR_KEYWORD for p in self.parameters.values()):
            for key in config:
                if not (key.startswith("_") and key.endswith("_")):  # Hydra's own
                    check_choice(f"argument of {config[TARGET]}", key, self.parameters)

    def wants(self, name: str) -> bool:
        """Whether it has a parameter ``name`` which the configuration leaves open."""
        return name in self.parameters and name not in self.config

    def __call__(self, **offered: Any) -> Any:
        """Call it, with those of ``offered`` that it wants."""
        wanted = {name: value for name, value in offered.items() if self.wants(name)}
        try:
            return instantiate(self.config, _convert_="all", **wanted)
        except InstantiationException as error:
            raise InputError(f"{self.label} failed: {_cause(error)}") from None


def _cause(error: BaseException) -> str:
    cause = error.__cause__ or error
    return f"{type(cause).__name__}: {' '.join(str(cause).split())}"
