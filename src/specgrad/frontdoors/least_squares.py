"""The front doors of least squares."""

from collections.abc import Callable
from typing import Any

from specgrad.errors import check_count
from specgrad.frontdoors.from_numpy import NumpyFunction, OnArrays, with_difference_bounds
from specgrad.frontdoors.minimize_batch import read_start
from specgrad.solvers.batch.jacobians import FlatOutput
from specgrad.solvers.core.backward import allowing_missing_data
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds
from specgrad.solvers.core.evaluator import as_args
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.monitor import Monitor, kept_on_interrupt, progress_bar
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.result import RUNNING, Iterate
from specgrad.solvers.core.state import State
from specgrad.solvers.implicit.solution import check_setting
from specgrad.solvers.least_squares.descent import Fits
from specgrad.solvers.least_squares.fitted import Refitters
from specgrad.solvers.least_squares.host import MOST_VARIABLES, ByAutograd, Residuals
from specgrad.solvers.least_squares.job import Job
from specgrad.solvers.least_squares.loop import FitLoop
from specgrad.solvers.least_squares.losses import Loss
from specgrad.solvers.least_squares.residuals import ResidualFunction
from specgrad.solvers.least_squares.result import BatchFitResult, FitResult
from specgrad.solvers.least_squares.single import SingleFit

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
        loss: "linear", or one that resists outliers: "huber", "soft_l1", "cauchy" or "arctan".
        f_scale: The size of residual from which such a loss takes it for an outlier.
        absolute_sigma: Whether the residuals are already in units of their standard deviation.
            If not, the errors are scaled by the variance of the residuals.
    """
    layout, args = Layout(x0), as_args(args)
    sides = read_flat_bounds(bounds, layout)
    if differentiable:
        check_setting(bounds)
    given, start = with_difference_bounds(residuals, *sides), layout.start
    vector = FlatOutput(bind_args(given, args), "residuals", False, layout.eps)
    state = State.unsolved(*(part[None] for part in (start, *sides)))
    model = ResidualFunction(vector, layout, (), state, True, Loss(loss, f_scale))
    budget = Budget(max_iter, max_eval, max_time)
    job = Job(model, budget, absolute_sigma, _REFITTERS, _is_differenced(given))
    on_host: Residuals | None = None
    if start.is_cpu and len(start) <= MOST_VARIABLES and not (callback or verbose):
        on_host = ByAutograd(model)
        if isinstance(given, NumpyFunction) and loss == "linear":
            on_host = OnArrays(given.on_flat_arrays(layout.unflatten(start), args), vector)
    with allowing_missing_data():
        return SingleFit(job, Monitor(callback, verbose=verbose)).run(on_host, differentiable)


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
    args = as_args(args)
    start = State.unsolved(x.T.contiguous(), lower.T, upper.T)
    given = residuals if batched else with_difference_bounds(residuals, lower, upper)
    vector = FlatOutput(given, "residuals", bool(batched), layout.eps)
    model = ResidualFunction(vector, layout, args, start, False, Loss(loss, f_scale))
    job = Job(model, Budget(max_iter, max_eval), absolute_sigma, _REFITTERS, _is_differenced(given))
    bar, begun = progress_bar(count, " fits", verbose), 0

    def watch(fits: Fits) -> None:
        if not bar.disable:
            bar.update(begun - int((fits.outcome == RUNNING).sum()) - bar.n)

    def result(differentiable: bool = False) -> BatchFitResult:
        return BatchFitResult(**job.fields(differentiable))

    with bar, kept_on_interrupt(result, "the fits as they stood"), allowing_missing_data():
        for chunk in start.problems.tensor_split(-(-count // chunk_size)):
            begun += len(chunk)
            job.solve(job.start(chunk), FitLoop(model, job.budget, watch))
        return result(differentiable)


def bind_args(fun: Any, args: tuple[object, ...]) -> Any:
    """``fun`` with its ``args``, if it is a function."""
    return (lambda x: fun(x, *args)) if callable(fun) else fun


def _is_differenced(fun: object) -> bool:
    return isinstance(fun, NumpyFunction) and fun.jac is None


_REFITTERS = Refitters(least_squares, least_squares_batch)
