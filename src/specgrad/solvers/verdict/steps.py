"""The steps that the verdict tries. Each moves the points at which it lowers f."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.rows import dots, largest
from specgrad.solvers.core.stall import wanted_residual
from specgrad.solvers.local.model import NewtonModel
from specgrad.solvers.local.neighbourhood import Neighbourhood

_MOST_STEPS, _MOST_TRIALS = 8, 24


def try_zeros(near: Neighbourhood) -> None:
    """At a minimum of 0 at x = 0 no rounding ever ends the fall, so try that point itself."""
    at = near.at
    has_vanished = at.x.abs() < math.sqrt(near.eps) * at.extent * 100
    wanted = dots(at.g * at.x, has_vanished.to(at.x.dtype)) >= at.f.abs()
    trial = near.trial(-at.x * has_vanished, wanted & (at.f > 0))
    near.move(trial, near.is_lower(trial))


def take_newton_steps(
    near: Neighbourhood, model: NewtonModel, step: Tensor, decrement: Tensor, wanted: Tensor
) -> Tensor:
    """Take Newton steps while the model holds, and return the decrement that is left.

    A step that f is too coarse to judge is taken if the gradient shows a smaller decrement.
    """
    at = near.at
    for _ in range(_MOST_STEPS if model.is_formed else 1):
        trial = near.trial(step, wanted)
        next_step, next_decrement = model.step(trial.x, trial.g)
        lower, was_last = near.is_lower(trial), decrement <= near.threshold
        flatter = trial.finite & (trial.rise <= near.threshold) & (next_decrement < decrement / 4)
        taken = lower | flatter
        near.move(trial, taken)
        is_steep = lower & (trial.curvature < -0.75 * trial.slope)
        near.extrapolate(trial.s, is_steep)
        converges = (next_decrement < decrement / 20) | (next_decrement <= near.threshold)
        step = next_step.where(taken[:, None], step)
        decrement = next_decrement.where(taken & ~is_steep, decrement)
        is_unmet = largest(at.g * ~near.held) > wanted_residual(max(near.eps, at.caller_eps))
        goes_on = ~was_last | lower | (is_unmet & (at.term is None))
        if not (wanted := taken & ~is_steep & converges & goes_on).any():
            break
    return decrement


def backtrack(
    near: Neighbourhood, model: NewtonModel, step: Tensor, decrement: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Damp the step until f falls. Where it never does: is it an edge, and is it a kink?"""
    at = near.at
    at_edge = at_kink = ~near.everyone
    damping = torch.zeros_like(decrement)
    for count in range(_MOST_TRIALS):
        if not (wanted := wanted & (decrement > 2 * near.threshold)).any():
            break
        shrink = (decrement / (2 * near.threshold)).clamp(2, min(4.0 ** (count + 1), 1e3))
        more = (shrink - 1) * 2 * decrement / model.length(step)
        damping = damping + more.nan_to_num(near.eps**2, near.eps**2).clamp(min=near.eps**2)
        step, decrement = model.step(at.x, at.g, damping)
        trial = near.trial(step, wanted)
        at_edge = (~trial.finite).where(wanted, at_edge)
        is_visible = wanted & (trial.slope < -8 * near.threshold)
        turned = trial.is_kinked(near.noise) & (trial.slope + trial.curvature > 0)
        at_kink = turned.where(is_visible, at_kink)
        near.move(trial, lower := near.is_lower(trial))
        near.extrapolate(trial.s, lower & (trial.curvature < -0.5 * trial.slope))
        wanted = wanted & ~lower
    return at_edge, at_kink
