"""Factorising a symmetric matrix K = [[W + diag(d), Jᵀ], [J, −diag(e)]], with its inertia.

K is equilibrated, and shifted a little towards a quasi-definite matrix, which has a factorisation
for any order of the pivots (Vanderbei, 1995). Refinement takes that shift out of the solutions.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse on first use, and so spares the optimizers its import
import torch
from torch import Tensor

from specgrad.solvers.core.rows import largest
from specgrad.solvers.sparse.matrix import MOST_ENTRIES, Matrix, TooLarge
from specgrad.solvers.sparse.ordering import Ordering, unpivoted_lu

_MOST_DENSE = 150  # rows in all, up to which no pattern makes a factorisation quicker
_FULL = 0.1  # the share of nonzeros from which it does not at any size
_REFINEMENTS, _KRYLOV_STEPS = 8, 20
_ROUNDING = 3e-14


class KKTFactor:
    """An infinite entry of ``d`` or ``e`` takes its row out, and makes that unknown zero.

    A problem ``has_correct_inertia`` if W + diag(d) is positive definite where Jv = 0, as far as e
    is small: K then has as many negative eigenvalues as J has rows.
    """

    def __init__(self, W: Matrix, J: Matrix, d: Tensor, e: Tensor, ordering: Ordering) -> None:
        self.size = sum(J.shape)
        if W.outer is not None:  # each is a row of J, whose e is its sign
            J = Matrix.stack([J, Matrix.of(W.outer)])
            e = torch.cat([e, W.signs * e.new_ones(1, len(W.outer))], 1)
            W = replace(W, outer=None)
        (m, n), is_in = J.shape, torch.cat([d, e], 1) < math.inf
        free, active = is_in.to(d.dtype).split([n, m], 1)
        d, e = d.nan_to_num(posinf=0), e.nan_to_num(posinf=0)
        # Each variable is measured by its curvature, or by its share in the rows that hold it.
        bend = (W.diagonal() + d).abs().maximum(W.largest_in_rows()).sqrt()
        shares = J.scaled(active * _inverse(J.largest_in_rows()), free).T.largest_in_rows()
        right = free * _inverse(bend.maximum(shares))
        J = J.scaled(active, right)
        left = active * _inverse(J.largest_in_rows().maximum(e.abs().sqrt()))
        W, J = W.scaled(right, right), J.scaled(left, free)
        self.scale = torch.cat([right, left], 1)
        signs = torch.cat([d.new_ones(n), -1 + 2.0 * (e[0] < 0)])
        diagonal = (torch.cat([d, -e], 1) * self.scale**2).where(is_in, signs)
        self.n, self.is_primal = n, torch.arange(n + m, device=d.device) < n
        self.core: _Dense | _Sparse
        # On a GPU, a batch is worth more than its zeros.
        is_small = len(d) * (n + m) <= _MOST_DENSE or (len(d) > 1 and not d.is_cpu)
        if is_small or W.nonzeros() + 2 * J.nonzeros() > _FULL * (n + m) ** 2:
            self.core = _Dense(W, J, diagonal, signs)
        else:
            self.core = _Sparse(W, J, diagonal, signs, ordering)
        self.has_correct_inertia = self.core.negatives == (signs < 0).sum()

    def solve(self, b: Tensor, index: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """K⁻¹b for the problems at ``index``, and whether it is that: not where K is singular.

        There it is the solution for the shifted K. A short ``b`` goes on with zeros.
        """
        scale = self.scale if index is None else self.scale[index]
        b = torch.nn.functional.pad(b, (0, scale.shape[1] - b.shape[1]))
        size = largest(b := (b * scale).where(scale > 0, 0.0))[:, None]
        b = (b / size).where(size != 0, 0.0)
        matvec, *inverses = self.core.operations(index)

        def is_solved(x: Tensor, residual: Tensor) -> Tensor:
            """A singular K gives a long x, which must not excuse its own residual."""
            allowed = 1e-10 + _ROUNDING * largest(x[:, : self.n]).clamp(max=1e8)[:, None]
            pulled = _ROUNDING * (x * ~self.is_primal).abs().amax(1, keepdim=True)
            return (residual.abs() <= allowed + pulled * self.is_primal).all(1)

        found = inverses[0](b)
        done = torch.zeros_like(size[:, 0], dtype=torch.bool)
        for invert in inverses:
            if done.all():
                break
            x, last = found, torch.full_like(size[:, 0], math.inf)
            for _ in range(_REFINEMENTS):
                holds = ~done & is_solved(x, residual := b - matvec(x))
                found, done = x.where(holds[:, None], found), done | holds
                if not (going := ~done & (largest(residual) < last / 5)).any():
                    break
                x, last = x + invert(residual.where(going[:, None], 0.0)), largest(residual)
        return (found * scale * size)[:, : self.size], done


class _Dense:
    """Bunch and Kaufman's LDLᵀ, on x's device."""

    SHIFT = 1e-12

    def __init__(self, W: Matrix, J: Matrix, diagonal: Tensor, signs: Tensor) -> None:
        (count, size), n = diagonal.shape, W.shape[0]
        if size**2 > 2 * MOST_ENTRIES:
            raise TooLarge
        self.K = K = diagonal.new_zeros(count, size, size)
        if W.places is None:
            torch.add(W.values, W.values.mT, out=K[:, :n, :n]).div_(2)
        else:
            K[:, W.places[0], W.places[1]] = W.values / 2
            K[:, W.places[1], W.places[0]] += W.values / 2
        K[:, n:, :n] = rows = J.dense()
        K[:, :n, n:], self.shift = rows.mT, self.SHIFT * signs
        K.diagonal(dim1=1, dim2=2).add_(diagonal + self.shift)
        self.LD, self.pivots, failed = torch.linalg.ldl_factor_ex(K.nan_to_num_(0).mT)
        # Each pivot of two rows has one negative eigenvalue.
        own = self.LD.diagonal(dim1=1, dim2=2)
        negatives = (own < 0).to(K).where(self.pivots > 0, 0.5).sum(1)
        self.negatives = negatives.where((failed == 0) & own.isfinite().all(1), -1)

    def operations(self, index: Tensor | None) -> tuple[Callable[[Tensor], Tensor], ...]:
        """x ↦ Kx, and then the ways to invert that, in the order in which to try them."""
        parts = self.K, self.LD, self.pivots
        K, LD, pivots = (
            parts if index is None or len(index) == len(self.K) else (part[index] for part in parts)
        )
        return (
            lambda x: (x[:, None] @ K)[:, 0] - self.shift * x,
            lambda b: torch.linalg.ldl_solve(LD, pivots, b[..., None])[..., 0],
        )


class _Sparse:
    """LDLᵀ on the host. A batch is one block-diagonal matrix."""

    SHIFT = 1e-9

    def __init__(self, W: Matrix, J: Matrix, diagonal: Tensor, signs: Tensor, ordering: Ordering):
        (i, j, w), (p, q, a) = ([t.cpu().numpy() for t in part.entries()] for part in (W, J))
        (self.count, size), p = diagonal.shape, p + W.shape[0]
        own, shift = np.arange(size), self.SHIFT * signs.cpu().numpy()
        rows, columns = np.concatenate([i, j, p, q, own]), np.concatenate([j, i, q, p, own])
        values = np.hstack([w / 2, w / 2, a, a, diagonal.cpu().numpy() + shift])
        self.places = places = ordering(rows, columns, size)
        self.order, first = places.argsort(), size * np.arange(self.count)[:, None]
        coordinates = (first + places[rows]).ravel(), (first + places[columns]).ravel()
        self.K = scipy.sparse.csc_array(
            (np.nan_to_num(values).ravel(), coordinates), (diagonal.numel(),) * 2
        )
        self.shift, self.lu = np.tile(shift[self.order], self.count), None
        self.negatives = torch.full_like(diagonal[:, 0], -1)
        try:
            self.lu = unpivoted_lu(self.K, relax=1, panel_size=2)
        except RuntimeError:  # a pivot of zero
            return
        pivots = self.lu.U.diagonal()[self.lu.perm_c].reshape(self.count, size)
        is_unpivoted = (self.lu.perm_r == self.lu.perm_c).reshape(pivots.shape)
        is_sound = (is_unpivoted & np.isfinite(pivots)).all(1)
        self.negatives = diagonal.new_tensor(np.where(is_sound, (pivots < 0).sum(1), -1))

    def operations(self, index: Tensor | None) -> tuple[Callable[[Tensor], Tensor], ...]:
        ways = self._times, self._invert, self._iterate
        wanted = slice(None) if index is None else index.cpu().numpy()
        return tuple(partial(self._on_rows, way, wanted) for way in ways)

    def _times(self, x: np.ndarray) -> np.ndarray:
        return self.K @ x - self.shift * x

    def _invert(self, b: np.ndarray) -> np.ndarray:
        return self.lu.solve(b) if self.lu else b * math.nan

    def _iterate(self, b: np.ndarray) -> np.ndarray:
        """GMRES finds the few directions in which the shift outweighs K. Pivoting could fill L."""
        from scipy.sparse.linalg import LinearOperator, gmres

        system = LinearOperator(self.K.shape, lambda v: self._times(self._invert(v)), dtype=float)
        return self._invert(gmres(system, b, rtol=1e-8, restart=_KRYLOV_STEPS, maxiter=1)[0])

    def _on_rows(
        self, function: Callable[[np.ndarray], np.ndarray], wanted: Any, rows: Tensor
    ) -> Tensor:
        whole = np.zeros((self.count, len(self.order)))
        whole[wanted] = rows.cpu().numpy()[:, self.order]
        found = function(whole.ravel()).reshape(whole.shape)[wanted][:, self.places]
        return torch.from_numpy(found).to(rows.device)


def _inverse(sizes: Tensor) -> Tensor:
    return 1 / sizes.where(sizes > 1e-150, 1.0)
