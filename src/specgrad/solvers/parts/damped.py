"""The least of ‖As + c‖ within a radius and a box: Levenberg and Marquardt's step.

The first dimension runs over problems. A itself is factorised, never AᵀA, and may have any rank.
``eps`` is the relative precision of its entries.
"""

import torch
from torch import Tensor

_RADIUS_SLACK, _RADIUS_ITERATIONS = 1.1, 10


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Av for each problem."""
    return (matrices @ vectors[..., None])[..., 0]


def norms(values: Tensor) -> Tensor:
    """Of each problem's vector, or of each column of its matrix."""
    return values.square().sum(1).sqrt()


def rank_tolerance(eps: float) -> float:
    """The share of the largest singular value that rounding leaves in place of a zero."""
    return max(2 * eps, 1e-14)


def step_in_ball(matrices: Tensor, c: Tensor, radius: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """An s that minimises ‖As + c‖ for ‖s‖ ≤ radius, to a tenth; and the gain with no radius."""
    if matrices.shape[1] != matrices.shape[2]:
        return _damped(matrices, c, radius, eps)
    # Most steps need no damping, and elimination costs a tenth of a singular value decomposition.
    step, gain = torch.linalg.solve_ex(matrices, -c)[0], c.square().sum(1)
    trusted = radius.minimum((gain / eps).sqrt() / norms(matrices.flatten(1)))
    if len(rows := (~(norms(step) <= trusted)).nonzero()[:, 0]):
        step[rows], gain[rows] = _damped(matrices[rows], c[rows], radius[rows], eps)
    return step, gain


def _damped(matrices: Tensor, c: Tensor, radius: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The damping comes from Newton's method on 1/‖s‖, which rises to it from 0 (Moré, 1978)."""
    left, sizes, right = torch.linalg.svd(matrices, full_matrices=False)
    known = sizes > rank_tolerance(eps) * sizes[:, :1]
    shares = times(left.mT, c) * known
    slopes, damped = sizes * shares, sizes.square().where(known, 1.0)
    step = slopes / damped
    for _ in range(_RADIUS_ITERATIONS):
        length = norms(step)
        if not (long := length > _RADIUS_SLACK * radius).any():
            break
        more = (length / radius - 1) * length.square() / (step.square() / damped).sum(1)
        damped = damped + more.where(long, 0.0)[:, None]
        step = slopes / damped
    return -times(right.mT, step), shares.square().sum(1)


def step_in_box(
    matrices: Tensor, c: Tensor, lower: Tensor, upper: Tensor, radius: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """As ``step_in_ball``, for lower ≤ s ≤ upper. The gain leaves out what a bound holds at 0.

    A variable that would cross its bound stops there, and the others are solved for again: merely
    cutting the step would leave a narrow valley. None is let go again, so a long step may miss the
    minimum, or even rise. A short one always falls.
    """
    slopes = times(matrices.mT, c)
    free = ~((slopes > 0) & (lower == 0) | (slopes < 0) & (upper == 0) | (lower == upper))
    step, gain = step_in_ball(matrices * free[:, None], c, radius, eps)
    step = step * free
    while len(rows := (crossing := (step < lower) | (step > upper)).any(1).nonzero()[:, 0]):
        free &= ~crossing
        held, part, loose = (step.clamp(lower, upper) * ~free)[rows], matrices[rows], free[rows]
        rest, _ = _damped(part * loose[:, None], c[rows] + times(part, held), radius[rows], eps)
        step[rows] = rest.where(loose, held)
    return step, gain
