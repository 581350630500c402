"""All the fits of one call: solved a chunk at a time, and gathered into a result."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.regions import is_held, projected_in_box
from specgrad.solvers.core.result import RUNNING, Status, code, has_converged
from specgrad.solvers.core.tensors import check_has_float64
from specgrad.solvers.implicit.solution import Differentiator
from specgrad.solvers.least_squares.errors import Errors
from specgrad.solvers.least_squares.fits import Fits
from specgrad.solvers.least_squares.loop import FitLoop
from specgrad.solvers.least_squares.residuals import Linearised
from specgrad.solvers.least_squares.result import BatchFitResult


class Job:
    """``x0`` and its bounds have a row for each problem."""

    def __init__(
        self,
        model: Linearised,
        x0: Tensor,
        lower: Tensor,
        upper: Tensor,
        budget: Budget,
        absolute_sigma: bool,
    ) -> None:
        check_has_float64(x0.device, "A least-squares step")
        self.model, self.budget, self.absolute_sigma = model, budget, absolute_sigma
        self.x, self.lower, self.upper = x0.contiguous(), lower, upper
        self.started, (count, n) = time.perf_counter(), x0.shape
        self.problems = torch.arange(count, device=x0.device)
        self.f, self.figures = x0.new_full((count,), math.nan), x0.new_full((2, count), math.nan)
        self.g, self.at_bound = torch.full_like(self.x, math.nan), torch.zeros_like(self.x).bool()
        self.nit, self.nfev, self.nhev = self.problems.new_zeros(3, count)
        self.outcome = torch.full_like(self.nit, code(Status.INTERRUPTED))
        self.factor = x0.new_zeros(count, n, n, dtype=torch.float64)
        self.scatter, self.count = self.factor.new_zeros(2, count)

    def solve(self, chunk: Tensor, watch: Callable[[Fits], object]) -> None:
        """Solve these problems."""
        loop, x0 = FitLoop(self.model, self.budget, watch), self.x[chunk]
        fits = Fits(chunk, x0, self.lower[chunk], self.upper[chunk])
        fits.restart(*self.model(fits.x.T, chunk))
        fits.stop(~x0.isfinite().all(1), Status.NON_FINITE)
        try:
            loop.run(fits)
        finally:
            self.store(fits)

    def store(self, fits: Fits) -> None:
        """Take the fits as they stand."""
        rows, x, n = fits.problems, fits.x, fits.x.shape[1]
        for name in ("x", "f", "g", "nit", "nfev", "nhev"):
            getattr(self, name)[rows] = getattr(fits, name)
        self.outcome[rows] = fits.outcome.where(fits.outcome != RUNNING, code(Status.INTERRUPTED))
        self.figures[:, rows], one = torch.stack([fits.gain, fits.threshold]), torch.ones_like(x)
        box = fits.lower, fits.upper
        self.at_bound[rows] = is_held(x, one, *box) | is_held(x, -one, *box)
        self.factor[rows, : fits.triangle.shape[1]] = fits.triangle[:, :n, :n]
        # Exact data still have the noise of rounding.
        self.scatter[rows] = fits.facts[:, 0].maximum(fits.rounding(self.model.eps))
        self.count[rows] = fits.facts[:, 1]

    def result(self, differentiable: bool = False) -> BatchFitResult:
        """What has been stored. With ``differentiable``, x and f carry gradients."""
        model, x, f, g, steady = self.model, self.x.clone(), self.f, self.g.clone(), None
        success = has_converged(self.outcome)
        scatter = None if self.absolute_sigma else self.scatter
        if differentiable:
            solver = Differentiator(model.squares.values, self.lower, self.upper, model.eps)
            x, f, g, steady = solver.attach(x, f, g, success, model.piece or 1)
        residual = projected_in_box(x.detach(), g, self.lower, self.upper).abs().amax(1)
        return BatchFitResult(
            *(model.unflatten(x), f, model.unflatten(g), residual, self.nit, self.nfev),
            seconds=time.perf_counter() - self.started,
            differentiable=steady,
            nhev=self.nhev,
            _outcome=self.outcome,
            _figures=self.figures,
            _errors=Errors(self.factor, scatter, self.count, self.at_bound, success, model.eps),
            _layout=model.layout,
        )
