"""The delayed weighted gradient method on general functions: this project's reading."""

import math
from collections.abc import Iterator

from torch import Tensor

from specgrad import steps
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import dot, max_abs
from specgrad.solvers.parts.backtracking import Armijo, finite_step


def minimal_gradient_step(g: Tensor, w: Tensor) -> float:
    """The α that minimises ‖g − αw‖ for w = Hg. It is BB2 on the pair (g, w)."""
    return steps.bb2(steps.Secant(math.nan, dot(g, w), dot(w, w)))


def delay_weight(delayed: Tensor, r: Tensor) -> float:
    """The β that minimises ‖g₋ + β(r − g₋)‖."""
    weight = minimal_gradient_step(delayed, delayed - r)
    return weight if math.isfinite(weight) else 1.0


@method()
def dwgm(objective: Objective, point: Point) -> Iterator[Point]:
    """Algorithm 4 of Grippa's report, with Hg from a difference of gradients.

    The gradient step passes an Armijo search, and the delayed step is kept only if it meets the
    same bound. So f never rises by more than rounding, and a quadratic gives Algorithm 4.
    """
    armijo, previous = Armijo(), point
    while True:
        g, slack = point.g, objective.noise(point.f)
        size = point.largest_slope
        probe = finite_step(objective, point, g / size, -_probe_length(objective, point))
        w = (g - probe.g) * (size / max(max_abs(probe.x - point.x), math.ulp(0)))
        alpha = minimal_gradient_step(g, w)
        if not 0 < alpha < math.inf:  # no positive curvature to go by
            alpha = max(2 * armijo.step, 1 / size) if previous is not point else 1 / size
        new = armijo(objective, point, -g, alpha, slack)
        if previous is not point:
            bound = point.f + slack - armijo.sufficient_decrease * armijo.step * dot(g, g)
            delayed = objective.along(previous, new.x - previous.x, delay_weight(previous.g, new.g))
            if delayed.f <= bound and delayed.finite:
                new = delayed
        previous, point = point, new
        yield point


def _probe_length(objective: Objective, point: Point) -> float:
    return math.sqrt(objective.eps) * max(1.0, max_abs(point.x))
