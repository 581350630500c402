"""What both ways of solving share: the evaluations, the record of iterates, and the result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.constrained.rows import Rows, Values
from specgrad.solvers.core.objective import Objective, Point, is_domain_error
from specgrad.solvers.core.progress import Log, StatusLine
from specgrad.solvers.core.regions import Box
from specgrad.solvers.core.result import Finding, Iterate, Result, Status, Stop
from specgrad.solvers.core.tensors import floats, largest

_SETTLED = "x is feasible and optimal, as nearly as the precision of f and c can tell."


@dataclass
class Run:
    """``point``, the multipliers ``y`` and the Lagrangian's ``gradient`` are the last iterate's."""

    objective: Objective
    rows: Rows
    tol: float | None
    callback: Callable[[Iterate], object] | None
    history: dict[str, list[float]] | None
    progress: Log | StatusLine | None
    nit: int = -1
    detail: str | None = None
    was_feasible: bool = False
    gain: float = 0.0  # what the inner solves took off their functions
    newton_gain: float = 0.0  # the part of it that the verdict's steps made
    point: Point = field(init=False)

    @property
    def eps(self) -> float:
        """The coarsest precision of x, f and c."""
        return max(self.objective.eps, self.rows.eps)

    def solve(self, solver: Callable[["Run", Point, Values], Status]) -> Result:
        """Solve from the layout's start. Ctrl-C is raised again, with the ``result`` so far."""
        point, result = self.objective.start(self.rows.layout.start), None
        values = self.rows(point.x)
        self.stand(point, values.c, torch.zeros_like(values.c), point.g)
        try:
            with np.errstate(all="ignore"):
                is_finite = point.finite and values.c.isfinite().all()
                result = self.result(
                    solver(self, point, values) if is_finite else Status.NON_FINITE
                )
        except Stop as stop:
            result = self.result(stop.status)
        except KeyboardInterrupt as interrupt:
            interrupt.result = self.result(Status.INTERRUPTED)  # type: ignore[attr-defined]
            raise
        finally:
            if self.progress is not None:
                self.progress.close(result)
        return result

    def at(self, x: Tensor) -> tuple[Point, Values] | None:
        """f and c at the projection of x; None where either is not finite."""
        if not x.isfinite().all() or not math.isfinite((point := self.objective.at(x)).f):
            return None
        try:
            values = self.rows(point.x)
        except Exception as error:
            if is_domain_error(error):
                return None
            raise
        return (point, values) if values.c.isfinite().all() else None

    def stand(self, point: Point, c: Tensor, y: Tensor, gradient: Tensor) -> None:
        """Move to a point. Its KKT residual includes how far y is from being complementary."""
        rows, self.point, self.c, self.y, self.gradient = self.rows, point, c, y, gradient
        slope = self.objective.region.projected_gradient(point.x, gradient)
        gaps = y.clamp(rows.lower - c, rows.upper - c)
        self.violation, *rest = floats(largest(rows.outside(c)), largest(slope), largest(gaps))
        self.residual = max(rest)
        self.was_feasible |= self.violation == 0

    def advance(self, point: Point, c: Tensor, y: Tensor, gradient: Tensor) -> None:
        """Take the next iterate, and raise ``Stop`` if the caller's settings end the run there."""
        self.stand(point, c, y, gradient)
        self.nit, objective = self.nit + 1, self.objective
        entries = {"fun": point.f, "residual": self.residual, "violation": self.violation}
        entries |= {"nfev": objective.nfev, "seconds": objective.seconds}
        if self.history is not None:
            for key, entry in entries.items():
                self.history.setdefault(key, []).append(entry)
        if self.progress is not None:
            self.progress.show(self.nit, objective.nfev, point.f, self.residual, objective.seconds)
        try:
            interrupted = self.nit and self.callback and self.callback(Iterate(**self._state()))
        except StopIteration:
            interrupted = True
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
            self.detail = _SETTLED
            return Status.CONVERGED
        self.detail = Finding.BEYOND_TOL.value
        return Status.STALLED

    def result(self, status: Status) -> Result:
        """The last iterate in the caller's form. A failure names the worst constraint."""
        region, layout, multipliers = self.objective.region, self.rows.layout, None
        if status is Status.INFEASIBLE and self.was_feasible:
            status = Status.STALLED
        if isinstance(region, Box):
            lower, upper = region.multipliers(self.point.x, self.gradient)
            multipliers = layout.unflatten(lower), layout.unflatten(upper)
        result = Result(
            **self._state(),
            status=status,
            history=self.history,
            multipliers=multipliers,
            detail=self.detail,
            nhev=self.objective.nhev,
            violation=self.violation,
            constraint_multipliers=self.rows.unflatten(self.y),
        )
        if result.success or self.violation == 0:
            return result
        worst = self.rows.label(int(self.rows.outside(self.c).abs().argmax()))
        detail = f"{result.message} The largest violation is {self.violation:.3g}, of {worst}."
        return replace(result, detail=detail)

    def _state(self) -> dict[str, Any]:
        objective, unflatten = self.objective, self.rows.layout.unflatten
        return {
            **{"x": unflatten(self.point.x.clone()), "grad": unflatten(self.point.g.clone())},
            **{"fun": self.point.f, "residual": self.residual, "nit": max(self.nit, 0)},
            **{"nfev": objective.nfev, "ngev": objective.ngev, "seconds": objective.seconds},
        }
