"""The command line's grammar."""

import argparse
import contextlib
import math
import re
from pathlib import Path
from typing import Any, NoReturn

from specgrad import __version__
from specgrad.exits import BAD_INPUT


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        # As from Python 3.14 on: before it, "-1.2,1" and "-1e3" pass for unknown flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"error: {message}. See {self.prog} --help.\n")


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    for convert in (int, float):
        with contextlib.suppress(ValueError):
            return name, convert(value)
    return name, {"true": True, "false": False}.get(value.lower(), value)


def _degrees(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,9})(?:(?:-|:|\.\.)([0-9]{1,9}))?", text)
    if match is None or int(match[2] or match[1]) < int(match[1]):
        raise argparse.ArgumentTypeError(f"expected a degree, or a range like 2-7, not {text!r}")
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def _range(text: str) -> tuple[str, tuple[float, float]]:
    with contextlib.suppress(ValueError):
        name, sides = text.split("=")
        low, high = re.split("[:,]", sides)
        pair = float(low or -math.inf), float(high or math.inf)
        if pair[0] <= pair[1]:
            return name, pair
    raise argparse.ArgumentTypeError(f"expected a range like b=0:5 or b=0:, not {text!r}")


def build_parser() -> argparse.ArgumentParser:
    """The parser of ``specgrad`` and all its subcommands."""
    parser = _Parser(prog="specgrad", description="Spectral gradient methods on PyTorch.")
    parser.add_argument("--version", action="version", version=f"specgrad {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, add_arguments in (
        ("solve", "solve one problem, by one method or several", _solve),
        ("problems", "list the problems at hand", _problems),
        ("bench", "run a study, or go on with it", _bench),
        ("report", "rebuild the report of a study or a training sweep", _report),
        ("fit", "fit a polynomial or a formula to two columns of a table", _fit),
        ("device", "check the optimizers and solvers on a GPU against the CPU", _device),
    ):
        add_arguments(commands.add_parser(name, help=summary, description=summary))
    return parser


def _assignments(parser: argparse.ArgumentParser, short: str, long: str, summary: str) -> None:
    parser.add_argument(
        short,
        long,
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help=summary,
    )


def _solver_arguments(parser: argparse.ArgumentParser) -> None:
    _assignments(parser, "-o", "--option", "an option of the method, such as rule=mine:geometric")
    parser.add_argument("--tol", type=float, help="the stopping tolerance")
    parser.add_argument("--max-iter", type=int)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="save a .png, .pdf or .svg")


def _solve(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", help="a built-in name, a SIF name or file, or a matrix file")
    _assignments(parser, "-p", "--param", "a parameter of the problem, such as its size")
    parser.add_argument(
        "--method",
        "--methods",
        type=lambda text: [name.strip() for name in text.split(",")],
        action="extend",
        metavar="M[,M...]",
        help="names or module:function; several are compared (auto; dwgm for a matrix)",
    )
    parser.add_argument("--x0", help="the start: numbers like -1.2,1, one for all, or a file")
    _solver_arguments(parser)
    parser.add_argument("--max-eval", type=int)
    parser.add_argument("--max-time", type=float, metavar="SECONDS")
    evaluators = ("auto", "compiled", "torch", "pycutest")
    parser.add_argument("--evaluator", choices=evaluators, default="auto", help="for SIF problems")


def _problems(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pattern", nargs="?", default="*", help="a name, which may hold * and ?")
    parser.add_argument("--min-n", type=int)
    parser.add_argument("--max-n", type=int)
    parser.add_argument(
        "--constraints", action=argparse.BooleanOptionalAction, help="with general ones, or without"
    )
    parser.add_argument("--bounds", action=argparse.BooleanOptionalAction, help="with or without")
    parser.add_argument("--classification", help="the start of CUTEst's code, such as SUR2 or ?B")
    parser.add_argument("--usual-sizes", action="store_true", help="as studies load them")
    parser.add_argument("--json", action="store_true")


def _bench(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", help="a bundled study such as quick, or a YAML file (which can run code)"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: outputs/STUDY")
    parser.add_argument("--workers", type=int, metavar="N", help="default: one for each core")
    parser.add_argument("--preset", help="one of the study's presets, such as two_cores")
    parser.add_argument("--ray", metavar="ADDRESS", help='a Ray cluster, "auto" or "local"')


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument(
        "--methods",
        action="append",
        metavar="M[,M...]",
        help="only these of a study's methods, in this order; a name may hold * and ?",
    )
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="default: the folder, or its subsets/ with --methods",
    )


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a text table or a workbook")
    kind = parser.add_mutually_exclusive_group(required=True)
    kind.add_argument("--degree", type=_degrees, help="of a polynomial, such as 3, or 2-7")
    kind.add_argument("--model", metavar="FORMULA", help="such as 'a*exp(-b*x)+c'")
    _solver_arguments(parser)
    parser.add_argument("--x", metavar="COLUMN", help="a name, or a number from 1")
    parser.add_argument("--y", metavar="COLUMN")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help=". or ,")
    parser.add_argument(
        "--dates",
        choices=("dmy", "mdy", "no"),
        help="the order in 01/02/2024; no: 20240301 is a number",
    )
    parser.add_argument(
        "--missing", action="append", metavar="MARK", help="a further mark of a missing value"
    )
    parser.add_argument("--skip", type=int, default=0, metavar="N", help="leave out N first lines")
    parser.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether the first row holds names"
    )
    parser.add_argument("--sheet", help="of a workbook: a name, or a number from 1")
    add = parser.add_argument_group("with --degree").add_argument
    add("--method", default="batch", help="batch, stochastic, minibatch, incremental or a solver")
    add("--validation", type=float, default=0.2, help="the share held out (0.2)")
    add("--basis", choices=("orthogonal", "raw"), default="orthogonal")
    add("--seed", type=int, default=0)
    add = parser.add_argument_group("with --model").add_argument
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--start", type=_assignment, metavar="NAME=VALUE", help="default: searched for", **many)
    add("--bounds", type=_range, metavar="NAME=LOW:HIGH", help="a side may be empty", **many)
    add("--sigma", metavar="COLUMN", help="the standard deviation of each y")
    add("--relative-sigma", action="store_true", help="σ is known only up to a factor")
    add("--loss", help="huber, soft_l1 or cauchy, to resist outliers")
    add("--f-scale", type=float, metavar="SIZE", help="the residual at which outliers begin (1)")


def _device(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "name", nargs="?", help="such as cuda:1, mps or cpu; default: the first GPU"
    )
    parser.add_argument("--only", default="", metavar="TEXT", help="paths with this in their name")
    parser.add_argument("--size", type=int, default=10_000, help="variables, or problems (10000)")
    parser.add_argument("--json", action="store_true")


def solver_options(args: argparse.Namespace) -> dict[str, Any]:
    """The method's options, and the budgets that were given."""
    budgets = ("tol", "max_iter", "max_eval", "max_time")
    given = {key: value for key in budgets if (value := getattr(args, key, None)) is not None}
    return dict(args.option) | given
