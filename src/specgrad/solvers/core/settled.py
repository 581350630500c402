"""The default stop: whether x is the answer, in any units and at the precision of f.

The formulas at the top are pure. They take flat vectors, or batches of them with the variables
last; their other arguments are floats, or tensors with the batch's shape.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import ConvexSet
from specgrad.solvers.core.tensors import floats, max_abs

DOUBLE_RESIDUAL = 1e-6  # in float64 the residual must also be this small, if it can be
FAR = 1e-3  # a relative move that is worth making even if f cannot show it
SLOPE_LEFT = 1e-3  # of the steepest that a variable has had
_ZERO_SIZE = 1e-4  # of x₀: what stands in for the size of a variable that tends to zero
VANISHED = 1e-30  # of the fall in f


def is_double(eps: float) -> bool:
    """Whether ``eps`` is finer than float32's."""
    return eps < 1e-10


def relative_tolerance(eps: float) -> float:
    """τ, a relative change that counts as none."""
    return 1e-8 if is_double(eps) else 1e-5


def sizes(x: Tensor, x0: Tensor) -> Tensor:
    """The size of each variable, to which its moves are compared."""
    return x.abs().add_(x0.abs(), alpha=_ZERO_SIZE)


def still_steep(g: Tensor, steepest: Tensor) -> Tensor:
    """For each variable, whether its slope is still near the steepest that it has had."""
    return g.abs() > SLOPE_LEFT * steepest


class Gauges(NamedTuple):
    """First-order changes in f, Σ|gᵢ|dᵢ, for two moves d; and how many variables are steep."""

    wide: Any  # dᵢ = |xᵢ| + |x₀ᵢ|, the variable's whole size
    narrow: Any  # dᵢ = the less of its size and the way that it has come
    steep: Any


def gauges(x: Tensor, g: Tensor, x0: Tensor, steepest: Tensor) -> Gauges:
    """Measure a point. ``g`` is the free gradient, and ``steepest`` the largest |gᵢ| so far."""
    slope, near = g.abs(), sizes(x, x0).minimum((x - x0).abs_())
    return Gauges(
        torch.linalg.vecdot(slope, x.abs() + x0.abs()),
        torch.linalg.vecdot(slope, near),
        still_steep(g, steepest).sum(-1, dtype=x.dtype),
    )


def is_settled(found: Gauges, f: Any, fall: Any, eps: float) -> Any:
    """Whether x is the answer, for ``fall`` = f(x₀) − f. No variable is steep, and either:

    - moving x by its whole size would change f by τ of both |f| and the fall. This is the relative
      gradient of Dennis and Schnabel, with the fall added so that a constant in f does not help;
    - or f tends to zero, and a relative move of τ (τ/100 in float64) would take it there;
    - or the slope has vanished beside the fall, as where the least value is at infinity.
    """
    tau = relative_tolerance(eps)
    level = (found.wide <= tau * abs(f)) & (found.wide <= tau * fall)
    zero = abs(f) <= (tau / 100 if is_double(eps) else tau) * found.narrow
    return (found.steep == 0) & (level | zero | (found.wide <= VANISHED * abs(fall)))


def resolution(x: Tensor, g: Tensor, f: Any, eps: float) -> Tensor:
    """The least change in f that means anything: its own rounding, and what rounding x causes."""
    return eps * (abs(f) + torch.linalg.vecdot(g.abs(), x.abs()))


class Idle(Exception):
    """Ends a method that has stopped gaining. It is no ``Stop``, which a method may catch."""


class DefaultStop:
    """Applies ``is_settled`` along one run, and notices when the run has stopped gaining.

    A gain is a fall in f beyond rounding, or the least residual so far. After a few evaluations
    that bring none and leave f as it is, the method is stopped, even inside its line search.
    """

    def __init__(self, objective: Objective, start: Point, residual: float) -> None:
        self.objective, self.x0, self.f0 = objective, start.x, start.f
        self.steepest = start.g.abs()
        self.level, self.residual, self.x = start.f, residual, start.x
        self.largest_slope = start.largest_slope
        self.flat = self.alarms = self.nit = 0
        self.gained_at = objective.nfev

    def holds(self, point: Point, residual: float) -> bool:
        """Take the next iterate, and say whether it is the answer."""
        objective = self.objective
        self.nit += 1
        torch.maximum(self.steepest, point.g.abs(), out=self.steepest)
        self.largest_slope = max(self.largest_slope, point.largest_slope)
        objective.precision.see_gradient(point.g)
        if point.f < self.level - objective.noise(point.f) / 4:
            self.level, self.residual = point.f, residual
            self.flat, self.gained_at = 0, objective.nfev
        elif residual < self.residual:
            self.residual, self.flat, self.gained_at = residual, 0, objective.nfev
        elif self.flat and max_abs(point.x - self.x) > FAR * max_abs(point.x):
            self.flat = 0  # the gradient may lead on where f is too coarse to
        self.x = point.x
        if self.wants_smaller(residual):
            return False
        g = objective.region.free_gradient(point.x, point.g)
        found = Gauges(*floats(*gauges(point.x, g, self.x0, self.reference)))
        return bool(is_settled(found, point.f, self.f0 - point.f, objective.eps))

    def is_on_plateau(self, point: Point) -> bool:
        """Whether a variable that mattered has lost all effect, as in a saturated exponential.

        At a minimum a slope is zero or a rounding error. Here it is far smaller, but not zero.
        """
        span, size = min(abs(point.f), self.f0 - point.f), point.x.abs()
        lost = (point.g != 0) & (point.g.abs() * size < VANISHED * span)
        return bool((lost & (self.steepest * size > SLOPE_LEFT * span)).any())

    @property
    def reference(self) -> Tensor:
        """The slopes to compare with. A projection mixes the variables, so they share one."""
        return (
            self.steepest.max() if isinstance(self.objective.region, ConvexSet) else self.steepest
        )

    def wants_smaller(self, residual: float) -> bool:
        """Whether the residual is still above what float64 is held to."""
        return residual > DOUBLE_RESIDUAL and is_double(self.objective.eps)

    def count_value(self, f: float) -> None:
        """See one evaluation, and raise ``Idle`` if it is one too many that changes nothing."""
        rounding = 100 * self.objective.eps * self.largest_slope
        slow = self.wants_smaller(self.residual) and self.residual > rounding
        # Once f is level, a wild trial comes from a secant of rounding errors, and counts too.
        if abs(f - self.level) <= self.objective.noise(self.level) or (self.flat > 1 and not slow):
            self.flat += 1
            if self.flat > (20 + self.nit // 2 if slow else 3 + self.nit // 10) + self.alarms:
                raise Idle

    @property
    def wandering(self) -> bool:
        """Whether f has moved for long without a gain, as it does under noise."""
        return self.objective.nfev - self.gained_at > (30 + self.nit // 4) * 2**self.alarms

    def go_on(self) -> None:
        """After a false alarm, start counting again, with more patience."""
        self.alarms += 1
        self.flat, self.gained_at = 0, self.objective.nfev
