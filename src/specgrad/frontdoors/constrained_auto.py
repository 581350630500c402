"""Which of the constrained solvers the method ``auto`` runs, and which it falls back on."""

from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.judged import Solver, solve_small
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.result import Finding, Status, Stop
from specgrad.solvers.core.tensors import max_abs
from specgrad.solvers.interior.single import solve_interior
from specgrad.solvers.sparse.matrix import TooLarge

DENSE_VARIABLES, DENSE_ENTRIES = 500, 2_000_000  # the most that the dense solver takes
_FEW_VARIABLES = 100  # up to here it is about as quick, and finds lower minima
_FAILURES = Status.STALLED, Status.INFEASIBLE, Status.NON_FINITE  # the mildest first
_FAULTS = Finding.WRONG_GRADIENT, Finding.BEYOND_TOL  # that another solver would only meet again
_TOO_LARGE = (
    "The Jacobian, the Hessian or their factor is too dense for the interior point at this size, "
    "so a first-order method ran, which is far less reliable."
)


def solve_auto(classic: Solver, run: Run, point: Point, values: ConstraintValues) -> Status:
    """On a small problem, each of two solvers tries where the other has failed."""
    n, m = len(point.x), len(values.c)
    is_small = n <= DENSE_VARIABLES and n * m <= DENSE_ENTRIES
    if point.x.device.type == "mps":  # which has no float64
        return (solve_small if is_small else classic)(run, point, values)
    if is_small:
        is_dense_first = n <= _FEW_VARIABLES or not run.has_curvature
        first, second = (solve_small, solve_interior)[:: 1 if is_dense_first else -1]
        status = first(run, point, values)
        # Far out, the dense solver may take a violation for rounding.
        is_doubted = status is Status.UNBOUNDED and is_dense_first and run.violation > 0
        is_doubted |= status in _FAILURES and run.finding_of(status) not in _FAULTS
        return _second_opinion(second, run, status) if is_doubted else status
    try:
        return solve_interior(run, point, values)
    except TooLarge:
        run.note = _TOO_LARGE
        return classic(run, *run.restart())


def _second_opinion(solver: Solver, run: Run, status: Status) -> Status:
    """From the start again. The first end stands, unless this one is better."""
    before, verdict, f = run.snapshot, run.verdict, run.point.f
    was_feasible = run.violation <= run.eps**0.5 * max(1, max_abs(run.c))
    try:
        again = solver(run, *run.restart())
    except Stop as stop:
        if stop.status is Status.CALLBACK:
            raise
        again = stop.status
    if again in (Status.CONVERGED, Status.UNBOUNDED):
        is_better = not was_feasible or run.point.f <= f + run.eps**0.25 * abs(f)
    else:
        is_better = status in _FAILURES and again in _FAILURES[: _FAILURES.index(status)]
    if is_better:
        return again
    run.set_iterate(*before)
    run.verdict = verdict
    return status
