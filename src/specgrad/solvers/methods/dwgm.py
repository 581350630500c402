"""The delayed weighted gradient method on general functions: this project's reading."""

import math
from collections.abc import Iterator

from specgrad import steps
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import Array, dot, max_abs
from specgrad.solvers.parts.backtracking import Armijo, finite_step


def minimal_gradient_step(g: Array, w: Array) -> float:
    """The α that minimises ‖g − αw‖ for w = Hg. It is BB2 on the pair (g, w)."""
    return steps.bb2(steps.Secant(math.nan, dot(g, w), dot(w, w)))


def delay_weight(delayed: Array, r: Array) -> float:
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
        g, slack = point.g_array, objective.noise(point.f)
        size = point.largest_slope
        probe = finite_step(objective, point, g / size, -_probe_length(objective, point))
        w = (g - probe.g_array) * (size / max(max_abs(probe.x_array - point.x_array), math.ulp(0)))
        alpha = minimal_gradient_step(g, w)
        if not 0 < alpha < math.inf:  # no positive curvature to go by
            alpha = max(2 * armijo.step, 1 / size) if previous is not point else 1 / size
        new = armijo(objective, point, -g, alpha, slack)
        if previous is not point:
            bound = point.f + slack - armijo.sufficient_decrease * armijo.step * dot(g, g)
            delayed = objective.along(
                previous,
                new.x_array - previous.x_array,
                delay_weight(previous.g_array, new.g_array),
            )
            if delayed.f <= bound and delayed.finite:
                new = delayed
        previous, point = point, new
        yield point


def _probe_length(objective: Objective, point: Point) -> float:
    return math.sqrt(objective.eps) * max(1.0, max_abs(point.x_array))
