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
    if _has_peers() and (_of_fsdp1(params) or caller_in(*_SHARDING) is not None):
        raise _refusal(kind)


def refuse_later_shards(kind: str, params: Iterable[Tensor]) -> None:
    """FSDP1 may wrap the model after the optimizer is built. Unless it shards, matrices remain."""
    wrapped = _of_fsdp1(params) if _has_peers() else []
    if wrapped and not any(p.ndim > 1 and p.grad is not None for p in wrapped):
        raise _refusal(kind)


def _has_peers() -> bool:
    started = distributed.is_available() and distributed.is_initialized()
    return started and distributed.get_world_size() > 1


def _of_fsdp1(params: Iterable[Tensor]) -> list[Tensor]:
    return [p for p in params if hasattr(p, "_fsdp_flattened") or hasattr(p, "_is_flat_param")]


def _refusal(kind: str) -> InputError:
    return InputError(
        f"{kind} has one rate for the whole model, and ZeRO and FSDP1 would give each process "
        "its own. Shard with torch.distributed.fsdp.fully_shard (FSDP2), or use DDP."
    )
