"""``specgrad fit``. Torch is imported once the table is read, so that their memory does not add."""

import argparse
import math
import sys
from dataclasses import asdict
from typing import Any

from specgrad.cli.arguments import build_parser, solver_options
from specgrad.errors import InputError
from specgrad.exits import NOT_CONVERGED
from specgrad.files.storage import to_json
from specgrad.files.table import Columns, read_columns
from specgrad.report.table import Table

_COLUMNS = ("degree", "train_mse", "validation_mse", "status", "nit")
_READER_OPTIONS = ("x", "y", "decimal", "dates", "missing", "skip", "header", "sheet")
_ONLY_WITH = {
    "degree": ("method", "option", "tol", "validation", "basis", "seed"),
    "model": ("start", "bounds", "sigma", "relative_sigma", "loss", "f_scale"),
}


def run(args: argparse.Namespace) -> int:
    """Say what was read, and fit it."""
    _refuse_idle_options(args)
    if args.plot:
        from specgrad.report.figures import check_figure_path

        check_figure_path(args.plot)
    options = {name: getattr(args, name) for name in _READER_OPTIONS}
    data = read_columns(args.data, **options, more=[] if args.sigma is None else [args.sigma])
    print(data.describe(), file=sys.stderr if args.json else sys.stdout)
    if args.model is None:
        return _fit_polynomials(args, data)
    from specgrad.cli import fit_model

    return fit_model.run(args, data, _what_was_read(data))


def _refuse_idle_options(args: argparse.Namespace) -> None:
    defaults = build_parser().parse_args(["fit", "data", "--degree=0"])
    for kind, names in _ONLY_WITH.items():
        for name in names if getattr(args, kind) is None else ():
            if getattr(args, name) != getattr(defaults, name):
                raise InputError(f"--{name.replace('_', '-')} goes only with --{kind}.")
    if args.relative_sigma and args.sigma is None:
        raise InputError("--relative-sigma needs --sigma.")


def _fit_polynomials(args: argparse.Namespace, data: Columns) -> int:
    """Fit each degree, and print the best."""
    from specgrad.regression import formula
    from specgrad.regression.fitting import fit
    from specgrad.regression.polynomial import Regression

    settings = args.degree[-1], args.basis, args.validation, args.seed
    highest = Regression(data.x, data.y, *settings, overwrite=True)
    fits, weights = list[dict[str, Any]](), {}
    for degree in args.degree:
        problem = highest.at_degree(degree)
        result = fit(problem, args.method, args.seed, solver_options(args))
        weights[degree] = result.x
        outcome = {key: getattr(result, key) for key in ("status", "success", "nit", "nfev")}
        found = {"degree": degree, "coefficients": problem.coefficients(result.x)}
        centered = {"centered": asdict(formula.centered(problem, result.x))}
        fits.append(found | centered | problem.errors(result.x) | outcome)
        if not result.success:
            print(f"Degree {degree} did not converge. {result.message}", file=sys.stderr)
    best = min(fits, key=_error)
    problem, w = highest.at_degree(best["degree"]), weights[best["degree"]]
    rows = {"train_rows": len(problem.train[0]), "validation_rows": len(problem.validation[0])}
    if args.json:
        facts = {"method": args.method, "read": _what_was_read(data), "fits": fits}
        print(to_json(best | rows | facts), end="")
        if formula.plain(problem, w).digits_needed(problem, w) is None:
            print(f'{formula.CANCELS} Use "centered".', file=sys.stderr)
    else:
        print("{train_rows} training rows, {validation_rows} validation rows".format(**rows))
        print(Table(_COLUMNS, [[entry[key] for key in _COLUMNS] for entry in fits]).as_text())
        print(formula.describe(problem, w))
    if args.plot:
        from specgrad.report.figures import save_figure
        from specgrad.report.regression import regression_figure

        points, curve = (problem.train, problem.validation), problem.curve(w)
        save_figure(regression_figure(*points, curve, data.names, fits, problem.degree), args.plot)
    return 0 if all(entry["success"] for entry in fits) else NOT_CONVERGED


def _what_was_read(data: Columns) -> dict[str, Any]:
    columns = {
        role: {"column": source.index + 1, "name": source.name, "unit": unit}
        for role, source, unit in zip(("x", "y", "sigma"), data.sources, data.units, strict=False)
    }
    skipped = [asdict(entry) for entry in data.skipped]
    return {**columns, "rows": len(data.x), "skipped": skipped, "notes": data.notes}


def _error(entry: dict[str, Any]) -> float:
    error = entry["train_mse"] if entry["validation_mse"] is None else entry["validation_mse"]
    return math.inf if math.isnan(error) else error
