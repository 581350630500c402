"""The loop: descend until little is left to gain, and then ask the verdict."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.batch.oracle import BatchOracle
from specgrad.solvers.core import float64
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.result import RUNNING, Finding, Status, Stop, code
from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.least_squares.descent import SLIGHT, Fits
from specgrad.solvers.least_squares.linear import GaussNewtonModel
from specgrad.solvers.least_squares.residuals import ResidualFunction
from specgrad.solvers.least_squares.sparse import SparseModel
from specgrad.solvers.local.differences import typical_size

_MOVED = 1e-5  # of f: after a greater fall the Jacobian is taken again
_MOST_DECREASES = 4  # by the verdict, before the descent has its turn again
_IDLE_EFFORT = 500  # for each idle turn, so that a fit that creeps to infinity soon ends


class FitLoop:
    """``watch`` sees the running fits after each round, and may raise ``Stop``."""

    def __init__(
        self, model: ResidualFunction, budget: Budget, watch: Callable[[Fits], object]
    ) -> None:
        self.model, self.watch = model, watch
        self.max_iter, self.max_eval = budget.max_iter, budget.max_eval
        self.deadline = time.perf_counter() + budget.max_time

    def run(self, fits: Fits) -> None:
        """Give each fit its outcome. Float32 fits are left in float64, if that is to be had."""
        may_widen = float64.can_widen(fits.x)
        try:
            while (running := fits.outcome == RUNNING).any():
                with fits.part(running) as part:
                    part.plan(self.model.eps)
                    self._descend(part)
                fits.set_outcome(
                    _is_stalled(fits) & (fits.nfev + 2 > self.max_eval), Status.MAX_EVAL
                )
                if may_widen:
                    may_widen = False
                    self._widen(fits)
                if (unchecked := _is_stalled(fits) & ~fits.is_checked).any():
                    with fits.part(unchecked) as part:
                        self._check(part)
                if not (stalled := _is_stalled(fits)).any():
                    continue
                will_do = fits.can_trust_model(
                    self.model.eps, partial(self._is_flat_on_null_space, fits)
                )
                for gauss_newton in (True, False):
                    group = (stalled & (will_do == gauss_newton)).nonzero()[:, 0]
                    for index in group.split(self.model.most_at_once) if len(group) else ():
                        with fits.part(index) as part:
                            self._examine(part, gauss_newton)
        except Stop as stop:
            fits.outcome = torch.full_like(fits.outcome, code(stop.status))

    def check_time(self) -> None:
        """End the run if its time is spent."""
        if time.perf_counter() >= self.deadline:
            raise Stop(Status.MAX_TIME)

    def _descend(self, fits: Fits) -> None:
        while True:
            fits.end_if_running(fits.nit >= self.max_iter, Status.MAX_ITER)
            fits.end_if_running(fits.nfev >= self.max_eval, Status.MAX_EVAL)
            self.watch(fits)
            if not (count := int((running := fits.outcome == RUNNING).sum())):
                return
            with fits.part(running) as part:
                if 2 * count <= len(running):  # lest a few slow fits pay for copying the rest
                    return self._descend(part)
                self.check_time()
                part.update(self.model.at_trial(part.trial.T, part.problems, part.linear.squares))
                part.plan(self.model.eps)

    def _widen(self, fits: Fits) -> None:
        """Take the stalled fits' models again in float64, and put them back to running."""
        wide, stalled = fits.map(float64.widened), _is_stalled(fits)
        if stalled.any():
            with suppress(*float64.REFUSALS):
                with wide.part(stalled) as part:
                    part.outcome = torch.full_like(part.outcome, RUNNING)
                    part.restart(self.model.checked(part.x.T, part.problems))
                    part.is_checked = ~part.is_checked
                if fits.is_matched_by(wide.linear, self.model.eps)[stalled].all():
                    vars(fits).update(vars(wide))

    def _check(self, fits: Fits) -> None:
        """Hold J to a difference. A fit that gets differences in its place descends again."""
        before = self.model.by_differences[fits.problems]
        linear = self.model.checked(fits.x.T, fits.problems)
        is_new = self.model.by_differences[fits.problems] & ~before
        fits.nfev = fits.nfev + linear.calls * ~is_new
        if not isinstance(fits.linear, SparseModel):  # the host's may be from forward differences
            fits.linear = linear.where(linear.squares.isfinite(), fits.linear)
        if is_new.any():
            with fits.part(is_new) as part:
                part.outcome = torch.full_like(part.outcome, RUNNING)
                part.restart(linear.take(is_new.nonzero()[:, 0]))

    def _is_flat_on_null_space(self, fits: Fits) -> Tensor | bool:
        """Asked only of a sparse fit, whose verdict by the Hessian would cost many times more."""
        if not isinstance(fits.linear, SparseModel):
            return False
        with torch.inference_mode(False):
            leaf = fits.x.clone().requires_grad_()
            matvec = hessian_products(self.model.squares.values(leaf, fits.problems), [leaf])
        fits.nfev, fits.nhev = fits.nfev + 1, fits.nhev + 1
        return fits.linear.is_flat_on_null_space(
            matvec, typical_size(fits.x, fits.extent, self.model.eps)
        )

    def _examine(self, fits: Fits, gauss_newton: bool) -> None:
        x, f, fits.effort = fits.x, fits.f, fits.effort + _IDLE_EFFORT * fits.is_idle
        oracle = _FitOracle(self, fits, fits.linear if gauss_newton else None)
        is_brief = gauss_newton and not isinstance(fits.linear, SparseModel)
        oracle.judge(fits, 1 if is_brief else _MOST_DECREASES, oracle.caller_eps)
        if not gauss_newton:
            fits.effort = fits.effort + _IDLE_EFFORT * (f - fits.f < SLIGHT * f)
        stale = (fits.outcome == RUNNING) | ((f - fits.f).abs() > _MOVED * f)
        if not is_brief and (has_moved := (fits.x != x).any(1)).any():
            # The null directions of a J from elsewhere would seem to touch every function of x.
            stale |= has_moved & ~fits.linear.has_full_rank(fits.scale, self.model.eps)
        if stale.any():
            with fits.part(stale) as part:
                part.restart(self.model(part.x.T, part.problems))
        # Finding no lower point is not enough where the model, in float64, still promises much.
        if (doubted := fits.outcome == code(Finding.NO_GAIN)).any():
            with fits.part(doubted) as part:
                part.plan(self.model.eps)
                part.set_outcome(part.has_far_to_go, Finding.SLOPE)
        fits.set_outcome(
            (fits.outcome == code(Finding.SLOPE)) & (fits.fading > 0), Finding.NO_MINIMUM
        )


def _is_stalled(fits: Fits) -> Tensor:
    return fits.outcome == code(Status.STALLED)


class _FitOracle(BatchOracle):
    """With a ``linear`` model the curvature is Gauss and Newton's, which costs no evaluation."""

    takes_float64 = False  # the loop has seen to that

    def __init__(self, loop: FitLoop, fits: Fits, linear: GaussNewtonModel | None) -> None:
        model, is_wide = loop.model, fits.x.dtype is not loop.model.layout.start.dtype
        super().__init__(model.squares, float64.EPS if is_wide else model.eps, loop.max_eval - 1)
        self.loop, self.linear, self.caller_eps = loop, linear, float64.FLOAT32_EPS * is_wide

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        self.loop.check_time()
        return super().evaluate(x, problems)

    def curvature(self, x: Tensor, problems: Tensor) -> MatVec | None:
        if self.linear is None:
            return super().curvature(x, problems)
        return self.linear.curvature(problems)
