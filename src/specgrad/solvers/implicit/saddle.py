"""Gradients through a constrained solve, by the KKT system.

The solution and its multipliers are a saddle point of the Lagrangian L(x, y) = f + yᵀ(c − limits).
So they respond to a change in its gradient as a minimum does, with the KKT matrix for the Hessian.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.solvers.core import float64
from specgrad.solvers.core.result import has_converged
from specgrad.solvers.core.rows import MatVec, dots, largest, random_signs
from specgrad.solvers.core.state import State
from specgrad.solvers.implicit.solution import ImplicitGradient
from specgrad.solvers.local.curvature import MOST_ERROR, ReducedHessian
from specgrad.solvers.local.differences import known_size
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.factor import KKTFactor
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.ordering import Ordering
from specgrad.solvers.sparse.products import Operator

Functions = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # x and its problems, to f and c

_HAIR = 1e-9  # of a variable's size
_PART = 1e-4  # of a dependence, from which a constraint takes part in it
_ROUNDING = 100  # times eps, of a constraint's terms


def attach_gradients(
    functions: Functions, limits: list[Tensor], state: State, y: Tensor, eps: float, piece: int
) -> Tensor:
    """As ``ImplicitGradient.attach``, for a ``state`` with the multipliers ``y``.

    A float32 solution is refined in float64 if the functions take that.
    """
    x, n, (low, high) = state.x, state.x.shape[1], limits
    is_active, dtype = (y != 0) | (low == high), x.dtype
    limit = high.where(y > 0, low).where(is_active, 0.0)
    if float64.can_widen(x) and _takes_float64(functions, state):
        x, eps = x.double(), float64.EPS
    y, gap = y.to(x), torch.zeros_like(y, dtype=x.dtype)
    solved, are_moving = has_converged(state.outcome).nonzero()[:, 0], limit.requires_grad
    for problems in solved.split(piece) if len(solved) else ():
        c = functions(x[problems], problems)[1]
        are_moving |= c.requires_grad
        # Data may contradict each other in their last digits.
        gap[problems] = (c.to(x) - limit[problems]).detach()

    def lagrangian(both: Tensor, problems: Tensor) -> Tensor:
        f, c = functions(both[:, :n], problems)
        return f + dots(both[:, n:], c.to(both) - limit[problems] - gap[problems])

    room = torch.zeros_like(y).masked_fill(is_active, math.inf)
    joint = state.map(lambda t: t.to(x) if t.is_floating_point() else t)
    # Where the slope is infinite on a bound, x ends a hair's breadth from it, and stays there.
    is_pinned = (joint.lower == 0) & (x > 0) & (x < _HAIR * joint.extent)
    joint.lower, joint.upper = x.where(is_pinned, joint.lower), x.where(is_pinned, joint.upper)
    more = {"x": y, "g": 0 * y, "extent": y.abs(), "lower": -room, "upper": room}
    for name, columns in more.items():
        setattr(joint, name, torch.cat([getattr(joint, name), columns], 1))
    gradient = _KKTGradient(lagrangian, joint, eps, low < high, are_moving)
    steady = gradient.attach(piece)
    state.x, state.f = joint.x[:, :n].to(dtype), joint.f.to(dtype)
    return steady


def _takes_float64(functions: Functions, state: State) -> bool:
    index = has_converged(state.outcome).int().argmax().view(1)

    def nearby(x: Tensor, _: Tensor) -> Tensor:
        return functions(x, index)[0][None]

    try:
        narrow, wide = (functions(x, index)[0] for x in (state.x[index], state.x[index].double()))
    except (*float64.REFUSALS, ValueError):
        return False
    return bool(float64.is_same(narrow[None], wide[None], nearby, state.x[index]))


class _KKTGradient(ImplicitGradient):
    """The constraints ``are_moving`` if they or their limits need gradients."""

    def __init__(
        self,
        values: Callable[[Tensor, Tensor], Tensor],
        state: State,
        eps: float,
        is_inequality: Tensor,
        are_moving: bool,
    ) -> None:
        super().__init__(values, state, eps)
        self.is_inequality, self.are_moving = is_inequality, are_moving
        self.derivative, self.ordering = Derivative(), Ordering()
        self.is_degenerate = torch.zeros_like(is_inequality[:, 0])

    def curvature(self, matvec: MatVec, at: State, free: Tensor) -> ReducedHessian:
        return _KKT(matvec, at, free, self)


class _KKT(ReducedHessian):
    """Its ``weights`` are zero for y, so lengths are those of x alone: y need not be unique."""

    def __init__(self, matvec: MatVec, at: State, free: Tensor, owner: _KKTGradient) -> None:
        super().__init__(lambda v, _: matvec(v), free.to(at.x), owner.eps)
        self.free, n = free, free.shape[1] - owner.is_inequality.shape[1]
        size = known_size(at.x, at.extent).double()
        room = (at.x - at.lower).minimum(at.upper - at.x)
        size = size.minimum(room.where(room > 0, math.inf).maximum(at.x.abs()))
        K = owner.derivative(Operator.symmetric(matvec, size, owner.eps))
        self.is_broken, (W, J) = ~K.is_finite(), K.finite_part().split(n)
        self._equilibrate(W, J, size[:, :n], at.x[:, n:].double())
        left, right = self.unit[:, n:], self.unit[:, :n]
        W, J = W.scaled(right, right), J.scaled(left, right)
        d, e = torch.zeros_like(size).masked_fill(~free, math.inf).split([n, J.shape[0]], 1)
        self.factor = KKTFactor(W, J, d, e, owner.ordering)
        if owner.are_moving:
            is_bound = (at.lower < at.upper)[:, :n]
            found = self._is_degenerate(J, is_bound, owner.is_inequality[at.problems])
            owner.is_degenerate[at.problems] |= found  # differences would not show it again
            self.is_broken |= owner.is_degenerate[at.problems]

    def _equilibrate(self, W: Matrix, J: Matrix, size: Tensor, y: Tensor) -> None:
        """``unit`` makes the entries about 1. ``scale`` is no larger, and keeps x inside."""
        sizes, moves = abs(J).matvec(size), size * self.free[:, : size.shape[1]]
        terms = (dots(moves, abs(W).matvec(moves)) + dots(y.abs(), sizes))[:, None]
        root = terms.where(terms > 0, 1.0).sqrt()
        rows = root / sizes.where(sizes > 0, 1.0)
        active = rows * self.free[:, size.shape[1] :]
        shares = J.scaled(active, torch.ones_like(size)).T.largest_in_rows()
        weights = W.diagonal().abs().sqrt().maximum(shares)
        weights = weights.where(weights > 0, root / size)
        self.unit, self.rounding = torch.cat([1 / weights, rows], 1), _ROUNDING * self.eps * root
        scale = self.unit.minimum(torch.cat([size / root, rows], 1))
        self.scale = (scale * self.free).to(self.size)
        self.weights = torch.cat([weights, 0 * y], 1).to(self.size)

    def _is_degenerate(self, J: Matrix, is_bound: Tensor, is_inequality: Tensor) -> Tensor:
        """Whether a bound or an inequality is among dependent constraints. x then has a corner."""
        n = J.shape[1]
        u, is_solved = self.factor.solve(random_signs(self.unit) * (self.weights == 0))
        null = u[:, n:] / largest(u[:, n:])[:, None]
        held = J.rmatvec(null) * (is_bound & ~self.free[:, :n])
        terms = largest(abs(J).rmatvec(null.abs()))
        return ~is_solved & (
            (largest(null * is_inequality) > _PART) | (largest(held) > _PART * terms)
        )

    def solve(self, v: Tensor) -> Tensor:
        b = v.where(self.free, 0.0) * self.unit
        # Redundant constraints contradict each other in their rounding, so that is left out.
        is_rounding = largest(b * (self.weights == 0))[:, None] <= self.rounding
        u, is_solved = self.factor.solve(b.masked_fill(is_rounding & (self.weights == 0), 0))
        is_solved &= largest(u * (self.weights > 0)) * self.eps <= MOST_ERROR * largest(b)
        is_regular = is_solved & self.factor.has_correct_inertia & ~self.is_broken
        return (u * self.unit).where(is_regular[:, None], math.nan).to(v)
