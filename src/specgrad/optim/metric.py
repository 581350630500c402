"""AutoBB's step: Nesterov momentum, divided by Adam's root mean square in each tensor's basis."""

import math
from typing import Any

import torch
from torch import Tensor

from specgrad.optim import basis
from specgrad.optim.base import dot, to_host, whole, working_dtype
from specgrad.optim.basis import State

SQUARES_DECAY = 0.99
FLOOR = 1e-3  # of a tensor's mean, so that the loss's scale does not matter
LEAST = 1e-20  # the root of the least square that float32 holds
OBSERVE_EVERY, REFRESH_EVERY = 2, 32


def start(state: State, p: Tensor, metric: str) -> None:
    """Give a parameter the state of a run that has seen no gradient."""
    mean = torch.zeros_like(p, dtype=working_dtype(p))
    state.update(count=0, floor=LEAST, mean=mean, square=mean.clone())
    basis.start(state, metric)


def gradients(group: dict[str, Any], params: list[Any]) -> list[Tensor]:
    """The gradients in at least float32, with the L2 term if there is one."""
    found = [p.grad if p.itemsize >= 4 else p.grad.float() for p in params]
    if group["weight_decay"] and not group["decoupled_weight_decay"]:
        return list(torch._foreach_add(found, params, alpha=group["weight_decay"]))
    return found


def move(
    group: dict[str, Any], params: list[Any], states: list[State], rate: float, measured: bool
) -> float:
    """Take the step s = −rate · D⁻¹m, for parameters that have seen equally many gradients.

    If ``measured``, return sᵀDs. The metric D includes the group's 1 / ``lr_scale``.
    """
    count, momentum = states[0]["count"] + 1, group["momentum"]
    # The basis changes fastest at the start: refresh it at steps 1, 2, 4, 8, ...
    refreshes = count % REFRESH_EVERY == 0 or count.bit_count() == 1
    turned = []
    for state, gradient in zip(states, gradients(group, params), strict=True):
        state["count"] = count
        if refreshes or count % OBSERVE_EVERY == 0:
            basis.observe(state, gradient)
        if refreshes:
            basis.refresh(state)
        turned.append(basis.into(state, gradient))
    means, squares = [state["mean"] for state in states], [state["square"] for state in states]
    torch._foreach_lerp_(means, turned, 1 - momentum)
    torch._foreach_mul_(squares, SQUARES_DECAY)
    torch._foreach_addcmul_(squares, turned, turned, 1 - SQUARES_DECAY)
    roots = torch._foreach_sqrt(squares)
    if refreshes:
        sums = to_host([whole(root.sum()) for root in roots])
        for state, root, total in zip(states, roots, sums, strict=True):
            state["floor"] = FLOOR * total / max(1, root.numel()) + LEAST
    torch._foreach_add_(roots, [state["floor"] for state in states])
    directions = torch._foreach_lerp(means, turned, 1 - momentum)
    torch._foreach_div_(directions, roots)

    # Both averages start at zero. Adam's corrections for that are numbers, so they join the rate.
    scale = group["lr_scale"] * math.sqrt(1 - SQUARES_DECAY**count)
    length = rate / (1 - momentum ** (count + 1))
    if group["weight_decay"] and group["decoupled_weight_decay"]:
        torch._foreach_mul_(params, 1 - rate * group["lr_scale"] * group["weight_decay"])
    back = [basis.out_of(state, u) for state, u in zip(states, directions, strict=True)]
    torch._foreach_add_(params, back, alpha=-length * scale)
    if not measured:
        return 0.0
    products = [dot(u, u * root) for u, root in zip(directions, roots, strict=True)]
    return length**2 * scale * sum(to_host(products))
