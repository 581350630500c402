"""The stopping tests for a given tolerance."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from specgrad.errors import check_choice, check_number
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.tensors import Array, max_abs, norm2

PAPERS_TOL = 1e-6


@dataclass(frozen=True)
class StoppingTest:
    """With r = ‖P(x − g) − x‖, and Δ the change in the last iteration:

    - "gradient": r ≤ tol.
    - "wolfe": r ≤ ε₁, ‖Δx‖ ≤ ε₂ ‖x‖ and |Δf| ≤ ε₃ |f|; ``tol`` is one number or all three.
    - "gill_murray": r ≤ tol^⅓ (1 + |f|), ‖Δx‖ ≤ tol (1 + ‖x‖) and |Δf| ≤ tol² (1 + |f|).

    At r = 0 no method moves, so each test holds there. With ``tol=None`` none ever holds, and
    the verdict decides.
    """

    tol: float | tuple[float, float, float] | None = PAPERS_TOL
    stop: str = "gradient"
    norm: float = math.inf

    def __post_init__(self) -> None:
        check_choice("stopping test", self.stop, ("gradient", "wolfe", "gill_murray"))
        check_choice("norm", f"{self.norm}".removesuffix(".0"), ("2", "inf"))
        three = self.stop == "wolfe" and isinstance(self.tol, tuple | list) and len(self.tol) == 3
        for tolerance in self._tolerances if three else [] if self.tol is None else [self.tol]:
            check_number("tol", tolerance, "[0, inf)")

    @cached_property
    def _tolerances(self) -> tuple[Any, ...]:
        return tuple(self.tol) if isinstance(self.tol, tuple | list) else (self.tol,) * 3

    def length(self, vector: Array) -> float:
        """The norm of ``vector`` that this test uses."""
        return norm2(vector) if self.norm == 2 else max_abs(vector)

    def residual(self, region: Region, point: Point) -> float:
        """r at ``point``. With no tol to meet, a subgradient saves a prox."""
        if point._subgradient is not None and self.tol is None:
            return point._subgradient
        if self.norm != 2:
            return point.residual(region)
        return norm2(region.projected_gradient(point.x_array, point.g_array))

    def holds(self, residual: float, point: Point, previous: Point | None) -> bool:
        """Whether the run ends at ``point``; ``previous`` is None at the start."""
        first, second, third = self._tolerances
        if first is None:
            return False
        if self.stop == "gradient":
            return residual <= first
        if residual == 0 or previous is None:
            return residual == 0
        move, size = self.length(point.x_array - previous.x_array), self.length(point.x_array)
        change, f = abs(point.f - previous.f), abs(point.f)
        if self.stop == "wolfe":
            return residual <= first and move <= second * size and change <= third * f
        return (
            residual <= first ** (1 / 3) * (1 + f)
            and move <= first * (1 + size)
            and change <= first**2 * (1 + f)
        )
