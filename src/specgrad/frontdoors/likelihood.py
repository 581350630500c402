"""The front doors of maximum likelihood: a minimisation, and then its errors."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.frontdoors.from_numpy import with_difference_bounds
from specgrad.frontdoors.least_squares import bind_args
from specgrad.frontdoors.minimize import minimize
from specgrad.frontdoors.minimize_batch import minimize_batch, read_start
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.core.backward import allowing_missing_data
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds
from specgrad.solvers.core.evaluator import as_args
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.result import Iterate
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import check_has_float64
from specgrad.solvers.least_squares.fitted import FitProblem, Refitters
from specgrad.solvers.least_squares.likelihood import likelihood_errors
from specgrad.solvers.least_squares.result import BatchFitResult, FitResult


def fit_likelihood(
    negative_log_likelihood: Callable[..., Tensor],
    x0: Nest,
    bounds: Bounds | None = None,
    args: tuple[object, ...] = (),
    *,
    differentiable: bool = False,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Iterate], object] | None = None,
    verbose: bool | None = None,
) -> FitResult:
    """Minimise ``negative_log_likelihood(x, *args)``, and take the errors from its Hessian.

    The function gives −ln L as one number: the sum over the observations, not their mean, and not
    twice that. The other arguments are those of ``minimize``. The errors cost a few more calls.
    """
    layout, args = Layout(x0), as_args(args)
    check_has_float64(layout.start.device, "A covariance")
    sides = read_flat_bounds(bounds, layout)
    limits: dict[str, Any] = {"max_iter": max_iter, "max_eval": max_eval, "max_time": max_time}
    limits |= {"callback": callback, "verbose": verbose, "differentiable": differentiable}
    with allowing_missing_data():
        found = minimize(negative_log_likelihood, x0, bounds=bounds, args=args, **limits)
        fun = bind_args(with_difference_bounds(negative_log_likelihood, *sides), args)
        (function := BatchFunction(fun, layout, (), 1, False, False)).take_singly()
        rows = (part.detach()[None] for part in (layout.flatten("x", found.x), *sides))
        return FitResult(**_with_errors(found, function, State.unsolved(*rows)))


def fit_likelihood_batch(
    negative_log_likelihood: Callable[..., Tensor],
    x0: Nest,
    bounds: Bounds | None = None,
    args: tuple[object, ...] = (),
    *,
    differentiable: bool = False,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    batched: bool = False,
    chunk_size: int | None = None,
    verbose: bool | None = None,
) -> BatchFitResult:
    """``fit_likelihood`` for each problem of a batch, which is given as to ``minimize_batch``."""
    layout, x, lower, upper = read_start(x0, bounds)
    check_has_float64(x.device, "A covariance")
    args = as_args(args)
    limits: dict[str, Any] = {"max_iter": max_iter, "max_eval": max_eval, "verbose": verbose}
    limits |= {"batched": batched, "chunk_size": chunk_size, "differentiable": differentiable}
    with allowing_missing_data():
        found = minimize_batch(fun := negative_log_likelihood, x0, "auto", args, bounds, **limits)
        fun = fun if batched else with_difference_bounds(fun, lower, upper)
        function = BatchFunction(fun, layout, args, len(found), batched, False)
        rows = torch.cat(
            [t.detach().reshape(len(found), -1) for t in pytree.tree_leaves(found.x)], 1
        )
        state = State.unsolved(rows, lower.T, upper.T)
        function.check(x.T.clamp(state.lower, state.upper), state.problems)
        return BatchFitResult(**_with_errors(found, function, state))


def _with_errors(found: Any, function: BatchFunction, state: State) -> dict[str, Any]:
    success = torch.as_tensor(found.success, device=state.x.device).view(-1)
    return {field.name: getattr(found, field.name) for field in fields(found)} | {
        "_errors": likelihood_errors(function, state, success),
        "_layout": function.layout,
        "_box": (state.x, state.lower, state.upper),
        "_fitted": FitProblem(function, None, Refitters(minimize, minimize_batch)),
    }
