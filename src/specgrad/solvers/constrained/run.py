"""What both ways of solving share: the evaluations, the record of iterates, and the result."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.constrained.function import ConstraintFunction, ConstraintValues
from specgrad.solvers.core import float64
from specgrad.solvers.core.monitor import Monitor, bound_multipliers, iterate_fields
from specgrad.solvers.core.objective import Objective, Point, suppressing_domain_errors
from specgrad.solvers.core.result import ConstrainedIterate, Finding, Result, Status, Stop, Verdict
from specgrad.solvers.core.tensors import floats, ignoring_fp_errors, largest
from specgrad.solvers.verdict.judge import is_rounded


def complementarity(c: Tensor, y: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Each multiplier, or else c's distance to the limit that its sign points to, if less."""
    return y.clamp(lower - c, upper - c)


@dataclass
class Run:
    """``point``, the multipliers ``y`` and the Lagrangian's ``gradient`` are the last iterate's."""

    objective: Objective
    constraints: ConstraintFunction
    tol: float | None
    monitor: Monitor
    nit: int = -1
    verdict: Verdict = field(default_factory=Verdict)
    was_feasible: bool = False
    gain: float = 0.0  # what the inner solves took off their functions
    newton_gain: float = 0.0  # the part of it that the verdict's steps made
    note: str = ""  # for the message of a failure
    point: Point = field(init=False)

    @property
    def has_curvature(self) -> bool:
        """Whether f and c have second derivatives, short of differences."""
        return self.constraints.has_curvature and bool(
            getattr(self.objective.evaluate, "products", None)
        )

    @property
    def takes_float64(self) -> bool:
        return getattr(self.objective.evaluate, "takes_float64", False)

    @property
    def caller_eps(self) -> float:
        """The eps of the caller's dtype, while the run goes on in float64; or else 0."""
        return (
            0 if self.point.x.dtype is self.constraints.layout.start.dtype else float64.FLOAT32_EPS
        )

    @property
    def eps(self) -> float:
        """The coarsest precision of x, f and c."""
        return float64.EPS if self.caller_eps else max(self.objective.eps, self.constraints.eps)

    @property
    def snapshot(self) -> tuple[Point, Tensor, Tensor, Tensor]:
        """What ``set_iterate`` needs to come back here."""
        return self.point, self.c, self.y, self.gradient

    @property
    def active_sides(self) -> tuple[Tensor, Tensor]:
        """The limits of c, with each constraint that has a multiplier made an equality."""
        lower, upper = self.constraints.lower, self.constraints.upper
        return upper.where(self.y > 0, lower), lower.where(self.y < 0, upper)

    def terms(self, sizes: Tensor) -> float:
        """The size of the Lagrangian's terms, given those of c. f may end at zero."""
        f, fall = self.point.f, abs(self.objective.first - self.point.f)
        return abs(f) + self.eps**0.5 * fall + float(self.y.abs() @ sizes)

    def solve(self, solver: Callable[["Run", Point, ConstraintValues], Status]) -> Result:
        """Solve from the layout's start. Ctrl-C is raised again, with the ``result`` so far."""
        point, values = self._begin(self.objective.start(self.constraints.layout.start))
        self.extent = point.x.abs()

        @ignoring_fp_errors
        def finished() -> Result:
            try:
                return self.result(solver(self, point, values))
            except Stop as stop:
                return self.result(stop.status)

        return self.monitor.watch(finished, lambda: self.result(Status.INTERRUPTED))

    def restart(self) -> tuple[Point, ConstraintValues]:
        """Stand at the start again, for another solver."""
        return self._begin(self.objective.at(self.constraints.layout.start))

    def _begin(self, point: Point) -> tuple[Point, ConstraintValues]:
        values, self.verdict = self.constraints(point.x), Verdict()
        self.set_iterate(point, values.c, torch.zeros_like(values.c), point.g)
        return point, values

    def finding_of(self, status: Status) -> Finding | None:
        """What the verdict saw, unless the run went on after it, to another ``status``."""
        finding = self.verdict.finding
        return finding if finding and finding.status is status else None

    def at(self, x: Tensor) -> tuple[Point, ConstraintValues] | None:
        """f and c at the projection of x; None where either is not finite."""
        if not x.isfinite().all() or not math.isfinite((point := self.objective.at(x)).f):
            return None
        with suppressing_domain_errors():
            if (values := self.constraints(point.x)).c.isfinite().all():
                return point, values
        return None

    def set_iterate(self, point: Point, c: Tensor, y: Tensor, gradient: Tensor) -> None:
        """Move to a point. Its KKT residual includes how far y is from being complementary."""
        self.point, self.c, self.y, self.gradient = point, c, y, gradient
        slope = self.objective.region.projected_gradient(point.x, gradient)
        gaps = complementarity(c, y, self.constraints.lower, self.constraints.upper)
        self.violation, *rest = floats(*map(largest, (self.constraints.outside(c), slope, gaps)))
        self.residual = max(rest)
        self.was_feasible |= self.violation == 0

    def advance(self, point: Point, c: Tensor, y: Tensor, gradient: Tensor) -> None:
        """Take the next iterate, and raise ``Stop`` if the caller's settings end the run there."""
        self.set_iterate(point, c, y, gradient)
        self.nit, objective = self.nit + 1, self.objective
        self.extent = self.extent.maximum(point.x.abs())
        entries = {"fun": point.f, "residual": self.residual, "violation": self.violation}
        self.monitor.record(self.nit, **entries, nfev=objective.nfev, seconds=objective.seconds)
        interrupted = self.nit and self.monitor.is_told_to_stop(
            lambda: ConstrainedIterate(**self._fields(), violation=self.violation)
        )
        if self.meets_tol():
            raise Stop(Status.CONVERGED)
        if interrupted:
            raise Stop(Status.CALLBACK)
        if self.nit == objective.budget.max_iter:
            raise Stop(Status.MAX_ITER)

    def meets_tol(self) -> bool:
        """Whether there is a tol, and it bounds the violation and the KKT residual."""
        return self.tol is not None and self.violation <= self.tol and self.residual <= self.tol

    def settle(self) -> Status:
        """End at a point that is as good as the precision allows."""
        if self.tol is None or self.meets_tol():
            return Status.CONVERGED
        return self.conclude(Verdict(Finding.BEYOND_TOL))

    def conclude(self, verdict: Verdict) -> Status:
        """End on what the verdict found."""
        self.verdict = verdict
        return verdict.finding.status if verdict.finding else Status.STALLED

    def rounded(self, status: Status) -> Status:
        """Stand at the nearest x of the caller's dtype, if the budget allows an evaluation."""
        y, least = self.y.float(), self.point.f
        with suppress(Stop):
            if found := self.at(self.point.x.float()):
                self.set_iterate(found[0], found[1].c, y, found[0].g + found[1].rmatvec(y))
        is_higher = is_rounded(self.point.f, least, self.verdict.noise)
        if is_higher and self.verdict.finding is Finding.MINIMUM:
            self.verdict = self.verdict._replace(finding=Finding.ROUNDED)
        return status

    def result(self, status: Status) -> Result:
        """The last iterate in the caller's form. A failure names the worst constraint."""
        objective, layout = self.objective, self.constraints.layout
        if status is Status.INFEASIBLE and self.was_feasible:
            status = Status.STALLED
        self.verdict = self.verdict if self.finding_of(status) else Verdict()
        result = Result(
            **self._fields(),
            **self.verdict._asdict(),
            status=status,
            history=self.monitor.history,
            multipliers=bound_multipliers(objective.region, layout, self.point.x, self.gradient),
            detail=self.verdict.detail,
            nhev=objective.nhev,
            violation=self.violation,
            constraint_multipliers=self.constraints.unflatten(self.y.to(layout.start)),
        )
        if result.success:
            return result
        sentences = [result.message]
        if self.violation != 0:
            worst = self.constraints.label(int(self.constraints.outside(self.c).abs().argmax()))
            sentences.append(f"The largest violation is {self.violation:.3g}, of {worst}.")
        return replace(result, detail=" ".join([*sentences, self.note]).rstrip())

    def _fields(self) -> dict[str, Any]:
        nit = max(self.nit, 0)
        return iterate_fields(
            self.objective, self.constraints.layout, self.point, self.residual, nit
        )
