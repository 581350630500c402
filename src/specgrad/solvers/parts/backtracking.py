"""Armijo searches, which only ever shorten the step."""

import math
from collections import deque
from collections.abc import Callable

from specgrad.errors import check_choice, check_count, check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.result import Status, Stop
from specgrad.solvers.core.tensors import Array, all_finite, as_array, dot, equal, max_abs, moved
from specgrad.solvers.parts.interpolation import parabola_minimiser


class Armijo:
    """Accept x + t·d when f ≤ max(last ``memory`` values) + ``sufficient_decrease`` · t · gᵀd.

    ``memory=1`` is the monotone search. A rejected t is multiplied by ``contraction``, or, with
    ``search="interpolation"``, replaced by the parabola's minimiser if that is in [0.1t, 0.9t].
    ``step`` is the t last accepted.
    """

    def __init__(
        self,
        memory: int = 1,
        sufficient_decrease: float = 1e-4,
        search: str = "interpolation",
        contraction: float = 0.5,
    ) -> None:
        check_count("memory", memory)
        check_number("sufficient_decrease", sufficient_decrease, "(0, 1)")
        check_choice("search", search, ("interpolation", "halving"))
        check_number("contraction", contraction, "(0, 1)")
        self.memory, self._searches = memory, 0
        # Of the last values, those above all later ones, each with the number of its search.
        self._peaks: deque[tuple[float, int]] = deque()
        self.sufficient_decrease, self.contraction = sufficient_decrease, contraction
        self.interpolate = search == "interpolation"
        self.step = 1.0

    def __call__(
        self,
        objective: Objective,
        point: Point,
        direction: Array,
        step: float | None = None,
        slack: float = 0.0,
    ) -> Point:
        """Search from t = ``step``, by default 1. ``slack`` is a rise in f to forgive."""
        peaks, direction = self._peaks, as_array(direction, point.x_array)
        self._searches += 1
        while peaks and peaks[-1][0] <= point.f:
            peaks.pop()
        peaks.append((point.f, self._searches))
        if peaks[0][1] <= self._searches - self.memory:
            peaks.popleft()
        reference = peaks[0][0] + slack
        slope = dot(point.g_array, direction)
        if not math.isfinite(slope):  # gᵀd can overflow in float32 where d itself does not
            size = max_abs(direction)
            slope = size * dot(point.g_array, direction / size) if size else slope

        def accept(trial: Point, t: float) -> bool:
            return trial.f <= reference + self.sufficient_decrease * t * slope

        def shorten(trial: Point, t: float) -> float:
            minimiser = parabola_minimiser(t, trial.f - point.f, slope)
            if self.interpolate and 0.1 * t <= minimiser <= 0.9 * t:
                return minimiser
            return self.contraction * t

        first = 1.0 if step is None else step
        found, self.step = backtrack(objective, point, direction, first, accept, shorten)
        return found


def finite_step(objective: Objective, point: Point, direction: Array, step: float = 1.0) -> Point:
    """Take a fixed step, halving it only while the value or the gradient is not finite."""
    return backtrack(objective, point, direction, step, lambda *_: True, lambda _, t: t / 2)[0]


def backtrack(
    objective: Objective,
    point: Point,
    direction: Array,
    step: float,
    accept: Callable[[Point, float], bool],
    shorten: Callable[[Point, float], float],
) -> tuple[Point, float]:
    """Shorten ``step`` until a finite point is accepted, or x no longer moves."""
    start = point.x_array
    direction = as_array(direction, start)
    trial = objective.at(moved(start, direction, step))
    while not (accept(trial, step) and trial.finite):
        finite = math.isfinite(trial.f) and not accept(trial, step)
        if not finite and not (all_finite(direction) and math.isfinite(step)):
            raise Stop(Status.NON_FINITE)
        step = shorten(trial, step)
        del trial
        x = moved(start, direction, step)
        if step == 0 or equal(x, start):
            raise Stop(Status.STALLED if finite else Status.NON_FINITE)
        trial = objective.at(x)
    return trial, step
