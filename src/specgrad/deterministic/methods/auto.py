"""The default solver: spectral steps find the active bounds, and L-BFGS moves the rest."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from specgrad.deterministic.core.objective import Objective, Point
from specgrad.deterministic.core.regions import Box, ConvexSet, Region
from specgrad.deterministic.core.registry import method
from specgrad.deterministic.core.result import Status, Stop
from specgrad.deterministic.core.tensors import dot, max_abs, norm2
from specgrad.deterministic.methods.spectral import abbmin
from specgrad.deterministic.parts.projected_wolfe import ProjectedWolfe
from specgrad.deterministic.parts.quasi_newton import LimitedInverse, Scale, SpectralScaling
from specgrad.errors import check_count

_SMALL_N, _LONG_MEMORY, _SHORT_MEMORY = 300, 100, 12
_RESTARTS = 50
_QUADRATIC_ERROR, _QUADRATIC_STREAK = 1e-3, 3


@method(bounds=True)
def auto(objective: Objective, point: Point, *, memory: int | None = None) -> Iterator[Point]:
    """Projected L-BFGS from a spectral initial matrix. With ``project=``, it is ABBmin.

    ``memory`` is the number of secant pairs: by default 100 up to n = 300, and 12 above.
    """
    if memory is None:
        memory = _LONG_MEMORY if len(point.x) <= _SMALL_N else _SHORT_MEMORY
    check_count("memory", memory, 1, 10_000)
    if isinstance(objective.region, ConvexSet):
        return abbmin(objective, point)
    return _quasi_newton(objective, point, memory)


def _quasi_newton(objective: Objective, point: Point, memory: int) -> Iterator[Point]:
    region, search = objective.region, ProjectedWolfe(objective, point)
    inverse, scaling = LimitedInverse(point.x, memory), SpectralScaling(point.x)
    shortcut = _QuadraticShortcut(objective)
    base, scale, restarts = point, _unit_step(region, point), 0
    while True:
        direction, free = _direction(region, base, inverse, scale)
        found = search(base, direction)
        del direction
        if found is None:
            # Doubt one thing at a time: the shortcut, then the pairs, then the scaling.
            if base is not point:
                base, shortcut.streak = point, 0
                continue
            if (restarts := restarts + 1) > _RESTARTS:
                raise Stop(Status.NON_FINITE if search.met_non_finite else Status.STALLED)
            if not inverse.pairs:
                scale = _unit_step(region, point) * 0.1 ** (restarts - 1)
            inverse.clear()
            continue
        point, s = found
        yield point
        if point.f < base.f - search.error(base.f):
            restarts = 0
        change = point.g - base.g
        # The secant leaves out the variables that rested on a bound.
        y = change if free is None else s.sign().abs_().maximum(free).mul_(change)
        if 0 < (sy := dot(s, y)) < math.inf:
            inverse.update(s, y, sy)
            scale = scaling.update(s, y, sy)
        base = shortcut(base, point, s, change)
        del found, s, y, change, free


def _unit_step(region: Region, point: Point) -> Scale:
    moving = point.g * (region.projected_gradient(point.x, point.g) != 0)
    size = max_abs(moving)
    return 1 / (size * norm2(moving / size)) if size else 1.0


def _direction(
    region: Region, point: Point, inverse: LimitedInverse, scale: Scale
) -> tuple[Tensor, Tensor | None]:
    """A variable that the spectral step takes to a bound goes there; the others are free."""
    if not isinstance(region, Box):
        return inverse.times(point.g, scale).neg_(), None
    spectral = point.g * scale
    clipped = region.projected_gradient(point.x, spectral)
    free = torch.eq(spectral, clipped, out=spectral).mul_(region.movable)
    return clipped.lerp_(inverse.times(point.g * free, free * scale), free).neg_(), free


class _QuadraticShortcut:
    """Exact line searches for nothing, while f behaves like a quadratic.

    There the line's minimiser, its value and its gradient follow from the two ends of a step.
    Going on from that point gives the iterates of conjugate gradients, at one evaluation each.
    It is never reported as an iterate, and the next evaluation corrects its error.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective, self.streak = objective, 0

    def __call__(self, old: Point, new: Point, s: Tensor, y: Tensor) -> Point:
        slope, curvature = dot(old.g, s), dot(s, y)
        mismatch = abs(new.f - old.f - slope - curvature / 2)
        fits = (
            curvature > 0
            and mismatch <= _QUADRATIC_ERROR * curvature + 6 * self.objective.noise(new.f)
        )
        self.streak = self.streak + 1 if fits else 0
        if self.streak < _QUADRATIC_STREAK or not 0.1 < (t := -slope / curvature) < 10:
            return new
        x = old.x.add(s, alpha=t)
        if (inside := self.objective.region.project(x)) is not x and not inside.equal(x):
            return new
        return Point(x, new.f + (t - 1) * (slope + curvature) / 2, old.g.add(y, alpha=t))
