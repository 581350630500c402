"""The objective as a method sees it: every evaluation is counted and paid for here."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from specgrad.deterministic.core.problem import Evaluator
from specgrad.deterministic.core.regions import Region
from specgrad.deterministic.core.result import Status, Stop
from specgrad.deterministic.core.tensors import max_abs
from specgrad.errors import check_count, check_number

_UNBOUNDED_FACTOR = 1e20


@dataclass(frozen=True)
class Budget:
    max_iter: int | None = None
    max_eval: int | None = None
    max_time: float | None = None

    def __post_init__(self) -> None:
        for name, least in (("max_iter", 0), ("max_eval", 1)):
            limit = getattr(self, name)
            if limit is not None and limit != math.inf:
                whole = isinstance(limit, float) and limit.is_integer()  # people write 1e4
                check_count(name, int(limit) if whole else limit, least)
        if self.max_time is not None:
            check_number("max_time", self.max_time, "[0, inf]")


class Point:
    """A flat ``x``, its value ``f``, and its gradient ``g``, which is computed on first use.

    Treat ``x`` and ``g`` as read-only: the loop may return them.
    """

    __slots__ = ("_gradient", "_largest", "_objective", "f", "x")

    def __init__(
        self,
        x: Tensor,
        f: float,
        gradient: Tensor | Callable[[], Tensor],
        objective: "Objective | None" = None,
    ) -> None:
        self.x, self.f = x, f
        self._gradient, self._objective = gradient, objective
        self._largest: float | None = None

    @property
    def g(self) -> Tensor:
        if self._objective is not None:
            self._objective.ngev += 1
            self._objective = None
        if callable(self._gradient):
            self._gradient = self._gradient()
        return self._gradient

    @property
    def largest_slope(self) -> float:
        """‖g‖∞."""
        if self._largest is None:
            self._largest = max_abs(self.g)
        return self._largest

    @property
    def finite(self) -> bool:
        """Whether the value and the gradient both are."""
        return math.isfinite(self.f) and math.isfinite(self.largest_slope)


class Objective:
    def __init__(self, evaluate: Evaluator, region: Region, budget: Budget, like: Tensor) -> None:
        self.region, self.budget = region, budget
        self.eps = torch.finfo(like.dtype).eps
        self.nfev = self.ngev = 0
        self.floor = -math.inf  # below it, the problem counts as unbounded
        self.evaluate = evaluate
        self._max_eval = math.inf if budget.max_eval is None else budget.max_eval
        self._started = time.perf_counter()
        self.max_time = math.inf if budget.max_time is None else budget.max_time

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def start(self, x0: Tensor) -> Point:
        point = self.at(x0)
        self.floor = -_UNBOUNDED_FACTOR * max(1.0, abs(point.f))
        return point

    def at(self, x: Tensor) -> Point:
        """Evaluate at the projection of ``x``, so that not even rounding leaves the region."""
        self.charge()
        x = self.region.project(x)
        f, gradient = self.evaluate(x)
        return Point(x, f, gradient, self)

    def along(self, point: Point, direction: Tensor, step: float = 1.0) -> Point:
        # torch refuses a multiplier that its dtype cannot hold.
        if abs(step) < 1e38:
            return self.at(point.x.add(direction, alpha=step))
        return self.at(point.x + step * direction)

    def charge(self) -> None:
        """Pay for one evaluation, or end the run if the budget does not allow it."""
        if self.nfev >= self._max_eval:
            raise Stop(Status.MAX_EVAL)
        if self.nfev and self.seconds >= self.max_time:
            raise Stop(Status.MAX_TIME)
        self.nfev += 1

    def noise(self, f: float) -> float:
        """A change in ``f`` that rounding alone may explain."""
        return 16 * self.eps * abs(f)
