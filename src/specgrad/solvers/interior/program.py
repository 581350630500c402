"""Nonlinear programs as the method sees them: values, and derivatives as matrices."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict

import torch
from torch import Tensor

from specgrad.solvers.constrained.run import complementarity
from specgrad.solvers.core import float64
from specgrad.solvers.core.regions import projected_in_box
from specgrad.solvers.core.result import RUNNING
from specgrad.solvers.core.rows import MatVec, is_finite, largest
from specgrad.solvers.local.differences import passes_taylor_test
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.ordering import Ordering
from specgrad.solvers.sparse.pattern import random_weights
from specgrad.solvers.sparse.products import Operator

MEETS_TOL = -3  # an outcome of the barrier problems alone


class ProgramPoint(ABC):
    """Some ``problems`` at ``x``, with f, c and f's gradient g. They are NaN outside the domain."""

    problems: Tensor
    x: Tensor
    f: Tensor
    c: Tensor
    g: Tensor

    @abstractmethod
    def rmatvec(self, y: Tensor) -> Tensor:
        """Jᵀy."""

    @abstractmethod
    def jacobians(self, size: Tensor) -> list[Matrix | Operator]:
        """That of each constraint, for variables of this ``size``."""

    @abstractmethod
    def curvature(self, obj_scale: Tensor, y: Tensor) -> MatVec:
        """v ↦ Wv for the Hessian W of ``obj_scale`` · f + yᵀc, if the program ``has_curvature``."""

    def lagrangian_gradient(self, obj_scale: Tensor, y: Tensor) -> Tensor:
        """The gradient of the same."""
        return (obj_scale[:, None] * self.g).where(obj_scale[:, None] != 0, 0.0) + self.rmatvec(y)


class Program(ABC):
    """Minimise f(x) where ``lower`` ≤ x ≤ ``upper`` and ``low`` ≤ c(x) ≤ ``high``.

    All tensors are in float64, but the functions are called in ``dtype``. While that is wider than
    the caller's, ``caller_eps`` is float32's, and else 0. ``tol`` bounds the violation and the
    KKT residual.
    """

    has_curvature = takes_float64 = True

    def __init__(
        self,
        lower: Tensor,
        upper: Tensor,
        low: Tensor,
        high: Tensor,
        dtype: torch.dtype,
        tol: float | None,
    ) -> None:
        self.lower, self.upper = lower.double(), upper.double()
        self.low, self.high = low.double(), high.double()
        self.dtype, self.tol, self.caller_eps, self.ordering = dtype, tol, 0.0, Ordering()
        self.curvatures = Derivative(low_rank=True)
        self._jacobians: dict[int, Derivative] = defaultdict(Derivative)

    @property
    @abstractmethod
    def eps(self) -> float:
        """The relative precision of f and c."""

    @abstractmethod
    def values(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        """f and c."""

    @abstractmethod
    def point(self, x: Tensor, problems: Tensor) -> ProgramPoint:
        """The same, with their derivatives."""

    @abstractmethod
    def spent(self, problems: Tensor) -> Tensor:
        """The evaluations so far."""

    @abstractmethod
    def show(self, point: ProgramPoint, y: Tensor, gradient: Tensor) -> Tensor | None:
        """See an iterate, with the Lagrangian's gradient. A batch returns outcomes to end runs."""

    def advance(self, point: ProgramPoint, y: Tensor, gradient: Tensor) -> Tensor:
        """``show`` an iterate, and return the outcome of each problem."""
        told = self.show(point, y, gradient)
        told = torch.full_like(point.problems, RUNNING) if told is None else told
        return told.masked_fill(self.meets_tol(point, y, gradient), MEETS_TOL)

    def meets_tol(self, point: ProgramPoint, y: Tensor, gradient: Tensor) -> Tensor:
        """Whether there is a tol, and it holds."""
        if self.tol is None:
            return torch.zeros_like(point.problems, dtype=torch.bool)
        violation = largest(self.outside(point.c, point.problems))
        residual = self.residual(point.problems, point.x, point.c, y, gradient)
        return residual.maximum(violation) <= self.tol

    def residual(
        self, problems: Tensor, x: Tensor, c: Tensor, y: Tensor, gradient: Tensor
    ) -> Tensor:
        """The KKT residual, which includes how far y is from being complementary."""
        slope = projected_in_box(x, gradient, self.lower[problems], self.upper[problems])
        gaps = complementarity(c, y, self.low[problems], self.high[problems])
        return largest(slope).maximum(largest(gaps))

    def widen(self, x: Tensor, problems: Tensor) -> bool:
        """Call float32 functions in float64 from now on, if they take that at ``x``."""
        if self.takes_float64 and self.dtype is torch.float32:
            self.dtype, self.caller_eps = torch.float64, float64.FLOAT32_EPS
            try:
                point = self.point(x, problems)
                point.lagrangian_gradient(torch.ones_like(point.f), torch.ones_like(point.c))
            except float64.REFUSALS:
                self.narrow()
        return self.caller_eps > 0

    def narrow(self) -> None:
        """Call them in float32 again."""
        self.dtype, self.caller_eps = torch.float32, 0.0

    def outside(self, c: Tensor, problems: Tensor) -> Tensor:
        """By how much each entry of c is above its limits, or, if negative, below them."""
        return c - c.clamp(self.low[problems], self.high[problems])

    def jacobian(self, point: ProgramPoint, size: Tensor) -> Matrix:
        """J. ``size`` is that of each variable."""
        parts = enumerate(point.jacobians(size))
        return Matrix.stack(
            [p if isinstance(p, Matrix) else self._jacobians[k](p) for k, p in parts]
        )

    def hessian(self, point: ProgramPoint, obj_scale: Tensor, y: Tensor, size: Tensor) -> Matrix:
        """That of ``obj_scale`` · f + yᵀc: by autograd, or else from differences."""
        return self.curvatures(self.products(point, obj_scale, y, size)).finite_part()

    def products(self, point: ProgramPoint, obj_scale: Tensor, y: Tensor, size: Tensor) -> Operator:
        """Those with that Hessian. Their vectors point away from the nearer bound."""
        size = self.inward(point, size)
        matvec = point.curvature(obj_scale, y) if self.has_curvature else None
        if matvec and is_finite(matvec(size)).any():
            return Operator.symmetric(matvec, size, self.eps)
        h, slope = self.eps ** (1 / 3), point.lagrangian_gradient(obj_scale, y)
        if (last := self.curvatures.last) and len(last.values) == len(size):
            # Where the curvature grows towards a bound, as x log x's does, the step must be short.
            gap = torch.minimum(*self._room(point))
            reach = (obj_scale * largest(point.g))[:, None] / last.diagonal().abs()
            most = gap.fmax(reach / 100) / h / 100
            size = size.abs().minimum(most.where(most > 0, math.inf)).copysign(size)

        def by_differences(v: Tensor) -> Tensor:
            there = self.point(point.x + h * v, point.problems)
            return (there.lagrangian_gradient(obj_scale, y) - slope) / h

        return Operator.symmetric(by_differences, size, h / 10, can_vmap=False)

    def check_curvature(
        self, point: ProgramPoint, obj_scale: Tensor, y: Tensor, size: Tensor
    ) -> None:
        """Autograd's second derivatives can be wrong in silence, as past a custom backward."""
        if not self.has_curvature:
            return
        matvec = point.curvature(obj_scale, y)
        problems, size = point.problems, self.inward(point, size)
        slope = point.lagrangian_gradient(obj_scale, y)
        holds = passes_taylor_test(
            lambda x: (self.point(x, problems).lagrangian_gradient(obj_scale, y) - slope) * size,
            lambda s: matvec(s) * size,
            point.x,
            self.eps**0.4 * size * random_weights(size.shape[1], size, 0),
            lambda x: x.clamp(self.lower[problems], self.upper[problems]).to(self.dtype).double(),
            0.1,
        )
        self.has_curvature = bool(holds.double().mean() > 0.5)

    def inward(self, point: ProgramPoint, size: Tensor) -> Tensor:
        """``size``, with the signs that lead away from the nearer bounds."""
        below, above = self._room(point)
        size = size.minimum(below.maximum(above) / self.eps ** (1 / 3) / 2)
        return size.where(above >= below, -size)

    def _room(self, point: ProgramPoint) -> tuple[Tensor, Tensor]:
        return point.x - self.lower[point.problems], self.upper[point.problems] - point.x
