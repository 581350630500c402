"""The optimizer that a run's settings ask for, and what a run records of it."""

import inspect
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.files.run_format import TARGET
from specgrad.optim import BB, AutoBB
from specgrad.optim.bb import default_beta
from specgrad.training.config import group_defaults, unknown_key
from specgrad.training.settings import Settings
from specgrad.training.target import Target, is_hydras

_SET_BY_THE_RUN = ("params", "total_steps", "momentum", "betas", "foreach", "adamw")
_OPEN_TO_OPTIONS = {"adam": torch.optim.Adam, "auto": AutoBB}  # BB's are all in conf/
_NOT_OF_THE_METHOD = ("params", "foreach", "fused", "capturable", "differentiable")
_NOT_OF_SGD = ("beta", "tau0", "tau_min", "tau_max", "steps_per_epoch", "rule", "scaled")
# Cross-entropy curves far more than the squared error of a sigmoid, and so needs smaller rates.
_SCALED_SAFEGUARDS = {
    "squared_error": {"tau0": 1.0, "tau_max": 20.0},
    "cross_entropy": {"tau0": 0.3, "tau_max": 0.5},
}


def with_safeguard(options: Mapping[str, Any], loss: str) -> dict[str, Any]:
    """The ``optimizer`` group, with what ``bb_scaled`` leaves to the loss filled in."""
    by_loss = _SCALED_SAFEGUARDS[loss] if options["name"] == "bb_scaled" else {}
    return {key: by_loss.get(key) if value is None else value for key, value in options.items()}


def reads(optimizer: Mapping[str, Any], option: str) -> bool:
    """Whether ``option`` has an effect on the optimizer with this ``name`` or ``_target_``."""
    if TARGET in optimizer:
        return Target("optimizer", {TARGET: optimizer[TARGET]}).reads(option)
    return option in _accepted(optimizer["name"]) and (optimizer["name"], option) != ("auto", "lr")


def _accepted(name: str) -> set[str]:
    known = set(group_defaults("optimizer", name))
    if name in _OPEN_TO_OPTIONS:
        known |= inspect.signature(_OPEN_TO_OPTIONS[name]).parameters.keys() - set(_SET_BY_THE_RUN)
    return known


def check_optimizer(settings: Settings) -> None:
    """Refuse an option that the optimizer lacks, or a value that ours would refuse later."""
    if TARGET in settings.optimizer:
        Target.of_optimizer(settings.optimizer)
        return
    name = settings.optimizer["name"]
    if unread := settings.optimizer.keys() - _accepted(name):
        raise unknown_key(f"optimizer.{min(unread)}", [f"optimizer={name}"])
    try:
        build_optimizer(settings, [torch.zeros(1)], examples=1)
    except InputError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:  # torch's own checks
        raise InputError(f"optimizer={name}: {error}") from None


def build_optimizer(
    settings: Settings, params: Iterable[Tensor], examples: int
) -> torch.optim.Optimizer:
    """A built-in one. ``examples`` is the size of the training set."""
    options = dict(settings.optimizer)
    name, velocity = options.pop("name"), options.pop("velocity")
    if settings.reading not in ("velocity", "damped"):
        velocity = 0.0
    steps_per_epoch = settings.steps_per_epoch(examples)
    if name == "adam":
        return torch.optim.Adam(params, betas=(velocity, 0.999), foreach=True, **options)
    if name == "auto":
        return AutoBB(params, settings.epochs * steps_per_epoch, momentum=velocity, **options)
    if name == "sgd":
        options["rule"] = "constant"
    elif options.get("beta") is None and not settings.momentum:
        options["beta"] = 1.0
    elif options.get("beta") is None and settings.reading == "printed":
        options["beta"] = default_beta(settings.epochs)
    optimizer = BB(
        params,
        momentum=velocity,
        dampening=velocity if settings.reading == "damped" else 0.0,
        steps_per_epoch=steps_per_epoch,
        scaled=name == "bb_scaled",
        **options,
    )
    if "rule_seed" in optimizer.param_groups[0]:  # the same alone, in a stack and under DDP
        optimizer.param_groups[0]["rule_seed"] = settings.seed
    return optimizer


def settings_in_effect(settings: Settings, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """What a paper would state of the optimizer, also where the configuration leaves it open."""
    found = {k: v for k, v in settings.optimizer.items() if k != "name" and not is_hydras(k)}
    defaults, name = getattr(optimizer, "defaults", {}), settings.optimizer["name"]
    if TARGET in settings.optimizer:
        target = Target.of_optimizer(settings.optimizer)
        # A class's defaults may hold its counters too. A function's are all that can be known.
        is_class = inspect.isclass(target.callable)
        in_use = {k: v for k, v in defaults.items() if not is_class or target.reads(k)}
        found = target.defaults | in_use | found
        unread: tuple[str, ...] = ()
    else:
        found |= defaults
        unread = ("velocity", *{"sgd": _NOT_OF_SGD, "auto": ("lr",)}.get(name, ()))
    return {k: _plain(v) for k, v in found.items() if k not in (*unread, *_NOT_OF_THE_METHOD)}


def _plain(value: Any) -> Any:
    """In JSON's types."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    return getattr(value, "__name__", None) or str(value)


def rate_columns(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """The rate of the epoch that is about to start, and how it came about."""
    rate = _plain(optimizer.param_groups[0].get("lr"))
    columns: dict[str, Any] = {"lr": rate if isinstance(rate, numbers.Real) else None}
    columns |= {"raw_lr": None, "replaced": None}
    if isinstance(optimizer, BB) and (optimizer.replaced or optimizer.raw_rate is not None):
        columns.update(raw_lr=optimizer.raw_rate, replaced=int(optimizer.replaced))
    return columns


def rates_at_end(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """What replaces ``rate_columns`` once the epoch is over: AutoBB's rate moves within it."""
    return rate_columns(optimizer) if isinstance(optimizer, AutoBB) else {}
