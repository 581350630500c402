"""The function by which the verdict judges a point that meets the constraints.

At a solution and its multipliers, the augmented Lagrangian f + yᵀr + ½ Σ wᵢrᵢ² has a minimum within
the bounds alone, once the weights w are large enough (Nocedal and Wright, Theorem 17.5).
"""

import math

import torch
from torch import Tensor

from specgrad.solvers.constrained.lagrangian import PENALTY_FACTOR, margins
from specgrad.solvers.core.regions import is_held
from specgrad.solvers.core.rows import MatVec, dots, pick
from specgrad.solvers.core.state import State
from specgrad.solvers.interior.iterates import MOST_CANCELLATION
from specgrad.solvers.interior.program import Program, ProgramPoint
from specgrad.solvers.local.differences import known_size
from specgrad.solvers.sparse.factor import KKTFactor
from specgrad.solvers.sparse.hessian import Hessian
from specgrad.solvers.sparse.matrix import Matrix

_STIFFENINGS = 5
_FAINT = 1e-8  # of f's terms: a negative curvature that a level valley may show


class Candidate(State):
    """A ``State`` in the caller's units, with c and its multipliers ``y``. ``Jt_y`` is Jᵀy."""

    def set_iterate(self, program: Program, point: ProgramPoint, y: Tensor) -> None:
        """Take a point."""
        self.x, self.f, self.g, self.c, self.y = point.x, point.f, point.g, point.c, y
        self.Jt_y = point.rmatvec(y)
        self.violation = (
            program.outside(point.c, point.problems).abs().amax(1).nan_to_num(math.inf, math.inf)
        )

    @property
    def size(self) -> Tensor:
        """Of each variable."""
        return known_size(self.x, self.extent)


class LagrangianOracle:
    """The verdict's oracle. An inactive constraint only ends its domain.

    Its problems are numbered from 0. The ``offset`` makes f as large as its terms, whose rounding
    it has.
    """

    reserve, takes_float64 = 0, False

    def __init__(self, program: Program, at: Candidate) -> None:
        self.program, self.problems, self.y, self.eps = program, at.problems, at.y, program.eps
        point, self.size = program.point(at.x, at.problems), at.size
        low, high = program.low[at.problems], program.high[at.problems]
        self.low, self.high = high.where(at.y > 0, low), low.where(at.y < 0, high)
        self.is_active = self.low == self.high
        J = program.jacobian(point, self.size)
        sizes = abs(J).matvec(self.size) + at.c.abs()
        self.sizes = sizes.where(sizes > 0, 1.0)
        fall = (at.first - at.f).abs().nan_to_num(0, 0)
        own, slopes = at.f.abs() + self.eps**0.5 * fall, dots(at.g.abs(), self.size)
        own = own + dots(at.y.abs(), self.sizes).minimum(MOST_CANCELLATION * (own + slopes))
        self.offset, self.terms = 2 * own * self.is_active.any(1), own + slopes
        self._stiffen(at, program.hessian(point, torch.ones_like(at.f), at.y, self.size), J)
        self.margins = margins(self.sizes, self.is_active)
        self.has_refused = torch.zeros_like(at.f, dtype=torch.bool)

    def _stiffen(self, at: Candidate, W: Matrix, J: Matrix) -> None:
        """Choose weights that make it convex. At a saddle, none do."""
        terms = self.terms.where(self.terms > 0, 1.0)[:, None]
        held = is_held(at.x, at.g + at.Jt_y, at.lower, at.upper) | (at.lower == at.upper)
        faint = (_FAINT * terms / self.size**2 / held.shape[1]).masked_fill(held, math.inf)
        self.weights = first = PENALTY_FACTOR * terms / self.sizes**2
        self.is_convex = torch.zeros_like(at.f, dtype=torch.bool)
        for _ in range(_STIFFENINGS):
            index = (~self.is_convex).nonzero()[:, 0]
            e = (4 / self.weights).where(self.is_active, math.inf)
            blocks = W.take(index), J.finite_part().take(index), faint[index], e[index]
            factor = KKTFactor(*blocks, self.program.ordering)
            self.is_convex = self.is_convex.index_copy(0, index, factor.has_correct_inertia)
            if self.is_convex.all():
                return
            self.weights = pick(self.is_convex, self.weights, PENALTY_FACTOR * self.weights)
        self.weights = pick(self.is_convex, self.weights, PENALTY_FACTOR * first)

    def residual(self, c: Tensor, index: Tensor) -> Tensor:
        """r, the distance of c from the active limits, or beyond the others."""
        return c - c.clamp(self.low[index], self.high[index])

    def evaluate(self, x: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        point = self.program.point(x.double(), self.problems[index])
        r, y, weights = self.residual(point.c, index), self.y[index], self.weights[index]
        is_refused = (r.abs() > self.margins[index]).any(1)
        self.has_refused[index] |= is_refused
        f = dots(y + weights * r / 2, r) + (point.f + self.offset[index])
        g = point.g + point.rmatvec(y + weights * r)
        return f.masked_fill(is_refused, math.nan).to(x), g.to(x)

    def curvature(self, x: Tensor, index: Tensor) -> MatVec | None:
        program, size = self.program, self.size[index]
        if not program.has_curvature:
            return None
        point = program.point(x.double(), self.problems[index])
        r, weights = self.residual(point.c, index), self.weights[index]
        W = program.hessian(point, torch.ones_like(point.f), self.y[index] + weights * r, size)
        J, weights = program.jacobian(point, size), weights * (self.is_active[index] | (r != 0))
        return Hessian(W, J, weights, program.ordering)
