"""The linear model of one large fit, whose Jacobian is sparse. It is factorised on the host."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.core.rows import MatVec, as_row, dots, lengths, only_row, random_signs
from specgrad.solvers.core.tensors import ignoring_fp_errors
from specgrad.solvers.least_squares.linear import GaussNewtonModel
from specgrad.solvers.parts.trust_region import RADIUS_ITERATIONS, bounded_step, damping_update
from specgrad.solvers.sparse.hessian import Hessian
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.normal import LEAST_SHIFT, WEAK_PIVOT, Normal, NormalFactor, unit_scale
from specgrad.solvers.sparse.ordering import Ordering

_LEVEL = 1e-10  # the squared length of Hv, beside a unit diagonal


class SparseModel(GaussNewtonModel):
    """``J`` is one of SciPy's sparse arrays, and ``r`` one of NumPy's."""

    def __init__(self, J: Matrix, r: Tensor, ordering: Ordering) -> None:
        self.J, self.r = J.to_scipy().tocsr(), only_row(r)
        self.squares = dots(r, r).where(J.is_finite(), math.inf).nan_to_num(math.inf, math.inf)
        self.gram = _Gram(self.J, ordering)
        self.norms = self._row(self.gram.norms)

    @ignoring_fp_errors
    def step(
        self, metric: Tensor, below: Tensor, above: Tensor, radius: Tensor, eps: float
    ) -> tuple[Tensor, Tensor]:
        scale, low, high, most = map(only_row, (1 / metric, below, above, radius))
        found = bounded_step(self.J * scale, self.r, low, high, most, eps, self._in_ball)
        return self._row(found[0]), self._row(found[1])

    def gain(self, s: Tensor) -> Tensor:
        change = self.J @ only_row(s)
        return self._row(-change @ (2 * self.r + change))

    def restrained(self) -> Tensor:
        """Only those that many residuals share. Of thousands, some are always next to zero."""
        return self._row(np.bincount(self.J.indices, minlength=self.J.shape[1]) > len(self.r) / 4)

    def floor(self) -> Tensor:
        return torch.zeros_like(self.squares)

    def gradient(self) -> Tensor:
        return self._row(2 * self.r @ self.J)

    def change_of_gradient(self, s: Tensor) -> Tensor:
        return self._row(2 * (self.J @ only_row(s)) @ self.J)

    def curvature(self, problems: Tensor) -> MatVec:
        normal = self.gram.normal
        W, B = (Matrix.from_scipy(part, problems.device) for part in (2 * normal.W, normal.B))
        weights = self.squares.new_full((1, B.shape[0]), 2)
        return _GaussNewton(W, B, weights, normal.ordering, self.gram)

    def has_full_rank(self, scale: Tensor, eps: float) -> Tensor:
        has_effect = (self.norms > 100 * eps * scale).all(1)
        return has_effect & bool(self.gram.factor(self.gram.norms > 0).pivots().min() > WEAK_PIVOT)

    def is_flat_on_null_space(self, hessian: MatVec, size: Tensor) -> Tensor:
        """Whether J's null directions are the ``hessian``'s too, as a free frame's are.

        One step of inverse iteration finds a random mixture of them.
        """
        weights = self.norms.where(self.norms > 0, self.squares.sqrt()[:, None] / size)
        v = self._row(
            self.gram.factor(self.gram.norms > 0).solve(random_signs(weights).numpy(force=True))
        )
        image = hessian(v / lengths(v) / weights) / weights
        return dots(image, image) < _LEVEL

    def _in_ball(self, A: Any, r: np.ndarray, radius: float, eps: float) -> tuple[Any, Any]:
        """As ``trust_region_step``. Each damping costs a factorisation, so the length is rough."""
        gram, slopes, norms, damping = self.gram, r @ A, _norms(A), 0.0
        step = gram.solve(slopes, norms)
        gain, solved, factors = abs(step @ slopes), None, None
        for _ in range(RADIUS_ITERATIONS):
            if not step @ step > 4 * radius**2:
                break
            factors = factors or gram.normal.scaled(np.nan_to_num(norms / gram.norms)).factors()
            damping += abs(
                damping_update(step, gram.solve(step, norms) if solved is None else solved, radius)
            )
            factor = factors(np.where(norms > 0, LEAST_SHIFT * norms**2, 1.0) + damping)
            solved = factor.solve(step := factor.solve(slopes))
        return -step, gain

    def _row(self, values: Any) -> Tensor:
        return as_row(values).to(self.squares.device)


class _Gram:
    """JᵀJ and its last factor, which the step, the test of rank and the verdict share."""

    def __init__(self, J: Any, ordering: Ordering) -> None:
        self.J, self.ordering, self.norms = J, ordering, _norms(J)
        self.last: tuple[np.ndarray, NormalFactor] | None = None

    @cached_property
    def normal(self) -> Normal:
        return Normal.of(self.J, self.ordering)

    def factor(self, free: np.ndarray) -> NormalFactor:
        """On the ``free`` variables, scaled to a unit diagonal. The others are null directions."""
        if self.last is None or (self.last[0] != free).any():
            unit = self.normal.scaled(unit_scale(self.norms**2, free))
            self.last = free, unit.factors()(LEAST_SHIFT)
        return self.last[1]

    def solve(self, b: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """(AᵀA)⁻¹b, where A is J with its columns scaled to these ``norms``."""
        unit = unit_scale(norms**2, free := norms > 0)
        return unit * self.factor(free).solve(unit * b)


@dataclass(frozen=True)
class _GaussNewton(Hessian):
    gram: _Gram

    def factor(self, scale: Tensor, shift: Tensor) -> Any:
        return _Inverse(self.gram, math.sqrt(2) * only_row(scale) * self.gram.norms)


@dataclass(frozen=True)
class _Inverse:
    """What the verdict asks of a ``KKTFactor``."""

    gram: _Gram
    norms: np.ndarray
    has_correct_inertia = torch.ones(1, dtype=torch.bool)

    def solve(self, b: Tensor) -> tuple[Tensor, Tensor]:
        found = b.new_tensor(self.gram.solve(only_row(b), self.norms)[None])
        return found, found.sum(1).isfinite()


def _norms(matrix: Any) -> np.ndarray:
    return (matrix**2).sum(0) ** 0.5
