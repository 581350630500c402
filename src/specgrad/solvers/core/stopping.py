"""When a run has converged, and when it has stopped getting anywhere."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch

from specgrad.errors import check_choice, check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Status
from specgrad.solvers.core.tensors import max_abs, norm2

PAPERS_TOL = 1e-6
_FROZEN_LIMIT = 50
_IDLE_LIMIT = 10_000
_SLIGHT = 1e-9  # a relative change in f


@dataclass(frozen=True)
class StoppingTest:
    """With r = ‖P(x − g) − x‖, and Δ the change in the last iteration:

    - "gradient": r ≤ tol.
    - "wolfe": r ≤ ε₁, ‖Δx‖ ≤ ε₂ ‖x‖ and |Δf| ≤ ε₃ |f|; ``tol`` is one number or all three.
    - "gill_murray": r ≤ tol^⅓ (1 + |f|), ‖Δx‖ ≤ tol (1 + ‖x‖) and |Δf| ≤ tol² (1 + |f|).

    At r = 0 no method moves, so each test holds there.
    """

    tol: float | tuple[float, float, float] = PAPERS_TOL
    stop: str = "gradient"
    norm: float = math.inf

    def __post_init__(self) -> None:
        check_choice("stopping test", self.stop, ("gradient", "wolfe", "gill_murray"))
        check_choice("norm", f"{self.norm}".removesuffix(".0"), ("2", "inf"))
        three = self.stop == "wolfe" and isinstance(self.tol, tuple | list) and len(self.tol) == 3
        for tolerance in self._tolerances if three else [self.tol]:
            check_number("tol", tolerance, "[0, inf)")

    @cached_property
    def _tolerances(self) -> tuple[float, ...]:
        return tuple(self.tol) if isinstance(self.tol, tuple | list) else (self.tol,) * 3

    def length(self, vector: torch.Tensor) -> float:
        """The norm of ``vector`` that this test uses."""
        return norm2(vector) if self.norm == 2 else max_abs(vector)

    def residual(self, region: Region, point: Point) -> float:
        """r at ``point``."""
        if self.norm != 2:
            return point.residual(region)
        return norm2(region.projected_gradient(point.x, point.g))

    def holds(self, residual: float, point: Point, previous: Point | None) -> bool:
        """Whether the run ends at ``point``; ``previous`` is None at the start."""
        first, second, third = self._tolerances
        if self.stop == "gradient":
            return residual <= first
        if residual == 0 or previous is None:
            return residual == 0
        move, size = self.length(point.x - previous.x), self.length(point.x)
        change, f = abs(point.f - previous.f), abs(point.f)
        if self.stop == "wolfe":
            return residual <= first and move <= second * size and change <= third * f
        return (
            residual <= first ** (1 / 3) * (1 + f)
            and move <= first * (1 + size)
            and change <= first**2 * (1 + f)
        )


class Watchdog:
    """Spots a run that diverges, or whose value and residual have both stopped improving."""

    def __init__(self, objective: Objective, start: Point) -> None:
        self.objective = objective
        self.ceiling = max(math.sqrt(torch.finfo(start.x.dtype).max), 1e10 * abs(start.f))
        self.best_f, self.best_residual = start.f, math.inf
        self.idle = self.frozen = 0  # evaluations, and iterations, since the last improvement
        self.nfev = objective.nfev

    def verdict(self, point: Point, previous: Point, residual: float) -> Status | None:
        """Take the next iterate, and return the status with which to give up, if any."""
        if point.f > self.ceiling:
            return Status.DIVERGED
        spent, self.nfev = self.objective.nfev - self.nfev, self.objective.nfev
        noise = self.objective.noise(point.f)
        if residual < self.best_residual or point.f < self.best_f - noise:
            self.best_residual = min(self.best_residual, residual)
            self.best_f = min(self.best_f, point.f)
            self.idle = self.frozen = 0
        elif abs(point.f - previous.f) <= max(noise, _SLIGHT * abs(point.f)):
            self.idle += max(1, spent)
            if point.x.allclose(previous.x, rtol=self.objective.eps, atol=0):
                self.frozen += 1
        # Methods rest on plateaus for long and then converge, so patience grows with the run.
        if self.frozen >= _FROZEN_LIMIT or self.idle >= max(_IDLE_LIMIT, self.nfev // 2):
            return Status.STALLED
        return None
