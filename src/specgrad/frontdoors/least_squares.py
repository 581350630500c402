"""The front doors of least squares. One fit is a batch of one, which needs no vmap."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import check_count
from specgrad.frontdoors.minimize_batch import read_start
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.monitor import Monitor, kept_on_interrupt, progress_bar
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.result import RUNNING, Iterate, Status, Stop
from specgrad.solvers.core.state import State
from specgrad.solvers.implicit.solution import check_setting
from specgrad.solvers.least_squares.fits import Fits
from specgrad.solvers.least_squares.job import Job
from specgrad.solvers.least_squares.losses import Loss
from specgrad.solvers.least_squares.residuals import Linearised
from specgrad.solvers.least_squares.result import BatchFitResult, FitResult

_CPU_CHUNK, _DEVICE_CHUNK = 2**18, 2**21  # entries, of all a chunk's triangles together


def least_squares(
    residuals: Callable[..., Any],
    x0: Nest,
    bounds: Bounds | None = None,
    args: tuple[object, ...] = (),
    loss: str = "linear",
    differentiable: bool = False,
    *,
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    verbose: bool | None = None,
) -> FitResult:
    """Minimise the sum of the squares of ``residuals(x, *args)``, by Levenberg–Marquardt.

    The result has ``stderr`` and ``covariance``. Arguments not listed are those of ``minimize``.

    Args:
        residuals: Maps x to a tensor of any shape, or a nest of them, by torch operations.
        loss: "linear", or one that resists outliers: "huber", "soft_l1" or "cauchy".
        f_scale: The size of residual from which such a loss takes it for an outlier.
        absolute_sigma: Whether the residuals are already in units of their standard deviation.
            If not, the errors are scaled by the variance of the residuals.
    """
    layout, args = Layout(x0), args if isinstance(args, tuple) else (args,)
    sides = read_flat_bounds((None, None) if bounds is None else bounds, layout)

    def fun(rows: Any) -> Any:
        return pytree.tree_map_only(Tensor, lambda r: r[None], residuals(_first(rows), *args))

    given = fun if callable(residuals) else residuals
    start = State.unsolved(*(part[None] for part in (layout.start, *sides)))
    model = Linearised(given, layout, (), start, True, Loss(loss, f_scale))
    job = Job(model, Budget(max_iter, max_eval, max_time), absolute_sigma)
    if differentiable:
        check_setting(bounds)
    monitor, shown = Monitor(callback, verbose=verbose), -1

    def watch(fits: Fits) -> None:
        nonlocal shown
        if (monitor.records or callback) and int(fits.nit) > shown:
            job.store(fits)
            now = _single(job.result())
            entries, shown = {f.name: getattr(now, f.name) for f in fields(Iterate)}, now.nit
            monitor.record(**entries)
            if now.nit and monitor.is_told_to_stop(lambda: Iterate(**entries)):
                raise Stop(Status.CALLBACK)

    def solve() -> FitResult:
        job.solve(start.problems, watch)
        return _single(job.result(differentiable))

    return monitor.watch(solve, lambda: _single(job.result()))


def least_squares_batch(
    residuals: Callable[..., Any],
    x0: Nest,
    bounds: Bounds | None = None,
    args: tuple[object, ...] = (),
    loss: str = "linear",
    differentiable: bool = False,
    *,
    f_scale: float = 1.0,
    absolute_sigma: bool = False,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    batched: bool = False,
    chunk_size: int | None = None,
    verbose: bool | None = None,
) -> BatchFitResult:
    """``least_squares`` of ``residuals(x0[i], *(a[i] for a in args))`` for every i, all at once.

    ``loss``, ``f_scale`` and ``absolute_sigma`` are those of ``least_squares``, and the other
    arguments those of ``minimize_batch``.
    """
    layout, x, lower, upper = read_start(x0, bounds)
    (n, count), on_cpu = x.shape, x.device.type == "cpu"
    if chunk_size is None:
        chunk_size = max(1, (_CPU_CHUNK if on_cpu else _DEVICE_CHUNK) // (n + 1) ** 2)
    check_count("chunk_size", chunk_size)
    if differentiable:
        check_setting(bounds)
    args = args if isinstance(args, tuple) else (args,)
    start = State.unsolved(x.T.contiguous(), lower.T, upper.T)
    model = Linearised(residuals, layout, args, start, bool(batched), Loss(loss, f_scale))
    job = Job(model, Budget(max_iter, max_eval), absolute_sigma)
    bar, begun = progress_bar(count, " fits", verbose), 0

    def watch(fits: Fits) -> None:
        if not bar.disable:
            bar.update(begun - int((fits.outcome == RUNNING).sum()) - bar.n)

    with bar, kept_on_interrupt(job.result, "the fits as they stood"):
        for chunk in start.problems.tensor_split(-(-count // chunk_size)):
            begun += len(chunk)
            job.solve(chunk, watch)
    return job.result(differentiable)


def _first(nest: Any) -> Any:
    return pytree.tree_map(lambda rows: rows[0], nest)


def _single(batch: BatchFitResult) -> FitResult:
    names = "residual", "nit", "nfev", "nhev", "decrement", "noise"
    entries = {name: getattr(batch, name).item() for name in names}
    entries |= _first({"x": batch.x, "grad": batch.grad, "fun": batch.fun})
    if batch.differentiable is None:
        entries["fun"] = batch.fun.item()
    entries |= {"status": batch.status[0], "finding": batch.finding[0], "detail": batch.message[0]}
    shared = {name: getattr(batch, name) for name in ("seconds", "_errors", "_layout")}
    return FitResult(ngev=entries["nfev"], **entries, **shared)
