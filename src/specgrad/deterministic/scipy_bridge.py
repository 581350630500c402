"""The solvers as a custom ``method`` of ``scipy.optimize.minimize``."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from specgrad.deterministic.core.registry import Steps, find_method
from specgrad.deterministic.core.result import Iterate, Status
from specgrad.deterministic.minimize import minimize
from specgrad.errors import InputError

_SCIPY_NAMES = {"maxiter": "max_iter", "maxfun": "max_eval", "maxfev": "max_eval", "gtol": "tol"}
_SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAX_ITER: 1,
    Status.MAX_EVAL: 1,
    Status.MAX_TIME: 1,
    Status.NON_FINITE: 3,
    Status.CALLBACK: 99,
}


def scipy_method(method: str | Steps = "auto", **defaults: Any) -> Callable[..., Any]:
    """Return a ``method`` for ``scipy.optimize.minimize``.

    ``defaults`` and SciPy's ``options`` go to ``minimize``; ``maxiter``, ``maxfun`` and ``gtol``
    are understood. Without ``jac``, second-order differences stay inside the bounds, and their
    calls count in ``nfev``.
    """
    chosen = find_method(method)

    def solve(
        fun: Callable[..., Any],
        x0: np.ndarray,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        disp: bool = False,
        **given: Any,
    ) -> Any:
        from scipy.optimize import OptimizeResult

        if constraints:
            raise InputError("specgrad takes bounds or a projection, but no general constraints.")
        options = _renamed(defaults) | _renamed(given)
        lower, upper = _read_bounds(bounds, len(x0))
        calls = 0

        def value(x: np.ndarray) -> Any:
            nonlocal calls
            calls += 1
            return fun(x.copy(), *args)

        def gradient(x: np.ndarray) -> Any:
            return jac(x.copy(), *args) if callable(jac) else _differences(value, x, lower, upper)

        if not callable(jac) and options.get("max_eval"):
            options["max_eval"] = max(1, int(options["max_eval"]) // (2 * len(x0) + 2))

        def report(state: Iterate) -> None:
            assert callback is not None
            if _wants_result(callback):
                callback(intermediate_result=OptimizeResult(x=state.x.numpy(), fun=state.fun))
            else:
                callback(state.x.numpy())

        result = minimize(
            lambda x: value(x.numpy()),
            np.asarray(x0, dtype=float),
            chosen,
            lambda x: gradient(x.numpy()),
            (lower, upper),
            callback=report if callback is not None else None,
            **options,
        )
        if disp:
            print(result.message)
        return OptimizeResult(
            x=result.x.numpy(),
            fun=result.fun,
            jac=result.grad.numpy(),
            success=result.success,
            status=_SCIPY_STATUS.get(result.status, 2),
            message=result.message,
            nit=result.nit,
            nfev=calls,
            njev=result.ngev,
        )

    return solve


def _renamed(options: dict[str, Any]) -> dict[str, Any]:
    own = {key: value for key, value in options.items() if key not in _SCIPY_NAMES}
    return own | {new: options[old] for old, new in _SCIPY_NAMES.items() if old in options}


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some built-ins have no signature
        return False


def _read_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if hasattr(bounds, "lb"):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            sides = (
                [-np.inf if low is None else low for low, _ in pairs],
                [np.inf if high is None else high for _, high in pairs],
            )
        lower, upper = (np.broadcast_to(np.ravel(side).astype(float), n) for side in sides)
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a Bounds or {n} (lower, upper) pairs.") from None
    return lower, upper


def _differences(
    value: Callable[[np.ndarray], Any], x: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Central differences; one-sided ones of the same order next to a bound."""

    def shifted(i: int, offset: float) -> float:
        moved = x.copy()
        moved[i] = np.clip(x[i] + offset, lower[i], upper[i])
        return float(np.ravel(value(moved))[0])

    gradient, centre = np.zeros_like(x), None
    for i, h in enumerate(np.finfo(float).eps ** (1 / 3) * np.maximum(1, np.abs(x))):
        below, above = x[i] - lower[i], upper[i] - x[i]
        if min(below, above) >= h:
            gradient[i] = (shifted(i, h) - shifted(i, -h)) / (2 * h)
        elif below or above:
            h = min(h, above / 2) if above >= below else -min(h, below / 2)
            centre = shifted(i, 0.0) if centre is None else centre
            gradient[i] = (4 * shifted(i, h) - shifted(i, 2 * h) - 3 * centre) / (2 * h)
    return gradient
