"""Other libraries' solvers for general constraints, counted as specgrad's own is.

Each gets first derivatives and stops by its own test, since they do not agree on a residual.
"""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch

from specgrad.solvers.constrained.function import ConstraintFunction
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Budget, Objective
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Result, Status, Stop

NEVER, _REMEMBERED_POINTS = 2**31 - 1, 3


class _Point:
    def __init__(self, guest: "Guest", x: np.ndarray) -> None:
        self.point = guest.objective.at(torch.tensor(x))
        self.values = guest.rows(self.point.x)
        self.f, self.c = self.point.f, self.values.c.numpy()

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.values.jacobian().numpy()


class Guest:
    """The problem on arrays. All that is asked about one point costs one evaluation."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        assert problem.constraints is not None
        x0 = problem.x0.clamp(problem.lower, problem.upper).flatten()
        self.objective = Objective(problem.evaluator(problem.x0), Region(), budget, x0)
        self.rows = ConstraintFunction([problem.constraints], Layout(problem.x0))
        self.recent: dict[bytes, _Point] = {}
        self.bounds = problem.lower.flatten().numpy(), problem.upper.flatten().numpy()
        self.x, self.nit = x0.numpy(), 0
        self.start = self.at(self.x)
        self.sides = self.rows.lower.numpy(), self.rows.upper.numpy()

    def at(self, x: np.ndarray) -> _Point:
        """The values at x."""
        if (key := x.tobytes()) not in self.recent:
            kept = list(self.recent.items())[1 - _REMEMBERED_POINTS :]
            self.recent = dict([*kept, (key, _Point(self, x))])
        return self.recent[key]

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """Of f."""
        return self.at(x).point.g.numpy().copy()

    def iterate(self, x: np.ndarray, *_: object) -> None:
        """Report an iterate."""
        self.x, self.nit = x.copy(), self.nit + 1
        if self.nit == self.objective.budget.max_iter:
            raise Stop(Status.MAX_ITER)


def run_guest(
    peer: Callable[..., bool], problem: Problem, budget: Budget, *_: object, **options: Any
) -> Result:
    """Run ``peer(guest, **options)``, which leaves its answer in ``guest.x`` and claims success."""
    guest = Guest(problem, budget)
    try:
        with warnings.catch_warnings(action="ignore"):
            status = Status.CONVERGED if peer(guest, **options) else Status.STALLED
    except Stop as stop:
        status = stop.status
    except ValueError:  # SciPy's linear algebra refuses NaN
        status = Status.NON_FINITE
    spent = guest.nit, guest.objective.nfev, guest.objective.ngev, guest.objective.seconds
    x = torch.tensor(guest.x).view(problem.x0.shape)
    f, g = problem.value_and_grad(x)
    violation = guest.rows.outside(guest.rows(x.flatten()).c).abs().max().item()
    return Result(x, float(f), g, math.nan, *spent, status, violation=violation)


def _by_scipy(guest: Guest, method: str, options: dict[str, Any]) -> bool:
    from scipy.optimize import Bounds, NonlinearConstraint, minimize

    rows = NonlinearConstraint(
        lambda x: guest.at(x).c, *guest.sides, lambda x: guest.at(x).jacobian
    )
    result = minimize(
        lambda x: guest.at(x).f,
        guest.x,
        method=method,
        jac=guest.gradient,
        bounds=Bounds(*guest.bounds) if np.isfinite(guest.bounds).any() else None,
        constraints=rows,
        callback=guest.iterate,
        options=options | {"maxiter": NEVER},
    )
    guest.x = result.x
    return bool(result.success)


def scipy_slsqp(guest: Guest, *, ftol: float = 1e-8) -> bool:
    """SciPy's SLSQP. It is not given more equalities than variables, which can crash it."""
    return not _is_tall(guest) and _by_scipy(guest, "SLSQP", {"ftol": ftol})


def scipy_trust_constr(guest: Guest, *, gtol: float = 1e-8) -> bool:
    """SciPy's trust-constr, with BFGS Hessians; and with its SVD where equalities outnumber x."""
    tall = {"factorization_method": "SVDFactorization"} if _is_tall(guest) else {}
    return _by_scipy(guest, "trust-constr", {"gtol": gtol, **tall})


def _is_tall(guest: Guest) -> bool:
    return bool(np.equal(*guest.sides).sum() > len(guest.x))
