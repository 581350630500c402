"""The interior point for ``minimize``: its run, as a batch of one."""

import math
from functools import cached_property

import torch
from torch import Tensor

from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.result import OUTCOMES, Finding, Status, Stop, Verdict
from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.interior.attempts import Attempts, solve
from specgrad.solvers.interior.ending import Ending
from specgrad.solvers.interior.program import Program, ProgramPoint
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.products import Operator

# A dense Hessian of more variables is taken from differences only if it turns out to be constant.
_MOST_DIFFERENCES = 500


def solve_interior(run: Run, start: Point, values: ConstraintValues) -> Status:
    """A spent budget leaves the run at the best end so far, unless it is now nearer to feasible."""
    program = _RunProgram(run, start, values)
    best = Attempts(program, torch.zeros(1, dtype=torch.long, device=start.x.device), start.x[None])
    try:
        solve(program, best)
    except Stop as stop:
        is_better = best.is_feasible or best.violation < run.violation
        if is_better and stop.status is not Status.CALLBACK:
            program.set_iterate(best)
        raise
    outcome = OUTCOMES[int(best.outcome)]
    if best.f.isfinite():
        program.set_iterate(best)
    if isinstance(outcome, Finding):
        return run.conclude(Verdict(outcome, float(best.decrement), float(best.noise)))
    return outcome


class _RunPoint(ProgramPoint):
    def __init__(
        self,
        program: "_RunProgram",
        x: Tensor,
        problems: Tensor,
        found: tuple[Point, ConstraintValues] | None,
    ):
        self.program, self.x, self.problems, self.found = program, x, problems, found
        self.f = x.new_tensor([found[0].f if found else math.nan])
        self.c = found[1].c.double()[None] if found else program.low * math.nan

    @cached_property
    def g(self) -> Tensor:  # type: ignore[override]
        return self.found[0].g.double()[None] if self.found else self.x * math.nan

    def rmatvec(self, y: Tensor) -> Tensor:
        if not self.found:
            return self.g
        return self.found[1].rmatvec(y[0].to(self.found[1].c)).double()[None]

    def jacobians(self, size: Tensor) -> list[Matrix | Operator]:
        if not self.found:
            return [Matrix.zeros(size, self.c.shape[1], size.shape[1])]
        values = self.found[1]
        return [
            Operator.of_graph(part, values.leaf, size) if given is None else Matrix.of(given)
            for part, given in zip(values.parts, values.given, strict=True)
        ]

    def curvature(self, obj_scale: Tensor, y: Tensor) -> MatVec:
        if not self.found:
            return torch.zeros_like
        of_f, of_c = self._of_f if obj_scale else torch.zeros_like, self.found[1].products(y[0])

        def matvec(v: Tensor) -> Tensor:
            return obj_scale * of_f(v) + of_c(v)

        return matvec

    @cached_property
    def _of_f(self) -> MatVec:
        objective = self.program.run.objective
        objective.charge()
        return objective.call(objective.evaluate.products, self.found[0].x)  # type: ignore[attr-defined,index]


class _RunProgram(Program):
    def __init__(self, run: Run, start: Point, values: ConstraintValues) -> None:
        sides = *run.objective.region.sides(start.x), run.constraints.lower, run.constraints.upper
        lower, upper, low, high = (side[None] for side in sides)
        super().__init__(lower, upper, low, high, start.x.dtype, run.tol)
        self.has_curvature, self.takes_float64 = run.has_curvature, run.takes_float64
        self.run, self.shown = run, self.lower * math.nan
        if not self.has_curvature and len(start.x) > _MOST_DIFFERENCES:
            self.curvatures.most_dense = 1
        self.last = _RunPoint(
            self, start.x.double()[None], start.x.new_zeros(1).long(), (start, values)
        )

    @property
    def eps(self) -> float:
        own = max(self.run.objective.eps, self.run.constraints.eps)
        return float64.EPS if self.caller_eps else own

    def values(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        point = self.point(x, problems)
        return point.f, point.c

    def point(self, x: Tensor, problems: Tensor) -> _RunPoint:
        found = self.last.found
        if not (found and found[0].x.dtype is self.dtype and self.last.x.equal(x)):
            self.last = _RunPoint(self, x, problems, self.run.at(x[0].to(self.dtype)))
        return self.last

    def spent(self, problems: Tensor) -> Tensor:
        return torch.full_like(problems, self.run.objective.nfev)

    def show(self, point: ProgramPoint, y: Tensor, gradient: Tensor) -> None:
        assert isinstance(point, _RunPoint)
        if point.found and not self.shown.equal(point.x):
            (own, values), self.shown = point.found, point.x
            try:
                self.run.advance(own, values.c, y[0].to(own.x), gradient[0].to(own.x))
            except Stop as stop:
                if stop.status is not Status.CONVERGED:  # the method has yet to reach the bounds
                    raise

    def set_iterate(self, end: Ending) -> None:
        """Put the run there."""
        x, g, c, y, Jt_y = (t[0].to(self.dtype) for t in (end.x, end.g, end.c, end.y, end.Jt_y))
        self.run.set_iterate(Point(x, float(end.f), g), c, y, g + Jt_y)
