"""All the fits of one call: solved a chunk at a time, and gathered into a result."""

import copy
import time
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.solvers.batch.result import batch_fields
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.regions import is_held
from specgrad.solvers.core.result import Status, has_converged
from specgrad.solvers.core.rows import dots
from specgrad.solvers.core.tensors import check_has_float64
from specgrad.solvers.implicit.solution import Differentiator
from specgrad.solvers.least_squares.errors import MARGIN, Errors
from specgrad.solvers.least_squares.fits import Fits
from specgrad.solvers.least_squares.loop import FitLoop
from specgrad.solvers.least_squares.residuals import Linearised
from specgrad.solvers.least_squares.result import BatchFitResult
from specgrad.solvers.parts.damped import rank_tolerance, times
from specgrad.solvers.verdict.judge import mark_rounded


class Job:
    """It keeps the results in the model's ``start``."""

    def __init__(self, model: Linearised, budget: Budget, absolute_sigma: bool) -> None:
        self.state, x0 = model.start, model.start.x
        check_has_float64(x0.device, "A least-squares step")
        self.model, self.budget, self.absolute_sigma = model, budget, absolute_sigma
        self.started, (count, n) = time.perf_counter(), x0.shape
        self.factor = x0.new_zeros(count, n, n, dtype=torch.float64)
        self.scatter, self.count, self.tolerance = self.factor.new_zeros(3, count)

    def solve(self, chunk: Tensor, watch: Callable[[Fits], object]) -> None:
        """Solve these problems."""
        loop, start = FitLoop(self.model, self.budget, watch), self.state.take(chunk)
        fits = Fits(chunk, start.x, start.lower, start.upper)
        fits.restart(*self.model(fits.x.T, chunk))
        fits.stop(~start.x.isfinite().all(1), Status.NON_FINITE)
        try:
            loop.run(fits)
        finally:
            self.store(fits)

    def store(self, fits: Fits) -> None:
        """Take the fits as they stand, in the caller's dtype."""
        rows, n, fits = fits.problems, fits.x.shape[1], copy.copy(fits)
        fits.stop(torch.ones_like(fits.is_settled), Status.INTERRUPTED)
        eps, tolerance = self.model.eps, MARGIN * rank_tolerance(self.model.eps)
        if fits.x.dtype is not self.state.x.dtype:
            eps, tolerance = float64.EPS, float64.COARSE_EPS  # which is that of the data
            a, least, s = fits.triangle[..., :-1], fits.f, fits.x.float() - fits.x
            change = 2 * times(a.mT, times(a, s))
            fits.f, fits.g = least + dots(fits.g + change / 2, s), fits.g + change
            mark_rounded(fits, least)
        self.state.store(fits)
        self.factor[rows, : fits.triangle.shape[1]] = fits.triangle[:, :n, :n]
        # Exact data still have the noise of rounding.
        self.scatter[rows] = fits.scatter.maximum(fits.rounding(eps))
        self.count[rows], self.tolerance[rows] = fits.count, tolerance

    def result(self, differentiable: bool = False) -> BatchFitResult:
        """What has been stored. With ``differentiable``, x and f carry gradients."""
        model, state, steady = self.model, copy.copy(self.state), None
        one, box = torch.ones_like(state.x), (state.lower, state.upper)
        at_bound = is_held(state.x, one, *box) | is_held(state.x, -one, *box)
        scatter, success = (
            None if self.absolute_sigma else self.scatter,
            has_converged(state.outcome),
        )
        if differentiable:
            steady = Differentiator(model.squares.values, state, model.eps).attach(model.piece or 1)
        return BatchFitResult(
            **batch_fields(state, model),
            seconds=time.perf_counter() - self.started,
            differentiable=steady,
            _errors=Errors(self.factor, scatter, self.count, at_bound, success, self.tolerance),
            _layout=model.layout,
        )
