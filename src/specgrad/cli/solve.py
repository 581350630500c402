"""``specgrad solve``."""

import argparse
import difflib
import sys
from pathlib import Path
from typing import Any

from torch import Tensor
from tqdm import tqdm

from specgrad import deterministic
from specgrad.cli.arguments import solver_options
from specgrad.cli.start_point import read_start
from specgrad.deterministic import Comparison, Iterate, Problem, Result, compare
from specgrad.deterministic.compare import newton_notice
from specgrad.errors import InputError, check_choice
from specgrad.exits import NOT_CONVERGED
from specgrad.files.storage import to_json
from specgrad.frontdoors.spd import SPD_METHODS
from specgrad.problems import matrix_market
from specgrad.problems.classic import CLASSICS
from specgrad.problems.quadratic import Quadratic
from specgrad.problems.sif.files import EXAMPLES, collection, find_sif, sif_files
from specgrad.solvers.core.registry import METHODS

_REPORTED = ("status", "success", "message", "fun", "residual", "nit", "nfev", "ngev", "seconds")
_NEAR = 0.7
_FOR_PYTHON_ONLY = (
    "fun",
    "x0",
    "methods",
    "jac",
    "bounds",
    "project",
    "callback",
    "args",
    "constraints",
)


def run(args: argparse.Namespace) -> int:
    """Solve by each method. The status is 1 if any of them did not converge."""
    if args.plot:
        from specgrad.report.figures import check_figure_path

        check_figure_path(args.plot)
    problem = _load(args.problem, dict(args.param), args.evaluator)
    x0 = None if args.x0 is None else read_start(args.x0, problem)
    methods = args.method or ["dwgm" if isinstance(problem, Quadratic) else "auto"]
    table = _solve(problem, x0, methods, solver_options(args))
    if args.json:
        records = [_record(problem, method, result) for method, result in table.items()]
        print(to_json(records if len(records) > 1 else records[0]), end="")
    elif len(table) > 1:
        print(_heading(problem), table, sep="\n")
    else:
        rule = "".join(f", rule={value}" for key, value in args.option if key == "rule")
        _describe(problem, methods[0] + rule, table[methods[0]])
        for line in newton_notice({methods[0] + rule: table[methods[0]]}):
            print(line)
    if args.plot:
        table.plot(args.plot)
    return 0 if all(result.success for result in table.values()) else NOT_CONVERGED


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
        if "." in name or len(Path(name).parts) > 1:
            raise
        if close := _nearest(name):
            raise InputError(f"No problem is named {name!r}. Did you mean {close}?") from None
        listed = f" The built-in ones are: {', '.join(CLASSICS)}." * name.islower()
        raise InputError(f"{error}{listed}") from None
    if evaluator == "pycutest":
        return deterministic.load_pycutest(path, params)
    return deterministic.load_sif(path, params, evaluator=evaluator)


def _nearest(name: str) -> str:
    """Among the built-in problems and the SIF files alike, if a built-in one is near."""
    names = {key.lower(): key for key in (*sif_files(collection()), *sif_files(EXAMPLES))}
    built_in = difflib.get_close_matches(name.lower(), CLASSICS, 2, _NEAR)
    others = [names[key] for key in difflib.get_close_matches(name.lower(), names, 2, _NEAR)]
    is_meant = name.islower() or name.lower() in CLASSICS or others
    return " or ".join(built_in + others) if built_in and is_meant else ""


def _solve(
    problem: Problem, x0: Tensor | None, methods: list[str], options: dict[str, Any]
) -> Comparison:
    if refused := options.keys() & set(_FOR_PYTHON_ONLY):
        raise InputError(f"{min(refused)} is not an option of a method. See --help.")
    # Other libraries' solvers take no callback.
    live = sys.stderr.isatty() and all(m in (*METHODS, *SPD_METHODS) or ":" in m for m in methods)
    with tqdm(desc=problem.name, unit=" iterations", leave=False, disable=not live) as bar:

        def show(state: Iterate) -> None:
            bar.set_postfix_str(f"f = {state.fun:.8g}, residual {state.residual:.1e}", False)
            bar.update()

        return compare(problem, x0, methods, callback=show if live else None, **options)


def _heading(problem: Problem) -> str:
    return f"{problem.name} (n = {problem.n}{f', m = {problem.m}' if problem.m else ''})"


def _record(problem: Problem, method: str, result: Result) -> dict[str, Any]:
    facts = {"problem": problem.name, "n": problem.n, "method": method}
    facts |= {key: getattr(result, key) for key in _REPORTED} | {"x": result.x.tolist()}
    if problem.constraints is not None:
        facts |= {"m": problem.m, "violation": result.violation}
    if result.constraint_multipliers:
        facts["constraint_multipliers"] = result.constraint_multipliers[0].tolist()
    return facts


def _describe(problem: Problem, method: str, result: Result) -> None:
    print(f"{_heading(problem)} by {method}: {result.status}. {result.message}")
    violation = f", violation {result.violation:.2e}" if problem.m else ""
    print(f"f = {result.fun:.12g}, residual {result.residual:.2e}{violation}")
    print(f"{result.nit} iterations, {result.nfev} evaluations, {result.seconds:.3g} s")
    if problem.n <= 10:
        print("x =", *(f"{value:.8g}" for value in result.x.tolist()))
