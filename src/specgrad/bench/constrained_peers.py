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

from specgrad.errors import import_extra
from specgrad.solvers.constrained.rows import Rows
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Budget, Objective
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Result, Status, Stop

_NEVER, _REMEMBERED_POINTS = 2**31 - 1, 3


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
        self.rows = Rows([problem.constraints], Layout(problem.x0))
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


def _by_scipy(guest: Guest, method: str, options: dict[str, float]) -> bool:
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
        options=options | {"maxiter": _NEVER},
    )
    guest.x = result.x
    return bool(result.success)


def scipy_slsqp(guest: Guest, *, ftol: float = 1e-8) -> bool:
    """SciPy's SLSQP. It is not given more equalities than variables, which can crash it."""
    return np.equal(*guest.sides).sum() <= len(guest.x) and _by_scipy(
        guest, "SLSQP", {"ftol": ftol}
    )


def scipy_trust_constr(guest: Guest, *, gtol: float = 1e-8) -> bool:
    """SciPy's trust-constr, with BFGS for the Hessians."""
    return _by_scipy(guest, "trust-constr", {"gtol": gtol})


def ipopt(guest: Guest, *, memory: int = 25, ipopt_tol: float = 1e-8) -> bool:
    """IPOPT, as CasADi ships it, with ``memory`` secant pairs in place of second derivatives."""
    casadi, stops = import_extra("casadi", "ipopt"), []
    (m, n), given = guest.start.jacobian.shape, guest.start.values.given[0]
    pattern = casadi.Sparsity.dense(m, n)
    if given is not None and given.is_sparse:
        pattern = casadi.Sparsity.triplet(m, n, *given.coalesce().indices().tolist())
    places = tuple(np.array(indices, int) for indices in pattern.get_triplet())

    class Function(casadi.Callback):  # type: ignore[name-defined]
        def __init__(self, shape: Any, compute: Callable[[np.ndarray], Any]) -> None:
            super().__init__()
            self.form, self.compute = shape, compute
            self.construct("function", {})

        def get_sparsity_in(self, _: int) -> Any:
            return casadi.Sparsity.dense(n)

        def get_sparsity_out(self, _: int) -> Any:
            return self.form

        def has_eval_buffer(self) -> bool:
            return True

        def eval_buffer(self, given: list[Any], out: list[Any]) -> int:
            try:
                found = self.compute(np.frombuffer(given[0]))
            except Stop as stop:  # it cannot pass through C++, and NaN makes IPOPT give up
                stops.append(stop)
                found = math.nan
            if out[0] is not None:
                np.frombuffer(out[0])[:] = found
            return 0

    dense, x, p = casadi.Sparsity.dense, casadi.MX.sym("x", n), casadi.MX.sym("p", 0)
    f, c = Function(dense(1), lambda x: guest.at(x).f), Function(dense(m), lambda x: guest.at(x).c)
    g = Function(dense(n), guest.gradient)
    jacobian = Function(pattern, lambda x: guest.at(x).jacobian[places])
    own = {"hessian_approximation": "limited-memory", "limited_memory_max_history": memory}
    own |= {"tol": ipopt_tol, "max_iter": guest.objective.budget.max_iter or _NEVER}
    # By default it widens every bound by 1e-8 of its size, and accepts a violation of 1e-4.
    own |= {"bound_relax_factor": 0.0, "constr_viol_tol": ipopt_tol, "print_level": 0, "sb": "yes"}
    own["max_wall_time"] = min(max(guest.objective.max_time, 1e-9), 1e20)
    options = {
        "grad_f": casadi.Function("nlp_grad_f", [x, p], [f(x), g(x)]),
        "jac_g": casadi.Function("nlp_jac_g", [x, p], [c(x), jacobian(x)]),
        **dict.fromkeys(("print_time", "show_eval_warnings", "calc_lam_p"), False),
        "no_nlp_grad": True,
        "ipopt": own,
    }
    solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": f(x), "g": c(x)}, options)
    limits = dict(zip(("lbx", "ubx", "lbg", "ubg"), (*guest.bounds, *guest.sides), strict=True))
    guest.x = solver(x0=guest.x, **limits)["x"].full().ravel()
    guest.nit = solver.stats().get("iter_count", 0)
    if solver.stats()["return_status"] == "Maximum_WallTime_Exceeded":
        raise Stop(Status.MAX_TIME)
    if stops:
        raise stops[0]
    return bool(solver.stats()["success"])
