"""All the fits of one call: solved a chunk at a time, and gathered into a result."""

import copy
import time
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.batch.result import batch_fields
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.regions import is_on_bound
from specgrad.solvers.core.result import Status, has_converged
from specgrad.solvers.core.rows import dots
from specgrad.solvers.core.tensors import check_has_float64
from specgrad.solvers.implicit.solution import ImplicitGradient
from specgrad.solvers.least_squares.descent import Fits
from specgrad.solvers.least_squares.errors import MARGIN, Errors
from specgrad.solvers.least_squares.fitted import FitProblem, Refitters
from specgrad.solvers.least_squares.linear import QRModel
from specgrad.solvers.least_squares.loop import FitLoop
from specgrad.solvers.least_squares.residuals import ResidualFunction
from specgrad.solvers.least_squares.sparse import SparseModel
from specgrad.solvers.parts.trust_region import rank_tolerance
from specgrad.solvers.sparse.matrix import TooLarge
from specgrad.solvers.verdict.judge import mark_rounded


class Job:
    """It keeps the results in the model's ``start``. If it ``is_differenced``, J is coarser."""

    def __init__(
        self,
        model: ResidualFunction,
        budget: Budget,
        absolute_sigma: bool,
        refitters: Refitters,
        is_differenced: bool,
    ) -> None:
        self.least_tolerance = MARGIN * float64.EPS ** (2 / 3) * is_differenced
        self.fitted = FitProblem(model, model.loss, refitters)
        self.state, x0 = model.start, model.start.x
        check_has_float64(x0.device, "A least-squares step")
        self.model, self.budget, self.absolute_sigma = model, budget, absolute_sigma
        self.started, (count, n) = time.perf_counter(), x0.shape
        self.scatter, self.tolerance = x0.new_zeros(2, count, dtype=torch.float64)
        self.factor: Any = self.scatter.new_zeros(()).expand(count, n, n)
        self.factor = self.factor if model.is_single else self.factor.contiguous()
        self.count = torch.zeros_like(self.state.nit)

    def start(self, chunk: Tensor) -> Fits:
        """These problems, at their starts."""
        start = self.state.take(chunk)
        fits = Fits(chunk, start.x, start.lower, start.upper)
        fits.begin(self.model(fits.x.T, chunk))
        fits.end_if_running(~start.x.isfinite().all(1), Status.NON_FINITE)
        return fits

    def solve(self, fits: Fits, loop: FitLoop) -> None:
        """Run them to their end."""
        try:
            loop.run(fits)
        except TooLarge:
            raise InputError(
                "The Jacobian is sparse, but its factor would not fit in memory. Give the sum of "
                "squares to minimize, which needs only its gradient."
            ) from None
        finally:
            self.store(fits)

    def store(self, fits: Fits) -> None:
        """Take the fits as they stand, in the caller's dtype."""
        rows, linear, fits = fits.problems, fits.linear, copy.copy(fits)
        fits.end_if_running(torch.ones_like(fits.is_settled), Status.INTERRUPTED)
        eps, tolerance = self.model.eps, tolerance_of(self.model.eps)
        if fits.x.dtype is not self.state.x.dtype:
            eps, tolerance = float64.EPS, float64.FLOAT32_EPS  # which is that of the data
            least, s = fits.f, fits.x.float() - fits.x
            change = linear.change_of_gradient(s)
            fits.f, fits.g = least + dots(fits.g + change / 2, s), fits.g + change
            mark_rounded(fits, least)
        self.state.store(fits)
        if isinstance(linear, SparseModel):
            self.factor = linear
        elif isinstance(linear, QRModel) and self.model.is_single:
            self.factor = linear.R[:, :-1, :-1]
        elif isinstance(linear, QRModel):
            self.factor[rows] = linear.R[:, :-1, :-1]
        self.scatter[rows] = linear.least_scatter(fits.x, eps)
        self.count[rows], self.tolerance[rows] = linear.count, max(tolerance, self.least_tolerance)

    def fields(self, differentiable: bool = False) -> dict[str, Any]:
        """Of a ``BatchFitResult`` of what has been stored. Its x and f may carry gradients."""
        model, state, steady = self.model, copy.copy(self.state), None
        at_bound = is_on_bound(state.x, state.lower, state.upper)
        scatter = None if self.absolute_sigma else self.scatter
        factor = self.factor.gram.normal if isinstance(self.factor, SparseModel) else self.factor
        success = has_converged(state.outcome)
        if differentiable:
            gradient = ImplicitGradient(model.squares.values, state, model.eps)
            steady = gradient.attach(model.piece or 1)
        return batch_fields(state, model) | {
            "seconds": time.perf_counter() - self.started,
            "differentiable": steady,
            "_errors": Errors(factor, scatter, self.count, at_bound, success, self.tolerance),
            "_layout": model.layout,
            "_box": (state.x.detach(), state.lower, state.upper),
            "_fitted": self.fitted,
        }


def tolerance_of(eps: float) -> float:
    """That of ``Errors``, for residuals of this precision."""
    return MARGIN * rank_tolerance(eps)
