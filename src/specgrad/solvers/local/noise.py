"""What one short step shows: the noise of f, and whether its derivatives are right."""

import math
from typing import NamedTuple

from torch import Tensor

from specgrad.solvers.core.rows import MatVec, largest
from specgrad.solvers.local.neighbourhood import MEASURABLE, Neighbourhood, Trial

_SHORTER, _GROWTH, _MOST_STEPS = 32, 8, 20
_ODD = 8  # times the noise: a mismatch that is worth a closer look
_SPREAD = 0.3  # of a mismatch that grows in proportion
_FAR = 0.01  # of a variable's size


class Check(NamedTuple):
    """For each problem: is g wrong, is H, and is f much noisier than was thought.

    A slight bias in g may be a large one, seen from the side, so it calls for a second look.
    """

    wrong_gradient: Tensor
    wrong_curvature: Tensor
    is_noisier: Tensor
    is_biased: Tensor


def check_derivatives(
    near: Neighbourhood, matvec: MatVec | None = None, condition: Tensor | float = 1.0
) -> Check:
    """Step as far as f can just show. What the slopes leave unexplained there is its noise.

    ``condition`` is about the condition number of the scaled Hessian.
    """
    at, visible = near.at, MEASURABLE * near.noise
    length = (visible / at.x.shape[1]).sqrt()[:, None] / near.root_diagonal
    # Where the curvature is not known, a step as short as a difference's will do.
    most = (_FAR * near.local_size).where(near.root_diagonal > 0, math.sqrt(near.eps) * near.size)
    step = length.minimum(most).maximum(4 * near.eps * at.x.abs())
    step = step * near.random_signs().where(at.effort[:, None] == 0, near.random_signs(1))
    step = step.where(near.has_room(1000 * step), -step)
    trial = near.trial(step, near.everyone)
    # Across a kink the trapezoid rule fails, but the rise still lies between the two slopes.
    excused = (trial.curvature.abs() / 2).where(trial.curvature.abs() > 4 * visible, 0.0)
    noise = (trial.mismatch.abs() - excused).where(trial.finite, 0.0)
    wrong_gradient = is_biased = ~near.everyone
    if (is_noisier := noise > _ODD * near.noise).any():
        # What the higher derivatives left unexplained is gone on a shorter step, and noise is not.
        shorter = near.trial(trial.s / _SHORTER, is_noisier)
        noise = noise.minimum(4 * _SHORTER * shorter.mismatch.abs()).where(shorter.finite, noise)
        gap = (_SHORTER * shorter.mismatch - trial.mismatch).abs() - trial.curvature.abs()
        in_proportion = gap < _SPREAD * trial.mismatch.abs() + 2 * _SHORTER * near.noise
        doubted = in_proportion & (noise > _ODD * near.noise)
        is_biased, wrong_gradient, noise = _follow_mismatch(near, trial, doubted, noise, condition)

    wrong_curvature = ~near.everyone
    if matvec is not None:
        scale = (1 / near.root_diagonal).where(near.root_diagonal > 0, length.new_tensor(0.0))
        y, expected = trial.g - at.g, matvec(trial.s)
        error, whole = largest((y - expected) * scale), largest(y * scale)
        is_smooth = trial.finite & (trial.mismatch.abs() < trial.curvature.abs() / 8)
        rounding = largest(near.eps * at.g * scale)
        wrong_curvature = is_smooth & ~(error <= whole / 4 + 16 * rounding)
    at.relative_noise = at.relative_noise.maximum(noise.where(~wrong_gradient, 0.0) / near.rounding)
    near.measure()
    is_biased = is_biased & ~wrong_gradient & (at.effort == 0)
    return Check(wrong_gradient, wrong_curvature, near.noise > visible / 8, is_biased)


def _follow_mismatch(
    near: Neighbourhood, trial: Trial, doubted: Tensor, noise: Tensor, condition: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Lengthen the step. Noise stays as it is, and only a wrong slope grows in proportion.

    So does a term that rounds to a constant, but it stops doing so before the step is long.
    Return where g is biased, where that matters, and the noise.
    """

    def both_ways(trial: Trial) -> tuple[Tensor, Tensor]:
        """The odd part of the mismatch, since a wrong curvature adds an even one; and sᵀy."""
        back = near.trial(-trial.s, doubted)
        odd = ((trial.mismatch - back.mismatch) / 2).where(back.finite, trial.mismatch)
        return odd, (trial.curvature + back.curvature.where(back.finite, 0.0)).abs()

    biased = wrong = ~near.everyone
    (error, curvature), far = both_ways(trial), min(near.eps**0.25 / 2, _FAR / 4)
    for _ in range(_MOST_STEPS):
        if not doubted.any():
            break
        last, trial = trial, near.trial(_GROWTH * trial.s, doubted)
        growth = largest(trial.s / near.size) / largest(last.s / near.size)
        expected, jump, (error, curvature) = error * growth, curvature * growth, both_ways(trial)
        is_no_kink = (curvature > 2 * jump) | (error.abs() > curvature / 2)
        in_proportion = trial.finite & (growth > 2) & ((error / expected - 1).abs() < _SPREAD)
        doubted = doubted & is_no_kink & in_proportion
        shift = (error / trial.curvature).abs()  # of the minimum, in steps
        moves = (trial.s / near.size).abs()
        is_far = moves.where(moves > 0, math.nan).nanmedian(1).values > far
        is_long, loss = (shift < 0.25) | is_far, shift * error.abs() * condition
        noise = loss.where(is_long, error.abs()).where(doubted, noise)
        # A gradient from differences has an error, which matters only if it moves x and f.
        is_slight = shift * largest(moves) * condition < min(3 * math.sqrt(near.eps), 1e-4)
        matters = ~(is_slight | (loss < MEASURABLE * near.noise))
        biased = biased | (doubted & is_long)
        wrong, doubted = wrong | (doubted & is_long & matters), doubted & ~is_long
    return biased, wrong, noise
