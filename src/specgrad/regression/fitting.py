"""Solving a regression, with defaults that suit each kind of descent."""

from typing import Any

from specgrad.errors import check_choice
from specgrad.frontdoors.finite_sum import SUM_METHODS
from specgrad.frontdoors.minimize import minimize
from specgrad.regression.polynomial import Regression
from specgrad.solvers.core.registry import METHODS, find_method
from specgrad.solvers.core.result import Result

_SOLVER_TOL, _SAMPLED_TOL = 1e-9, 1e-3
_SAMPLED_STEPS = 300_000
_SUM_OPTIONS = ("rate", "lr", "decay", "decay_every", "batch_size")


def fit(problem: Regression, method: str, seed: int, options: dict[str, Any]) -> Result:
    """Minimise by one of ``minimize_sum``'s methods or by a solver. ``options`` beat defaults."""
    if ":" not in method:
        check_choice("method", method, [*SUM_METHODS, *METHODS])
    defaults: dict[str, Any] = {"tol": _SOLVER_TOL, "max_iter": 50_000}
    own = _SUM_OPTIONS if method in SUM_METHODS else find_method(method).options
    for name in options:
        check_choice(f"{method} option", name, [*own, *defaults])
    if method not in SUM_METHODS:
        return minimize(problem, method=method, **defaults | options)
    if method != "batch":
        # Sampling noise only fades with the rate, and keeps the gradient far above rounding.
        steps = 20 if method == "minibatch" else len(problem.train[0])
        epochs = min(5000, max(5, _SAMPLED_STEPS // steps))
        defaults = {"tol": _SAMPLED_TOL, "max_iter": epochs, "rate": "diminishing"}
    if (defaults | options).get("rate", "armijo") != "armijo":
        defaults["lr"] = 0.5 / problem.rows[0].square().sum(1).max().item()  # no row overshoots
    return problem.descend(method, seed=seed, **defaults | options)
