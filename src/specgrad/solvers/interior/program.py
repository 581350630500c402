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
from specgrad.solvers.core.rows import Times, is_finite, largest
from specgrad.solvers.local.differences import agrees
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.ordering import Ordering
from specgrad.solvers.sparse.pattern import weights
from specgrad.solvers.sparse.products import Products

MEETS_TOL = -3  # an outcome of the barrier problems alone


class Site(ABC):
    """Some ``problems`` at ``x``, with f, c and f's gradient g. They are NaN outside the domain."""

    problems: Tensor
    x: Tensor
    f: Tensor
    c: Tensor
    g: Tensor

    @abstractmethod
    def pull(self, y: Tensor) -> Tensor:
        """Jᵀy."""

    @abstractmethod
    def jacobians(self, size: Tensor) -> list[Matrix | Products]:
        """That of each constraint, for variables of this ``size``."""

    @abstractmethod
    def curvature(self, weight: Tensor, y: Tensor) -> Times:
        """v ↦ Wv for the Hessian W of ``weight`` · f + yᵀc, if the program ``has_curvature``."""

    def slope(self, weight: Tensor, y: Tensor) -> Tensor:
        """The gradient of the same."""
        return (weight[:, None] * self.g).where(weight[:, None] != 0, 0.0) + self.pull(y)


class Program(ABC):
    """Minimise f(x) where ``lower`` ≤ x ≤ ``upper`` and ``low`` ≤ c(x) ≤ ``high``.

    All tensors are in float64, but the functions are called in ``dtype``. While that is wider than
    the caller's, ``coarse`` is float32's eps. ``tol`` bounds the violation and the KKT residual.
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
        self.dtype, self.tol, self.coarse, self.ordering = dtype, tol, 0.0, Ordering()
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
    def site(self, x: Tensor, problems: Tensor) -> Site:
        """The same, with their derivatives."""

    @abstractmethod
    def spent(self, problems: Tensor) -> Tensor:
        """The evaluations so far."""

    @abstractmethod
    def show(self, site: Site, y: Tensor, gradient: Tensor) -> Tensor | None:
        """See an iterate, with the Lagrangian's gradient. A batch returns outcomes to end runs."""

    def advance(self, site: Site, y: Tensor, gradient: Tensor) -> Tensor:
        """``show`` an iterate, and return the outcome of each problem."""
        told = self.show(site, y, gradient)
        told = torch.full_like(site.problems, RUNNING) if told is None else told
        return told.masked_fill(self.meets_tol(site, y, gradient), MEETS_TOL)

    def meets_tol(self, site: Site, y: Tensor, gradient: Tensor) -> Tensor:
        """Whether there is a tol, and it holds."""
        if self.tol is None:
            return torch.zeros_like(site.problems, dtype=torch.bool)
        violation = largest(self.outside(site.c, site.problems))
        residual = self.residual(site.problems, site.x, site.c, y, gradient)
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
            self.dtype, self.coarse = torch.float64, float64.COARSE_EPS
            try:
                site = self.site(x, problems)
                site.slope(torch.ones_like(site.f), torch.ones_like(site.c))
            except float64.REFUSALS:
                self.narrow()
        return self.coarse > 0

    def narrow(self) -> None:
        """Call them in float32 again."""
        self.dtype, self.coarse = torch.float32, 0.0

    def outside(self, c: Tensor, problems: Tensor) -> Tensor:
        """By how much each entry of c is above its limits, or, if negative, below them."""
        return c - c.clamp(self.low[problems], self.high[problems])

    def jacobian(self, site: Site, size: Tensor) -> Matrix:
        """J. ``size`` is that of each variable."""
        parts = enumerate(site.jacobians(size))
        return Matrix.stack(
            [p if isinstance(p, Matrix) else self._jacobians[k](p) for k, p in parts]
        )

    def hessian(self, site: Site, weight: Tensor, y: Tensor, size: Tensor) -> Matrix:
        """That of ``weight`` · f + yᵀc: by autograd, or else from differences of its gradient."""
        return self.curvatures(self.products(site, weight, y, size)).finite_part()

    def products(self, site: Site, weight: Tensor, y: Tensor, size: Tensor) -> Products:
        """Those with that Hessian. Their vectors point away from the nearer bound."""
        size = self.inward(site, size)
        times = site.curvature(weight, y) if self.has_curvature else None
        if times and is_finite(times(size)).any():
            return Products.symmetric(times, size, self.eps)
        h, slope = self.eps ** (1 / 3), site.slope(weight, y)
        if (last := self.curvatures.last) and len(last.values) == len(size):
            # Where the curvature grows towards a bound, as x log x's does, the step must be short.
            gap = (site.x - self.lower[site.problems]).minimum(self.upper[site.problems] - site.x)
            reach = (weight * largest(site.g))[:, None] / last.diagonal().abs()
            most = gap.fmax(reach / 100) / h / 100
            size = size.abs().minimum(most.where(most > 0, math.inf)).copysign(size)

        def by_differences(v: Tensor) -> Tensor:
            return (self.site(site.x + h * v, site.problems).slope(weight, y) - slope) / h

        return Products.symmetric(by_differences, size, h / 10, can_vmap=False)

    def check_curvature(self, site: Site, weight: Tensor, y: Tensor, size: Tensor) -> None:
        """Autograd's second derivatives can be wrong in silence, as past a custom backward."""
        if not self.has_curvature:
            return
        times = site.curvature(weight, y)
        problems, slope, size = site.problems, site.slope(weight, y), self.inward(site, size)
        holds = agrees(
            lambda x: (self.site(x, problems).slope(weight, y) - slope) * size,
            lambda s: times(s) * size,
            site.x,
            self.eps**0.4 * size * weights(size.shape[1], size, 0),
            lambda x: x.clamp(self.lower[problems], self.upper[problems]).to(self.dtype).double(),
            0.1,
        )
        self.has_curvature = bool(holds.double().mean() > 0.5)

    def inward(self, site: Site, size: Tensor) -> Tensor:
        """``size``, with the signs that lead away from the nearer bounds."""
        below, above = site.x - self.lower[site.problems], self.upper[site.problems] - site.x
        size = size.minimum(below.maximum(above) / self.eps ** (1 / 3) / 2)
        return size.where(above >= below, -size)
