"""``specgrad solve``."""

import argparse
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from specgrad import deterministic
from specgrad.cli.arguments import solver_options
from specgrad.deterministic import Iterate, Problem, Result
from specgrad.deterministic.core.registry import find_method
from specgrad.deterministic.problems import matrix_market
from specgrad.deterministic.problems.classic import CLASSICS
from specgrad.deterministic.problems.quadratic import Quadratic
from specgrad.deterministic.problems.sif.files import find_sif
from specgrad.deterministic.spd import SPD_METHODS
from specgrad.errors import InputError, check_choice
from specgrad.exits import NOT_CONVERGED
from specgrad.storage import to_json

_REPORTED = ("status", "success", "message", "fun", "residual", "nit", "nfev", "ngev", "seconds")
_SHARED_OPTIONS = ("tol", "max_iter", "max_eval", "max_time", "norm")


def run(args: argparse.Namespace) -> int:
    if args.plot:
        from specgrad.report.figures import check_figure_path

        check_figure_path(args.plot)
    problem = _load(args.problem, dict(args.param), args.evaluator)
    method = args.method or ("dwgm" if isinstance(problem, Quadratic) else "auto")
    result = _solve(problem, method, solver_options(args), history=bool(args.plot))
    if args.json:
        facts = {"problem": problem.name, "n": problem.n, "method": method}
        outcome = {key: getattr(result, key) for key in _REPORTED}
        print(to_json(facts | outcome | {"x": result.x.tolist()}), end="")
    else:
        print(f"{problem.name} (n = {problem.n}) by {method}: {result.status}. {result.message}")
        print(f"f = {result.fun:.12g}, residual {result.residual:.2e}")
        print(f"{result.nit} iterations, {result.nfev} evaluations, {result.seconds:.3g} s")
        if problem.n <= 10:
            print("x =", *(f"{value:.8g}" for value in result.x.tolist()))
    if args.plot:
        from specgrad.report.figures import save_figure
        from specgrad.report.traces import trace_figure

        save_figure(trace_figure({method: result.history}, problem.name), args.plot)
    return 0 if result.success else NOT_CONVERGED


def _load(name: str, params: dict[str, Any], evaluator: str) -> Problem:
    if name in CLASSICS:
        return deterministic.classic_problem(name, params)
    if name.lower().endswith(matrix_market.SUFFIXES):
        for key in params:
            check_choice("parameter of a matrix", key, ["seed"])
        return matrix_market.load_matrix_problem(Path(name), **params)
    try:
        path = find_sif(name)
    except InputError as error:
        if not name.islower() or "." in name:
            raise
        raise InputError(f"{error} The built-in ones are: {', '.join(CLASSICS)}.") from None
    if evaluator == "pycutest":
        return deterministic.load_pycutest(path, params)
    return deterministic.load_sif(path, params, evaluator=evaluator)


def _solve(problem: Problem, method: str, options: dict[str, Any], history: bool) -> Result:
    is_linear = isinstance(problem, Quadratic) and method in SPD_METHODS
    own = ["beta"] if is_linear else [*find_method(method).options, "stop"]
    for name in options:
        check_choice(f"{method} option", name, [*own, *_SHARED_OPTIONS])
    live = sys.stderr.isatty()
    with tqdm(desc=problem.name, unit=" iterations", leave=False, disable=not live) as bar:

        def show(state: Iterate) -> None:
            bar.set_postfix_str(f"f = {state.fun:.8g}, residual {state.residual:.1e}", False)
            bar.update()

        solve: Any = deterministic.solve_spd if is_linear else deterministic.minimize
        callback = show if live else None
        return solve(problem, method=method, callback=callback, history=history, **options)
