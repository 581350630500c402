"""Compensated steps for half-precision weights (Kahan; Zamirai et al., 2020).

A step below half of a weight's last place would be lost. So it is taken in float32, and what
rounding drops is kept as the ``residue``, which joins the next step.
"""

from typing import Any

import torch
from torch import Tensor

from specgrad.optim.tensors import local

State = dict[str, Any]


def exact(p: Tensor, state: State) -> Tensor:
    """A float32 copy of half-precision weights, with their residue. Others are not copied."""
    if p.itemsize >= 4:
        return p
    wide = p.float()
    if "residue" in state:  # the limit matters if the user has set the weights since, as to prune
        limit = wide.abs().mul_(torch.finfo(p.dtype).eps)
        wide += state["residue"].minimum(limit).maximum(limit.neg_())
    return wide


def store(p: Tensor, state: State, wide: Tensor) -> None:
    """Round what ``exact`` gave back into the weights."""
    if wide is not p:
        state["residue"] = wide.sub_(p.copy_(wide))


def pack(state: State, carrier: str) -> State:
    """A state to save, with the residue as the imaginary part of its tensor ``carrier``.

    torch.distributed.checkpoint asks a folder for every key of today's state, so a new key would
    keep older folders from opening. It does widen a real tensor to a complex one.
    """
    state = dict(state)
    if carrier in state:
        residue = state.pop("residue") if "residue" in state else torch.zeros_like(state[carrier])
        state[carrier] = _like(residue, torch.complex(local(state[carrier]), local(residue)))
    return state


def unpack(state: State, carrier: str) -> State:
    """Undo ``pack``."""
    if carrier in state and state[carrier].is_complex():
        packed = state[carrier]
        parts = {carrier: local(packed).real, "residue": local(packed).imag}
        return state | {key: _like(packed, part) for key, part in parts.items()}
    return state


def _like(model: Tensor, part: Tensor) -> Tensor:
    """This process's part, sharded as ``model`` is. A DTensor's ``real`` loses that."""
    found = torch.empty_like(model, dtype=part.dtype)
    local(found).copy_(part)
    return found
