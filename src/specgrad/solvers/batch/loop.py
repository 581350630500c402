"""The batched loop. A round is one evaluation of each problem that is still running."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.batch.columns import largest, split
from specgrad.solvers.batch.examination import Examination
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.methods import Method
from specgrad.solvers.batch.runs import RUNNING, Chord, Runs, code, has_converged
from specgrad.solvers.core.loop import MOST_RESCUES
from specgrad.solvers.core.objective import UNBOUNDED_FACTOR, Budget
from specgrad.solvers.core.precision import Precision
from specgrad.solvers.core.result import Finding, Status
from specgrad.solvers.core.settled import (
    DOUBLE_RESIDUAL,
    gauges,
    is_double,
    is_settled,
)

_SAMPLE = 4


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
        self.tol = tol
        self.max_iter = math.inf if budget.max_iter is None else budget.max_iter
        self.max_eval = math.inf if budget.max_eval is None else budget.max_eval
        self.precision = Precision(function.layout.eps)

    def run(self, problems: Tensor, x0: Tensor, lower: Tensor, upper: Tensor) -> Runs:
        """Return the finished runs, in any order."""
        x = x0.clamp(lower, upper)
        runs = Runs(problems, x, *self.function(x, problems), lower, upper)
        slope = largest(runs.free_gradient())
        self._check_budget(runs)
        runs.end(slope == 0 if self.tol is None else runs.least <= self.tol, Status.CONVERGED)
        finite = runs.f.isfinite() & (largest(runs.g).maximum(largest(x0)) < math.inf)
        runs.end(~finite, Status.NON_FINITE)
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
        method, finished = self.start_method(runs), list[Runs]()
        while True:
            running = runs.outcome == RUNNING
            count = self._count(running, runs)
            self.report(len(running) - count)
            if not count:
                return Runs.join([*finished, runs])
            if count < len(running):
                kept, ended = split(running, count)
                finished.append(runs.take(ended))
                runs, method = runs.take(kept), method.take(kept)
            x = runs.project(method.propose(runs))
            self._advance(runs, method, Chord(runs, x, *self.function(x, runs.problems)))

    def _advance(self, runs: Runs, method: Method, trial: Chord) -> None:
        """Take the trial points, and end the runs that have a reason to. The last reason counts."""
        eps = self.precision.eps
        accepted = method.judge(runs, trial, eps)
        trial.move(runs, accepted)
        runs.nfev = runs.nfev + 1
        residual = runs.residual()

        # A gain is a fall in f beyond rounding, or the least residual so far.
        noise = 16 * eps * runs.level.abs()
        fell = runs.f < runs.level - noise / 4
        no_gain = ~fell & (residual >= runs.least)
        flat = trial.finite & ((trial.f - runs.level).abs().minimum(trial.before.abs()) <= noise)
        runs.flat, runs.idle = (runs.flat + flat) * no_gain, (runs.idle + accepted) * no_gain
        runs.level = runs.f.where(fell, runs.level)
        runs.least = runs.least.where(no_gain, residual)

        if self.tol is None:
            unmet = (residual > DOUBLE_RESIDUAL) & is_double(eps)
            found = gauges(runs.x.T, runs.free_gradient().T, runs.x0.T, runs.steepest.T)
            converged = is_settled(found, runs.f, runs.f0 - runs.f, eps) & ~unmet
            patience = torch.where(unmet, 20 + runs.nit // 2, 3 + runs.nit // 10) + runs.alarms
            idle = (runs.flat > patience) | (runs.idle > (30 + runs.nit // 4) << runs.alarms)
        else:
            converged = residual <= self.tol
            idle = (runs.flat > 100 + runs.nit) | (runs.idle > 1000 + runs.nit // 2)
        runs.end(idle | ~(largest(trial.s) > 0), Status.STALLED)  # the examination finds the cause
        self._check_budget(runs)
        runs.end(converged, Status.CONVERGED)
        runs.end(runs.f < -UNBOUNDED_FACTOR * runs.f0.abs().clamp(min=1), Status.UNBOUNDED)

    def _examine(self, runs: Runs) -> int:
        """Look into the stalls and the successes. Return how many runs are to go on."""
        examination = Examination(self.function, runs, self.precision.eps, self.max_eval)
        stalled = runs.outcome == code(Status.STALLED)
        doubted = stalled
        if self.tol is None:
            doubted = stalled | (runs.outcome == code(Status.CONVERGED))
        if stalled.any():
            examination.judge(stalled)
            rescued = runs.outcome == RUNNING
            runs.alarms, doubted = runs.alarms + rescued, doubted & ~rescued
            runs.flat, runs.idle = runs.flat * 0, runs.idle * 0
            runs.level = runs.level.minimum(runs.f)
            self._check_budget(runs)
            runs.end(rescued & (runs.alarms > MOST_RESCUES), Finding.SLOPE)
            if self.tol is not None:
                runs.end(runs.outcome == code(Finding.PRECISION), Status.STALLED)
                runs.end(rescued & (runs.residual() <= self.tol), Status.CONVERGED)
        examination.check_gradients(doubted)
        if self.tol is None:
            runs.end(examination.is_on_plateau(has_converged(runs.outcome)), Finding.PLATEAU)
        return int((runs.outcome == RUNNING).sum())

    def _check_budget(self, runs: Runs) -> None:
        running = runs.outcome == RUNNING
        runs.end(running & (runs.nit >= self.max_iter), Status.MAX_ITER)
        if self.max_eval < math.inf:
            runs.end(running & (runs.nfev >= self.max_eval), Status.MAX_EVAL)

    def _count(self, running: Tensor, runs: Runs) -> int:
        """The round's one wait for the device. A sample of f and g comes along, for its digits."""
        if not is_double(self.function.layout.eps):
            return int(running.sum())
        some = slice(None, None, math.ceil(len(running) / _SAMPLE))
        f, g = runs.f[some], runs.g[:_SAMPLE, some].flatten()
        count, *sample = torch.cat([running.sum(0, keepdim=True).to(f), f, g]).tolist()
        for value in sample[: len(f)]:
            self.precision.see_value(value)
        self.precision.see_gradient(np.array(sample[len(f) :]))  # type: ignore[arg-type]
        return int(count)
