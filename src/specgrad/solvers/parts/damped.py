"""The least of ‖As + c‖ within a radius and a box: Levenberg and Marquardt's step.

The first dimension runs over problems. A is in float64 and may have any rank. ``eps`` is the
relative precision of its entries.
"""

import torch
from torch import Tensor

_RADIUS_SLACK, _RADIUS_ITERATIONS = 1.1, 10
_WELL_CONDITIONED = 1e7  # the condition of AᵀA up to which it serves in place of A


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
    gram, slopes = matrices.mT @ matrices, times(matrices.mT, c)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    greatest = diagonal.amax(1, keepdim=True)
    gram = gram + torch.diag_embed(greatest * (diagonal == 0))  # an unused variable stays at 0
    inverse, damping = _inverted(gram), torch.zeros_like(radius)
    is_sound = norms(inverse.flatten(1)) * greatest[:, 0] < _WELL_CONDITIONED
    step = times(inverse, slopes)
    gain = (step * slopes).sum(1)
    for _ in range(_RADIUS_ITERATIONS):
        more = _more_damping(step, times(inverse, step), radius).where(is_sound, 0.0)
        if not len(rows := more.nonzero()[:, 0]):
            break
        damping = damping + more
        shifted = gram[rows]
        shifted.diagonal(dim1=1, dim2=2).add_(damping[rows, None])
        inverse[rows] = _inverted(shifted)
        step = times(inverse, slopes)
    if len(rows := (~is_sound).nonzero()[:, 0]):
        step[rows], gain[rows] = _by_singular_values(matrices[rows], c[rows], radius[rows], eps)
    return -step, gain


def _inverted(gram: Tensor) -> Tensor:
    return torch.linalg.inv_ex(gram)[0].mT  # symmetric, and this way its rows are contiguous


def _by_singular_values(
    matrices: Tensor, c: Tensor, radius: Tensor, eps: float
) -> tuple[Tensor, Tensor]:
    """−s and the gain from A itself, at many times the cost."""
    left, sizes, right = torch.linalg.svd(matrices, full_matrices=False)
    known = sizes > rank_tolerance(eps) * sizes[:, :1]
    shares = times(left.mT, c) * known
    slopes, damped = sizes * shares, sizes.square().where(known, 1.0)
    step = slopes / damped
    for _ in range(_RADIUS_ITERATIONS):
        if not (more := _more_damping(step, step / damped, radius)).any():
            break
        damped = damped + more[:, None]
        step = slopes / damped
    return times(right.mT, step), shares.square().sum(1)


def _more_damping(step: Tensor, solved: Tensor, radius: Tensor) -> Tensor:
    """Newton's step in λ for 1/‖s‖ = 1/radius (Moré, 1978). ``solved`` is (AᵀA + λI)⁻¹s."""
    length = norms(step)
    more = (length / radius - 1) * length.square() / (step * solved).sum(1)
    return more.where(length > _RADIUS_SLACK * radius, 0.0)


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
        left = c[rows] + times(part, held)
        rest, _ = step_in_ball(part * loose[:, None], left, radius[rows], eps)
        step[rows] = rest.where(loose, held)
    return step, gain
