"""The batched loop. A round is one evaluation of each problem that is still running."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.batch.columns import Columns, dots, largest, split
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.methods import Method
from specgrad.solvers.batch.oracle import BatchOracle
from specgrad.solvers.batch.runs import Chord, Runs
from specgrad.solvers.core.objective import UNBOUNDED_FACTOR, Budget
from specgrad.solvers.core.precision import Precision
from specgrad.solvers.core.result import RUNNING, Finding, Status, code, has_converged
from specgrad.solvers.core.stall import BATCH, StallMonitor
from specgrad.solvers.verdict.judge import affordable_decreases

_SAMPLE, _FIRST_TRIALS = 4, 3


class _StallMonitors(StallMonitor, Columns):
    """The gains of each problem."""


class BatchLoop:
    """Solves a chunk at a time. ``report`` hears how many more of its problems have ended."""

    def __init__(
        self,
        function: BatchFunction,
        start_method: Callable[[Runs], Method],
        tol: float | None,
        budget: Budget,
        report: Callable[[int], object],
    ) -> None:
        self.function, self.start_method, self.report = function, start_method, report
        self.tol, self.max_iter, self.max_eval = tol, budget.max_iter, budget.max_eval
        self.precision = Precision(function.layout.eps)

    def run(self, problems: Tensor, x0: Tensor, lower: Tensor, upper: Tensor) -> Runs:
        """Return the finished runs, in any order."""
        x = x0.clamp(lower, upper)
        f, g = self.function(x, problems)
        runs = Runs(problems, x, f, g, lower, upper)
        runs.nfev = runs.nfev + 1
        self._end(runs, runs.residual(), runs.residual() == 0)
        finite = runs.f.isfinite() & (largest(runs.g).maximum(largest(x0)) < math.inf)
        runs.set_outcome(~finite, Status.NON_FINITE)
        finished: list[Runs] = []
        while True:
            runs = self._descend(runs)
            count = self._examine(runs)
            if not count:
                return Runs.join([*finished, runs])
            running, ended = split(runs.outcome == RUNNING, count)
            finished.append(runs.take(ended))
            runs = runs.take(running)
            self.report(-count)

    def _descend(self, runs: Runs) -> Runs:
        """Start the method, and follow it until every run has an outcome."""
        method, finished, rounds = self.start_method(runs), list[Runs](), 0
        f_rounding, patience = dots(runs.g.abs(), runs.x.abs()), None if self.tol is None else BATCH
        stall = _StallMonitors(
            runs.f, runs.residual(), f_rounding, runs.nfev, len(runs.x), patience
        )
        while True:
            running = runs.outcome == RUNNING
            count = self._count(running, runs)
            self.report(len(running) - count)
            if not count:
                return Runs.join([*finished, runs])
            if count < len(running):
                kept, ended = split(running, count)
                finished.append(runs.take(ended))
                runs, method, stall = runs.take(kept), method.take(kept), stall.take(kept)
            x, eps = runs.project(method.propose(runs)), self.precision.eps
            trial = Chord(runs, x, *self.function(x, runs.problems))
            slopes, rounds = None, rounds + 1
            if self.tol is None and rounds <= _FIRST_TRIALS:
                slopes = trial.before.where(runs.f == stall.first, math.inf), trial.after
            stall.see_trial(trial.f, eps, slopes)
            trial.move(runs, method.judge(runs, trial, stall.level, eps))
            runs.nfev, residual = runs.nfev + 1, runs.residual()
            stall.see_iterate(runs.f, residual, runs.nfev, eps)
            self._end(runs, residual, stall.is_idle(runs.nfev) | ~(largest(trial.s) > 0))

    def _end(self, runs: Runs, residual: Tensor, idle: Tensor) -> None:
        """End the runs that have a reason to. The last reason counts."""
        running = runs.outcome == RUNNING
        runs.set_outcome(running & (runs.nit >= self.max_iter), Status.MAX_ITER)
        runs.set_outcome(idle, Status.STALLED)  # the verdict finds the cause
        if self.max_eval < math.inf:
            runs.set_outcome(running & (runs.nfev >= self.max_eval), Status.MAX_EVAL)
        if self.tol is not None:
            runs.set_outcome(residual <= self.tol, Status.CONVERGED)
        runs.set_outcome(
            runs.f < -UNBOUNDED_FACTOR * runs.first.abs().clamp(min=1), Status.UNBOUNDED
        )

    def _examine(self, runs: Runs) -> int:
        """Have the idle runs judged. Return how many of them are to go on."""
        stalled = (runs.outcome == code(Status.STALLED)).nonzero().view(-1)
        if not len(stalled):
            return 0
        for index in stalled.split(self.function.most_at_once):
            part = runs.take(index).as_rows()
            oracle = BatchOracle(self.function, self.precision.eps, self.max_eval)
            oracle.judge(part, affordable_decreases(part))
            runs.put(index, part.map(Tensor.t))
        with runs.part(stalled) as judged:  # the others have ended, and keep their outcomes
            if self.tol is not None:
                judged.set_outcome(has_converged(judged.outcome), Finding.BEYOND_TOL)
            self._end(judged, judged.residual(), torch.zeros_like(judged.f, dtype=torch.bool))
        return int((runs.outcome == RUNNING).sum())

    def _count(self, running: Tensor, runs: Runs) -> int:
        """The round's one wait for the device. A sample of f and g comes along, for its digits."""
        if self.function.layout.eps > 1e-10:
            return int(running.sum())
        some = slice(None, None, math.ceil(len(running) / _SAMPLE))
        f, g = runs.f[some], runs.g[:_SAMPLE, some].flatten()
        count, *sample = torch.cat([running.sum(0, keepdim=True).to(f), f, g]).tolist()
        for value in sample[: len(f)]:
            self.precision.see_value(value)
        self.precision.see_gradient(np.array(sample[len(f) :]))
        return int(count)
