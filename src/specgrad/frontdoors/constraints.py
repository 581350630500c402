"""``minimize`` with general constraints: the checks of the input, and the choice of a solver."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

from specgrad.errors import InputError, RuleWarning
from specgrad.frontdoors.constrained_auto import solve_auto
from specgrad.rules import rule_name
from specgrad.solvers.constrained.function import ConstraintFunction
from specgrad.solvers.constrained.judged import solve_large
from specgrad.solvers.constrained.matrix_free import MatrixFree
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core.problem import Constraint, Problem
from specgrad.solvers.core.regions import ConvexSet
from specgrad.solvers.core.registry import Method
from specgrad.solvers.core.result import Result
from specgrad.solvers.loop import Loop

INNER_METHODS = ("auto", "spg", "abb", "abbmin", "dai_kou")
_MERE_POLISH = 1e-3  # of the fall in f; after a sound rule, Newton steps gain only rounding


def read_constraints(given: Any, fun: object) -> list[Constraint]:
    """A ``Problem``'s own, and then those given: None, one ``Constraint`` or a list."""
    listed = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if isinstance(fun, Problem) and fun.constraints is not None:
        listed.insert(0, fun.constraints)
    for k, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"constraints[{k}] is a {type(constraint).__name__}, and must be a "
                "Constraint(fun, lower, upper). SciPy's forms go to "
                'scipy.optimize.minimize(..., method=scipy_method("auto")).'
            )
        if not callable(constraint.fun) or not (constraint.jac is None or callable(constraint.jac)):
            raise InputError(f"The fun of constraints[{k}], and any jac, must be a function of x.")
        if constraint.lower is None and constraint.upper is None:
            raise InputError(f"constraints[{k}] limits nothing: give it lower, upper or both.")
    return listed


def minimize_constrained(
    loop: Loop, constraints: list[Constraint], method: Method, options: Mapping[str, Any]
) -> tuple[Result, Run]:
    """Solve with the objective and the settings of ``loop``, which has not run."""
    objective, test = loop.objective, loop.test
    if method.name not in INNER_METHODS:
        able = ", ".join(INNER_METHODS)
        raise InputError(f"{method.name} takes no general constraints. These methods do: {able}.")
    if test.stop != "gradient" or test.norm == 2:
        raise InputError("With constraints, tol bounds the largest entry: leave stop and norm out.")
    is_auto = method.name == "auto" and not isinstance(objective.region, ConvexSet)
    classic = partial(solve_large, MatrixFree(partial(method, **options), is_auto))
    solver = partial(solve_auto, classic) if is_auto and not options else classic
    assert not isinstance(test.tol, tuple)
    run = Run(objective, ConstraintFunction(constraints, loop.layout), test.tol, loop.monitor)
    result = run.solve(solver)
    if options.get("rule") and run.newton_gain > _MERE_POLISH * run.gain > 0:
        warnings.warn(
            f"The rule {rule_name(options['rule'])} stalled, and Newton steps took over, as "
            "they may under constraints. This run says little about the rule.",
            RuleWarning,
            stacklevel=1,
        )
    return result, run
