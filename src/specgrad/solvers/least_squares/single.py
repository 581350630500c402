"""One fit: on the host as far as it is usual, and then as a batch of one."""

import time
from dataclasses import fields
from typing import Any, cast

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.solvers.core.monitor import Monitor, bound_multipliers
from specgrad.solvers.core.regions import box_or_space, is_on_bound, projected_in_box
from specgrad.solvers.core.result import Finding, Iterate, Status, Stop, Verdict, code
from specgrad.solvers.core.rows import as_row
from specgrad.solvers.core.tensors import max_abs
from specgrad.solvers.least_squares.descent import Fits
from specgrad.solvers.least_squares.errors import Errors
from specgrad.solvers.least_squares.host import Host, HostFit, Residuals
from specgrad.solvers.least_squares.job import Job, tolerance_of
from specgrad.solvers.least_squares.linear import QRModel
from specgrad.solvers.least_squares.loop import FitLoop
from specgrad.solvers.least_squares.result import BatchFitResult, FitResult
from specgrad.solvers.verdict.regular import Minimum


class SingleFit:
    """The ``job`` has one problem."""

    def __init__(self, job: Job, monitor: Monitor) -> None:
        self.job, self.monitor, self.shown = job, monitor, -1
        self.loop = FitLoop(job.model, job.budget, self._watch)
        self.region = box_or_space(job.state.lower[0], job.state.upper[0])

    def run(self, residuals: Residuals | None, differentiable: bool) -> FitResult:
        """Solve it, at first on the host if its ``residuals`` are given in that form."""
        return self.monitor.watch(lambda: self._solve(residuals, differentiable), self._result)

    def _solve(self, residuals: Residuals | None, differentiable: bool) -> FitResult:
        job, start = self.job, self.job.state
        raw: Any = None
        if residuals is None:
            fits = job.start(start.problems)
        else:
            one = HostFit(*(rows.numpy()[0] for rows in (start.x, start.lower, start.upper)))
            try:
                found = (host := Host(residuals, self.loop, one)).solve()
            except KeyboardInterrupt:
                if hasattr(one, "fading"):
                    job.store(self._adopted(one, None))
                raise
            raw = None if found is None else host.seen[found.x.tobytes()]
            if found is not None and start.x.dtype is torch.float64 and not differentiable:
                return self._with_residuals(self._usual_result(one, found, residuals.eps), raw)
            fits = self._adopted(one, found)
        job.solve(fits, self.loop)
        if raw is None and int(start.nfev) < self.loop.max_eval:
            start.nfev += 1
            raw = job.fitted.values(start.x, start.problems)[0]
        return self._with_residuals(self._result(differentiable), raw)

    def _adopted(self, one: HostFit, found: Minimum | None) -> Fits:
        start = self.job.state
        if not hasattr(one, "fading"):  # the host could not even begin
            fits = self.job.start(start.problems)
            fits.nfev = fits.nfev + int(one.nfev)
            return fits
        fits = Fits(start.problems, start.x, start.lower, start.upper)
        fits.adopt(one)
        if found is not None:
            for name in ("x", "f", "g", "decrement", "noise"):
                setattr(fits, name, as_row(getattr(found, name)))
            fits.nit, fits.outcome = fits.nit + 1, torch.full_like(fits.nit, code(Finding.MINIMUM))
        return fits

    def _with_residuals(self, result: FitResult, raw: Any) -> FitResult:
        """They are kept now, since the caller's data may change."""
        if raw is not None:
            rows = torch.as_tensor(raw).to(self.job.state.x.dtype, copy=True)
            vars(result)["residuals"] = self.job.fitted.unflatten(rows)
        return result

    def _usual_result(self, one: HostFit, found: Minimum, eps: float) -> FitResult:
        """What ``_result`` would give, without its many small operations on tensors."""
        job, layout, linear = self.job, self.job.model.layout, cast(QRModel, one.linear)
        verdict = Verdict(Finding.MINIMUM, float(found.decrement), float(found.noise))
        parts = (
            linear.R[:-1, :-1],
            None if job.absolute_sigma else linear.least_scatter(found.x, eps),
            linear.count,
            is_on_bound(found.x, one.lower, one.upper),
            True,
            tolerance_of(eps),
            found.x,
        )
        rows: list[Any] = [None if v is None else as_row(v) for v in parts]
        x, g = rows.pop(), torch.tensor(found.g)
        return FitResult(
            x=layout.unflatten(torch.tensor(found.x)),
            fun=float(found.f),
            grad=layout.unflatten(g),
            residual=max_abs(projected_in_box(found.x, found.g, one.lower, one.upper)),
            nit=int(one.nit) + 1,
            nfev=int(one.nfev),
            ngev=int(one.nfev),
            seconds=time.perf_counter() - job.started,
            status=Status.CONVERGED,
            multipliers=bound_multipliers(self.region, layout, x[0], g),
            detail=verdict.detail,
            **verdict._asdict(),
            _errors=Errors(*rows),
            _layout=layout,
            _box=(x, job.state.lower, job.state.upper),
            _fitted=job.fitted,
        )

    def _result(self, differentiable: bool = False) -> FitResult:
        batch, state = BatchFitResult(**self.job.fields(differentiable)), self.job.state
        names = "residual", "nit", "nfev", "nhev", "decrement", "noise"
        entries = {name: getattr(batch, name).item() for name in names}
        rows = {"x": batch.x, "grad": batch.grad, "fun": batch.fun}
        entries |= pytree.tree_map_only(Tensor, lambda row: row[0], rows)
        if not differentiable:
            entries["fun"] = batch.fun.item()
        entries |= {
            "status": batch.status[0],
            "finding": batch.finding[0],
            "detail": batch.message[0],
            "multipliers": bound_multipliers(self.region, batch._layout, state.x[0], state.g[0]),
        }
        shared = "seconds", "_errors", "_layout", "_box", "_fitted"
        entries |= {name: getattr(batch, name) for name in shared}
        return FitResult(ngev=entries["nfev"], **entries)

    def _watch(self, fits: Fits) -> None:
        monitor = self.monitor
        if (monitor.records or monitor.callback) and int(fits.nit) > self.shown:
            self.job.store(fits)
            now = self._result()
            entries, self.shown = {f.name: getattr(now, f.name) for f in fields(Iterate)}, now.nit
            monitor.record(**entries)
            if now.nit and monitor.is_told_to_stop(lambda: Iterate(**entries)):
                raise Stop(Status.CALLBACK)
