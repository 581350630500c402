"""The one driver. A method only yields iterates; whether to go on is decided here."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import torch

from specgrad.errors import InputError
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.monitor import Monitor, bound_multipliers, iterate_fields
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.result import Finding, Iterate, Result, Status, Stop, Verdict
from specgrad.solvers.core.stall import LONG, MONOTONE, NoProgress, Patience, StallMonitor
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.core.tensors import (
    Array,
    all_finite,
    array_namespace,
    dot,
    floats,
    ignoring_fp_errors,
)
from specgrad.solvers.local.model import AFFORDABLE_N
from specgrad.solvers.verdict.single import RunOracle

Descent = Callable[[Point], Iterator[Point]]

_LONG_RUN = 2000  # iterations of auto, after which a sparse problem goes to the verdict
_FROZEN_ITERATIONS = 50  # in which x does not move: they use up any patience


class Loop:
    """Runs a method until ``test`` holds, or with no tol until the verdict, counting as it goes.

    ``run`` is a whole solve. To drive one in parts, call ``start``, and then ``resume`` with a
    test and a budget for each part. Call ``start`` again when the function has changed.
    """

    def __init__(
        self,
        objective: Objective,
        test: StoppingTest,
        layout: Layout,
        monitor: Monitor | None = None,
        patience: Patience = LONG,
    ) -> None:
        self.objective, self.test, self.layout = objective, test, layout
        self.monitor, self.patience = monitor or Monitor(), patience
        self.nit, self.last_nit = 0, objective.budget.max_iter
        self.verdict = Verdict()
        self.newton_gain = 0.0  # what the verdict's own steps took off f
        self.best: Point | None = None
        self.stall: StallMonitor
        self.steps: Iterator[Point] | None = None

    def run(self, method: Descent) -> Result:
        """Solve from the layout's start. Ctrl-C is raised again, with the best ``result``."""

        def solve() -> Result:
            self.start(method, self.objective.start(self.layout.start))
            return self.result(self.conclude(self.resume()))

        try:
            return self.monitor.watch(solve, self._best_so_far)
        except RuntimeError as error:
            if isinstance(error.__cause__, StopIteration):  # a generator disguises the function's
                raise error.__cause__ from None
            raise

    def start(self, method: Descent, point: Point) -> None:
        """Put ``method`` at ``point``."""
        self.method, self.steps = method, None
        self.begin(point)

    @ignoring_fp_errors
    def resume(self, test: StoppingTest | None = None, budget: Budget | None = None) -> Status:
        """Go on, under a new ``test`` and with a further ``budget`` if they are given."""
        if budget is not None:
            self.objective.allow(budget)
            self.last_nit = self.nit + budget.max_iter
        self.test, self.verdict = test or self.test, Verdict()
        status = self._watch_afresh()
        if status is None and self.steps is None:
            try:
                self.steps = self.method(self.point)  # which checks its options
            except Stop as stop:
                return stop.status
        if status is None and self.test.tol is None and not self.residual:
            status = self._examine()
        while status is None:
            status = self._follow()
            if self.test.tol is None and status in (Status.STALLED, Status.NON_FINITE):
                status = self._examine()
        return status

    @ignoring_fp_errors
    def conclude(self, status: Status) -> Status:
        """Say why a run stalled short of its tol, unless a point that it tried meets it."""
        if status is not Status.STALLED or self.test.tol is None:
            return status
        objective, trial = self.objective, self.objective.least_residual_point
        if trial is not None and trial.f <= self.point.f + 10 * objective.noise(self.point.f):
            residual = self.test.residual(objective.region, trial)
            if self.test.holds(residual, trial, self.point):  # rounding in f turned it down
                return self.advance(trial) or status
        if self.oracle.gradient_is_wrong(self.point):
            self.verdict = Verdict(Finding.WRONG_GRADIENT)
        return status

    @ignoring_fp_errors
    def begin(self, start: Point) -> Status | None:
        """Take the start, and return why the run ends there, if it does."""
        self.best, self.oracle = None, RunOracle(self.objective, start.x)
        self.ceiling = max(math.sqrt(torch.finfo(start.x.dtype).max), 1e10 * abs(start.f))
        self._move_to(start)
        return self._watch_afresh()

    def advance(self, point: Point) -> Status | None:
        """Take the next iterate, and return why the run ends there, if it does."""
        if not isinstance(point, Point):
            raise InputError("A method must yield the points that objective.at returns.")
        if not point.finite:
            return Status.NON_FINITE
        previous = self.point
        self.nit += 1
        self._move_to(point)
        interrupted = self.monitor.is_told_to_stop(lambda: Iterate(**self._fields()))
        if point.f < self.objective.floor:
            return Status.UNBOUNDED
        if self.test.holds(self.residual, point, previous):
            return Status.CONVERGED if all_finite(point.x_array) else Status.NON_FINITE
        if interrupted:
            return Status.CALLBACK
        if point.f > self.ceiling:
            return Status.DIVERGED
        return Status.STALLED if self._is_idle_after(previous) else self._spent_budget()

    def see_trial(self, point: Point) -> None:
        """Count an evaluation of the method's."""
        slopes, here = None, self.point
        # From a start that is already the answer, every trial is too long.
        if self.test.tol is None and here is self.origin and here.f < point.f < math.inf:
            s = point.x_array - here.x_array
            slopes = floats(here.g_array.dot(s), point.g_array.dot(s))
        self.stall.see_trial(point.f, self.objective.precision.eps, slopes)
        self.seen = True

    def check(self) -> None:
        """End an idle method, even inside its line search."""
        if self.stall.is_idle(self.objective.nfev):
            raise NoProgress

    def _watch_afresh(self) -> Status | None:
        point, has_tol = self.point, self.test.tol is not None
        self.residual = self.test.residual(self.objective.region, point)
        f_rounding = 0.0 if has_tol else dot(abs(point.g_array), abs(point.x_array))
        self.origin, self.seen, patience = point, False, self.patience if has_tol else None
        self.stall = StallMonitor(
            point.f, self.residual, f_rounding, self.objective.nfev, len(point.x_array), patience
        )
        if not point.finite:
            return Status.NON_FINITE
        if self.test.holds(self.residual, point, None):
            return Status.CONVERGED
        return None if not (has_tol or self.residual) else self._spent_budget()

    def _follow(self) -> Status:
        """Take the method's iterates until there is a status."""
        steps, self.steps, status = self.steps or self.method(self.point), None, None
        self.objective.watcher = self
        try:
            while status is None:
                if (point := next(steps, None)) is None:
                    return Status.STALLED
                status = self.advance(point)
        except NoProgress:
            return Status.STALLED
        except Stop as stop:
            return stop.status
        finally:
            self.objective.watcher = None
        self.steps = steps  # it was left between two iterates, so it can go on
        return status

    def _is_idle_after(self, previous: Point) -> bool:
        objective, point, stall = self.objective, self.point, self.stall
        if not self.seen:  # it came from a known point, or from a peer
            stall.see_trial(point.f, objective.eps)
        self.seen = False
        if self.test.tol is None:
            objective.precision.see_gradient(point.g_array)
            self.oracle.see(point.x_array)
        stall.see_iterate(point.f, self.residual, objective.nfev, objective.eps)
        if stall.idle > 1 and _is_frozen(previous.x_array, point.x_array, objective.eps):
            stall.idle += stall.allowance / _FROZEN_ITERATIONS
        is_long = self.nit == _LONG_RUN and self.test.tol is None and self.patience is MONOTONE
        if is_long and len(point.x) > AFFORDABLE_N and self.oracle.has_sparse_hessian(point):
            return True
        return bool(stall.is_idle(objective.nfev))

    def _examine(self) -> Status | None:
        """Ask the verdict. If it finds a better point, the method starts again from there."""
        self.steps = None
        point, self.verdict, status = self.oracle.judge(self.point)
        if point is self.point:
            return status or self._watch_afresh()
        self.newton_gain += self.point.f - point.f
        ended = self.advance(point)
        if ended is Status.UNBOUNDED or (ended is Status.CALLBACK and not status):
            self.verdict = Verdict()
            return ended
        return status or self._watch_afresh()

    def result(self, status: Status) -> Result:
        """The current point in the caller's form, as the end of the run."""
        objective, point, detail = self.objective, self.point, self.verdict.detail
        if status is Status.NON_FINITE and objective.refusal:
            detail = f"However short the step, the function raises {objective.refusal}"
        return Result(
            **self._fields(),
            **self.verdict._asdict(),
            status=status,
            history=self.monitor.history,
            multipliers=bound_multipliers(objective.region, self.layout, point.x, point.g),
            hess_inv=objective.hess_inv,
            detail=detail,
            nhev=objective.nhev,
        )

    def _best_so_far(self) -> Result | None:
        if self.best is None:
            return None
        self.point, self.residual = self.best, self.test.residual(self.objective.region, self.best)
        return self.result(Status.INTERRUPTED)

    def _spent_budget(self) -> Status | None:
        if self.nit >= self.last_nit:
            return Status.MAX_ITER
        limit = self.objective.max_time
        return Status.MAX_TIME if limit < math.inf and self.objective.seconds >= limit else None

    def _move_to(self, point: Point) -> None:
        objective = self.objective
        self.point, self.residual = point, self.test.residual(objective.region, point)
        if self.best is None or point.f <= self.best.f:
            self.best = point
        if self.monitor.records:
            costs = {"nfev": objective.nfev, "seconds": objective.seconds}
            self.monitor.record(self.nit, fun=point.f, residual=self.residual, **costs)

    def _fields(self) -> dict[str, Any]:
        return iterate_fields(self.objective, self.layout, self.point, self.residual, self.nit)


def _is_frozen(before: Array, after: Array, eps: float) -> bool:
    return not array_namespace(after).count_nonzero(abs(after - before) > eps * abs(before))
