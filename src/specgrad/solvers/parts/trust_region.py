"""The least of ‖As + c‖ within a radius and a box: Levenberg and Marquardt's step.

In tensors, the first dimension runs over problems. One problem may come as arrays without it. A is
in float64 and may have any rank. ``eps`` is the relative precision of its entries.
"""

from collections.abc import Callable

import scipy
import torch
from numpy import ndarray
from torch import Tensor

from specgrad.solvers.core.rows import anywhere, dots, lengths, pick
from specgrad.solvers.core.tensors import Array, array_namespace, clipped

RADIUS_ITERATIONS = 10
_RADIUS_SLACK = 1.1
_WELL_CONDITIONED = 1e7  # the condition of AᵀA up to which it serves in place of A


def matvec(matrices: Array, vectors: Array) -> Array:
    """Av for each problem."""
    return matrices @ vectors if vectors.ndim == 1 else (matrices @ vectors[..., None])[..., 0]


def rmatvec(matrices: Array, vectors: Array) -> Array:
    """Aᵀu for each problem."""
    return vectors @ matrices if vectors.ndim == 1 else matvec(matrices.mT, vectors)


def rank_tolerance(eps: float) -> float:
    """The share of the largest singular value that rounding leaves in place of a zero."""
    return max(2 * eps, 1e-14)


def trust_region_step(matrices: Array, c: Array, radius: Array, eps: float) -> tuple[Array, Array]:
    """An s that minimises ‖As + c‖ for ‖s‖ ≤ radius, to a tenth; and the gain with no radius."""
    if type(matrices) is ndarray:
        return _by_singular_values(matrices, c, radius, eps)
    gram, slopes = matrices.mT @ matrices, rmatvec(matrices, c)
    diagonal = gram.diagonal(dim1=1, dim2=2)
    greatest = diagonal.amax(1, keepdim=True)
    gram = gram + torch.diag_embed(greatest * (diagonal == 0))  # an unused variable stays at 0
    inverse, damping = _inverted(gram), torch.zeros_like(radius)
    is_sound = lengths(inverse.flatten(1)) * greatest[:, 0] < _WELL_CONDITIONED
    step = matvec(inverse, slopes)
    gain = dots(step, slopes)
    for _ in range(RADIUS_ITERATIONS):
        more = damping_update(step, matvec(inverse, step), radius).where(is_sound, 0.0)
        if not len(rows := more.nonzero()[:, 0]):
            break
        damping = damping + more
        shifted = gram[rows]
        shifted.diagonal(dim1=1, dim2=2).add_(damping[rows, None])
        inverse[rows] = _inverted(shifted)
        step = matvec(inverse, slopes)
    step = -step
    if len(rows := (~is_sound).nonzero()[:, 0]):
        step[rows], gain[rows] = _by_singular_values(matrices[rows], c[rows], radius[rows], eps)
    return step, gain


def _inverted(gram: Tensor) -> Tensor:
    return torch.linalg.inv_ex(gram)[0].mT  # symmetric, and this way its rows are contiguous


def _by_singular_values(
    matrices: Array, c: Array, radius: Array, eps: float
) -> tuple[Array, Array]:
    """From A itself, which in a batch costs many times as much."""
    xp = array_namespace(c)
    left, sizes, right = _svd(matrices)
    known = sizes > rank_tolerance(eps) * sizes[..., :1]
    shares = rmatvec(left, c) * known
    slopes, damped = -sizes * shares, xp.where(known, sizes * sizes, 1.0)
    step = slopes / damped
    for _ in range(RADIUS_ITERATIONS):
        if not anywhere(more := damping_update(step, step / damped, radius)):
            break
        damped = damped + more[..., None]
        step = slopes / damped
    return rmatvec(right, step), dots(shares, shares)


def _svd(matrices: Array) -> tuple[Array, ...]:
    if isinstance(matrices, Tensor):
        return tuple(torch.linalg.svd(matrices, full_matrices=False))
    return scipy.linalg.lapack.dgesvd(matrices, full_matrices=0)[:3]  # a third of NumPy's time


def damping_update(step: Array, solved: Array, radius: Array) -> Array:
    """Newton's step in λ for 1/‖s‖ = 1/radius (Moré, 1978). ``solved`` is (AᵀA + λI)⁻¹s."""
    length = lengths(step)
    more = (length / radius - 1) * length * length / dots(step, solved)
    return pick(length > _RADIUS_SLACK * radius, more, 0.0)


def bounded_step(
    matrices: Array,
    c: Array,
    lower: Array,
    upper: Array,
    radius: Array,
    eps: float,
    in_ball: Callable[..., tuple[Array, Array]] = trust_region_step,
) -> tuple[Array, Array]:
    """As ``in_ball``, for lower ≤ s ≤ upper. The gain leaves out what a bound holds at 0.

    A variable that would cross its bound stops there, and the others are solved for again: merely
    cutting the step would leave a narrow valley. None is let go again, so a long step may miss the
    minimum, or even rise. A short one always falls.
    """
    xp = array_namespace(c)
    free = (xp.where(rmatvec(matrices, c) > 0, lower, upper) != 0) & (lower != upper)
    step, gain = in_ball(matrices * free[..., None, :], c, radius, eps)
    step = step * free
    while anywhere(crossing := (step < lower) | (step > upper)):
        free &= ~crossing
        held, rows = clipped(step, lower, upper) * ~free, ()
        part, left = matrices, c + matvec(matrices, held)
        if isinstance(c, Tensor):
            part = matrices[rows := crossing.any(1).nonzero()[:, 0]]
        rest, _ = in_ball(part * free[rows][..., None, :], left[rows], radius[rows], eps)
        step[rows] = xp.where(free[rows], rest, held[rows])
    return step, gain
