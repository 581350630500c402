"""The runs that a configuration's ``stack`` asks for."""

import itertools
import math
from typing import Any

from specgrad.errors import InputError
from specgrad.training.config import Config, group_defaults

MAX_STACKED_RUNS = 1000
_TOP_LEVEL_AXES = ("optimizer", "momentum", "seed")


def stack_configs(config: Config) -> list[dict[str, Any]]:
    """Each combination of the stack's lists, in the order of the matching multirun."""
    axes = _axes(config)
    names = axes.pop("optimizer", ())
    optimizers = [_optimizer(name, config) for name in names] or [config.values["optimizer"]]
    for name in axes.keys() - set(_TOP_LEVEL_AXES):
        if not any(name in optimizer for optimizer in optimizers):
            raise InputError(f"stack.{name} applies to none of the stack's optimizers.")
    for key in config.given:
        group, _, name = key.partition(".")
        if group == "optimizer" and name and not any(name in options for options in optimizers):
            raise InputError(f"{key} applies to none of the stack's optimizers.")
    configs = []
    for optimizer, *values in itertools.product(optimizers, *axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        options = {key: chosen.get(key, default) for key, default in optimizer.items()}
        if (
            combination := config.values | _top_level(chosen) | {"optimizer": options}
        ) not in configs:
            configs.append(combination)
    return configs


def _top_level(chosen: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in chosen.items() if key in _TOP_LEVEL_AXES}


def _axes(config: Config) -> dict[str, list[Any]]:
    axes = {
        name: values if isinstance(values, list) else [values]
        for name, values in config.values["stack"].items()
        if values is not None
    }
    for name, values in axes.items():
        key = name if name in _TOP_LEVEL_AXES else f"optimizer.{name}"
        if key in config.given:
            raise InputError(f"The stack varies {name}: write stack.{name}=[{config.given[key]}].")
        if not values:
            raise InputError(f"stack.{name} is empty.")
    if (count := math.prod(map(len, axes.values()))) > MAX_STACKED_RUNS:
        raise InputError(f"The stack has {count:,} runs; the limit is {MAX_STACKED_RUNS:,}.")
    return axes


def _optimizer(name: str, config: Config) -> dict[str, Any]:
    """An optimizer's defaults, with those of the command line's options that it has."""
    return {
        key: config.values["optimizer"][key] if f"optimizer.{key}" in config.given else value
        for key, value in group_defaults("optimizer", name).items()
    }
