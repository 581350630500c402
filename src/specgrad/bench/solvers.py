"""Everything that a study may name as a method, behind one call."""

import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from specgrad.bench import constrained_peers, peers
from specgrad.bench.ipopt import ipopt
from specgrad.bench.user_code import own_rule
from specgrad.errors import check_choice
from specgrad.frontdoors.constraints import INNER_METHODS
from specgrad.frontdoors.finite_sum import SUM_METHODS, minimize_sum
from specgrad.frontdoors.minimize import minimize
from specgrad.frontdoors.spd import SPD_METHODS, solve_spd
from specgrad.problems.classic import classic_problem
from specgrad.problems.quadratic import Quadratic
from specgrad.regression.polynomial import Regression, slides_regression
from specgrad.rules import find_rule
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.problem import Constraint, Problem
from specgrad.solvers.core.registry import METHODS, Method, check_option, find_method
from specgrad.solvers.core.result import Result
from specgrad.solvers.core.stopping import StoppingTest

# A study sets these itself, so they are not among a solver's options.
_NOT_OPTIONS = (*vars(Budget()), "tol", "norm", "history", "x0", "jac", "callback")


@dataclass(frozen=True)
class Solver:
    """``solve(problem, budget, test, history, **options)``, and what it can be given."""

    solve: Callable[..., Result]
    options: tuple[str, ...]
    bounds: bool = False
    needs: type[Problem] = Problem
    is_ours: bool = True  # False for a user's code, which may only run inside a worker
    method: Method | None = None
    constraints: tuple[bool, ...] = (False,)  # whether it runs without general ones, or with

    def check_options(self, name: str, options: Mapping[str, Any]) -> None:
        """Refuse an option that it lacks, and ask for one that it needs."""
        for option in options:
            check_option(name, option, self.options)
        if self.method is not None:
            self.method.check_options(options)

    def refuses(self, problem: Problem) -> str | None:
        """What keeps it from running on ``problem``, in words, if anything does."""
        if (is_constrained := problem.constraints is not None) not in self.constraints:
            return "general constraints" if is_constrained else "an unconstrained problem"
        if not isinstance(problem, self.needs):
            return "this kind of problem"
        return "bounds" if problem.bounded and not self.bounds else None

    def rehearse(self, options: Mapping[str, Any]) -> None:
        """A few steps on a toy: they check the options' values, and pay for lazy imports."""
        toys = {
            Problem: lambda: classic_problem("tridia", {"n": 12}),
            Quadratic: lambda: Quadratic([[2.0, 1.0], [1.0, 3.0]], [1.0, 1.0]),
            Regression: slides_regression,
        }
        if self.is_ours:
            if rule := own_rule(options):  # it may only run inside a study's limits
                find_rule(rule)
                options = {**options, "rule": "bb1"}
            toy = toys[self.needs]()
            if False not in self.constraints:
                toy.constraints = Constraint(torch.sum, upper=1)
            self.solve(toy, Budget(max_iter=3), StoppingTest(), False, **options)


def _keywords(function: Callable[..., Any]) -> tuple[str, ...]:
    parameters = inspect.signature(function).parameters.values()
    return tuple(
        p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in _NOT_OPTIONS
    )


def _through(front_door: Callable[..., Result], method: str | Method) -> Callable[..., Result]:
    """A ``Solver.solve`` that calls a function with the keywords of ``minimize``."""

    def solve(
        problem: Problem, budget: Budget, test: StoppingTest, history: bool, **options: Any
    ) -> Result:
        settings = vars(budget) | {"tol": test.tol, "norm": test.norm, "history": history}
        if problem.constraints is not None:  # the study's tol is then the violation allowed
            settings |= {"tol": None, "norm": math.inf}
        return front_door(problem, method=method, **settings, **options)

    return solve


def _of_method(method: Method) -> Solver:
    is_ours = getattr(method.steps, "__module__", "").startswith("specgrad.")
    solve, options = _through(minimize, method), tuple(method.options)
    constraints = (False, True) if method.name in INNER_METHODS else (False,)
    return Solver(solve, options, method.bounds, Problem, is_ours, method, constraints)


def _of_guest(peer: Callable[..., None], bounds: bool = False) -> Solver:
    return Solver(partial(peers.run_guest, peer), _keywords(peer), bounds)


def _of_constrained_guest(peer: Callable[..., bool]) -> Solver:
    solve = partial(constrained_peers.run_guest, peer)
    return Solver(solve, _keywords(peer), bounds=True, constraints=(True,))


_OTHERS = {
    "scipy_slsqp": _of_constrained_guest(constrained_peers.scipy_slsqp),
    "scipy_trust_constr": _of_constrained_guest(constrained_peers.scipy_trust_constr),
    "ipopt": _of_constrained_guest(ipopt),
    "scipy_lbfgsb": _of_guest(peers.scipy_lbfgsb, bounds=True),
    "scipy_lbfgsb_matched": _of_guest(peers.scipy_lbfgsb_matched, bounds=True),
    "scipy_cg": _of_guest(peers.scipy_cg),
    "pycgdescent": _of_guest(peers.pycgdescent),
    "torch_lbfgs": _of_method(find_method(peers.torch_lbfgs)),
    **{
        f"linear_{name}": Solver(_through(solve_spd, name), _keywords(solve_spd), needs=Quadratic)
        for name in SPD_METHODS
    },
    **{
        name: Solver(_through(Regression.descend, name), _keywords(minimize_sum), needs=Regression)
        for name in SUM_METHODS
    },
}


def find_solver(name: str, on_matrix: bool = False) -> Solver:
    """What a method's name means: the same in a study, in ``specgrad solve`` and in ``compare``.

    On a matrix, ``cg`` and ``dwgm`` are ``solve_spd``'s. Only ``dwgm`` has a general form.
    """
    if name in SPD_METHODS and (on_matrix or name not in METHODS):
        name = f"linear_{name}"
    if ":" not in name and name not in _OTHERS:
        # A user's method may be registered here too, but a worker only finds it by its path.
        built_in = [key for key, method in METHODS.items() if _of_method(method).is_ours]
        others = [key.removeprefix("linear_") for key in _OTHERS]
        check_choice("method", name, dict.fromkeys(built_in + others))
    return _OTHERS.get(name) or _of_method(find_method(name))
