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
from specgrad.solvers.core.rows import Times, dots, largest
from specgrad.solvers.core.state import State
from specgrad.solvers.implicit.solution import Differentiator
from specgrad.solvers.local.curvature import MOST_ERROR, Curvature
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.factor import Factor
from specgrad.solvers.sparse.ordering import Ordering
from specgrad.solvers.sparse.products import Products

Functions = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]  # x and its problems, to f and c

_ROUNDING = 100  # times eps, of a constraint's terms


def attach_gradients(
    functions: Functions, limits: list[Tensor], state: State, y: Tensor, eps: float, piece: int
) -> Tensor:
    """As ``Differentiator.attach``, for a ``state`` with the multipliers ``y``.

    A float32 solution is refined in float64 if the functions take that.
    """
    x, n, (low, high) = state.x, state.x.shape[1], limits
    is_active, dtype = (y != 0) | (low == high), x.dtype
    limit = high.where(y > 0, low).where(is_active, 0.0)
    if float64.can_widen(x) and _takes_float64(functions, state):
        x, eps = x.double(), float64.EPS
    y, gap = y.to(x), torch.zeros_like(y, dtype=x.dtype)
    with torch.no_grad():  # data may contradict each other in their last digits
        solved = has_converged(state.outcome).nonzero()[:, 0]
        for problems in solved.split(piece) if len(solved) else ():
            gap[problems] = functions(x[problems], problems)[1].to(x) - limit[problems]

    def lagrangian(both: Tensor, problems: Tensor) -> Tensor:
        f, c = functions(both[:, :n], problems)
        return f + dots(both[:, n:], c.to(both) - limit[problems] - gap[problems])

    room = torch.zeros_like(y).masked_fill(is_active, math.inf)
    joint = state.map(lambda t: t.to(x) if t.is_floating_point() else t)
    for name, more in (
        ("x", y),
        ("g", 0 * y),
        ("extent", y.abs()),
        ("lower", -room),
        ("upper", room),
    ):
        setattr(joint, name, torch.cat([getattr(joint, name), more], 1))
    steady = _SaddleDifferentiator(lagrangian, joint, eps, n).attach(piece)
    state.x, state.f = joint.x[:, :n].to(dtype), joint.f.to(dtype)
    return steady


def _takes_float64(functions: Functions, state: State) -> bool:
    index = has_converged(state.outcome).int().argmax().view(1)
    try:
        narrow, wide = (functions(x, index)[0] for x in (state.x[index], state.x[index].double()))
    except (*float64.REFUSALS, ValueError):
        return False
    return bool(
        float64.is_same(
            narrow[None], wide[None], lambda x, _: functions(x, index)[0][None], state.x[index]
        )
    )


class _SaddleDifferentiator(Differentiator):
    def __init__(
        self, values: Callable[[Tensor, Tensor], Tensor], state: State, eps: float, n: int
    ):
        super().__init__(values, state, eps)
        self.n, self.derivative, self.ordering = n, Derivative(), Ordering()

    def curvature(self, times: Times, at: State, free: Tensor) -> Curvature:
        return _KKT(times, at, free, self)


class _KKT(Curvature):
    """Its ``weights`` are zero for y, so lengths are those of x alone: y need not be unique."""

    def __init__(self, times: Times, at: State, free: Tensor, owner: _SaddleDifferentiator) -> None:
        super().__init__(lambda v, _: times(v), free.to(at.x), owner.eps)
        self.free, n = free, owner.n
        size = at.x.abs().maximum(at.extent / 100).where(at.extent > 0, 1.0).double()
        K = owner.derivative(Products.symmetric(times, size, owner.eps))
        self.is_broken, (W, J) = ~K.is_finite(), K.finite_part().split(n)
        size, y = size[:, :n], at.x[:, n:].double()
        sizes = abs(J).times(size)
        terms = (dots(size, abs(W).times(size)) + dots(y.abs(), sizes))[:, None]
        terms, sizes = terms.where(terms > 0, 1.0), sizes.where(sizes > 0, 1.0)
        scale = torch.cat([size, terms / sizes], 1) / terms.sqrt()
        self.scale = (scale * free).to(at.x)
        self.weights = torch.cat([1 / scale[:, :n], 0 * y], 1).to(at.x)
        self.unit, self.rounding = scale, _ROUNDING * owner.eps * terms.sqrt()
        d, e = torch.zeros_like(scale).masked_fill(~free, math.inf).split([n, J.shape[0]], 1)
        self.factor = Factor(
            W.scaled(scale[:, :n], scale[:, :n]),
            J.scaled(scale[:, n:], scale[:, :n]),
            d,
            e,
            owner.ordering,
        )

    def solve(self, v: Tensor) -> Tensor:
        b = v.where(self.free, 0.0) * self.unit
        # Redundant constraints contradict each other in their rounding, so that is left out.
        is_rounding = largest(b * (self.weights == 0))[:, None] <= self.rounding
        u, is_solved = self.factor.solve(b.masked_fill(is_rounding & (self.weights == 0), 0))
        is_solved = is_solved & (
            largest(u * (self.weights > 0)) * self.eps <= MOST_ERROR * largest(b)
        )
        is_regular = is_solved & self.factor.is_convex & ~self.is_broken
        return (u * self.unit).where(is_regular[:, None], math.nan).to(v)
