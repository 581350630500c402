"""``specgrad fit --model``."""

import argparse
import sys
from typing import Any

import torch

from specgrad.exits import NOT_CONVERGED
from specgrad.files.storage import to_json
from specgrad.files.table import Columns
from specgrad.regression.curve import Curve
from specgrad.solvers.least_squares.result import FitResult, parameter_line


def run(args: argparse.Namespace, data: Columns, read: dict[str, Any]) -> int:
    """Fit the formula to ``data``, and print each parameter with its error."""
    sigma = data.more[0] if data.more else None
    x_name, y_name = (source.name or role for source, role in zip(data.sources, "xy", strict=False))
    curve = Curve(args.model, (x_name, y_name), data.x, data.y, sigma)
    options = {
        key: v for key in ("loss", "f_scale", "max_iter") if (v := getattr(args, key)) is not None
    }
    absolute = sigma is not None and not args.relative_sigma
    result = curve.fit(dict(args.start), dict(args.bounds), absolute_sigma=absolute, **options)
    names, x, residuals = curve.parameters, curve.data[0], curve.residuals(result.x, *curve.data)
    columns = [t.tolist() for t in (result.x, result.stderr, result.at_bound, result.undetermined)]
    if args.json:
        values, errors, held, lost = (dict(zip(names, column, strict=True)) for column in columns)
        found = {
            "model": args.model,
            "parameters": values,
            "stderr": errors,
            "covariance": result.covariance.tolist(),
            "at_bound": [name for name in names if held[name]],
            "undetermined": [name for name in names if lost[name]],
        }
        keys = "fun", "dof", "reduced_chi_square", "status", "success", "message", "nit", "nfev"
        print(to_json(found | {key: getattr(result, key) for key in keys} | {"read": read}), end="")
    else:
        print(*map(parameter_line, names, *columns), sep="\n")
        print(_quality(result, args.loss, sigma is not None, len(x)))
    if not result.success:
        print(f"The fit did not converge. {result.message} Try another --start.", file=sys.stderr)
    if args.plot:
        from specgrad.report.figures import save_figure
        from specgrad.report.regression import model_figure

        grid = torch.linspace(x.min(), x.max(), 1000, dtype=x.dtype)
        fitted, error = (part.numpy() for part in result.propagate(lambda p: curve(p, grid)))
        line = grid.numpy(), fitted
        figure = model_figure(
            (data.x, data.y), sigma, line, error, residuals.numpy(), data.names, args.model
        )
        save_figure(figure, args.plot)
    return 0 if result.success else NOT_CONVERGED


def _quality(result: FitResult, loss: str | None, has_sigma: bool, rows: int) -> str:
    is_chi_square = has_sigma and loss in (None, "linear")
    kind = "χ²" if has_sigma else "The sum of squares"
    text = (
        f"{kind if loss in (None, 'linear') else 'The loss'} is {result.fun:.6g}, for {rows} rows "
        f"and {len(result.x)} parameters: {result.dof} degrees of freedom."
    )
    has_ratio = is_chi_square and result.dof > 0
    return text + f" The reduced χ² is {result.reduced_chi_square:.4g}." * has_ratio
