"""The runs that one job's configuration asks for: one, or a ``stack`` of them."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import Any

from specgrad.errors import InputError
from specgrad.files.run_format import TARGET, identity
from specgrad.training import choices
from specgrad.training.choices import Options
from specgrad.training.config import Config, unknown_key
from specgrad.training.network import checked_model
from specgrad.training.optimizers import check_optimizer, with_safeguard
from specgrad.training.settings import Settings

MAX_STACKED_RUNS = 1000
_TOP_LEVEL_AXES = ("optimizer", "momentum", "seed")


def runs_of(config: Config, rivals: Sequence[Options], unlisted: Collection[str]) -> list[Settings]:
    """Each combination of the stack's lists, in the order of the matching multirun, and none twice.

    ``rivals`` are the optimizers of the sweep's other jobs. ``unlisted`` are keys that the command
    line set with no plus although no file has them, so that they may be misspelt.
    """
    axes = stack_axes(config)
    is_stack, names = bool(axes), axes.pop("optimizer", ())
    optimizers = [choices.named_optimizer(name, config) for name in names]
    optimizers = optimizers or [choices.chosen_optimizer(config)]
    rivals = [*optimizers, *rivals]
    offered = {f"optimizer.{name}": name for name in choices.given_options(config)}
    offered |= {f"stack.{name}": name for name in axes if name not in _TOP_LEVEL_AXES}
    for key, name in offered.items():
        # A target says itself which arguments it has.
        is_open = any(TARGET in optimizer for optimizer in optimizers) or name in (TARGET, "name")
        if not (is_open or choices.is_read(name, rivals)):
            if key in unlisted:
                raise unknown_key(key, config.job.overrides.task)
            if key.startswith("stack.") or (is_stack and names):
                raise InputError(f"{key} applies to none of the stack's optimizers.")

    model = checked_model(config.values["model"])
    if is_stack and (TARGET in model or model["name"] != "mlp" or model["dropout"]):
        raise InputError("Only model=mlp without dropout stacks: sweep this one with -m instead.")
    runs: dict[str, Settings] = {}
    for optimizer, *values in itertools.product(optimizers, *axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        top_level = {key: chosen.pop(key) for key in _TOP_LEVEL_AXES if key in chosen}
        whole = config.values | top_level | {"model": model, "optimizer": optimizer | chosen}
        whole = choices.narrowed(whole, list(offered.values()), rivals)
        whole["optimizer"] = with_safeguard(whole["optimizer"], model["loss"])
        settings = Settings.from_config(whole)
        check_optimizer(settings)
        runs.setdefault(identity(asdict(settings)), settings)
    return list(runs.values())


def axis_key(name: str) -> str:
    """The key of the configuration that ``stack.NAME`` varies."""
    return name if name in _TOP_LEVEL_AXES else f"optimizer.{name}"


def stack_axes(config: Config) -> dict[str, list[Any]]:
    """The lists in ``stack``. With none, the job is a single run."""
    axes = {
        name: values if isinstance(values, list) else [values]
        for name, values in config.values["stack"].items()
        if values is not None
    }
    for name, values in axes.items():
        if (key := axis_key(name)) in config.given:
            raise InputError(f"The stack varies {name}: write stack.{name}=[{config.given[key]}].")
        if not values:
            raise InputError(f"stack.{name} is empty.")
        if name in (TARGET, "name"):
            raise InputError(
                f"A stack cannot vary {name}: list files in stack.optimizer, or use -m."
            )
    if (count := math.prod(map(len, axes.values()))) > MAX_STACKED_RUNS:
        raise InputError(f"The stack has {count:,} runs; the limit is {MAX_STACKED_RUNS:,}.")
    return axes
