"""SciPy's three forms of a constraint, and the fields that its solvers report for them."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.constrained.function import as_matrix
from specgrad.solvers.core.problem import Constraint
from specgrad.solvers.core.result import Result


@dataclass
class Domain:
    """Where differences are taken, and any ``absolute`` or ``relative`` steps that were given."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    absolute: np.ndarray | None
    relative: np.ndarray | None


class ScipyConstraints:
    """``own`` has a ``Constraint`` for each dict or object that is not empty."""

    def __init__(self, given: Any, domain: Domain) -> None:
        is_one = isinstance(given, Mapping) or not np.iterable(given)
        listed = [] if given is None else [given] if is_one else given
        self.all = [_converted(k, item, domain) for k, item in enumerate(listed)]
        start = torch.from_numpy(domain.x0.clip(domain.lower, domain.upper).astype(domain.x0.dtype))
        self.own = [constraint for constraint in self.all if len(constraint.fun(start))]

    def fields(self, result: Result, has_bounds: bool) -> dict[str, Any]:
        """Those of trust-constr, with ``v`` in our sign; COBYLA's; and SLSQP's multipliers."""
        found = dict(zip(self.own, result.constraint_multipliers or (), strict=True))
        v = [found.get(c, torch.zeros(0)).double().numpy() for c in self.all]
        values = [constraint.fun(result.x).double().numpy() for constraint in self.all]
        # SLSQP puts the inequalities of a mixed constraint last.
        equal, unequal, last = (list[np.ndarray]() for _ in range(3))
        for constraint, part in zip(self.all, v, strict=True):
            low, high, _ = np.broadcast_arrays(constraint.lower, constraint.upper, part)  # type: ignore[arg-type]
            equal.append(-part[low == high])
            others = last if (low == high).any() else unequal
            others += [(-part).clip(0)[(low < high) & (low > -np.inf)]]
            others += [part.clip(0)[(low < high) & (high < np.inf)]]
        if has_bounds:  # which trust-constr takes for one more constraint
            below, above = result.multipliers or (0 * result.x,) * 2
            v, values = [*v, (above - below).double().numpy()], [*values, result.x.double().numpy()]
        return {
            **dict.fromkeys(("constr_violation", "maxcv"), result.violation),
            "constr": values,
            "v": v,
            "niter": result.nit,
            "multipliers": np.concatenate(equal + unequal + last),
            "optimality": result.residual,
            "grad": result.grad.double().numpy(),
        }


def _converted(k: int, item: Any, domain: Domain) -> Constraint:
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    args: tuple[Any, ...] = ()
    x0 = domain.x0
    if isinstance(item, Mapping):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq") or not callable(item.get("fun")):
            raise InputError(f"Constraint {k} needs a 'type', 'eq' or 'ineq', and a 'fun'.")
        fun, jac, args = item["fun"], item.get("jac"), item.get("args", ())
        sides = 0.0, 0.0 if kind == "eq" else np.inf
    elif isinstance(item, LinearConstraint):
        if item.A.shape[1] != len(x0):
            raise InputError(f"Constraint {k} has {item.A.shape[1]} columns; x0 has {len(x0)}.")
        matrix = as_matrix(item.A)
        fun, jac, sides = (lambda x: item.A @ x), (lambda _: matrix), (item.lb, item.ub)
    elif isinstance(item, NonlinearConstraint):
        fun, jac, sides = item.fun, item.jac, (item.lb, item.ub)
        if item.finite_diff_rel_step is not None:
            domain = replace(domain, relative=abs(np.asarray(item.finite_diff_rel_step, float)))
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
            return as_matrix(jac(x.numpy(), *args))
        return torch.from_numpy(_differences(values, x.numpy(), domain))

    low, high = (np.array(side, float).ravel().squeeze() for side in sides)
    return Constraint(lambda x: torch.from_numpy(values(x.numpy())), low, high, jac=jacobian)


def _differences(
    values: Callable[[np.ndarray], np.ndarray], x: np.ndarray, domain: Domain
) -> np.ndarray:
    """Of second order, and inside the bounds. A fixed variable's column is zero."""
    x0, lower, upper, eps = domain.x0, domain.lower, domain.upper, np.finfo(x.dtype).eps
    c, below, above = values(x), x - lower, upper - x
    sizes = np.maximum(abs(x), np.where(x0, abs(x0), 1).clip(0, 1))
    steps = eps ** (1 / 3) * sizes
    # A step is given to get over noise, so one that is shorter than ours is of no use.
    if domain.relative is not None:
        steps = np.maximum(steps, domain.relative * sizes)
    elif domain.absolute is not None:
        steps = np.maximum(steps, domain.absolute)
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
