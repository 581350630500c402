"""SciPy's ``curve_fit``, with its arguments and its errors, on our solver."""

import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy
import torch

from specgrad.errors import InputError, check_choice
from specgrad.frontdoors.from_numpy import from_numpy
from specgrad.frontdoors.least_squares import least_squares
from specgrad.solvers.core.result import Finding, Status
from specgrad.solvers.least_squares.result import FitResult

# They tune MINPACK's or SciPy's own steps and stops, which the verdict replaces.
_IDLE = "ftol xtol gtol epsfcn factor diag x_scale diff_step tr_solver tr_options jac_sparsity"
_ROUGH = Finding.KINK, Finding.NOISE  # f is not smooth, but x is as low as steps could find


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *p)`` to ``ydata``, as ``scipy.optimize.curve_fit`` does: ``popt, pcov``.

    The arguments are SciPy's, and so are the arrays that it takes and returns. ``method`` and the
    tolerances are accepted, and have no effect. It raises ``RuntimeError`` if the evaluations are
    spent, and gives an ``OptimizeWarning`` that says why if ``popt`` is no proven minimum.
    """
    count = _count_parameters(f) if p0 is None else np.size(p0)
    lower, upper = _read_bounds(bounds, count)
    start = _inside(lower, upper) if p0 is None else np.array(p0, float).ravel()
    if is_bounded := bool(np.isfinite([lower, upper]).any()):
        if method == "lm":
            raise InputError(
                "Method 'lm' only works for unconstrained problems. Use 'trf' or 'dogbox' instead."
            )
        if not ((lower <= start) & (start <= upper)).all():
            raise InputError("Initial guess is outside of provided bounds.")
    check_choice("method", method or "lm", ("lm", "trf", "dogbox"))
    xdata, ydata, sigma = _read_data(xdata, ydata, sigma, check_finite, nan_policy)
    if (method or ("trf" if is_bounded else "lm")) == "lm" and 1 != ydata.size < count:
        raise TypeError(
            f"The number of func parameters={count} must not exceed the number of data "
            f"points={ydata.size}"
        )
    whiten, calls, is_transposed = _whitener(sigma, ydata.size), 0, kwargs.pop("col_deriv", False)

    def residuals(p: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return whiten(np.ravel(f(xdata, *p) - ydata))

    def jacobian(p: np.ndarray) -> np.ndarray:
        assert callable(jac)
        found = jac(xdata, *p)
        found = found.toarray() if scipy.sparse.issparse(found) else np.asarray(found)
        return whiten((found.T if is_transposed else found).reshape(-1, count))

    fit = least_squares(
        from_numpy(residuals, jacobian if callable(jac) else None),
        torch.from_numpy(start),
        (torch.from_numpy(lower), torch.from_numpy(upper)) if is_bounded else None,
        absolute_sigma=absolute_sigma,
        **_options(kwargs),
    )
    if fit.status is Status.NON_FINITE and not fit.nit and fit.finding is None:
        raise InputError("Residuals are not finite in the initial point.")
    if fit.status not in (Status.CONVERGED, Status.STALLED):
        raise RuntimeError(
            f"Optimal parameters not found: {fit.message}".replace("max_eval", "maxfev")
        )
    found = fit.x.numpy(), _covariance(fit)
    if not full_output:
        return found
    return *found, {"nfev": calls} | _details(fit), fit.message, 1 if fit.success else 5


def _details(fit: FitResult) -> dict[str, np.ndarray]:
    """MINPACK's: the residuals; and of a dense J = QR, Rᵀ, the order of the columns, and Qᵀr."""
    found = {"fvec": fit.residuals.numpy()}
    if isinstance(factor := fit._errors.factor, torch.Tensor):
        R = factor[0].numpy()
        found["fjac"] = np.pad(R.T, ((0, 0), (0, max(0, found["fvec"].size - len(R)))))
        found["ipvt"] = np.arange(len(R))
        found["qtf"] = np.linalg.lstsq(np.nan_to_num(R.T), fit.grad.numpy() / 2, rcond=None)[0]
    return found


def _covariance(fit: FitResult) -> np.ndarray:
    """As SciPy's, it takes no account of bounds, and counts points that no parameter affects."""
    errors = replace(fit._errors, count=torch.tensor([fit.residuals.numel()]))
    if not fit.success or errors.at_bound.any():
        is_usable = torch.tensor([fit.success or fit.finding in _ROUGH])
        errors = replace(errors, at_bound=torch.zeros_like(errors.at_bound), success=is_usable)
    found = errors.covariance().numpy()[0]
    if not (fit.success and np.isfinite(found).all()):
        text = "Covariance of the parameters could not be estimated"
        if not fit.success:
            text = f"{'' if errors.success else f'{text}. '}{fit.message}"
        warnings.warn(text, scipy.optimize.OptimizeWarning, stacklevel=3)
        found[np.isnan(found)] = np.inf
    return found


def _count_parameters(f: Callable[..., Any]) -> int:
    given = inspect.signature(f).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in given) - 1
    if count < 1:
        raise InputError("Unable to determine number of fit parameters. Give p0.")
    return count


def _read_bounds(bounds: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
        lower, upper = (np.full(count, side, float) for side in sides)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a Bounds or (lower, upper), each one number or {count}."
        ) from None
    return lower, upper


def _inside(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """SciPy's start: ones, or the middle of two bounds, or 1 away from one."""
    low, high = (np.where(np.isfinite(side), side, np.nan) for side in (lower, upper))
    start = np.ones(len(lower))
    for choice in (low + 1, high - 1, (low + high) / 2):
        start = np.where(np.isnan(choice), start, choice)
    return start


def _read_data(
    xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> tuple[Any, np.ndarray, Any]:
    """``xdata`` may be any object that f takes."""
    check_finite = nan_policy is None if check_finite is None else check_finite
    read = np.asarray_chkfinite if check_finite else np.asarray
    xdata = read(xdata, float) if isinstance(xdata, list | tuple | np.ndarray) else xdata
    if not (ydata := read(ydata, float)).size:
        raise InputError("`ydata` must not be empty!")
    sigma = None if sigma is None else np.asarray(sigma, float)
    if check_finite or nan_policy is None:
        return xdata, ydata, sigma
    if nan_policy not in ("raise", "omit"):
        reason = "`nan_policy='propagate'` is not supported by this function. "
        choices = "nan_policy must be one of {None, 'raise', 'omit'}."
        raise InputError(reason * (nan_policy == "propagate") + choices)
    places = np.asarray(xdata, float)
    if not (np.isnan(places).any() or np.isnan(ydata).any()):
        return xdata, ydata, sigma
    if nan_policy == "raise":
        raise InputError("The input contains nan values.")
    kept = ~(np.isnan(places).any(tuple(range(places.ndim - 1))) | np.isnan(ydata))
    if sigma is not None and sigma.size > 1:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[kept][:, kept]
    return places[..., kept], ydata[kept], sigma


def _whitener(sigma: np.ndarray | None, m: int) -> Callable[[np.ndarray], np.ndarray]:
    """It makes the residuals, or the rows of J, independent and of unit variance."""
    if sigma is None:
        return lambda rows: rows
    if sigma.size == 1 or sigma.shape == (m,):
        return lambda rows: (rows.T / sigma.ravel()).T
    if sigma.shape != (m, m):
        raise InputError("`sigma` has incorrect shape.")
    try:
        root = scipy.linalg.cholesky(sigma, lower=True)
    except np.linalg.LinAlgError:
        raise InputError("`sigma` must be positive definite.") from None
    return lambda rows: scipy.linalg.solve_triangular(root, rows, lower=True, check_finite=False)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    """Those of ``least_squares``."""
    if "args" in given:
        raise InputError("'args' is not a supported keyword argument.")
    known: dict[str, Any] = {key: given.pop(key) for key in ("loss", "f_scale") if key in given}
    limits = given.pop("maxfev", None), given.pop("max_nfev", None)
    known |= {"max_eval": limits[0] or limits[1] or None, "verbose": bool(given.pop("verbose", 0))}
    if unknown := sorted(set(given) - {*_IDLE.split(), "workers"}):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {unknown[0]!r}")
    return known
