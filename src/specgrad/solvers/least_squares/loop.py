"""The loop: descend until little is left to gain, and then ask the verdict."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from specgrad.solvers.batch.subject import BatchSubject
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.result import RUNNING, Finding, Status, Stop, code
from specgrad.solvers.least_squares.fits import Fits
from specgrad.solvers.least_squares.residuals import Linearised, value_and_gradient
from specgrad.solvers.parts.damped import times
from specgrad.solvers.verdict import Standing, Times, affordable_falls, judge

_MOVED = 1e-5  # of f: after a greater fall the Jacobian is taken again
_COARSEST = 16  # beyond this the verdict must measure the noise itself
_STRIKES = 75  # for each idle descent, so that a fit that creeps to infinity soon ends


class FitLoop:
    """``watch`` sees the running fits after each round, and may raise ``Stop``."""

    def __init__(self, model: Linearised, budget: Budget, watch: Callable[[Fits], object]) -> None:
        self.model, self.watch = model, watch
        limits = budget.max_iter, budget.max_eval, budget.max_time
        self.max_iter, self.max_eval, seconds = (math.inf if v is None else v for v in limits)
        self.deadline = time.perf_counter() + seconds

    def run(self, fits: Fits) -> None:
        """Give each fit its outcome."""
        try:
            while (running := fits.outcome == RUNNING).any():
                with _part(fits, running) as part:
                    part.plan(self.model.eps)
                    self._descend(part)
                stalled = fits.outcome == code(Status.STALLED)
                will_do = fits.can_trust_model(self.model.eps)
                for gauss_newton in (True, False):
                    group = (stalled & (will_do == gauss_newton)).nonzero()[:, 0]
                    for index in group.split(self.model.most_at_once) if len(group) else ():
                        with _part(fits, index) as part:
                            self._examine(part, gauss_newton)
        except Stop as stop:
            fits.outcome = torch.full_like(fits.outcome, code(stop.status))

    def check_time(self) -> None:
        """End the run if its time is spent."""
        if time.perf_counter() >= self.deadline:
            raise Stop(Status.MAX_TIME)

    def _descend(self, fits: Fits) -> None:
        while True:
            fits.stop(fits.nit >= self.max_iter, Status.MAX_ITER)
            fits.stop(fits.nfev >= self.max_eval, Status.MAX_EVAL)
            self.watch(fits)
            if not (count := int((running := fits.outcome == RUNNING).sum())):
                return
            with _part(fits, running) as part:
                if 2 * count <= len(running):  # lest a few slow fits pay for copying the rest
                    return self._descend(part)
                self.check_time()
                part.update(*self.model(part.trial.T, part.problems))
                part.plan(self.model.eps)

    def _examine(self, fits: Fits, gauss_newton: bool) -> None:
        # Squares may leave the range of float32, so the verdict gets residuals of an ordinary size.
        size = fits.squares.maximum(fits.rounding(self.model.eps)).sqrt()
        is_odd = (size > 0) & (size.log().abs() > math.log(torch.finfo(fits.x.dtype).max) / 8)
        factor = (-size.log2().round()).clamp(-100, 100).exp2().where(is_odd, 1.0)
        triangle, factors = fits.triangle * factor[:, None, None], self.model.squares.factors
        f, g = value_and_gradient(triangle, fits.x.dtype)
        places = torch.arange(len(f), device=f.device)
        at = Standing(places, fits.x, f, g, fits.lower, fits.upper, fits.extent)
        at.strikes = fits.strikes + _STRIKES * fits.is_idle
        if gauss_newton:  # a residual is rounded as the model is, which makes f coarser than eps·f
            coarseness = 2 * (fits.rounding(1.0) / (fits.facts[:, 1] * fits.squares)).sqrt()
            at.coarseness = coarseness.nan_to_num(1).clamp(1, _COARSEST).to(f)
        subject = _Subject(self, fits, triangle if gauss_newton else None)
        try:
            factors[fits.problems, 0] = factor.to(f)
            judge(subject, at, 1 if gauss_newton else affordable_falls(fits.nfev, g.shape[1]))
        finally:
            factors[fits.problems], fits.nfev = 1, fits.nfev + subject.nfev
            fits.nhev = fits.nhev + subject.nhev
        stale = (at.outcome == RUNNING) | ((f - at.f).abs() > _MOVED * f)
        fits.nit = fits.nit + (at.x != fits.x).any(1)
        fits.x, fits.extent, fits.strikes = at.x, at.extent, at.strikes
        fits.g, back = (at.g / factor[:, None] ** 2).to(g), factor**-2
        fits.f, fits.gain, fits.threshold = (
            (v * back).to(f) for v in (at.f, at.gain, at.threshold)
        )
        fits.outcome = at.outcome.masked_fill(subject.starved, code(Status.MAX_EVAL))
        if stale.any():
            with _part(fits, stale) as part:
                part.restart(*self.model(part.x.T, part.problems))
        # Finding no lower point is not enough where the model, in float64, still promises much.
        if (doubted := fits.outcome == code(Finding.NO_GAIN)).any():
            with _part(fits, doubted) as part:
                part.plan(self.model.eps)
                part.end(part.has_far_to_go, Finding.SLOPE)


class _Subject(BatchSubject):
    """With a ``triangle`` the curvature is Gauss and Newton's, which costs no evaluation."""

    def __init__(self, loop: FitLoop, fits: Fits, triangle: Tensor | None) -> None:
        allowance = loop.max_eval - fits.nfev - 1
        super().__init__(loop.model.squares, fits.problems, loop.model.eps, allowance)
        self.loop, self.triangle = loop, triangle

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        self.loop.check_time()
        return super().evaluate(x, problems)

    def curvature(self, x: Tensor, problems: Tensor) -> Times | None:
        if self.triangle is None:
            return super().curvature(x, problems)
        a = self.triangle[problems, :, :-1]
        return lambda v: 2 * times(a.mT, times(a, v.double())).to(v.dtype)


@contextmanager
def _part(fits: Fits, which: Tensor) -> Iterator[Fits]:
    """Work on some of the fits, given by a mask or by their places."""
    index = which.nonzero()[:, 0] if which.dtype == torch.bool else which
    part = fits.take(index)
    try:
        yield part
    finally:
        fits.put(index, part)
