"""``specgrad fit``."""

import argparse
import math
import sys
from typing import Any

from specgrad.cli.arguments import solver_options
from specgrad.errors import check_count
from specgrad.exits import NOT_CONVERGED
from specgrad.regression.fitting import fit
from specgrad.regression.polynomial import MAX_DEGREE, Regression
from specgrad.regression.table import read_columns
from specgrad.report.table import Table
from specgrad.storage import to_json

_COLUMNS = ("degree", "train_mse", "validation_mse", "status", "nit")


def run(args: argparse.Namespace) -> int:
    check_count("--degree", args.degree[-1], 0, MAX_DEGREE)
    if args.plot:
        from specgrad.report.figures import check_figure_path

        check_figure_path(args.plot)
    data = read_columns(args.data, args.x, args.y, args.decimal)
    fits: list[dict[str, Any]] = []
    curves = {}
    for degree in args.degree:
        problem = Regression(data.x, data.y, degree, args.basis, args.validation, args.seed)
        result = fit(problem, args.method, args.seed, solver_options(args))
        curves[degree] = problem.curve(result.x)
        outcome = {key: getattr(result, key) for key in ("status", "success", "nit", "nfev")}
        found = {"degree": degree, "coefficients": problem.coefficients(result.x)}
        fits.append(found | problem.errors(result.x) | outcome)
        if not result.success:
            print(f"Degree {degree} did not converge. {result.message}", file=sys.stderr)
    best = min(fits, key=_error)
    rows = {"train_rows": len(problem.train[0]), "validation_rows": len(problem.validation[0])}
    if args.json:
        print(to_json(best | rows | {"method": args.method, "fits": fits}), end="")
    else:
        print("{train_rows} training rows, {validation_rows} validation rows".format(**rows))
        print(Table(_COLUMNS, [[entry[key] for key in _COLUMNS] for entry in fits]).as_text())
        print(f"Coefficients of degree {best['degree']}, the constant first:")
        print(*(f"{coefficient:.12g}" for coefficient in best["coefficients"]))
    if args.plot:
        from specgrad.report.figures import save_figure
        from specgrad.report.regression import regression_figure

        points, degree = (problem.train, problem.validation), best["degree"]
        save_figure(regression_figure(*points, curves[degree], data.names, fits, degree), args.plot)
    return 0 if all(entry["success"] for entry in fits) else NOT_CONVERGED


def _error(entry: dict[str, Any]) -> float:
    error = entry["train_mse"] if entry["validation_mse"] is None else entry["validation_mse"]
    return math.inf if math.isnan(error) else error
