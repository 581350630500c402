"""Wrappers under which an optimizer would go wrong in silence, and how to tell them."""

import inspect
from collections.abc import Iterable
from typing import Any

from torch import Tensor, distributed

from specgrad.errors import InputError

_SHARDING = ("torch.distributed.optim", "deepspeed.runtime", "fairscale.optim")


def caller_in(*packages: str) -> Any:
    """The nearest object on the call stack whose class is from one of ``packages``, or None."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith(packages) and "self" in frame.f_locals:
            return frame.f_locals["self"]
    return None


def refuse_hidden_shards(kind: str, params: Iterable[Tensor]) -> None:
    """ZeRO and FSDP1 show each process a part of the model as if it were the whole."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return
    is_flat = any(hasattr(p, "_fsdp_flattened") or hasattr(p, "_is_flat_param") for p in params)
    if distributed.get_world_size() > 1 and (is_flat or caller_in(*_SHARDING) is not None):
        raise InputError(
            f"{kind} has one rate for the whole model, and ZeRO and FSDP1 would give each process "
            "its own. Shard with torch.distributed.fsdp.fully_shard (FSDP2), or use DDP."
        )
