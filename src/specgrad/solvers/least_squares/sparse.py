"""The linear model of one large fit, whose Jacobian is sparse. It is factorised on the host."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.core.rows import Times, dots
from specgrad.solvers.core.tensors import quietly
from specgrad.solvers.least_squares.linear import Linear
from specgrad.solvers.parts.damped import RADIUS_ITERATIONS, more_damping, step_in_box
from specgrad.solvers.sparse.hessian import Hessian
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.normal import LEAST_SHIFT, WEAK_PIVOT, Normal, unit_scale
from specgrad.solvers.sparse.ordering import Ordering


class SparseLinear(Linear):
    """``J`` is one of SciPy's sparse arrays, and ``r`` one of NumPy's."""

    reach = math.inf  # among thousands of variables, some are always next to zero

    def __init__(self, J: Matrix, r: Tensor, ordering: Ordering) -> None:
        self.J, self.r, self.ordering = J.to_scipy().tocsr(), r[0].numpy(force=True), ordering
        self.squares = dots(r, r).where(J.is_finite(), math.inf).nan_to_num(math.inf, math.inf)
        self.norms = self._row((self.J**2).sum(0) ** 0.5)

    def normal(self) -> Normal:
        """JᵀJ."""
        return Normal.of(self.J, self.ordering)

    @quietly
    def step(
        self, metric: Tensor, below: Tensor, above: Tensor, radius: Tensor, eps: float
    ) -> tuple[Tensor, Tensor]:
        scale, *limits = (t.numpy(force=True)[0] for t in (1 / metric, below, above, radius))
        found = step_in_box(self.J * scale, self.r, *limits, eps, self._in_ball)
        return self._row(found[0]), self._row(found[1])

    def gain(self, s: Tensor) -> Tensor:
        change = self.J @ s.numpy(force=True)[0]
        return self._row(-change @ (2 * self.r + change))

    def floor(self) -> Tensor:
        return torch.zeros_like(self.squares)

    def gradient(self) -> Tensor:
        return self._row(2 * self.r @ self.J)

    def change_of_gradient(self, s: Tensor) -> Tensor:
        return self._row(2 * (self.J @ s.numpy(force=True)[0]) @ self.J)

    def curvature(self, problems: Tensor) -> Times:
        normal = self.normal()
        W, B = (Matrix.from_scipy(part, problems.device) for part in (2 * normal.W, normal.B))
        return Hessian(W, B, self.squares.new_full((1, B.shape[0]), 2), self.ordering)

    def has_full_rank(self, scale: Tensor, eps: float) -> Tensor:
        normal, has_effect = self.normal(), (self.norms > 100 * eps * scale).all(1)
        unit = normal.scaled(unit_scale(normal.diagonal(), np.True_))
        pivots = unit.factors()(np.float64(LEAST_SHIFT)).pivots()
        return has_effect & bool(pivots.min() > WEAK_PIVOT)

    def _in_ball(self, A: Any, r: np.ndarray, radius: float, eps: float) -> tuple[Any, Any]:
        """As ``step_in_ball``. Each damping costs a factorisation, so a rough length will do."""
        normal, slopes = Normal.of(A, self.ordering), r @ A
        diagonal, factors, damping = normal.diagonal(), normal.factors(), 0.0
        least = np.where(diagonal > 0, LEAST_SHIFT * diagonal, 1.0)
        step = (factor := factors(least)).solve(slopes)
        gain = abs(step @ slopes)
        for _ in range(RADIUS_ITERATIONS):
            if not step @ step > 4 * radius**2:
                break
            damping += abs(more_damping(step, factor.solve(step), radius))
            step = (factor := factors(least + damping)).solve(slopes)
        return -step, gain

    def _row(self, values: Any) -> Tensor:
        return torch.from_numpy(np.array([values])).to(self.squares.device)
