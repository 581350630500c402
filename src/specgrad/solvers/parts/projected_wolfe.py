"""A Wolfe search along the path P(x + t·d), which learns how noisy f is."""

import math

from specgrad.errors import check_count
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Status, Stop
from specgrad.solvers.core.tensors import Array, as_array, equal, finite_part, floats, moved
from specgrad.solvers.parts.hager_zhang import meets_wolfe
from specgrad.solvers.parts.interpolation import Trial, cubic_minimiser, parabola_minimiser
from specgrad.solvers.parts.recent_points import RecentPoints

DELTA, SIGMA = 1e-4, 0.9  # the Wolfe constants
MAX_TRIALS, _PATIENCE = 60, 8  # after _PATIENCE trials, a sufficient decrease will do
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 10.0
_UNMEASURED = Trial(0.0, math.nan, math.nan)  # the start, until a trial has given its slope


def value_error(objective: Objective, f: float) -> float:
    """The error that a long computation of f is allowed, before any is measured."""
    return max(1e-10, 100 * objective.eps) * abs(f)


class ProjectedWolfe:
    """A step with f₊ ≤ f + 10⁻⁴ gᵀs and |g₊ᵀs| ≤ 0.9 |gᵀs|: the strong Wolfe conditions.

    s is the chord from x to the trial point, so bounds need no other case. Steps are chosen by
    cubic interpolation (Moré and Thuente, 1994). Where f drowns in its noise, the decrease is
    judged by the slopes (Hager and Zhang, 2005). ``step`` is the t last accepted.
    """

    def __init__(self, max_trials: int = MAX_TRIALS) -> None:
        check_count("max_trials", max_trials)
        self.max_trials, self.step = max_trials, 1.0
        self.noise = 0.0  # seen in f beyond ``value_error``, as when its terms cancel
        self.noise_limit: float | None = None
        self.least = math.inf
        self._recent: RecentPoints | None = None
        self._may_repeat = False  # whether steps are so short that points may come again
        self._slope_before, self._last_was_finite = 0.0, True

    def error(self, objective: Objective, f: float) -> float:
        """The change in ``f`` that is put down to noise."""
        return max(value_error(objective, f), self.noise)

    def forget_values(self) -> None:
        """Drop what was learnt of f's values, because the function has changed."""
        self.least, self._recent = math.inf, None

    def __call__(
        self, objective: Objective, point: Point, direction: Array, step: float | None = None
    ) -> Point:
        """Search from t = ``step``, by default 1. Raise ``Stop`` if no step decreases f."""
        if self.noise_limit is None:
            self.noise_limit = math.sqrt(objective.eps) * abs(point.f)
        self._recent = self._recent or RecentPoints(point)
        self.noise *= 0.9
        self.least = min(self.least, point.f)
        # Its slope is only known after a trial.
        direction = finite_part(as_array(direction, point.x_array))
        found, noise = self._search(objective, point, direction, step or 1.0)
        f = point.f
        if noise and self.error(objective, f) < noise < max(self.noise_limit, 1e-6 * abs(f)):
            self.noise, self._may_repeat = 4 * noise, True
            found = self._search(objective, point, direction, step or 1.0)[0] or found
        if found is None:
            self._may_repeat = True
            raise Stop(Status.STALLED if self._last_was_finite else Status.NON_FINITE)
        new, self.step, is_short = found
        is_level = new.f >= f - objective.noise(f)
        before, self._slope_before = self._slope_before, new.largest_slope
        self._may_repeat = is_short or is_level or self._slope_before < 1e-6 * before
        if not (is_short or is_level):
            self._recent.keep_only(new)
        return new

    def _try(
        self, objective: Objective, point: Point, direction: Array, step: float, look_up: bool
    ) -> tuple[Point, list[float]]:
        """The trial point; and gᵀd, gᵀs, g₊ᵀs, sᵀs and x₊ᵀx₊."""

        def products(new: Point) -> list[Array]:
            x, g = new.x_array, point.g_array
            s = x - point.x_array
            return [g.dot(direction), g.dot(s), new.g_array.dot(s), s.dot(s), x.dot(x)]

        assert self._recent is not None
        x = moved(point.x_array, direction, step)
        if look_up and (known := self._recent.find(objective.region.project(x))):
            return known, floats(*products(known)) if known.finite else []
        new, found = objective.measure(x, products)
        self._recent.add(new)
        return new, found

    def _search(
        self, objective: Objective, point: Point, direction: Array, step: float
    ) -> tuple[tuple[Point, float, bool] | None, float]:
        """Return the point, its step, and whether that is near the rounding of x.

        Also return, if no step meets both conditions, a rise in f that no slope explains.
        """
        error, noise = self.error(objective, point.f), 0.0
        rise = max(0.0, self.least + 10 * error - point.f)  # small rises must not add up
        rise = min(rise, error)
        low = previous = _UNMEASURED
        high: Trial | None = None
        best: tuple[Point, float, bool] | None = None
        bounded = type(objective.region) is not Region
        for count in range(self.max_trials):
            # Bounds may end the path, after which every longer step gives the same point.
            look_up = self._may_repeat or count > 1 or (best is not None and bounded)
            new, products = self._try(objective, point, direction, step, look_up)
            self._last_was_finite = new.finite
            if not self._last_was_finite:
                high = Trial(step, math.inf, math.nan)
                step = low.step + (step - low.step) * (0.5 if low.step else 0.1)
                continue
            slope, before, after, ss, xx = products
            if not -math.inf < slope < 0:
                break
            origin, trial = Trial(0.0, point.f, before / step), Trial(step, new.f, after / step)
            if before == 0 and equal(new.x_array, point.x_array):  # lost in the rounding of x
                if high is not None:
                    break
                step *= _MOST_GROWTH
                continue
            if new.f - point.f > 10 * step * (abs(origin.slope) + abs(trial.slope)) and count > 1:
                noise = new.f - point.f
            decreases = origin.slope < 0 and meets_wolfe(origin, trial, DELTA, math.inf, rise)
            if decreases:
                # The strong condition at first; where that proves hard, the weak one.
                flat = (trial.slope if count > 2 else -abs(trial.slope)) >= SIGMA * origin.slope
                path_ended = best is not None and new is best[0]
                best = new, step, ss <= (1000 * objective.eps) ** 2 * xx
                if flat or path_ended or new.f < objective.floor:
                    return best, 0.0
            if not low.step:
                low = previous = Trial(0.0, point.f, slope)
            if decreases and trial.slope < 0:
                previous, low = low, trial
            else:
                high = trial
            if high is not None and best is not None and count >= _PATIENCE:
                break
            if high is None:
                step = _extrapolate(previous, low, error)
            else:
                step = _interpolate(low, high, error)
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
        if not guess <= parabola:
            guess = parabola if math.isnan(guess) else (guess + parabola) / 2
    if math.isnan(guess):
        return low.step + width / 2
    return min(max(guess, low.step + (0.1 if low.step else 0.01) * width), high.step - 0.1 * width)
