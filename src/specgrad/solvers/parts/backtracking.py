"""Armijo searches, which only ever shorten the step."""

import math
from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.errors import check_choice, check_count, check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.result import Status, Stop
from specgrad.solvers.core.tensors import all_finite, dot, max_abs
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
        self.values: deque[float] = deque(maxlen=memory)
        self.sufficient_decrease, self.contraction = sufficient_decrease, contraction
        self.interpolate = search == "interpolation"
        self.step = 1.0

    def __call__(
        self,
        objective: Objective,
        point: Point,
        direction: Tensor,
        step: float | None = None,
        slack: float = 0.0,
    ) -> Point:
        """Search from t = ``step``, by default 1. ``slack`` is a rise in f to forgive."""
        self.values.append(point.f)
        reference = max(self.values) + slack
        slope = dot(point.g, direction)
        if not math.isfinite(slope):  # gᵀd can overflow in float32 where d itself does not
            size = max_abs(direction)
            slope = size * dot(point.g, direction / size) if size else slope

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


def finite_step(objective: Objective, point: Point, direction: Tensor, step: float = 1.0) -> Point:
    """Take a fixed step, halving it only while the value or the gradient is not finite."""
    return backtrack(objective, point, direction, step, lambda *_: True, lambda _, t: t / 2)[0]


def backtrack(
    objective: Objective,
    point: Point,
    direction: Tensor,
    step: float,
    accept: Callable[[Point, float], bool],
    shorten: Callable[[Point, float], float],
) -> tuple[Point, float]:
    """Shorten ``step`` until a finite point is accepted, or x no longer moves."""
    trial = objective.along(point, direction, step)
    while not (accept(trial, step) and trial.finite):
        finite = math.isfinite(trial.f) and not accept(trial, step)
        if not finite and not (all_finite(direction) and math.isfinite(step)):
            raise Stop(Status.NON_FINITE)
        step = shorten(trial, step)
        del trial
        x = point.x + step * direction
        if step == 0 or torch.equal(x, point.x):
            raise Stop(Status.STALLED if finite else Status.NON_FINITE)
        trial = objective.at(x)
    return trial, step
