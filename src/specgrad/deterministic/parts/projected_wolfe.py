"""A Wolfe search along the path P(x + t·d), which learns how noisy f is."""

import math

from torch import Tensor

from specgrad.deterministic.core.objective import Objective, Point
from specgrad.deterministic.core.tensors import dot
from specgrad.deterministic.parts.hager_zhang import meets_wolfe
from specgrad.deterministic.parts.interpolation import Trial, cubic_minimiser, parabola_minimiser

_DELTA, _SIGMA = 1e-4, 0.9
_MAX_TRIALS, _PATIENCE = 60, 8  # after _PATIENCE trials, a sufficient decrease will do
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 10.0


class ProjectedWolfe:
    """Slopes are taken along the chord from x to the trial point, so bounds need no other case."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self.objective = objective
        self.relative_error = max(1e-10, 100 * objective.eps)
        self.noise_limit = math.sqrt(objective.eps) * abs(start.f)
        self.noise = 0.0  # seen in f beyond the relative error, as when its terms cancel
        self.least = start.f
        self.met_non_finite = False

    def error(self, f: float) -> float:
        return max(self.relative_error * abs(f), self.noise)

    def __call__(self, point: Point, direction: Tensor) -> tuple[Point, Tensor] | None:
        """Return the new point and the step to it, or None if no step decreases f."""
        slope = dot(point.g, direction)
        if not -math.inf < slope < 0:
            return None
        self.noise *= 0.9
        self.least = min(self.least, point.f)
        found, noise = self._search(point, direction, slope)
        if self.error(point.f) < noise < max(self.noise_limit, 1e-6 * abs(point.f)):
            self.noise = 4 * noise
            found = self._search(point, direction, slope)[0] or found
        return found

    def _search(
        self, point: Point, direction: Tensor, slope: float
    ) -> tuple[tuple[Point, Tensor] | None, float]:
        """Also return, if no step meets both conditions, a rise in f that no slope explains."""
        error, step, noise = self.error(point.f), 1.0, 0.0
        rise = max(0.0, self.least + 10 * error - point.f)  # small rises must not add up
        rise = min(rise, error)
        low = previous = Trial(0.0, point.f, slope)
        high: Trial | None = None
        best: tuple[Point, Tensor] | None = None
        for count in range(_MAX_TRIALS):
            new = self.objective.along(point, direction, step)
            self.met_non_finite = not new.finite
            if not new.finite:
                high = Trial(step, math.inf, math.nan)
                step = low.step + (step - low.step) * (0.5 if low.step else 0.1)
                continue
            s = new.x - point.x
            origin = Trial(0.0, point.f, dot(point.g, s) / step)
            trial = Trial(step, new.f, dot(new.g, s) / step)
            if origin.slope == 0 and not s.any():  # lost in the rounding of x
                if high is not None:
                    break
                step *= _MOST_GROWTH
                continue
            if new.f - point.f > 10 * step * (abs(origin.slope) + abs(trial.slope)) and count > 1:
                noise = new.f - point.f
            decreases = origin.slope < 0 and meets_wolfe(origin, trial, _DELTA, math.inf, rise)
            if decreases:
                path_ended = best is not None and s.equal(best[1])
                # The strong condition at first; where that proves hard, the weak one.
                flat = (trial.slope if count > 2 else -abs(trial.slope)) >= _SIGMA * origin.slope
                if flat or path_ended or new.f < self.objective.floor:
                    return (new, s), 0.0
                best = new, s
            if decreases and trial.slope < 0:
                previous, low = low, trial
            else:
                high = trial
            if high is not None and best is not None and count >= _PATIENCE:
                break
            step = (
                _extrapolate(previous, low, error)
                if high is None
                else _interpolate(low, high, error)
            )
        return best, noise


def _extrapolate(previous: Trial, low: Trial, error: float) -> float:
    guess = cubic_minimiser(previous, low, error)
    if not guess > low.step:
        return _MOST_GROWTH * low.step
    return min(max(guess, _LEAST_GROWTH * low.step), _MOST_GROWTH * low.step)


def _interpolate(low: Trial, high: Trial, error: float) -> float:
    width, rise = high.step - low.step, high.value - low.value
    guess = cubic_minimiser(low, high, error)
    if error < rise < math.inf:  # as Moré and Thuente do: a steep wall misleads the cubic
        parabola = low.step + parabola_minimiser(width, rise, low.slope)
        guess = (
            guess
            if guess <= parabola
            else parabola
            if math.isnan(guess)
            else (guess + parabola) / 2
        )
    if math.isnan(guess):
        return low.step + width / 2
    return min(max(guess, low.step + (0.1 if low.step else 0.01) * width), high.step - 0.1 * width)
