"""The interior point for ``minimize``: its run, as a batch of one."""

import math
from functools import cached_property

import torch
from torch import Tensor

from specgrad.solvers.constrained.rows import Values
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.result import OUTCOMES, Finding, Status, Stop, Verdict
from specgrad.solvers.core.rows import Times
from specgrad.solvers.interior.attempts import Attempts, solve
from specgrad.solvers.interior.ending import Ending
from specgrad.solvers.interior.program import Program, Site
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.products import Products

# A dense Hessian of more variables is taken from differences only if it turns out to be constant.
_MOST_DIFFERENCES = 500


def solve_interior(run: Run, point: Point, values: Values) -> Status:
    """A spent budget leaves the run at the best end so far, unless it is now nearer to feasible."""
    program = _RunProgram(run, point, values)
    best = Attempts(program, torch.zeros(1, dtype=torch.long, device=point.x.device), point.x[None])
    try:
        solve(program, best)
    except Stop as stop:
        if stop.status is not Status.CALLBACK and (
            best.is_feasible or best.violation < run.violation
        ):
            program.stand(best)
        raise
    outcome = OUTCOMES[int(best.outcome)]
    if best.f.isfinite():
        program.stand(best)
    if isinstance(outcome, Finding):
        return run.conclude(Verdict(outcome, float(best.decrement), float(best.noise)))
    return outcome


class _RunSite(Site):
    def __init__(
        self,
        program: "_RunProgram",
        x: Tensor,
        problems: Tensor,
        found: tuple[Point, Values] | None,
    ):
        self.program, self.x, self.problems, self.found = program, x, problems, found
        self.f = x.new_tensor([found[0].f if found else math.nan])
        self.c = found[1].c.double()[None] if found else program.low * math.nan

    @cached_property
    def g(self) -> Tensor:  # type: ignore[override]
        return self.found[0].g.double()[None] if self.found else self.x * math.nan

    def pull(self, y: Tensor) -> Tensor:
        return self.found[1].pull(y[0].to(self.found[1].c)).double()[None] if self.found else self.g

    def jacobians(self, size: Tensor) -> list[Matrix | Products]:
        if not self.found:
            return [Matrix.zeros(size, self.c.shape[1], size.shape[1])]
        values = self.found[1]
        return [
            Products.of_graph(part, values.leaf, size) if given is None else Matrix.of(given)
            for part, given in zip(values.parts, values.given, strict=True)
        ]

    def curvature(self, weight: Tensor, y: Tensor) -> Times:
        if not self.found:
            return torch.zeros_like
        of_f, of_c = self._of_f if weight else torch.zeros_like, self.found[1].products(y[0])

        def times(v: Tensor) -> Tensor:
            return weight * of_f(v) + of_c(v)

        return times

    @cached_property
    def _of_f(self) -> Times:
        objective = self.program.run.objective
        objective.charge()
        return objective.call(objective.evaluate.products, self.found[0].x)  # type: ignore[attr-defined,index]


class _RunProgram(Program):
    def __init__(self, run: Run, point: Point, values: Values) -> None:
        sides = *run.objective.region.sides(point.x), run.rows.lower, run.rows.upper
        lower, upper, low, high = (side[None] for side in sides)
        super().__init__(lower, upper, low, high, point.x.dtype, run.tol)
        self.has_curvature, self.takes_float64 = run.has_curvature, run.takes_float64
        self.run, self.shown = run, self.lower * math.nan
        if not self.has_curvature and len(point.x) > _MOST_DIFFERENCES:
            self.curvatures.most_dense = 1
        self.last = _RunSite(
            self, point.x.double()[None], point.x.new_zeros(1).long(), (point, values)
        )

    @property
    def eps(self) -> float:
        return float64.EPS if self.coarse else max(self.run.objective.eps, self.run.rows.eps)

    def values(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        site = self.site(x, problems)
        return site.f, site.c

    def site(self, x: Tensor, problems: Tensor) -> _RunSite:
        found = self.last.found
        if not (found and found[0].x.dtype is self.dtype and self.last.x.equal(x)):
            self.last = _RunSite(self, x, problems, self.run.at(x[0].to(self.dtype)))
        return self.last

    def spent(self, problems: Tensor) -> Tensor:
        return torch.full_like(problems, self.run.objective.nfev)

    def show(self, site: Site, y: Tensor, gradient: Tensor) -> None:
        assert isinstance(site, _RunSite)
        if site.found and not self.shown.equal(site.x):
            (point, values), self.shown = site.found, site.x
            try:
                self.run.advance(point, values.c, y[0].to(point.x), gradient[0].to(point.x))
            except Stop as stop:
                if stop.status is not Status.CONVERGED:  # the method has yet to reach the bounds
                    raise

    def stand(self, end: Ending) -> None:
        """Put the run there."""
        x, g, c, y, pulled = (t[0].to(self.dtype) for t in (end.x, end.g, end.c, end.y, end.pulled))
        self.run.stand(Point(x, float(end.f), g), c, y, g + pulled)
