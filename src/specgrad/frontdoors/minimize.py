"""The front door. It checks the input and starts the loop; it holds no numerics."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from specgrad.errors import InputError
from specgrad.frontdoors.constraints import minimize_constrained, read_constraints
from specgrad.frontdoors.from_numpy import NumpyFunction, with_difference_bounds
from specgrad.frontdoors.penalties import Penalties, Terms, shown_in_x
from specgrad.solvers.core.backward import outside_inference_mode
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds
from specgrad.solvers.core.evaluator import (
    ArrayEvaluator,
    Evaluator,
    FunctionEvaluator,
    Jacobian,
    Value,
    as_args,
)
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.monitor import Callback, Monitor
from specgrad.solvers.core.objective import Budget, Objective
from specgrad.solvers.core.problem import Constraint, Problem
from specgrad.solvers.core.regions import (
    Box,
    ConvexSet,
    Proximal,
    Region,
    box_or_space,
    make_region,
)
from specgrad.solvers.core.registry import METHODS, Steps, find_method
from specgrad.solvers.core.result import Result
from specgrad.solvers.core.stall import LONG, MONOTONE
from specgrad.solvers.core.stopping import PAPERS_TOL, StoppingTest
from specgrad.solvers.core.tensors import as_vector
from specgrad.solvers.implicit.single import (
    check_differentiable,
    with_gradients,
    with_kkt_gradients,
)
from specgrad.solvers.implicit.solution import Settle
from specgrad.solvers.loop import Loop
from specgrad.solvers.methods.auto import auto
from specgrad.solvers.penalties.split import SplitEvaluator

_TAKE_A_PROX = "auto", "spg", "abb", "abbmin"


def minimize(
    fun: Callable[..., Value] | Problem,
    x0: Nest | None = None,
    method: str | Steps = "auto",
    jac: Jacobian = None,
    bounds: Bounds | None = None,
    project: Callable[[Tensor], Tensor] | None = None,
    tol: float | tuple[float, float, float] | None = None,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    *,
    args: tuple[object, ...] = (),
    constraints: Constraint | Sequence[Constraint] | None = None,
    penalty: Penalties | None = None,
    differentiable: bool = False,
    stop: str = "gradient",
    norm: float = math.inf,
    history: bool = False,
    verbose: bool | None = None,
    **options: Any,
) -> Result:
    """Minimise ``fun(x, *args)`` from ``x0``.

    Ctrl-C raises ``KeyboardInterrupt`` as usual; its attribute ``result`` has the best point.

    Args:
        fun: Maps x to a scalar; or a ``Problem``, which brings its start and bounds.
        x0: A float32 or float64 tensor of any shape, or a dict, list or tuple of them. The run
            stays on its device, and the result has its form.
        method: A name, ``"module:function"``, or a generator of iterates.
        jac: The gradient's function; True if ``fun`` returns both; None for autograd.
        bounds: ``(lower, upper)``, each a number, None, or like ``x0``.
        project: The projection onto a closed convex set, in place of bounds.
        tol: A number stops at ‖P(x − g) − x‖∞ ≤ ``tol``. None stops when a Newton step would
            gain no more than the noise of f, and takes the step where it would gain.
        max_eval: Caps the points at which the problem is evaluated.
        max_time: Seconds, checked before each evaluation.
        callback: Gets an ``Iterate`` after each iteration, and returns True to stop.
        args: Further arguments of ``fun`` and ``jac``. Anything but a tuple is one argument.
        constraints: One ``Constraint`` or a list, beside any bounds and a ``Problem``'s own.
        penalty: A term such as ``l1(0.1)``, which ``Result.fun`` includes. For a nest, one for
            all its tensors, or a nest of them and of None.
        differentiable: Whether ``x`` and ``fun`` of the result carry gradients to ``args``, by the
            implicit function theorem. ``fun`` is then a tensor.
        stop: The test for ``tol``: "gradient", or "wolfe" or "gill_murray" (by default at 1e-6).
        norm: The stopping test's norm, 2 or inf.
        history: Whether to fill ``Result.history``.
        verbose: True prints the progress. By default, a long run shows a line on a terminal.
        **options: The method's own, such as ``spg``'s ``rule``.
    """
    chosen = find_method(method)
    chosen.check_options(options)
    # A constant such as L often comes straight from torch or NumPy.
    options = {k: v.item() if getattr(v, "shape", None) == () else v for k, v in options.items()}
    test = StoppingTest(PAPERS_TOL if tol is None and stop != "gradient" else tol, stop, norm)
    budget = Budget(max_iter, max_eval, max_time)
    args = as_args(args)
    general = read_constraints(constraints, fun)
    if differentiable:
        check_differentiable(fun, jac or any(c.jac for c in general), bounds, project)
    evaluate: Evaluator
    if isinstance(fun, Problem):
        if jac is not None or args:
            raise InputError("A Problem brings its own gradient and data: leave jac and args out.")
        x0 = as_vector("x0", fun.x0 if x0 is None else x0)
        if x0.shape != fun.x0.shape:
            raise InputError(f"x0 has shape {tuple(x0.shape)}; {fun.name} has {fun.n} variables.")
        bounds = (fun.lower, fun.upper) if bounds is None else bounds
        layout, evaluate = Layout(x0), fun.evaluator(x0)
    elif x0 is None:
        raise InputError("x0 is missing: only a Problem brings its own start.")
    else:
        layout = Layout(x0)
        if isinstance(fun, NumpyFunction) and bounds is not None:
            fun = with_difference_bounds(fun, *read_flat_bounds(bounds, layout))
        evaluate = (
            fun if isinstance(fun, ArrayEvaluator) else FunctionEvaluator(fun, jac, layout, args)
        )
    region = make_region(layout, bounds, project)
    monitor = Monitor(callback, history, verbose)
    settle: Settle = lambda _: None  # noqa: E731
    if penalty is not None:
        terms = Terms(penalty, getattr(fun, "_penalised", None) or layout)
        if _is_split(terms, chosen.name, region, bool(general), differentiable):
            split = terms.split()
            monitor.shown, settle = partial(shown_in_x, split, layout, region), split.settle
            evaluate = SplitEvaluator(evaluate, split)
            fun, args, general = split.recast(fun, args, general, layout.unflatten)
            region = box_or_space(*split.bounds(*region.sides(layout.start)))
            layout = split.layout(layout)
        else:
            region = terms.region()
            if not region.value(layout.start).isfinite():
                layout.start = region.prox(layout.start, 1.0)
    if type(region) is not Region and not chosen.bounds:
        able = ", ".join(name for name, other in METHODS.items() if other.bounds)
        raise InputError(
            f"{chosen.name} takes no bounds, projection or penalty. These methods do: {able}."
        )

    objective = Objective(evaluate, region, budget, layout.start, layout.eps)
    patience = MONOTONE if chosen is auto and not isinstance(region, Proximal) else LONG
    loop = Loop(objective, test, layout, monitor, patience)
    needs_graphs = getattr(evaluate, "products", None) or not all(c.jac for c in general)
    with outside_inference_mode(bool(needs_graphs)):
        if layout.start.is_inference():
            layout.start = layout.start.clone()
        if general:
            result, run = minimize_constrained(loop, general, chosen, options)
            result = (
                with_kkt_gradients(result, fun, args, run, settle) if differentiable else result
            )
            return monitor.shown(result)
        result = loop.run(partial(chosen, objective, **options))
    return monitor.shown(
        with_gradients(result, fun, args, loop, settle) if differentiable else result
    )


def _is_split(
    terms: Terms, method: str, region: Region, has_constraints: bool, differentiable: bool
) -> bool:
    """Whether a penalty is written as bounds, which only ℓ1 can be. If not, it takes the prox."""
    if isinstance(region, ConvexSet):
        raise InputError("Give penalty or project, not both: fold the set into a Penalty's prox.")
    needs = {
        "bounds": isinstance(region, Box),
        "constraints": has_constraints,
        "differentiable=True": differentiable,
        f"the method {method}": method not in _TAKE_A_PROX,
    }
    for what in filter(needs.get, needs):
        terms.require_l1(what)
    return terms.is_l1 and (method == "auto" or any(needs.values()))
