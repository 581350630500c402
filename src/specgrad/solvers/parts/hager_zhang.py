"""The line search of Hager and Zhang (2005), with the steps named as in their Algorithm 851."""

import math

from specgrad.errors import InputError
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Status, Stop
from specgrad.solvers.core.tensors import Array, as_array, dot, max_abs
from specgrad.solvers.parts.interpolation import Trial, parabola_minimiser, secant_step

DELTA, SIGMA = 0.1, 0.9  # the Wolfe constants
EPSILON = 1e-6  # the relative error allowed in f
SHRINK = 0.66  # γ: bisect unless the secant steps shrank the bracket this much
EXPAND = 5.0  # ρ
OMEGA, DECAY = 1e-3, 0.7  # when to allow the approximate conditions
PSI0, PSI1, PSI2 = 0.01, 0.1, 2.0  # the first trial step
_MAX_TRIALS = 200


def meets_wolfe(origin: Trial, trial: Trial, delta: float, sigma: float, error: float) -> bool:
    """The Wolfe conditions; with ``error`` ≥ 0 also their approximate form.

    That form tests the decrease on slopes, which stay accurate when values drown in rounding.
    """
    if trial.slope < sigma * origin.slope:
        return False
    if trial.value - origin.value <= delta * trial.step * origin.slope:
        return True
    flat = error >= 0 and trial.value <= origin.value + error
    return flat and trial.slope <= (2 * delta - 1) * origin.slope


class _Accepted(Exception):
    def __init__(self, point: Point, step: float) -> None:
        self.point, self.step = point, step


class HagerZhang:
    """A step that meets the Wolfe conditions with δ = 0.1 and σ = 0.9, or their approximate form.

    It brackets the step and shrinks the bracket by secant steps on the slope (Hager and Zhang,
    2005). It takes no bounds. ``step`` is the t last accepted.
    """

    def __init__(self) -> None:
        self.step: float | None = None
        self.approximate = False
        self.weight = self.typical_value = 0.0

    def __call__(
        self, objective: Objective, point: Point, direction: Array, step: float | None = None
    ) -> Point:
        """Search from t = ``step``; by default from the paper's guess, which may cost a value."""
        if type(objective.region) is not Region:
            raise InputError("The search hager_zhang takes no bounds or projection: use wolfe.")
        self.objective, direction = objective, as_array(direction, point.x_array)
        self.weight = 1 + DECAY * self.weight
        self.typical_value += (abs(point.f) - self.typical_value) / self.weight
        self.point, self.direction, self.trials = point, direction, 0
        self.origin = Trial(0.0, point.f, dot(point.g_array, direction))
        self.error = max(EPSILON, 16 * self.objective.eps) * self.typical_value
        try:
            self._search(step or self._initial_step())
        except _Accepted as accepted:
            self.step = accepted.step
            self.approximate |= abs(accepted.point.f - point.f) <= OMEGA * self.typical_value
            return accepted.point
        if self.approximate:
            raise Stop(Status.STALLED if self.last_was_finite else Status.NON_FINITE)
        self.approximate = True
        return self(objective, point, direction, step)

    def _search(self, first: float) -> None:
        """Shrink a bracket until ``_probe`` raises ``_Accepted``; return if that never happens."""
        a, b = self._bracket(first)
        while self.trials < _MAX_TRIALS and a.step < (a.step + b.step) / 2 < b.step:
            width = b.step - a.step
            a, b = self._double_secant(a, b)
            if b.step - a.step > SHRINK * width:
                a, b = self._update(a, b, (a.step + b.step) / 2)
        if b.value == math.inf and a.value < self.origin.value:
            # f falls all the way to the edge of its domain, so no step has the curvature asked.
            raise _Accepted(self.objective.along(self.point, self.direction, a.step), a.step)

    def _initial_step(self) -> float:
        point, origin = self.point, self.origin
        if self.step is None:
            if size := max_abs(point.x_array):
                return PSI0 * size / point.largest_slope
            return PSI0 * abs(point.f) / -origin.slope if point.f and origin.slope else 1.0
        short = PSI1 * self.step
        value = self.objective.along(point, self.direction, short).f
        curvature = value - origin.value - short * origin.slope
        if value <= origin.value and curvature > self.objective.noise(value):
            return parabola_minimiser(short, value - origin.value, origin.slope)
        return PSI2 * self.step

    def _probe(self, step: float) -> Trial:
        self.trials += 1
        point = self.objective.along(self.point, self.direction, step)
        self.last_was_finite = point.finite
        if not point.finite:
            return Trial(step, math.inf, -math.inf)  # too far, which leads to bisection
        trial = Trial(step, point.f, dot(point.g_array, self.direction))
        error = self.error if self.approximate else -1.0
        if point.f < self.objective.floor or meets_wolfe(self.origin, trial, DELTA, SIGMA, error):
            raise _Accepted(point, step)
        return trial

    def _is_low(self, trial: Trial) -> bool:
        return trial.value <= self.origin.value + self.error

    def _bracket(self, step: float) -> tuple[Trial, Trial]:
        a = self.origin
        while self.trials < _MAX_TRIALS:
            c = self._probe(step)
            if c.slope >= 0:
                return a, c
            if not self._is_low(c):
                return self._bisect(self.origin, c)
            a, step = c, EXPAND * step
        return a, a

    def _update(self, a: Trial, b: Trial, step: float) -> tuple[Trial, Trial]:
        if not a.step < step < b.step:
            return a, b
        c = self._probe(step)
        if c.slope >= 0:
            return a, c
        return (c, b) if self._is_low(c) else self._bisect(a, c)

    def _bisect(self, a: Trial, b: Trial) -> tuple[Trial, Trial]:
        while self.trials < _MAX_TRIALS and a.step < (middle := (a.step + b.step) / 2) < b.step:
            d = self._probe(middle)
            if d.slope >= 0:
                return a, d
            a, b = (d, b) if self._is_low(d) else (a, d)
        return a, b

    def _double_secant(self, a: Trial, b: Trial) -> tuple[Trial, Trial]:
        step = secant_step(a, b)
        low, high = self._update(a, b, step)
        if step == high.step:
            return self._update(low, high, secant_step(b, high))
        if step == low.step:
            return self._update(low, high, secant_step(a, low))
        return low, high
