"""One small fit on the CPU takes its steps on arrays, where they cost less than its function.

It sees the usual fit to its end. Any other is handed to the loop as it stands.
"""

import math
import time
from contextlib import suppress
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.batch.jacobians import check_size
from specgrad.solvers.core import float64
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.objective import is_domain_error, suppressing_domain_errors
from specgrad.solvers.core.result import RUNNING, Finding, Status, code
from specgrad.solvers.core.rows import largest
from specgrad.solvers.core.tensors import clipped, ignoring_fp_errors, plain, uncompiled
from specgrad.solvers.least_squares.descent import LevenbergMarquardt
from specgrad.solvers.least_squares.linear import QRModel
from specgrad.solvers.least_squares.loop import FitLoop
from specgrad.solvers.least_squares.residuals import ResidualFunction
from specgrad.solvers.local.differences import check_step
from specgrad.solvers.parts.jacobian import jacobian
from specgrad.solvers.verdict.regular import MOST_EVALUATIONS, Minimum, regular_minimum

MOST_VARIABLES = 32
_SECONDS = 2.0  # after which the loop takes over, and may show its progress
_STALLED = code(Status.STALLED)


class Residuals(Protocol):
    """The caller's function on flat arrays. ``raw`` is what it last returned, before any loss."""

    raw: np.ndarray
    is_differenced: bool

    @property
    def eps(self) -> float:
        """The precision of its values."""

    def values(self, x: np.ndarray) -> np.ndarray:
        """r."""

    def columns(self, x: np.ndarray) -> np.ndarray:
        """r as a last row under Jᵀ, in float64."""

    def gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """‖r‖² and 2Jᵀr."""


class ByAutograd:
    """``Residuals`` of a function of tensors."""

    is_differenced = False

    def __init__(self, model: ResidualFunction) -> None:
        self.model = model

    @property
    def eps(self) -> float:
        return self.model.eps

    def values(self, x: np.ndarray) -> np.ndarray:
        return self._call(x)[0].numpy(force=True)

    def columns(self, x: np.ndarray) -> np.ndarray:
        found = self._call(x)
        check_size(len(found[0]), len(x), self.model.squares_beside)
        self.model.see_precision(*found)
        slopes, r = jacobian(*found).numpy(force=True), found[0].numpy(force=True)
        return np.concatenate([slopes.T, r[None]], dtype=float)

    def gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        r, leaf = self._call(x)
        (g,) = backward(f := r.dot(r), [leaf], materialize_grads=True)
        return f.item(), g.numpy(force=True)

    def _call(self, x: np.ndarray) -> tuple[Tensor, Tensor]:
        leaf = torch.from_numpy(x).requires_grad_()
        raw = plain(self.model.layout.call(self.model.vector, leaf.clone()))
        self.raw = raw.numpy(force=True)
        return self.model.loss(raw), leaf


class _Unusual(Exception):
    pass


class HostFit(LevenbergMarquardt):
    """Its attributes are those of ``Fits``, without the batch."""

    def __init__(self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.x, self.lower, self.upper = clipped(x, lower, upper), lower, upper
        self.extent, self.outcome = abs(self.x), RUNNING
        self.nit = self.nfev = self.effort = np.int64(0)

    def end_if_running(self, where: bool, outcome: Status | Finding) -> None:
        if where and self.outcome == RUNNING:
            self.outcome = code(outcome)


class Host:
    """``fit`` has no ``linear`` model if the start was unusual. ``raw`` are the last residuals."""

    def __init__(self, residuals: Residuals, loop: FitLoop, fit: HostFit) -> None:
        self.residuals, self.loop, self.fit = residuals, loop, fit
        self.deadline = min(loop.deadline, time.perf_counter() + _SECONDS)
        self.seen: dict[bytes, np.ndarray] = {}

    @ignoring_fp_errors
    def solve(self) -> Minimum | None:
        """The minimum, if the fit has ended at one."""
        fit = self.fit
        try:
            with torch.inference_mode(False), uncompiled():
                fit.begin(self._linearise(fit.x))
                self._descend()
                if fit.x.dtype == np.float32:
                    self._widen()
                    self._descend()
                return self._confirm()
        except _Unusual:
            return None
        finally:
            fit.outcome = RUNNING if fit.outcome == _STALLED else fit.outcome

    def _descend(self) -> None:
        fit = self.fit
        while fit.outcome == RUNNING:
            fit.plan(self.residuals.eps)
            self._check_budget()
            if fit.outcome == RUNNING:
                fit.update(self._linearise(fit.trial))
        if fit.outcome != _STALLED:
            raise _Unusual

    def _check_budget(self) -> None:
        fit, loop = self.fit, self.loop
        has_room = fit.nit + 1 < loop.max_iter and fit.nfev + MOST_EVALUATIONS + 2 < loop.max_eval
        if not (has_room and time.perf_counter() < self.deadline):
            raise _Unusual

    def _widen(self) -> None:
        fit, wide = self.fit, None
        with suppress(*float64.REFUSALS):
            wide = self._linearise(fit.x.astype(float))
        if wide is None or not fit.is_matched_by(wide, self.residuals.eps):
            raise _Unusual
        for name in ("x", "lower", "upper", "extent", "stage_extent"):
            setattr(fit, name, getattr(fit, name).astype(float))
        fit.outcome = RUNNING
        fit.restart(wide)

    def _linearise(self, x: np.ndarray) -> QRModel:
        fit, loss = self.fit, self.loop.model.loss
        fit.nfev += 1  # now, since the call may not return
        try:
            columns = self.residuals.columns(x)
        except Exception as error:
            if fit.nfev == 1 or not is_domain_error(error):
                raise
            columns = np.full((len(x) + 1, len(self.residuals.raw)), math.nan)
        linear, raw = QRModel(columns), self.residuals.raw
        to_beat = fit.linear.squares if hasattr(fit, "linear") else math.inf
        if linear.squares == math.inf and columns[-1] @ columns[-1] < to_beat:
            raise _Unusual  # J needs differences
        counted = np.asarray(columns.any(0))
        linear.scatter, linear.count, linear.calls = linear.squares, np.count_nonzero(counted), 0
        if loss.is_robust:
            r, mask = (torch.tensor(v[None]) for v in (raw.astype(float), counted))
            linear.scatter = loss.scatter(r, mask, len(x)).numpy()[0]
        if linear.squares < to_beat or x.dtype != fit.x.dtype:
            self.columns = columns
        return linear

    def _confirm(self) -> Minimum | None:
        fit, linear, is_wide = self.fit, self.fit.linear, self.loop.model.layout.eps > float64.EPS
        eps = float64.EPS if is_wide else self.residuals.eps
        if eps > 1e-10 or not fit.can_trust_model(self.residuals.eps):
            return None

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            fit.nfev += 1
            found = self.residuals.gradient(x)
            self.seen[x.tobytes()] = self.residuals.raw
            return found

        def hessian(free: np.ndarray) -> np.ndarray:
            return 2 * self.columns[:-1][free] @ self.columns[:-1].T

        with suppressing_domain_errors():
            if self.residuals.is_differenced or self._has_right_slopes(eps):
                at = fit.x, linear.squares, linear.gradient(), fit.lower, fit.upper, fit.extent
                return regular_minimum(evaluate, hessian, *at, eps)
        return None

    def _has_right_slopes(self, eps: float) -> bool:
        fit, slopes, r = self.fit, self.columns[:-1], self.columns[-1]
        there = fit.x + check_step(fit.x, r, slopes, fit.lower, fit.upper, eps)
        there = clipped(there, fit.lower, fit.upper)
        fit.nfev, expected = fit.nfev + 1, (there - fit.x) @ slopes
        return largest(self.residuals.values(there) - r - expected) <= eps**0.25 * largest(expected)
