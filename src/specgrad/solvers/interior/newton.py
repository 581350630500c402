"""Newton's step on the primal–dual equations (13), with the inertia correction (Algorithm IC)."""

import math

import torch
from torch import Tensor

from specgrad.solvers.interior.iterates import Iterates
from specgrad.solvers.sparse.factor import KKTFactor
from specgrad.solvers.sparse.matrix import Matrix

_FIRST_SHIFT, _LEAST_SHIFT, _MOST_SHIFT = 1e-4, 1e-20, 1e40  # δ_w
_FIRST_GROWTH, _GROWTH, _DECAY = 100.0, 8.0, 1 / 3
_DUAL_SHIFT = 1e-8  # δ_c, times μ^¼
# Times μ, the least of both shifts. They keep y bounded where no point is strictly feasible, and x
# along a direction that nothing determines. For the first, the paper widens the bounds (§3.5), but
# a function must not be called outside them.
_FAINT_SHIFT = 1e-6


class Newton:
    """The system for a Hessian W + diag(``diagonal``) by u, with the slacks eliminated.

    An infinite entry of the diagonal holds that variable, and a slack with zero frees its row.
    """

    def __init__(self, at: Iterates, W: Matrix, J: Matrix, diagonal: Tensor) -> None:
        self.at, self.W, self.J, self.diagonal = at, W, J, diagonal
        self.delta_w, self.faint_shift = torch.zeros_like(at.f), _FAINT_SHIFT * at.mu.clamp(max=1)
        self.is_singular = torch.zeros_like(at.f, dtype=torch.bool)
        self.factors: list[tuple[Tensor, KKTFactor]] = []
        self.owner = torch.full_like(at.problems, -1)  # each problem's place in that list

    def step(self, slope: Tensor, residual: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The change in u and in y. The shifts grow until the model has one minimum."""
        at = self.at
        du, dy = torch.zeros_like(slope), torch.zeros_like(residual)
        while wanted.any():
            is_convex = self._factorise(wanted)
            (new_du, new_dy), is_solved = self._solve(slope, residual, wanted & is_convex)
            # With both shifts on, what is left unsolved is rounding.
            is_done = is_convex & (is_solved | ((self.delta_w > 0) & self.is_singular))
            du, dy = new_du.where(is_done[:, None], du), new_dy.where(is_done[:, None], dy)
            wanted = wanted & ~is_done & (self.delta_w < _MOST_SHIFT)
            is_singular = wanted & is_convex & ~self.is_singular
            self.is_singular = self.is_singular | is_singular
            first = (
                (_DECAY * at.delta_w).clamp(min=_LEAST_SHIFT).where(at.delta_w > 0, _FIRST_SHIFT)
            )
            larger = self.delta_w * torch.where(at.delta_w > 0, _GROWTH, _FIRST_GROWTH)
            larger = larger.where(self.delta_w > 0, first)
            self.delta_w = larger.where(wanted & ~is_singular, self.delta_w)
        at.delta_w = self.delta_w.where(self.delta_w > 0, at.delta_w)
        return du, dy

    def again(self, slope: Tensor, residual: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The same for other right-hand sides, by the factors that ``step`` ended with."""
        return self._solve(slope, residual, wanted)[0]

    def _delta_c(self) -> Tensor:
        return (_DUAL_SHIFT * self.at.mu**0.25).where(self.is_singular, self.faint_shift)[:, None]

    def _softness(self) -> Tensor:
        """How far each slack gives way to a change in y."""
        at = self.at
        diagonal = at.slacks(self.diagonal)
        return 1 / (diagonal + self.delta_w[:, None, None]).where(diagonal > 0, 0.0)

    def _factorise(self, wanted: Tensor) -> Tensor:
        index, n = wanted.nonzero()[:, 0], self.at.n
        faint = self.faint_shift[:, None] / (1 + self.at.u[:, :n] ** 2)
        d = self.diagonal[:, :n] + self.delta_w[:, None] + faint
        e = self._softness().sum(1) + self._delta_c()
        factor = KKTFactor(
            self.W.take(index), self.J.take(index), d[index], e[index], self.at.program.ordering
        )
        if len(index) == len(wanted):
            self.factors.clear()
        self.owner = self.owner.masked_fill(wanted, len(self.factors))
        self.factors.append((index, factor))
        return wanted.index_copy(0, index, factor.has_correct_inertia)

    def _solve(
        self, slope: Tensor, residual: Tensor, wanted: Tensor
    ) -> tuple[tuple[Tensor, Tensor], Tensor]:
        at, softness = self.at, self._softness()
        # A soft slack magnifies the rounding of dy, so the softest is what its row leaves over.
        places = torch.arange(softness.shape[1], device=slope.device)[:, None]
        is_soft = (softness > 1) & (places == softness.argmax(1, keepdim=True))
        softness = softness.nan_to_num(posinf=0)
        b = -torch.cat([slope[:, : at.n], residual + (softness * at.slacks(slope)).sum(1)], 1)
        found, is_solved = torch.zeros_like(b), torch.zeros_like(wanted)
        for place, (index, factor) in enumerate(self.factors):
            if len(own := (wanted & (self.owner == place))[index].nonzero()[:, 0]):
                found[index[own]], is_solved[index[own]] = factor.solve(b[index[own]], own)
        dx, dy = found.split([at.n, at.m], 1)
        ds = softness * (dy[:, None] - at.slacks(slope))
        if is_soft.any():
            left = residual + self.J.matvec(dx) - self._delta_c() * dy - (ds * ~is_soft).sum(1)
            ds = left[:, None].where(is_soft, ds)
        return (torch.cat([dx, ds.flatten(1)], 1), dy), is_solved


def least_squares_multipliers(at: Iterates, slope: Tensor, J: Matrix) -> Tensor:
    """The y that brings ``slope`` + Jᵀy nearest to zero (36), or zero if that is large."""
    identity = torch.ones_like(slope).masked_fill(at.fixed, math.inf)
    newton = Newton(at, Matrix.zeros(slope, at.n, at.n), J, identity)
    y = newton.step(slope, torch.zeros_like(at.y), slope.isfinite().all(1))[1]
    return y.where(y.abs().amax(1, keepdim=True) <= 1e3, 0.0)
