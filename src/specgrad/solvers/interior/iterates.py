"""The scaled barrier problems, and where each stands.

    minimise  f(x) − μ Σ log(gaps)  where  c(x) − s = 0

The slacks s lie within the limits of c, so that of an equality is fixed. The gaps are the distances
of u = (x, s) to its lower and to its upper bounds, and z has their multipliers.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from specgrad.solvers.constrained.sites import X_PRECISION
from specgrad.solvers.core.result import RUNNING
from specgrad.solvers.core.rows import dots, is_finite, largest, pick
from specgrad.solvers.core.state import State
from specgrad.solvers.interior.program import Program, Site
from specgrad.solvers.sparse.matrix import Matrix

_DAMPING = 1e-5  # κ_d, for a variable with one bound (§3.7)
_DEVIATION = 1e10  # κ_Σ
_FILTER_SIZE = 32
FAR = 1e10  # a size of x, or of a slope that was scaled up, at which the scaling no longer suits
_SLIGHT = 1e-3
MOST_CANCELLATION = 1e9  # of yᵀc beside f, beyond which the multipliers are no measure of anything


class Trial(NamedTuple):
    """A point, with its violation θ and its barrier function φ. f and c are scaled."""

    u: Tensor
    gaps: Tensor
    f: Tensor
    c: Tensor
    theta: Tensor
    phi: Tensor


@dataclass
class Linearisation:
    """The scaled derivatives at the iterates, and the sizes to which rounding is relative.

    ``slope`` is the gradient of f + yᵀ(c − s) by u. ``terms`` is the size of that function's terms,
    and ``sizes`` has those of each row of c. A residual within ``tolerance`` counts as none.
    """

    site: Site
    g: Tensor
    J: Matrix
    slope: Tensor
    terms: Tensor
    sizes: Tensor
    tolerance: Tensor

    @property
    def finite(self) -> Tensor:
        return is_finite(self.slope) & self.J.is_finite() & self.site.f.isfinite()


class Iterates(State):
    """x is ``unit`` times the first n entries of ``u``; f has the ``weight``, and c the ``rows``.

    ``gaps``, ``z`` and ``bounded`` are (batch, 2, entries of u). The gaps are carried along, since
    u may lack the digits to show them. ``shift`` is the last δ_w that a Hessian needed.
    ``was_within`` says whether the last iterate that was not ``FAR`` nearly met the constraints.
    """

    def __init__(self, program: Program, problems: Tensor, scales: tuple[Tensor, Tensor, Tensor]):
        self.program, self.problems, (self.unit, self.weight, self.rows) = program, problems, scales
        self.n, self.m = self.unit.shape[1], self.rows.shape[1]
        self.lower, self.upper = (
            torch.cat([bound[problems] / self.unit, limit[problems] * self.rows], 1)
            for bound, limit in ((program.lower, program.low), (program.upper, program.high))
        )
        self.f = self.shift = torch.zeros_like(self.weight)
        self.y = torch.zeros_like(self.rows)
        self.was_within = torch.ones_like(problems, dtype=torch.bool)

    def start(self, u: Tensor, f: Tensor, c: Tensor, mu: Tensor) -> None:
        """Stand at a point within the bounds, on the central path's multipliers."""
        self.fixed = self.lower == self.upper
        self.bounded = torch.stack([self.lower, self.upper], 1).isfinite() & ~self.fixed[:, None]
        self.damping = _DAMPING * (self.bounded & ~self.bounded.flip(1))
        self.u, self.f, self.c, self.mu, self.gaps = u, f, c, mu, self._gaps(u)
        self.z = self.earlier = mu[:, None, None] / self.gaps * self.bounded
        self.outcome = torch.full_like(self.problems, RUNNING)
        self.idle = torch.zeros_like(self.problems)
        self.first_theta, self.nit, self.crawls = self.theta.clamp(min=1), self.idle, self.idle
        self.filter = f.new_full((len(f), _FILTER_SIZE, 2), math.inf)
        self.extent = u[:, : self.n].abs()

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.u[:, : self.n] * self.unit

    @property
    def size(self) -> Tensor:
        """Of each entry of x."""
        return self.x.abs().maximum(self.unit / 100)

    @property
    def general_size(self) -> Tensor:
        """A column, up to 1: an entry of u that stays near zero is known only as the others are."""
        return largest(self.extent).clamp(max=1)[:, None]

    @property
    def multipliers(self) -> Tensor:
        """y, for the caller's f and c."""
        return self.y * self.rows / self.weight[:, None]

    @property
    def theta(self) -> Tensor:
        return self.residual(self.u, self.c).abs().sum(1)

    def residual(self, u: Tensor, c: Tensor) -> Tensor:
        """c − s."""
        return c - self.slacks(u).sum(1)

    def slacks(self, u: Tensor) -> Tensor:
        """(batch, k, m): each row has one slack, and more during restoration."""
        return u[:, self.n :].unflatten(1, (-1, self.m))

    def objective(self, u: Tensor, f: Tensor) -> Tensor:
        return f

    def gradient(self, g: Tensor) -> Tensor:
        """The objective's by u, from f's by x."""
        return torch.cat([g * self.weight[:, None] * self.unit, torch.zeros_like(self.y)], 1)

    def diagonal(self) -> Tensor:
        """Σ = z / gaps (11); infinite for what is fixed."""
        return (self.z / self.gaps).sum(1).masked_fill(self.fixed, math.inf)

    def barrier(self, u: Tensor, gaps: Tensor, f: Tensor) -> Tensor:
        """φ (3)."""
        return self.objective(u, f) + self.mu * (self.damping * gaps - gaps.log()).sum((1, 2))

    def barrier_slope(self) -> Tensor:
        """The gradient of φ's terms in μ."""
        return inward_sum(self.mu[:, None, None] * (self.damping - self.bounded / self.gaps))

    def moves(self, du: Tensor) -> Tensor:
        """The change in the gaps."""
        return torch.stack([du, -du], 1) * self.bounded

    def trial(self, du: Tensor, wanted: Tensor) -> Trial:
        """Evaluate the ``wanted`` problems after a step. θ is NaN for all others."""
        u = (self.u + du).clamp(self.lower, self.upper)
        shown, carried = self._gaps(u), self.gaps + self.moves(du)
        gaps = shown.where(shown > 1e-6 * u.abs()[:, None], carried)
        f, c = torch.full_like(self.f, math.nan), torch.full_like(self.c, math.nan)
        if len(index := (wanted & is_finite(u)).nonzero()[:, 0]):
            x = u[:, : self.n] * self.unit
            f[index], c[index] = self.program.values(x[index], self.problems[index])
        f, c = f * self.weight, c * self.rows
        theta = self.residual(u, c).abs().sum(1).where(f.isfinite(), math.nan)
        return Trial(u, gaps, f, c, theta, self.barrier(u, gaps, f))

    def move(self, trial: Trial, where: Tensor) -> None:
        """Go to the trial's point."""
        for name in ("u", "gaps", "f", "c"):
            setattr(self, name, pick(where, getattr(trial, name), getattr(self, name)))
        self.extent = self.extent.maximum(x := self.u[:, : self.n].abs())
        low, high = (self.slacks(side)[:, 0] for side in (self.lower, self.upper))
        outside = self.c - self.c.clamp(low, high)
        self.was_within = (largest(outside) < _SLIGHT).where(largest(x) < FAR, self.was_within)

    def safeguard(self) -> None:
        """Keep z within a factor of μ / gaps (16)."""
        central = self.mu[:, None, None] / self.gaps * self.bounded
        self.z = self.z.clamp(central / _DEVIATION, central * _DEVIATION)

    def is_new(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Whether no entry of the filter is as good in both."""
        old_theta, old_phi = self.filter.unbind(2)
        return ((theta[:, None] < old_theta) | (phi[:, None] < old_phi)).all(1)

    def remember(self, theta: Tensor, phi: Tensor, where: Tensor) -> None:
        """Augment the filter (22), which forgets its oldest entry."""
        longer = torch.cat([torch.stack([theta, phi], 1)[:, None], self.filter[:, :-1]], 1)
        self.filter = pick(where, longer, self.filter)

    def forget(self, where: Tensor) -> None:
        """Empty the filter."""
        self.filter = self.filter.masked_fill(where[:, None, None], math.inf)

    def see(self, local: Linearisation) -> Tensor:
        """Show the program the iterates, and return their outcomes."""
        gradient = local.slope[:, : self.n] / self.unit / self.weight[:, None]
        return self.program.advance(local.site, self.multipliers, gradient)

    def linearise(self, site: Site | None = None) -> Linearisation:
        """Take the first derivatives."""
        site, eps = site or self.program.site(self.x, self.problems), self.program.eps
        J = self.program.jacobian(site, self.size).scaled(self.rows, self.unit)
        g, x = self.gradient(site.g), self.u[:, : self.n].abs()
        slope = g + torch.cat(
            [J.pull(self.y), -self.y.repeat(1, (g.shape[1] - self.n) // self.m)], 1
        )
        sizes = abs(J).times(x + self.general_size / 10) + self.c.abs()
        own = self.objective(self.u, self.f).abs() + dots(g.abs(), self.u.abs())
        terms = own + dots(self.y.abs(), sizes).minimum(MOST_CANCELLATION * own + 1)
        # Float32 data may contradict each other in their last digits, also when read in float64.
        share = max(2 * eps, X_PRECISION, self.program.coarse / 100)
        return Linearisation(site, g, J, slope, terms, sizes, share * sizes)

    def hessian(self, site: Site) -> Matrix:
        """W, of the Lagrangian by x."""
        W = self.program.hessian(site, self.weight, self.y * self.rows, self.size)
        return W.scaled(self.unit, self.unit)

    def _gaps(self, u: Tensor) -> Tensor:
        return torch.stack([u - self.lower, self.upper - u], 1).where(self.bounded, 1.0)


def inward_sum(sides: Tensor) -> Tensor:
    """A derivative by the gaps, as one by u."""
    return sides[:, 0] - sides[:, 1]


def pushed(u: Tensor, lower: Tensor, upper: Tensor, share: Tensor) -> Tensor:
    """Moved inside the bounds, by a ``share`` κ₁ = κ₂ of their size or of their distance (§3.6)."""
    width, share = upper - lower, share[:, None]
    low, high = (
        (share * side.abs().clamp(min=1).minimum(width)).nan_to_num(posinf=0)
        for side in (lower, upper)
    )
    return u.clamp(lower + low, upper - high)
