"""The one loop. A method only yields iterates; whether to go on is decided here."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from specgrad.errors import InputError
from specgrad.solvers.core.evaluator import FunctionEvaluator
from specgrad.solvers.core.examination import Examination
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.progress import Log, StatusLine
from specgrad.solvers.core.regions import Box
from specgrad.solvers.core.result import Finding, Iterate, Result, Status, Stop
from specgrad.solvers.core.settled import DefaultStop, Idle
from specgrad.solvers.core.stopping import StoppingTest, Watchdog
from specgrad.solvers.core.tensors import all_finite

Callback = Callable[[Iterate], object]
Descent = Callable[[Point], Iterator[Point]]

MOST_RESCUES = 20
_LABOURED_ITERATIONS, _LABOURED_EVALUATIONS = 3, 8  # so many in a row, each of more than so many


class Loop:
    """Runs a method until the caller's ``test`` holds, counting and recording as it goes."""

    def __init__(
        self,
        objective: Objective,
        test: StoppingTest,
        layout: Layout,
        callback: Callback | None = None,
        history: bool = False,
        progress: Log | StatusLine | None = None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise InputError("callback must be a function that takes an Iterate.")
        self.objective, self.test, self.layout = objective, test, layout
        self.callback, self.progress = callback, progress
        self.history: dict[str, list[float]] | None = {} if history else None
        self.nit = 0
        self.finding: Finding | None = None
        self.best: Point | None = None

    def run(self, method: Descent) -> Result:
        """Solve from the layout's start. Ctrl-C is raised again, with the best ``result``."""
        result = None
        try:
            status = self.begin(self.objective.start(self.layout.start))
            result = self.result(self.descend(method, status))
        except KeyboardInterrupt as interrupt:
            if self.best is not None:
                self.point = self.best
                self.residual = self.test.residual(self.objective.region, self.best)
                interrupt.result = self.result(Status.INTERRUPTED)  # type: ignore[attr-defined]
                interrupt.add_note("Its .result has the best point so far: sys.last_value.result")
            raise
        finally:
            self.objective.on_value = None
            if self.progress is not None:
                self.progress.close(result)
        return result

    def descend(self, method: Descent, status: Status | None) -> Status:
        """Follow the method from the start, at which ``begin`` gave ``status``."""
        status = self.follow(method, status)
        if status is Status.STALLED and (trial := self._passing_trial()):
            return self.advance(trial) or status
        if status is Status.STALLED:
            with suppress(Stop):
                examination = Examination(self.objective, self.point, self.layout.start)
                if examination.gradient_is_wrong(-examination.g):
                    self.finding = Finding.WRONG_GRADIENT
        return status

    def follow(self, method: Descent, status: Status | None) -> Status:
        """Start the method at the current point, and take its iterates until there is a status."""
        try:
            steps = method(self.point)
            while status is None:
                point = next(steps, None)
                status = Status.STALLED if point is None else self.advance(point)
        except Stop as stop:
            return stop.status
        return status

    def begin(self, start: Point) -> Status | None:
        """Take the start, and return why the run ends there, if it does."""
        self._move_to(start)
        self.watchdog = Watchdog(self.objective, start)
        if not start.finite:
            return Status.NON_FINITE
        if self.holds(start, None):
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
        if self.holds(point, previous):
            return Status.CONVERGED if all_finite(point.x) else Status.NON_FINITE
        if interrupted:
            return Status.CALLBACK
        verdict = self.watchdog.verdict(point, previous, self.residual)
        return verdict or self._spent_budget()

    def holds(self, point: Point, previous: Point | None) -> bool:
        """Whether the stopping test holds at the iterate just taken."""
        return self.test.holds(self.residual, point, previous)

    def result(self, status: Status) -> Result:
        """The current point in the caller's form, as the end of the run."""
        objective, multipliers = self.objective, None
        if isinstance(objective.region, Box):
            lower, upper = objective.region.multipliers(self.point.x, self.point.g)
            multipliers = self.layout.unflatten(lower), self.layout.unflatten(upper)
        detail = None if self.finding is None else self.finding.value
        if status is Status.NON_FINITE and objective.refusal:
            detail = f"However short the step, the function raises {objective.refusal}"
        return Result(
            **self._state(),
            status=status,
            history=self.history,
            multipliers=multipliers,
            hess_inv=objective.hess_inv,
            detail=detail,
        )

    def _passing_trial(self) -> Point | None:
        """A point that passes the test, and that a search turned down for rounding in f alone."""
        objective, trial = self.objective, self.objective.flattest
        if trial is None or trial.f > self.point.f + 10 * objective.noise(self.point.f):
            return None
        residual = self.test.residual(objective.region, trial)
        return trial if self.test.holds(residual, trial, self.point) else None

    def _spent_budget(self) -> Status | None:
        if self.nit == self.objective.budget.max_iter:
            return Status.MAX_ITER
        return Status.MAX_TIME if self.objective.seconds >= self.objective.max_time else None

    def _move_to(self, point: Point) -> None:
        objective = self.objective
        self.point, self.residual = point, self.test.residual(objective.region, point)
        if self.best is None or point.f <= self.best.f:
            self.best = point
        if self.history is not None:
            entries = (point.f, self.residual, objective.nfev, objective.seconds)
            for key, entry in zip(("fun", "residual", "nfev", "seconds"), entries, strict=True):
                self.history.setdefault(key, []).append(entry)
        if self.progress is not None:
            self.progress.show(self.nit, objective.nfev, point.f, self.residual, objective.seconds)

    def _call_back(self, callback: Callback) -> bool:
        try:
            return bool(callback(Iterate(**self._state())))
        except StopIteration:
            return True

    def _state(self) -> dict[str, Any]:
        return {
            "x": self.layout.unflatten(self.point.x.clone()),
            "fun": self.point.f,
            "grad": self.layout.unflatten(self.point.g.clone()),
            "residual": self.residual,
            "nit": self.nit,
            "nfev": self.objective.nfev,
            "ngev": self.objective.ngev,
            "seconds": self.objective.seconds,
        }


class SettlingLoop(Loop):
    """The loop for ``tol=None``. Its ``test`` only measures the residual.

    A run ends well when ``DefaultStop`` holds and the gradient is sound, or when it has stopped
    gaining and an ``Examination`` finds nothing left to gain. If that finds a better point, the
    method starts again from there.
    """

    def holds(self, point: Point, previous: Point | None) -> bool:
        """Whether the iterate is the answer. A start is only if its gradient is exactly zero."""
        if previous is None:
            self.stop = DefaultStop(self.objective, point, self.residual)
            return not self.objective.region.free_gradient(point.x, point.g).any()
        return self.stop.holds(point, self.residual)

    def descend(self, method: Descent, status: Status | None) -> Status:
        """Follow the method to its end, and take back a success that is only a plateau."""
        status = self._settle(method, status)
        if status is Status.CONVERGED and self.stop.is_on_plateau(self.point):
            self.finding = Finding.PLATEAU
            return Status.STALLED
        return status

    def _settle(self, method: Descent, status: Status | None) -> Status:
        """Follow the method, and start it again from each better point that a look finds."""
        for _ in range(MOST_RESCUES):
            if status is None:
                self.objective.on_value = self.stop.count_value
            try:
                status = self.follow(lambda point: self._watched(method(point)), status)
            except Idle:
                status = Status.STALLED
            self.objective.on_value = None
            if status is Status.CONVERGED and self._gradient_is_wrong():
                self.finding = Finding.WRONG_GRADIENT
                return Status.STALLED
            if status is not Status.STALLED:
                return status
            try:
                found = self.finding or self._examine()
            except Stop as stop:
                return stop.status
            if isinstance(found, Finding):
                self.finding = found
                return found.status
            self.watchdog = Watchdog(self.objective, found)
            if (status := self.advance(found)) not in (None, Status.CONVERGED):
                return status
        self.finding = Finding.SLOPE
        return Status.STALLED

    def _watched(self, steps: Iterator[Point]) -> Iterator[Point]:
        """Examine a run that wanders or labours, and leave it alone if it can still gain."""
        objective, laboured, patience = self.objective, 0, _LABOURED_ITERATIONS
        nfev = objective.nfev
        for point in steps:
            laboured = laboured + 1 if objective.nfev - nfev > _LABOURED_EVALUATIONS else 0
            is_known = objective.nfev == nfev
            yield point
            if is_known:  # going round among known points is no gain either
                self.stop.count_value(point.f)
            objective.on_value = None
            if self.stop.wandering:
                if isinstance(found := self._examine(), Finding) and found is not Finding.KINK:
                    self.finding = found
            elif laboured >= patience:
                patience *= 4
                self.finding = Finding.WRONG_GRADIENT if self._gradient_is_wrong() else None
            if self.finding is not None:
                return
            objective.on_value, nfev = self.stop.count_value, objective.nfev

    def _examine(self) -> Point | Finding:
        found = Examination(self.objective, self.point, self.stop.x0).verdict(self.stop)
        self.stop.go_on()
        return found

    def _gradient_is_wrong(self) -> bool:
        evaluate = self.objective.evaluate
        # A start that is already the answer costs one evaluation, if autograd saw all of f.
        is_plain = self.nit == 0 and isinstance(evaluate, FunctionEvaluator)
        if is_plain and evaluate.stays_in_autograd(self.point.x):  # type: ignore[attr-defined]
            return False
        try:
            return Examination(self.objective, self.point, self.stop.x0).gradient_is_wrong()
        except Stop:  # no budget is left for doubts
            return False
