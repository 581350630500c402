"""The front door. It checks the input and starts the loop; it holds no numerics."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from specgrad.deterministic import methods  # noqa: F401 (registers the built-in methods)
from specgrad.deterministic.core.loop import Callback, Loop
from specgrad.deterministic.core.objective import Budget, Objective
from specgrad.deterministic.core.problem import Problem, make_evaluator
from specgrad.deterministic.core.regions import Region, make_region
from specgrad.deterministic.core.registry import METHODS, Steps, find_method
from specgrad.deterministic.core.result import Result
from specgrad.deterministic.core.stopping import StoppingTest
from specgrad.deterministic.core.tensors import as_vector
from specgrad.errors import InputError


def minimize(
    fun: Callable[[Tensor], Any] | Problem,
    x0: Any = None,
    method: str | Steps = "auto",
    jac: Any = None,
    bounds: Any = None,
    project: Callable[[Tensor], Tensor] | None = None,
    tol: Any = 1e-6,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    *,
    stop: str = "gradient",
    norm: float = math.inf,
    history: bool = False,
    **options: Any,
) -> Result:
    """Minimise ``fun`` from ``x0``, until ‖P(x − g) − x‖∞ ≤ ``tol``.

    Args:
        fun: Maps a tensor to a scalar; or a ``Problem``, which brings its start and bounds.
        x0: Of any shape, float32 or float64. The run stays on its device.
        method: A name, ``"module:function"``, or a generator of iterates.
        jac: The gradient's function; True if ``fun`` returns both; None for autograd.
        bounds: ``(lower, upper)``, each a number, a tensor or None.
        project: The projection onto a closed convex set, in place of bounds.
        max_eval: Caps the points at which the problem is evaluated.
        max_time: Seconds, checked before each evaluation.
        callback: Gets an ``Iterate`` after each iteration, and returns True to stop.
        stop: "gradient", "wolfe" or "gill_murray".
        norm: The stopping test's norm, 2 or inf.
        history: Whether to fill ``Result.history``.
        **options: The method's own.
    """
    chosen = find_method(method)
    chosen.check_options(options)
    # A constant such as L often comes straight from torch or NumPy.
    options = {k: v.item() if getattr(v, "shape", None) == () else v for k, v in options.items()}
    test, budget = StoppingTest(tol, stop, norm), Budget(max_iter, max_eval, max_time)
    if isinstance(fun, Problem):
        if jac is not None:
            raise InputError("A Problem brings its own gradient: leave jac out.")
        x0 = as_vector("x0", fun.x0 if x0 is None else x0)
        if x0.shape != fun.x0.shape:
            raise InputError(f"x0 has shape {tuple(x0.shape)}; {fun.name} has {fun.n} variables.")
        bounds = (fun.lower, fun.upper) if bounds is None else bounds
        evaluate = fun._evaluator(x0)
    elif x0 is None:
        raise InputError("x0 is missing: only a Problem brings its own start.")
    else:
        x0 = as_vector("x0", x0)
        evaluate = make_evaluator(fun, jac, x0.shape)
    region = make_region(x0, bounds, project)
    if type(region) is not Region and not chosen.bounds:
        able = ", ".join(name for name, other in METHODS.items() if other.bounds)
        raise InputError(f"{chosen.name} takes no bounds or projection. These methods do: {able}.")

    objective = Objective(evaluate, region, budget, x0)
    loop = Loop(objective, test, x0.shape, callback, history)
    return loop.run(partial(chosen, objective, **options), x0.view(-1))
