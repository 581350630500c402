"""The dense solver under the verdict, which has the last word."""

from contextlib import suppress

import torch

from specgrad.solvers.constrained.dense import solve_dense
from specgrad.solvers.constrained.lagrangian import judge_iterate
from specgrad.solvers.constrained.rows import Values
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.result import Finding, Status, Verdict

_ENDS = (Status.CONVERGED, Status.STALLED)
_STIFF, _ROUNDS = 1e3, 3  # a penalty outweighs f so many times, and more in each round


def solve_and_judge(run: Run, point: Point, values: Values) -> Status:
    """Descend in the caller's dtype, go on in float64 if that is to be had, and judge the end."""
    status = solve_dense(run, point, values)
    if run.tol is not None or status not in _ENDS:
        return status
    if run.takes_float64 and float64.can_widen(point.x):
        narrow = run.standing
        with suppress(*float64.REFUSALS):
            if found := run.at(run.point.x.double()):
                run.stand(found[0], found[1].c, run.y.double(), run.gradient.double())
                return run.rounded(_judge(run, _solve_again(run, run.point.x, status, False)))
        run.stand(*narrow)
    return _judge(run, status)


def _judge(run: Run, status: Status) -> Status:
    """Where the verdict finds a lower point outside the constraints, solve again from there."""
    for count in range(1, _ROUNDS + 1):
        if status not in _ENDS:
            return status
        x, f, y = run.point.x, run.point.f, run.y
        size = x.abs().maximum(run.extent / 100).where(run.extent > 0, 1.0)
        slopes = run.rows(x).jacobian().abs() @ size
        terms = abs(f) + abs(run.objective.first - f) * run.eps**0.5
        terms += float(run.point.g.abs() @ size + y.abs() @ slopes)
        sizes = (slopes + run.c.abs()).where((slopes != 0) | (run.c != 0), 1.0)
        weights = (_STIFF**count * (terms or 1.0) / sizes**2).clamp(max=torch.finfo(x.dtype).max)
        verdict, point, function = judge_iterate(run, weights, sizes)
        own, c, r = function.behind(point)
        if point.f < run.objective.floor and not run.rows.outside(c).any():
            run.stand(own, c, y, point.g)
            return Status.UNBOUNDED
        is_within = (r.abs() <= run.least_violation * sizes).all()
        has_fallen = point.f < f - run.eps**0.5 * terms
        if verdict.finding and is_within:
            run.stand(own, c, y, point.g)
            return run.conclude(verdict)
        if verdict.finding and not has_fallen:
            is_news = status is Status.CONVERGED or verdict.finding.status is not Status.CONVERGED
            return run.conclude(verdict) if is_news else status
        status = _solve_again(run, point.x, status, True)
    return run.conclude(Verdict(Finding.NO_GAIN)) if status is Status.CONVERGED else status


def _solve_again(run: Run, x: torch.Tensor, status: Status, must_fall: bool) -> Status:
    """From ``x``. The run goes back to where it stands, with its ``status``, unless that gains."""
    before, f = run.standing, run.point.f
    found = run.at(x)
    again = solve_dense(run, *found) if found else Status.NON_FINITE
    is_lower = run.point.f < f and run.violation <= abs(run.rows.outside(before[1])).max()
    if again is Status.UNBOUNDED or (again is Status.STALLED and is_lower):
        return again
    if again is Status.CONVERGED and (run.point.f < f or not must_fall):
        return again
    run.stand(*before)
    return status
