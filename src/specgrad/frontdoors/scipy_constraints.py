"""SciPy's three forms of a constraint, and the fields that its solvers report for them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.problem import Constraint
from specgrad.solvers.core.result import Result


def from_scipy(
    given: Any, x0: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> list[Constraint]:
    """A ``Constraint`` for each dict, ``LinearConstraint`` or ``NonlinearConstraint``."""
    is_one = isinstance(given, Mapping) or not np.iterable(given)
    listed = [] if given is None else [given] if is_one else given
    return [_converted(k, item, x0, (lower, upper)) for k, item in enumerate(listed)]


def constraint_fields(result: Result, constraints: list[Constraint]) -> dict[str, Any]:
    """Those of trust-constr, with ``v`` in specgrad's sign; COBYLA's; and SLSQP's multipliers."""
    v = [y.double().numpy() for y in result.constraint_multipliers or ()]
    equal, others = [], []
    for constraint, part in zip(constraints, v, strict=True):
        low, high, _ = np.broadcast_arrays(constraint.lower, constraint.upper, part)  # type: ignore[arg-type]
        equal.append(-part[low == high])
        others += [(-part).clip(0)[(low < high) & (low > -np.inf)]]
        others += [part.clip(0)[(low < high) & (high < np.inf)]]
    return {
        **dict.fromkeys(("constr_violation", "maxcv"), result.violation),
        "constr": [constraint.fun(result.x).double().numpy() for constraint in constraints],
        "v": v,
        "niter": result.nit,
        "multipliers": np.concatenate(equal + others),
        "optimality": result.residual,
        "grad": result.grad.double().numpy(),
    }


def _converted(k: int, item: Any, x0: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    args: tuple[Any, ...] = ()
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(item.get("fun")):
            raise InputError(f"Constraint {k} needs a 'type', 'eq' or 'ineq', and a 'fun'.")
        fun, jac, args = item["fun"], item.get("jac"), item.get("args", ())
        sides = 0.0, 0.0 if kind == "eq" else np.inf
    elif isinstance(item, LinearConstraint):
        if item.A.shape[1] != len(x0):
            raise InputError(f"Constraint {k} has {item.A.shape[1]} columns; x0 has {len(x0)}.")
        matrix = _matrix(item.A)
        fun, jac, sides = (lambda x: item.A @ x), (lambda _: matrix), (item.lb, item.ub)
    elif isinstance(item, NonlinearConstraint):
        fun, jac, sides = item.fun, item.jac, (item.lb, item.ub)
    else:
        raise InputError(
            f"Constraint {k} must be a dict, a LinearConstraint or a NonlinearConstraint."
        )
    if np.any(getattr(item, "keep_feasible", False)):
        warnings.warn("keep_feasible is ignored: only bounds are kept.", OptimizeWarning, 5)

    def values(x: np.ndarray) -> np.ndarray:
        return np.array(fun(x.copy(), *args), float).ravel()

    def jacobian(x: Tensor) -> Tensor:
        if callable(jac):
            return _matrix(jac(x.numpy(), *args))
        return torch.from_numpy(_differences(values, x.numpy(), x0, *box))

    low, high = (np.array(side, float).ravel().squeeze() for side in sides)
    return Constraint(lambda x: torch.from_numpy(values(x.numpy())), low, high, jac=jacobian)


def _matrix(found: Any) -> Tensor:
    if isinstance(found, Tensor):
        return found
    if not hasattr(found, "tocoo"):
        return torch.from_numpy(np.array(found, float, ndmin=2))
    found = found.tocoo()
    places, entries = torch.tensor(np.stack([found.row, found.col])), found.data.astype(float)
    return torch.sparse_coo_tensor(places, entries, found.shape, check_invariants=True)


def _differences(
    values: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    x0: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Of second order, and inside the bounds. A fixed variable's column is zero."""
    c, below, above = values(x), x - lower, upper - x
    steps = np.finfo(x.dtype).eps ** (1 / 3) * np.maximum(
        abs(x), np.where(x0, abs(x0), 1).clip(0, 1)
    )
    found = np.zeros((len(c), len(x)))
    for i in np.flatnonzero(lower < upper):
        h = steps[i]
        inward = min(h, above[i] / 2) if above[i] >= below[i] else -min(h, below[i] / 2)
        ends = np.tile(x, (2, 1))
        ends[:, i] += (h, -h) if min(below[i], above[i]) >= h else (inward, 2 * inward)
        ends[:, i] = ends[:, i].clip(lower[i], upper[i])
        (a, b), (first, second) = ends[:, i] - x[i], (values(end) - c for end in ends)
        found[:, i] = (first / a * b - second / b * a) / (b - a) if a and a != b else second / b
    return found
