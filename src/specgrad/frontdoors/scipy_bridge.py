"""The solvers as a custom ``method`` of ``scipy.optimize.minimize``."""

import inspect
import math
import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError, check_count
from specgrad.frontdoors.differences import Differences
from specgrad.frontdoors.minimize import minimize
from specgrad.frontdoors.scipy_constraints import Domain, ScipyConstraints
from specgrad.solvers.core.bounds import read_bounds
from specgrad.solvers.core.evaluator import ArrayEvaluator
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Budget, is_domain_error
from specgrad.solvers.core.registry import Method, Steps, find_method
from specgrad.solvers.core.result import MESSAGES, Finding, Iterate, Result, Status, Stop
from specgrad.solvers.core.tensors import with_caller_errstate
from specgrad.solvers.methods.auto import MOST_MEMORY, auto
from specgrad.solvers.parts.projected_wolfe import ProjectedWolfe

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

_SCIPY_NAMES = {"maxiter": "max_iter", "maxfun": "max_eval", "maxfev": "max_eval", "gtol": "tol"}
_OWN_OPTIONS = ("tol", "max_iter", "max_time", "stop", "norm", "history", "verbose", "project")
_SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAX_ITER: 1,
    Status.MAX_EVAL: 1,
    Status.MAX_TIME: 1,
    Status.NON_FINITE: 3,
    Status.INFEASIBLE: 4,
    Status.CALLBACK: 99,
}
# Programs compare with these, so they are L-BFGS-B's to the letter.
_SCIPY_MESSAGES = {
    Status.MAX_ITER: "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT",
    Status.MAX_EVAL: "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT",
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}
_ALL_FIXED = "All independent variables were fixed by bounds."
_BAD_DIFFERENCES = "Differences give no usable gradient: f is too rough or noisy here. Pass jac."


def scipy_method(
    method: str | Steps = "auto", **defaults: object
) -> Callable[..., "OptimizeResult"]:
    """Return a ``method`` for ``scipy.optimize.minimize``, to stand where "L-BFGS-B" or "TNC" did.

    With ``constraints``, in any of SciPy's forms, it stands for "SLSQP" or "trust-constr".

    ``defaults`` and SciPy's ``options`` may be those of ``minimize`` and of the method, or
    ``maxiter``, ``maxfun``, ``gtol``, ``ftol``, ``xtol``, ``maxcor``, ``maxls``, ``eps``,
    ``finite_diff_rel_step``, ``workers``, ``disp`` and ``iprint``. Any other gets SciPy's warning.
    Without ``jac``, differences stay inside the bounds, and their calls count in ``nfev``.
    """
    find_method(method)  # a wrong name is refused here, and not at the first solve
    return partial(_solve, method, defaults)


def _solve(
    method: str | Steps,
    defaults: dict[str, Any],
    fun: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **given: Any,
) -> "OptimizeResult":
    chosen, options = find_method(method), _renamed(defaults) | _renamed(given)
    if hess is not None or hessp is not None:
        unused = f"Method {chosen.name} does not use Hessian information (hess, hessp)."
        warnings.warn(unused, RuntimeWarning, stacklevel=3)
    lower, upper = _read_bounds(bounds, len(x0))
    x0 = np.asarray(x0, dtype=np.float32 if np.asarray(x0).dtype == np.float32 else float)
    box = torch.from_numpy(lower), torch.from_numpy(upper)
    if x0.dtype == np.float32:  # so that no difference is rounded out of the box
        lower, upper = (side.double().numpy() for side in read_bounds(box, torch.tensor(x0)))
    function = _Function(fun, jac, args, lower, upper, x0.dtype, options)
    rows = ScipyConstraints(constraints, Domain(x0, lower, upper, *function.steps))
    general = rows.own
    ftol, xtol = options.pop("ftol", None), options.pop("xtol", None)
    # Under constraints, a small change is no sign of a solution: x may not even be feasible.
    watch = _Watch(function, callback, *((None, None) if general else (ftol, xtol)))
    workers, disp = options.pop("workers", None), options.pop("disp", False)
    options = _for_minimize(chosen, options)
    run = partial(minimize, function, method=chosen, bounds=box)
    with ExitStack() as stack:
        if callable(workers):
            function.map = workers
        elif workers not in (None, 1) and not callable(jac):
            pool = multiprocessing.Pool(None if workers == -1 else workers)
            function.map = stack.enter_context(pool).map
        run = partial(run, callback=watch) if watch.is_needed else partial(run, verbose=False)
        result = run(x0, constraints=general, **options)
        if general:
            if result.finding is Finding.BEYOND_TOL:  # as in _settled
                result = replace(result, status=Status.CONVERGED, detail=MESSAGES[Finding.MINIMUM])
        elif result.status is Status.STALLED and not result.finding and "tol" in options:
            result = _settled(result, run, options)
    if not (result.success or general) and function.first and result.fun > function.first[1]:
        x, f = function.first  # SciPy's methods never end above their start
        result = replace(
            result, x=torch.from_numpy(x), fun=f, grad=torch.from_numpy(function.first_gradient)
        )
    memory = options.get("memory", MOST_MEMORY) if chosen is auto else 0
    outcome = _in_scipys_form(result, function, watch.reached, memory)
    if rows.all:
        outcome.update(rows.fields(result, bounds is not None), hess_inv=None)
    if disp:
        print(outcome.message)
    return outcome


class _Function(ArrayEvaluator):
    """The caller's function and gradient on arrays, with SciPy's counts and its ``maxfun``."""

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        lower: np.ndarray,
        upper: np.ndarray,
        dtype: np.dtype,
        options: dict[str, Any],
    ) -> None:
        self.fun, self.jac, self.args, self.lower, self.upper = fun, jac, args, lower, upper
        self.max_calls = Budget(max_eval=options.pop("max_eval", None) or None).max_eval
        self.steps = [
            _read_steps(name, options, len(lower)) for name in ("eps", "finite_diff_rel_step")
        ]
        self.differences = Differences(self._values, lower, upper, dtype, *self.steps)
        self.map: Callable[..., Iterable[float]] = map
        self.nfev = self.njev = 0
        self.first: tuple[np.ndarray, float] | None = None
        self._value = with_caller_errstate(_value)

    def on_arrays(self, x: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        self._charge(1)
        f = self._value(self.fun, self.args, x)
        self.first = self.first or (x.copy(), f)
        return f, partial(self._gradient, x, f)

    def _gradient(self, x: np.ndarray, f: float) -> np.ndarray:
        if callable(self.jac):
            found = self.jac(x.copy(), *self.args)
            found = found if isinstance(found, Tensor) else np.array(found)
        else:
            found = self.differences(x, f)
        if (found.shape, found.dtype) != (x.shape, x.dtype):
            found = Layout(x).flatten("The gradient", found).detach().numpy().copy()
        if not self.njev:
            self.first_gradient = found
        self.njev += 1
        return found

    def _values(self, points: Sequence[np.ndarray]) -> list[float]:
        self._charge(len(points))
        return list(self.map(partial(_value_or_nan, self.fun, self.args), points))

    def _charge(self, calls: int) -> None:
        if self.njev and self.nfev + calls > self.max_calls:  # the start is always completed
            raise Stop(Status.MAX_EVAL)
        self.nfev += calls


def _value(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> float:
    value = fun(x.copy(), *args)
    if isinstance(value, float):
        return float(value)
    try:
        return float(value.item() if isinstance(value, Tensor) else np.asarray(value).item())
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            "The user-provided objective function must return a scalar value."
        ) from None


def _value_or_nan(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> float:
    try:
        return _value(fun, args, x)
    except StopIteration as stop:  # map would take it for the end of the points
        raise RuntimeError("fun raised StopIteration") from stop
    except Exception as error:
        if not is_domain_error(error):
            raise
        return math.nan


class _Watch:
    """After each iteration: SciPy's callback, then L-BFGS-B's ``ftol`` and TNC's ``xtol``."""

    def __init__(
        self,
        function: _Function,
        callback: Callable[..., Any] | None,
        ftol: float | None,
        xtol: float | None,
    ) -> None:
        self.function, self.callback, self.ftol, self.xtol = function, callback, ftol, xtol
        self.is_needed = any(part is not None for part in (callback, ftol, xtol))
        self.wants_result = callback is not None and _wants_result(callback)
        self.previous: tuple[np.ndarray, float] | None = None
        self.reached: str | None = None

    def __call__(self, state: Iterate) -> bool:
        x, f, before = state.x.numpy(), state.fun, self.previous or self.function.first
        assert before is not None
        self.previous = x, f
        if self.callback is not None and self.wants_result:
            self.callback(intermediate_result=self._told(state))
        elif self.callback is not None and _needs_two(self.callback):  # trust-constr's form
            if self.callback(x.copy(), self._told(state)):
                return True
        elif self.callback is not None:
            self.callback(x.copy())
        size = max(abs(before[1]), abs(f), 1)
        if self.ftol is not None and abs(before[1] - f) <= self.ftol * size:
            self.reached = "The relative change in f is within ftol."
        elif self.xtol is not None:
            width = self.function.upper - self.function.lower
            scale = np.where((width > 0) & (width < np.inf), width, 1 + np.abs(x))
            if np.linalg.norm((x - before[0]) / scale) <= self.xtol:
                self.reached = "The scaled change in x is within xtol."
        return self.reached is not None

    def _told(self, state: Iterate) -> "OptimizeResult":
        from scipy.optimize import OptimizeResult

        return OptimizeResult(
            x=state.x.numpy().copy(),
            fun=state.fun,
            grad=state.grad.numpy(),
            nit=state.nit,
            niter=state.nit,
            nfev=self.function.nfev,
            njev=self.function.njev,
            optimality=state.residual,
            constr_violation=getattr(state, "violation", 0.0),
            execution_time=state.seconds,
        )


def _settled(stalled: Result, run: Callable[..., Result], options: dict[str, Any]) -> Result:
    """As for L-BFGS-B, a ``gtol`` finer than f allows is no failure if x is the answer."""
    options = {key: value for key, value in options.items() if key not in ("tol", "stop")}
    for limit, spent in (("max_iter", stalled.nit), ("max_time", stalled.seconds)):
        if options.get(limit) is not None:
            options[limit] = max(0, options[limit] - spent)
    try:
        result = run(stalled.x, **options)
    except Stop as stop:
        return replace(stalled, status=stop.status)
    return replace(result, nit=stalled.nit + result.nit, hess_inv=stalled.hess_inv)


def _in_scipys_form(
    result: Result, function: _Function, reached: str | None, memory: int
) -> "OptimizeResult":
    from scipy.optimize import LbfgsInvHessProduct, OptimizeResult

    status, message = result.status, _SCIPY_MESSAGES.get(result.status, result.message)
    jac, fixed = result.grad.double().numpy(), function.lower == function.upper
    if status is Status.CALLBACK and reached:
        status, message = Status.CONVERGED, reached
    elif fixed.all() and result.success:
        message = _ALL_FIXED
    if not callable(function.jac):
        jac[fixed] = np.nan  # no difference can be taken there
        message = _BAD_DIFFERENCES if result.finding is Finding.WRONG_GRADIENT else message
    pairs = result.hess_inv.secants() if result.hess_inv else torch.empty(2, 0, len(jac))
    return OptimizeResult(
        x=result.x.double().numpy(),
        fun=np.float64(result.fun),
        jac=jac,
        success=status is Status.CONVERGED,
        status=_SCIPY_STATUS.get(status, 2),
        message=message,
        nit=result.nit,
        nfev=function.nfev,
        njev=function.njev,
        hess_inv=LbfgsInvHessProduct(*pairs[:, -memory:].double().numpy()) if memory else None,
    )


def _renamed(options: dict[str, Any]) -> dict[str, Any]:
    """Under ``minimize``'s names, and without None or TNC's −1 for "the default"."""
    known = {}
    for name in sorted(options, key=_SCIPY_NAMES.__contains__):  # SciPy's names win
        value = options[name]
        if value is None and name != "max_iter":
            continue
        if name in ("gtol", "ftol", "xtol") and value < 0:
            continue
        if name in ("maxiter", "maxfun", "maxfev") and math.isfinite(value):
            value = math.ceil(value)
        known[_SCIPY_NAMES.get(name, name)] = value
    return known


def _for_minimize(method: Method, options: dict[str, Any]) -> dict[str, Any]:
    """The options that ``minimize`` takes. The rest get SciPy's warning."""
    from scipy.optimize import OptimizeWarning

    if max(options.pop("iprint", 0), options.pop("mesg_num", 0)) > 0:
        options.setdefault("verbose", True)
    if method is auto and "maxcor" in options:
        check_count("maxcor", options["maxcor"])
        options["memory"] = min(options.pop("maxcor"), MOST_MEMORY)
    if method is auto and "maxls" in options:
        check_count("maxls", options["maxls"])
        options.setdefault("search", ProjectedWolfe(options.pop("maxls")))
    if unknown := [name for name in options if name not in (*_OWN_OPTIONS, *method.options)]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=4
        )
    return {name: value for name, value in options.items() if name not in unknown}


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False


def _needs_two(callback: Callable[..., Any]) -> bool:
    try:
        inspect.signature(callback).bind(None)
    except (TypeError, ValueError) as error:
        return isinstance(error, TypeError)
    return False


def _read_steps(name: str, options: dict[str, Any], n: int) -> np.ndarray | None:
    if name not in options:
        return None
    try:
        return np.broadcast_to(np.abs(np.asarray(options.pop(name), dtype=float)), n)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or one for each variable.") from None


def _read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if hasattr(bounds, "lb"):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            sides = (
                [-np.inf if low is None else np.asarray(low).item() for low, _ in pairs],
                [np.inf if high is None else np.asarray(high).item() for _, high in pairs],
            )
        lower, upper = (np.broadcast_to(np.ravel(side), n).astype(float) for side in sides)
    except (TypeError, ValueError):
        raise InputError(
            "The number of bounds is not compatible with the length of `x0`. "
            f"bounds must be a Bounds or {n} (lower, upper) pairs."
        ) from None
    lower[np.isnan(lower)], upper[np.isnan(upper)] = -np.inf, np.inf  # None, in an array of floats
    if (lower > upper).any():
        raise InputError(
            "An upper bound is less than the corresponding lower bound. "
            f"The bounds cross at index {np.argmax(lower > upper)}."
        )
    return lower, upper
