"""The optimizer that a run's settings ask for, and what a run records of it."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.optim import BB, AutoBB
from specgrad.optim.bb import default_beta
from specgrad.training.config import group_defaults, unknown_key
from specgrad.training.settings import Settings

_SET_BY_THE_RUN = ("params", "total_steps", "momentum", "betas", "foreach")
_OPEN_TO_OPTIONS = {"adam": torch.optim.Adam, "auto": AutoBB}  # BB's are all in conf/
# Cross-entropy curves far more than the squared error of a sigmoid, and so needs smaller rates.
_SCALED_SAFEGUARDS = {
    "squared_error": {"tau0": 1.0, "tau_max": 20.0},
    "cross_entropy": {"tau0": 0.3, "tau_max": 0.5},
}


def with_safeguard(options: Mapping[str, Any], loss: str) -> dict[str, Any]:
    """The ``optimizer`` group, with what ``bb_scaled`` leaves to the loss filled in."""
    by_loss = _SCALED_SAFEGUARDS[loss] if options["name"] == "bb_scaled" else {}
    return {key: by_loss.get(key) if value is None else value for key, value in options.items()}


def check_optimizer(settings: Settings) -> None:
    """Refuse an option that the optimizer lacks, or a value that it would refuse later."""
    name = settings.optimizer["name"]
    known = set(group_defaults("optimizer", name))
    if name in _OPEN_TO_OPTIONS:
        known |= inspect.signature(_OPEN_TO_OPTIONS[name]).parameters.keys() - set(_SET_BY_THE_RUN)
    if unread := settings.optimizer.keys() - known:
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
    """``examples`` is the size of the training set, which sets the length of an epoch."""
    options = dict(settings.optimizer)
    name, velocity = options.pop("name"), options.pop("velocity")
    if settings.reading not in ("velocity", "damped"):
        velocity = 0.0
    steps_per_epoch = -(-examples // settings.batch_size)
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
    return BB(
        params,
        momentum=velocity,
        dampening=velocity if settings.reading == "damped" else 0.0,
        steps_per_epoch=steps_per_epoch,
        scaled=name == "bb_scaled",
        **options,
    )


def rate_columns(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """The rate of the epoch that is about to start, and how it came about."""
    columns = {"lr": optimizer.param_groups[0]["lr"], "raw_lr": None, "replaced": None}
    if isinstance(optimizer, BB) and (optimizer.replaced or optimizer.raw_rate is not None):
        columns.update(raw_lr=optimizer.raw_rate, replaced=int(optimizer.replaced))
    return columns


def rates_at_end(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """What replaces ``rate_columns`` once the epoch is over: AutoBB's rate moves within it."""
    return rate_columns(optimizer) if isinstance(optimizer, AutoBB) else {}
