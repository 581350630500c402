"""AutoBB's step: Nesterov momentum, divided by Adam's root mean square in each tensor's basis."""

import math
from typing import Any

import torch
from torch import Tensor

from specgrad.optim import basis, rounding
from specgrad.optim.base import gradients
from specgrad.optim.basis import State
from specgrad.optim.rate import Pace
from specgrad.optim.tensors import local, to_host, whole, working_dtype

SQUARES_DECAY = 0.99
MORE_MOMENTUM, LESS_MEMORY = 0.6, 3  # at the most, they turn 0.9 and 0.99 both into 0.96
FLOOR = 1e-3  # of a tensor's mean, so that the loss's scale does not matter
LEAST = 1e-20  # the root of the least square that float32 holds
ROUNDING = 1e-4  # of the largest tensor's gradient; less may be mere rounding, as before a norm
OBSERVE_EVERY, REFRESH_EVERY = 2, 32


def start(state: State, p: Tensor, metric: str, is_stack: bool) -> None:
    """Give a parameter the state of a run that has seen no gradient."""
    mean = torch.zeros_like(p, dtype=working_dtype(p))
    state.update(count=0, is_layer=False, floor=LEAST, mean=mean, square=mean.clone())
    basis.start(state, metric, is_stack)
    start_mask(state)


def start_mask(state: State) -> None:
    """A basis mixes a matrix's entries, so it must remember which of them may move."""
    state["bases"] = basis.count(state)
    state.pop("moves", None)
    if state["bases"]:
        state["moves"] = torch.full_like(state["mean"], state["count"] > 0, dtype=torch.bool)


def move(
    group: dict[str, Any], params: list[Any], states: list[State], pace: Pace
) -> Tensor | None:
    """Take the step −rate · D⁻¹m, for parameters that have seen equally many gradients.

    If the pace ``measures``, return mᵀD⁻¹g and mᵀD⁻¹m, for the average m of the gradients before g.
    """
    count, (rate, swinging, measures, kept) = states[0]["count"] + 1, pace
    # Swings across a valley need damping, and D must forget them as soon as they die down.
    momentum = group["momentum"] ** (1 - MORE_MOMENTUM * swinging)
    decay = SQUARES_DECAY ** (1 + LESS_MEMORY * swinging)
    # The basis changes fastest at the start: refresh it at steps 1, 2, 4, 8, ...
    refreshes = count % REFRESH_EVERY == 0 or count.bit_count() == 1
    exact = list(map(rounding.exact, params, states))
    l2 = 0.0 if group["decoupled_weight_decay"] else group["weight_decay"]
    turned = []
    for p, state, gradient in zip(params, states, gradients(group, params, exact, l2), strict=True):
        state["count"] = count
        if refreshes or count % OBSERVE_EVERY == 0:
            basis.observe(state, gradient)
        if refreshes:
            basis.refresh(state)
        if "moves" in state:  # an entry with no gradient stops at zero, or at the next refresh
            moves = state["moves"].zero_() if refreshes else state["moves"].logical_and_(p.bool())
            moves.logical_or_(gradient.bool())
        turned.append(basis.into(state, gradient))
    means, roots = [state["mean"] for state in states], _roots(states, turned, decay, refreshes)

    # Both averages start at zero. Adam's corrections for that are numbers, so they join the rate.
    scale = group["lr_scale"] * math.sqrt(1 - decay**count)
    products = None
    if measures and count > 1 and group["lr_scale"]:
        products = _products(states, turned, roots, 1 - momentum ** (count - 1))
    torch._foreach_lerp_(means, turned, 1 - momentum)
    directions = torch._foreach_lerp(means, turned, 1 - momentum)
    torch._foreach_div_(directions, roots)
    if group["weight_decay"] and group["decoupled_weight_decay"]:
        torch._foreach_mul_(exact, 1 - rate * group["lr_scale"] * group["weight_decay"])
    if kept < 1 and group["lr_scale"] and (matrices := [x for x in exact if x.ndim > 1]):
        torch._foreach_mul_(matrices, kept)
    back = [
        basis.out_of(state, u).mul_(state["moves"].view(torch.uint8)) if "moves" in state else u
        for state, u in zip(states, directions, strict=True)
    ]
    torch._foreach_add_(exact, back, alpha=-rate * scale / (1 - momentum ** (count + 1)))
    for stored in zip(params, states, exact, strict=True):
        rounding.store(*stored)
    return products


def steepness(states: list[State]) -> float:
    """Σ√v at the last refresh: about the most that a step of rate 1 changes the loss."""
    return sum(
        state["floor"]
        / FLOOR
        * state["mean"].numel()
        / math.sqrt(1 - SQUARES_DECAY ** state["count"])
        for state in states
    )


def _roots(
    states: list[State], turned: list[Tensor], decay: float, renews_floor: bool
) -> list[Tensor]:
    """Take in the gradients' squares, and return D."""
    squares = [state["square"] for state in states]
    torch._foreach_mul_(squares, decay)
    torch._foreach_addcmul_(squares, turned, turned, 1 - decay)
    roots = list(torch._foreach_sqrt(squares))
    if renews_floor:
        sums = to_host([whole(root.sum()) for root in roots])
        for state, root, total in zip(states, roots, sums, strict=True):
            state["floor"] = FLOOR * total / max(1, root.numel()) + LEAST
    torch._foreach_add_(roots, [state["floor"] for state in states])
    return roots


def _products(
    states: list[State], turned: list[Tensor], roots: list[Tensor], bias: float
) -> Tensor:
    """Each tensor's are divided by its mean D, or a head's large gradient would drown the rest."""
    means = [state["mean"] for state in states]
    scaled = torch._foreach_div(means, roots)
    least = ROUNDING * max(state["floor"] for state in states)
    torch._foreach_mul_(scaled, [FLOOR / max(state["floor"], least) for state in states])
    sums = [
        torch.stack(list(map(_inner, scaled, others))).sum() / bias**power
        for power, others in ((1, turned), (2, means))
    ]
    return whole(torch.stack(sums))


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten().dot(b.flatten()) if local(a) is a else (a * b).sum()
