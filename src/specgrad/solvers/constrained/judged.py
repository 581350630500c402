"""The constrained solvers under the verdict, which has the last word."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from specgrad.solvers.constrained.dense import solve_dense
from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.lagrangian import PENALTY_FACTOR, judge_iterate
from specgrad.solvers.constrained.matrix_free import MatrixFree
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.result import Finding, Status, Stop, Verdict
from specgrad.solvers.core.rows import random_signs
from specgrad.solvers.local.differences import known_size

Solver = Callable[[Run, Point, ConstraintValues], Status]

_ENDS = (Status.CONVERGED, Status.STALLED)
_FAULTS = (Finding.WRONG_GRADIENT, Finding.PLATEAU, Finding.KINK)  # of f or c, and not the penalty
_ROUNDS = 3


def solve_small(run: Run, point: Point, values: ConstraintValues) -> Status:
    """Descend in the caller's dtype, go on in float64 if that is to be had, and judge the end."""
    if not _is_finite(point, values):
        return Status.NON_FINITE
    status = solve_dense(run, point, values)
    if run.tol is not None or status not in _ENDS:
        return status
    if run.takes_float64 and float64.can_widen(point.x):
        narrow = run.snapshot
        with suppress(*float64.REFUSALS):
            if (found := run.at(run.point.x.double())) and _is_same(run, *found):
                run.set_iterate(found[0], found[1].c, run.y.double(), run.gradient.double())
                status = _solve_again(run, solve_dense, run.point.x, status)
                return run.rounded(_judge(run, solve_dense, status))
        run.set_iterate(*narrow)
    return _judge(run, solve_dense, status)


def solve_large(solver: MatrixFree, run: Run, point: Point, values: ConstraintValues) -> Status:
    """Its last inner solve has had the verdict. But its penalty can feign a plateau or a slope."""
    if not _is_finite(point, values):
        return Status.NON_FINITE
    status = solver(run, point, values)
    if run.verdict.finding not in (Finding.PLATEAU, Finding.SLOPE):
        return status
    return _judge(run, solver, status)


def _is_finite(point: Point, values: ConstraintValues) -> bool:
    return point.finite and bool(values.c.isfinite().all())


def _judge(run: Run, solver: Solver, status: Status) -> Status:
    """Where the verdict finds a lower point outside the constraints, solve again from there."""
    for count in range(_ROUNDS):
        if status not in _ENDS:
            return status
        x, f, y = run.point.x, run.point.f, run.y
        size = known_size(x, run.extent)
        if _is_constant(run, size):
            break
        if isinstance(solver, MatrixFree):
            slopes = solver.probe(size)[0]
        else:
            slopes = run.constraints(x).jacobian().abs() @ size
        sizes = (slopes + run.c.abs()).where((slopes != 0) | (run.c != 0), 1.0)
        terms = run.terms(sizes) + float(run.point.g.abs() @ size)
        weights = (PENALTY_FACTOR ** (count + 1) * (terms or 1.0) / sizes**2).nan_to_num()
        verdict, point, function = judge_iterate(run, weights, sizes)
        own, c, r = function.behind(point)
        if point.f < run.objective.floor and not run.constraints.outside(c).any():
            run.set_iterate(own, c, y, point.g)
            return Status.UNBOUNDED
        is_within = (r.abs() <= 16 * run.eps * sizes).all()
        has_fallen = point.f - function.offset < f - run.eps**0.5 * terms
        finding = verdict.finding
        if finding and is_within:
            run.set_iterate(own, c, y, point.g)
            return run.conclude(verdict)
        if has_fallen and finding is not Finding.WRONG_GRADIENT:
            status = _solve_again(run, solver, point.x, status, run.eps**0.5 * sizes)
        elif finding and (finding in _FAULTS or finding.status is status):
            return run.conclude(verdict)
        else:
            break
    return run.conclude(Verdict(Finding.NO_GAIN)) if status is Status.CONVERGED else status


def _is_same(run: Run, point: Point, values: ConstraintValues) -> bool:
    """Whether f and c in float64 are those at the run's iterate, but for rounding."""

    def both(f: float, c: Tensor) -> Tensor:
        return torch.cat([c.new_tensor([f]), c])[None]

    def nearby(x: Tensor, _: Tensor) -> Tensor:
        found = run.at(x[0])
        return both(found[0].f, found[1].c) if found else narrow

    narrow = both(run.point.f, run.c)
    return bool(float64.is_same(narrow, both(point.f, values.c), nearby, run.point.x[None]))


def _is_constant(run: Run, size: Tensor) -> bool:
    """Whether f is, as in a system of equations. Any feasible point is then an answer."""
    x, f = run.point.x, run.point.f
    if run.point.g.any() or f != run.objective.first:
        return False
    lower, upper = run.objective.region.sides(x)
    step = size * random_signs(x[None]).abs()
    return run.objective.at(x + step.where(upper - x >= x - lower, -step)).f == f


def _solve_again(
    run: Run, solver: Solver, x: Tensor, status: Status, allowed: Tensor | None = None
) -> Status:
    """From ``x``. The run goes back to where it stands, with its ``status``, unless that succeeds.

    With ``allowed``, f must fall, at no more violation: near a pole, any passes for rounding.
    """
    before, f = run.snapshot, run.point.f
    try:
        again = solver(run, *found) if (found := run.at(x)) else Status.NON_FINITE
    except Stop as stop:
        if stop.status is not Status.CALLBACK:
            run.set_iterate(*before)
        raise
    is_kept = again in (Status.CONVERGED, Status.UNBOUNDED)
    if allowed is not None and again in _ENDS:
        is_within = bool((run.constraints.outside(run.c).abs() <= allowed).all())
        is_kept = is_within and run.point.f < f - run.eps**0.5 * abs(f)
    if is_kept:
        return again
    run.set_iterate(*before)
    return status
