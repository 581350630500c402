"""Several methods on one function, side by side.

This front door reaches up to the studies' peers and to the reports' figures, but only when a call
asks for them.
"""

import copy
import html
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from specgrad.errors import InputError
from specgrad.frontdoors.constraints import read_constraints
from specgrad.frontdoors.minimize import minimize
from specgrad.frontdoors.spd import SPD_METHODS, solve_spd
from specgrad.problems.quadratic import Quadratic
from specgrad.report.table import Cell, Table
from specgrad.rules import rule_name
from specgrad.solvers.core.layout import Nest
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.problem import Constraint, Problem
from specgrad.solvers.core.registry import METHODS, Steps, check_option, find_method
from specgrad.solvers.core.result import Result
from specgrad.solvers.core.stopping import StoppingTest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Choice = str | Steps | tuple[str | Steps, Mapping[str, object]]  # a method, perhaps with options
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(minimize).parameters.items()
    if name not in ("fun", "x0", "method", "options")
}
_SYSTEM_TOL = inspect.signature(solve_spd).parameters["tol"].default
_COLUMNS = {
    "f": "{0.fun:.10g}",
    "gradient norm": "{0.residual:.1e}",
    "iterations": "{0.nit:,}",
    "evaluations": "{0.nfev:,}",
    "seconds": "{0.seconds:.3f}",
}


class Comparison(Mapping[str, Result]):
    """What ``compare`` returns. It prints as a table, and ``table["spg"]`` is a ``Result``."""

    def __init__(
        self,
        results: Mapping[str, Result],
        title: str = "",
        _rules: Mapping[str, str] | None = None,
    ) -> None:
        self._results, self._title = dict(results), title
        # Under its bare name, a method with another rule would pass for the published one.
        shown = {label: f"{label}, rule={rule}" for label, rule in (_rules or {}).items()}
        self._shown = {shown.get(label, label): result for label, result in results.items()}

    def __getitem__(self, label: str) -> Result:
        return self._results[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        failures = [f"{label}: {r.message}" for label, r in self._shown.items() if not r.success]
        return "\n".join([self._table().as_text(), *failures, *newton_notice(self._shown)])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw f − f* and the gradient's norm against evaluations; f* is the least value found.

        ``path`` names a PNG, PDF or SVG to write. Without it the figure is pyplot's, so that a
        notebook or ``plt.show()`` shows it.
        """
        from specgrad.report.figures import save_figure
        from specgrad.report.traces import trace_figure

        histories = {label: result.history for label, result in self._shown.items()}
        ends = [r.fun for r in self.values() if r.constraint_multipliers and r.success]
        if (least := min(ends, default=None)) is not None:  # an infeasible f may be below it
            histories = {
                label: history
                and history | {"fun": [least + abs(f - least) for f in history["fun"]]}
                for label, history in histories.items()
            }
        figure = trace_figure(histories, self._title, least=least, in_pyplot=path is None)
        if path is not None:
            save_figure(figure, Path(path))
        return figure

    def to_latex(self) -> str:
        """The table, for LaTeX's booktabs package."""
        from specgrad.report.latex import latex_table

        return latex_table(self._table())

    def _table(self) -> Table:
        columns = dict(_COLUMNS)
        if any(r.violation or r.constraint_multipliers for r in self.values()):
            columns["violation"] = "{0.violation:.1e}"
        rows = [
            [label, str(result.status), *(Cell(form.format(result)) for form in columns.values())]
            for label, result in self._shown.items()
        ]
        return Table(["method", "status", *columns], rows)


def newton_notice(results: Mapping[str, Result]) -> list[str]:
    """The default stop takes Newton steps where a method has ceased to gain, however poor it is."""
    if not any(", rule=" in label and result.nhev for label, result in results.items()):
        return []
    return [
        "With no tol, Newton steps finish each run, whatever its rule. To judge a rule, give tol."
    ]


def compare(
    fun: Callable[..., object] | Problem,
    x0: Nest | None = None,
    methods: str | Sequence[Choice] | Mapping[str, Choice] = ("auto", "spg", "abbmin", "dai_kou"),
    **arguments: Any,
) -> Comparison:
    """Minimise ``fun`` by each method, from one start, with one stopping test and one budget.

    Args:
        fun, x0: As in ``minimize``.
        methods: Each is a name that a study takes, such as "spg" or "scipy_lbfgsb", a generator
            of iterates, or a pair like ``("spg", {"memory": 1})``. A dict gives them labels.
        **arguments: ``minimize``'s, such as ``bounds`` or ``max_eval``, go to every method. An
            option, such as ``L``, goes to those that have it.

    Other libraries' solvers and the linear ones stop by the gradient's norm alone. With one of
    them, ``tol=None`` means 1e-6 for every method, or 1e-7 on a matrix.
    """
    entrants = [_Entrant(label, choice, fun) for label, choice in _labelled(methods)]
    labels = [entrant.label for entrant in entrants]
    if not labels or len(set(labels)) < len(labels):
        raise InputError(
            f"Name at least one method, and none twice, not {labels}. A dict gives labels."
        )
    shared = {name: arguments.get(name, default) for name, default in _DEFAULTS.items()}
    known = dict.fromkeys(name for entrant in entrants for name in entrant.known_options)
    if unread := arguments.keys() - shared.keys() - known.keys():
        check_option(" or ".join(labels), min(unread), [*known, *shared])
    if shared["tol"] is None and any(entrant.outsider for entrant in entrants):
        shared["tol"] = _SYSTEM_TOL if isinstance(fun, Quadratic) else StoppingTest().tol
    # Every entrant is checked before the first one runs.
    runs = [entrant.prepare(fun, x0, shared, arguments) for entrant in entrants]
    results = {label: run() for label, run in zip(labels, runs, strict=True)}
    given = [e for e in entrants if "rule" in {*arguments} & {*e.known_options} - {*e.options}]
    rules = {entrant.label: rule_name(arguments["rule"]) for entrant in given}
    return Comparison(results, fun.name if isinstance(fun, Problem) else "", rules)


class _Entrant:
    """One of the methods. ``outsider`` is its solver, if ``minimize`` does not run it."""

    def __init__(self, label: str | None, choice: Any, fun: object) -> None:
        method, options = choice, dict[str, object]()
        if isinstance(choice, tuple | list) and len(choice) == 2 and isinstance(choice[1], Mapping):
            method, options = choice
        self.method, self.options, self.outsider = method, options, None
        on_matrix = isinstance(fun, Quadratic)
        is_name = isinstance(method, str) and ":" not in method
        if is_name and (method not in METHODS or (on_matrix and method in SPD_METHODS)):
            from specgrad.bench.solvers import find_solver

            self.outsider = find_solver(method, on_matrix)
        self.known_options = list((self.outsider or find_method(method)).options)
        self.label = _label(method, options) if label is None else label

    def prepare(
        self, fun: Any, x0: Any, shared: dict[str, Any], offered: Mapping[str, Any]
    ) -> Callable[[], Result]:
        options = {key: offered[key] for key in self.known_options if key in offered}
        options |= self.options
        if (solver := self.outsider) is None:
            find_method(self.method).check_options(options)
            settings: dict[str, Any] = shared | options | {"history": True}
            return lambda: minimize(fun, x0, self.method, **settings)
        solver.check_options(self.label, options)
        solver.rehearse(options)  # so that its time leaves out its imports
        problem = _as_problem(self.label, fun, x0, shared)
        if cause := solver.refuses(problem):
            raise InputError(f"{self.label} does not take {cause}.")
        limits = {key: shared[key] for key in ("max_iter", "max_eval", "max_time")}
        budget, test = Budget(**limits), StoppingTest(shared["tol"], norm=shared["norm"])
        if solver.needs is Quadratic:
            options["callback"] = shared["callback"]
        usable = {"tol", "norm", "history", "jac", "bounds", "args", "verbose", *limits, *options}
        usable.add("constraints")
        if unusable := [key for key in shared.keys() - usable if shared[key] != _DEFAULTS[key]]:
            raise InputError(f"{self.label} does not take {min(unusable)}.")
        return lambda: solver.solve(problem, budget, test, True, **options)


def _labelled(methods: Any) -> list[tuple[str | None, Choice]]:
    if isinstance(methods, Mapping):
        return [(str(label), choice) for label, choice in methods.items()]
    is_one = isinstance(methods, str) or callable(methods)
    return [(None, choice) for choice in ([methods] if is_one else methods)]


def _label(method: str | Steps, options: Mapping[str, object]) -> str:
    name = method if isinstance(method, str) else find_method(method).name
    shown = {k: rule_name(v) if k == "rule" and callable(v) else v for k, v in options.items()}
    return ", ".join([name, *(f"{key}={value}" for key, value in shown.items())])


def _joined(parts: list[Constraint]) -> Constraint:
    lower, upper = [part.lower for part in parts], [part.upper for part in parts]
    return Constraint(lambda x: [part.fun(x) for part in parts], lower, upper)  # type: ignore[arg-type]


def _as_problem(label: str, fun: Any, x0: Any, shared: Mapping[str, Any]) -> Problem:
    """The one form that the solvers outside ``minimize`` take."""
    jac, bounds, args = shared["jac"], shared["bounds"], shared["args"]
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Problem):
        if jac is not None or bounds is not None or args:
            raise InputError(f"For {label}, a Problem must bring its own gradient and bounds.")
        problem = copy.copy(fun)
        if x0 is not None:
            problem.x0 = torch.as_tensor(x0, dtype=fun.x0.dtype, device=fun.x0.device)
        if problem.x0.shape != fun.x0.shape:
            raise InputError(f"x0 must have the shape {tuple(fun.x0.shape)}.")
    else:
        gradient = (lambda x: jac(x, *args)) if callable(jac) else jac
        problem = Problem(lambda x: fun(x, *args), x0, gradient, bounds)
    if general := read_constraints(shared["constraints"], fun):
        problem.constraints = general[0] if len(general) == 1 else _joined(general)
    start = problem.x0
    if not isinstance(problem, Quadratic) and (start.dtype != torch.float64 or not start.is_cpu):
        raise InputError(f"{label} needs x0 as one float64 tensor on the CPU.")
    return problem
