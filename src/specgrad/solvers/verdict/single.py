"""The verdict on one run: its objective as a batch of one."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.core.bounds import read_bounds
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Box, ConvexSet
from specgrad.solvers.core.result import OUTCOMES, RUNNING, Finding, InverseHessian, Status, Stop
from specgrad.solvers.core.tensors import Array, as_array, as_tensor, library
from specgrad.solvers.verdict.examination import affordable_falls, judge
from specgrad.solvers.verdict.site import Site, Standing, Times
from specgrad.solvers.verdict.survey import survey


class Examiner:
    """Judges the points of a run that began at ``x0``, and pays for it from the run's budget."""

    def __init__(self, objective: Objective, x0: Tensor) -> None:
        self.objective, self.extent = objective, as_array(x0.abs())
        self.strikes: Tensor | int = 0
        self.figures = math.nan, math.nan  # the gain and the threshold of the last verdict
        self.values: dict[float, float] = {}

    @property
    def eps(self) -> float:
        return self.objective.eps

    def see(self, x: Array) -> None:
        """Take an iterate into the sizes of the variables."""
        self.extent = library(x).maximum(self.extent, abs(x))

    def judge(self, point: Point) -> tuple[Point, Finding | None, Status | None]:
        """The best point; and what ends the run there: a finding, or the budget."""
        objective, standing, status = self.objective, self._standing(point), None
        try:
            model = judge(self, standing, affordable_falls(objective.nfev, len(point.x)))
            if objective.hess_inv and model and model.is_inverse():
                objective.hess_inv = _inverse_hessian(model.rows[0])
        except Stop as stop:
            status = stop.status
        self.strikes, self.extent = standing.strikes, as_array(standing.extent[0])
        figures = standing.f, standing.gain, standing.threshold, standing.outcome.to(point.x.dtype)
        f, gain, threshold, outcome = torch.cat(figures).tolist()
        self.figures, finding = (gain, threshold), OUTCOMES[int(outcome)]
        if not standing.x[0].equal(point.x):
            point = Point(standing.x[0], self.values.get(f, f), standing.g[0])
        self.values.clear()
        return point, None if outcome == RUNNING else Finding(finding), status

    def gradient_is_wrong(self, point: Point) -> bool:
        """Whether differences of f contradict the gradient, as far as the budget can tell."""
        with suppress(Stop):
            site = Site(self, self._standing(point))
            return bool(survey(site).wrong_gradient)
        return False

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        point = self.objective.at(x[0])
        f = x.new_tensor([point.f])
        if math.isfinite(point.f):
            self.objective.precision.see_gradient(point.g)
        self.values[f.item()] = point.f  # which may have more digits than x
        return f, point.g[None] if math.isfinite(point.f) else torch.full_like(x, math.nan)

    def curvature(self, x: Tensor, problems: Tensor) -> Times | None:
        objective, traced = self.objective, getattr(self.objective.evaluate, "traced", None)
        if traced is None:
            return None
        objective.charge()
        objective.ngev += 1
        times = hessian_products(partial(traced, x[0]))

        def counted(v: Tensor) -> Tensor:
            if objective.seconds >= objective.max_time:
                raise Stop(Status.MAX_TIME)
            objective.nhev += 1
            return times(v)

        return counted

    def _standing(self, point: Point) -> Standing:
        region, x = self.objective.region, point.x
        sides = (region.lower, region.upper) if isinstance(region, Box) else read_bounds(None, x)
        extent = as_tensor(self.extent)
        rows = (part[None] for part in (x, x.new_tensor(point.f), point.g, *sides, extent))
        standing = Standing(x.new_zeros(1, dtype=torch.int64), *rows)
        standing.strikes += self.strikes
        standing.first = x.new_tensor([self.objective.first])
        if isinstance(region, ConvexSet):
            standing.project = lambda x: region.project(x[0])[None]
        return standing


def _inverse_hessian(rows: Tensor) -> InverseHessian:
    """WᵀW, which is better than a method's estimate. The rows are conjugate steps."""
    matrix = rows.T @ rows
    secants = torch.stack([rows, torch.linalg.inv_ex(rows).inverse.T])
    return InverseHessian(matrix.mv, rows[0], len(rows), secants.clone)
