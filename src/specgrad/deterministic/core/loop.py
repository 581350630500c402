"""The one loop. A method only yields iterates; whether to go on is decided here."""

from collections.abc import Callable, Iterator
from typing import Any

import torch

from specgrad.deterministic.core.objective import Objective, Point
from specgrad.deterministic.core.regions import Box
from specgrad.deterministic.core.result import Iterate, Result, Status, Stop
from specgrad.deterministic.core.stopping import StoppingTest, Watchdog
from specgrad.deterministic.core.tensors import all_finite
from specgrad.errors import InputError

Callback = Callable[[Iterate], Any]


class Loop:
    def __init__(
        self,
        objective: Objective,
        test: StoppingTest,
        shape: torch.Size,
        callback: Callback | None = None,
        history: bool = False,
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function that takes an Iterate.")
        self.objective, self.test, self.shape, self.callback = objective, test, shape, callback
        self.history: dict[str, list[float]] | None = {} if history else None
        self.nit = 0

    def run(self, method: Callable[[Point], Iterator[Point]], x0: torch.Tensor) -> Result:
        status = self.begin(self.objective.start(x0))
        try:
            steps = method(self.point)
            while status is None:
                point = next(steps, None)
                status = Status.STALLED if point is None else self.advance(point)
        except Stop as stop:
            status = stop.status
        return self.result(status)

    def begin(self, start: Point) -> Status | None:
        """Take the start, and return why the run ends there, if it does."""
        self._move_to(start)
        self.watchdog = Watchdog(self.objective, start)
        if not start.finite:
            return Status.NON_FINITE
        if self.test.holds(self.residual, start, None):
            return Status.CONVERGED
        return self._spent_budget()

    def advance(self, point: Point) -> Status | None:
        """Take the next iterate, and return why the run ends there, if it does."""
        if not isinstance(point, Point):
            raise InputError("A method must yield the points that objective.at returns.")
        if not point.finite:
            return Status.NON_FINITE
        previous = self.point
        self.nit += 1
        self._move_to(point)
        interrupted = self.callback is not None and self._call_back(self.callback)
        if point.f < self.objective.floor:
            return Status.UNBOUNDED
        if self.test.holds(self.residual, point, previous):
            return Status.CONVERGED if all_finite(point.x) else Status.NON_FINITE
        if interrupted:
            return Status.CALLBACK
        verdict = self.watchdog.verdict(point, previous, self.residual)
        return verdict or self._spent_budget()

    def _spent_budget(self) -> Status | None:
        if self.nit == self.objective.budget.max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if self.objective.seconds >= self.objective.max_time else None

    def _move_to(self, point: Point) -> None:
        self.point = point
        self.residual = self.test.residual(self.objective.region, point)
        if self.history is not None:
            entries = (point.f, self.residual, self.objective.nfev, self.objective.seconds)
            for key, entry in zip(("fun", "residual", "nfev", "seconds"), entries, strict=True):
                self.history.setdefault(key, []).append(entry)

    def _call_back(self, callback: Callback) -> bool:
        try:
            return bool(callback(Iterate(**self._state())))
        except StopIteration:
            return True

    def _state(self) -> dict[str, Any]:
        return {
            "x": self.point.x.view(self.shape).clone(),
            "fun": self.point.f,
            "grad": self.point.g.view(self.shape).clone(),
            "residual": self.residual,
            "nit": self.nit,
            "nfev": self.objective.nfev,
            "ngev": self.objective.ngev,
            "seconds": self.objective.seconds,
        }

    def result(self, status: Status) -> Result:
        multipliers = None
        if isinstance(self.objective.region, Box):
            lower, upper = self.objective.region.multipliers(self.point.x, self.point.g)
            multipliers = lower.view(self.shape), upper.view(self.shape)
        return Result(**self._state(), status=status, history=self.history, multipliers=multipliers)
