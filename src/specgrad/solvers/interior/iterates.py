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

from specgrad.solvers.constrained.scaled import X_PRECISION
from specgrad.solvers.core.result import RUNNING
from specgrad.solvers.core.rows import dots, is_finite, largest, pick
from specgrad.solvers.core.state import State
from specgrad.solvers.interior.program import Program, ProgramPoint
from specgrad.solvers.sparse.matrix import Matrix

_DAMPING = 1e-5  # κ_d, for a variable with one bound (§3.7)
_DEVIATION = 1e10  # κ_Σ
_FILTER_SIZE = 32
DIVERGING = (
    1e10  # a size of x, or of a slope that was scaled up, at which the scaling no longer suits
)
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

    point: ProgramPoint
    g: Tensor
    J: Matrix
    slope: Tensor
    terms: Tensor
    sizes: Tensor
    tolerance: Tensor

    @property
    def finite(self) -> Tensor:
        return is_finite(self.slope) & self.J.is_finite() & self.point.f.isfinite()


class Iterates(State):
    """x is ``x_scale`` times the first n entries of ``u``.

    ``f`` and ``c`` are the caller's, times ``obj_scale`` and ``c_scale``.
    ``gaps``, ``z`` and ``bounded`` are (batch, 2, entries of u). The gaps are carried along, since
    u may lack the digits to show them. ``delta_w`` is the last δ_w that a Hessian needed.
    ``was_within`` says whether x nearly met the constraints before it was ``DIVERGING``.
    """

    def __init__(self, program: Program, problems: Tensor, scales: tuple[Tensor, Tensor, Tensor]):
        self.program, self.problems = program, problems
        self.x_scale, self.obj_scale, self.c_scale = scales
        self.n, self.m = self.x_scale.shape[1], self.c_scale.shape[1]
        self.lower, self.upper = (
            torch.cat([bound[problems] / self.x_scale, limit[problems] * self.c_scale], 1)
            for bound, limit in ((program.lower, program.low), (program.upper, program.high))
        )
        self.f = self.delta_w = torch.zeros_like(self.obj_scale)
        self.y = torch.zeros_like(self.c_scale)
        self.was_within = torch.ones_like(problems, dtype=torch.bool)

    def start(self, u: Tensor, f: Tensor, c: Tensor, mu: Tensor) -> None:
        """Stand at a point within the bounds, on the central path's multipliers."""
        self.fixed = self.lower == self.upper
        self.bounded = torch.stack([self.lower, self.upper], 1).isfinite() & ~self.fixed[:, None]
        self.damping = _DAMPING * (self.bounded & ~self.bounded.flip(1))
        self.u, self.f, self.c, self.mu, self.gaps = u, f, c, mu, self._gaps(u)
        self.z = self.previous_sigma = mu[:, None, None] / self.gaps * self.bounded
        self.outcome = torch.full_like(self.problems, RUNNING)
        self.nit = self.tiny_steps = self.short_steps = torch.zeros_like(self.problems)
        self.first_theta = self.theta.clamp(min=1)
        self.filter = f.new_full((len(f), _FILTER_SIZE, 2), math.inf)
        self.extent = u[:, : self.n].abs()

    @property
    def x(self) -> Tensor:  # type: ignore[override]
        return self.u[:, : self.n] * self.x_scale

    @property
    def size(self) -> Tensor:
        """Of each entry of x."""
        return self.x.abs().maximum(self.x_scale / 100)

    @property
    def general_size(self) -> Tensor:
        """A column, up to 1: an entry of u that stays near zero is known only as the others are."""
        return largest(self.extent).clamp(max=1)[:, None]

    @property
    def multipliers(self) -> Tensor:
        """y, for the caller's f and c."""
        return self.y * self.c_scale / self.obj_scale[:, None]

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
        return torch.cat([g * self.obj_scale[:, None] * self.x_scale, torch.zeros_like(self.y)], 1)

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
            x = u[:, : self.n] * self.x_scale
            f[index], c[index] = self.program.values(x[index], self.problems[index])
        f, c = f * self.obj_scale, c * self.c_scale
        theta = self.residual(u, c).abs().sum(1).where(f.isfinite(), math.nan)
        return Trial(u, gaps, f, c, theta, self.barrier(u, gaps, f))

    def move(self, trial: Trial, where: Tensor) -> None:
        """Go to the trial's point."""
        for name in ("u", "gaps", "f", "c"):
            setattr(self, name, pick(where, getattr(trial, name), getattr(self, name)))
        self.extent = self.extent.maximum(x := self.u[:, : self.n].abs())
        low, high = (self.slacks(side)[:, 0] for side in (self.lower, self.upper))
        outside = self.c - self.c.clamp(low, high)
        is_within = largest(outside) < _SLIGHT
        self.was_within = is_within.where(largest(x) < DIVERGING, self.was_within)

    def safeguard(self) -> None:
        """Keep z within a factor of μ / gaps (16)."""
        central = self.mu[:, None, None] / self.gaps * self.bounded
        self.z = self.z.clamp(central / _DEVIATION, central * _DEVIATION)

    def filter_accepts(self, theta: Tensor, phi: Tensor) -> Tensor:
        """Whether no entry of the filter is as good in both."""
        old_theta, old_phi = self.filter.unbind(2)
        return ((theta[:, None] < old_theta) | (phi[:, None] < old_phi)).all(1)

    def augment_filter(self, theta: Tensor, phi: Tensor, where: Tensor) -> None:
        """Augment the filter (22), which forgets its oldest entry."""
        longer = torch.cat([torch.stack([theta, phi], 1)[:, None], self.filter[:, :-1]], 1)
        self.filter = pick(where, longer, self.filter)

    def reset_filter(self, where: Tensor) -> None:
        """Empty the filter."""
        self.filter = self.filter.masked_fill(where[:, None, None], math.inf)

    def see(self, local: Linearisation) -> Tensor:
        """Show the program the iterates, and return their outcomes."""
        gradient = local.slope[:, : self.n] / self.x_scale / self.obj_scale[:, None]
        return self.program.advance(local.point, self.multipliers, gradient)

    def linearise(self, point: ProgramPoint | None = None) -> Linearisation:
        """Take the first derivatives."""
        point, eps = point or self.program.point(self.x, self.problems), self.program.eps
        J = self.program.jacobian(point, self.size).scaled(self.c_scale, self.x_scale)
        g, x = self.gradient(point.g), self.u[:, : self.n].abs()
        slope = g + torch.cat(
            [J.rmatvec(self.y), -self.y.repeat(1, (g.shape[1] - self.n) // self.m)], 1
        )
        sizes = abs(J).matvec(x + self.general_size / 10) + self.c.abs()
        own = self.objective(self.u, self.f).abs() + dots(g.abs(), self.u.abs())
        terms = own + dots(self.y.abs(), sizes).minimum(MOST_CANCELLATION * own + 1)
        # Float32 data may contradict each other in their last digits, also when read in float64.
        share = max(2 * eps, X_PRECISION, self.program.caller_eps / 100)
        return Linearisation(point, g, J, slope, terms, sizes, share * sizes)

    def hessian(self, point: ProgramPoint) -> Matrix:
        """W, of the Lagrangian by x."""
        W = self.program.hessian(point, self.obj_scale, self.y * self.c_scale, self.size)
        return W.scaled(self.x_scale, self.x_scale)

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
