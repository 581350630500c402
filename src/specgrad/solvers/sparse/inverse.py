"""What is wanted of the inverse of a sparse JᵀJ, which may be singular, without forming it."""

import numpy as np

from specgrad.solvers.core.tensors import ignoring_fp_errors
from specgrad.solvers.sparse.matrix import MOST_ENTRIES
from specgrad.solvers.sparse.normal import LEAST_SHIFT, WEAK_PIVOT, Normal, unit_scale

_PROBES, _LEAST = 8, 1e-20


class SparseInverse:
    """K⁺ = G + WWᵀ on the ``free`` variables, for the ``kept`` W. ``null`` has what is left out.

    G is the inverse of K + EEᵀ, where E adds 1 at each weak pivot. Woodbury's formula takes that
    out again, within the few columns GE. There, an eigenvalue below ``tolerance`` counts as zero.
    """

    @ignoring_fp_errors
    def __init__(self, normal: Normal, free: np.ndarray, tolerance: float) -> None:
        self.scale = scale = unit_scale(normal.diagonal(), free)
        factors, is_out = normal.scaled(scale).factors(), scale == 0
        least = max(tolerance, 10 * LEAST_SHIFT)
        is_weak = ~(factors(is_out + max(LEAST_SHIFT, tolerance / 1000)).pivots() > WEAK_PIVOT)
        self.factor, weak = factors(1.0 * (is_out | is_weak)), np.flatnonzero(is_weak)
        n, k = len(scale), len(weak)
        longest = max(n, 0 if normal.J is None else normal.J.shape[0] // 4)
        if can_resolve := 4 * k * longest <= MOST_ENTRIES:
            mixture = np.eye(k)
        else:  # they all count as null, and a few mixtures show what they touch
            mixture = np.random.default_rng(0).normal(size=(k, _PROBES))
        E = np.zeros((n, mixture.shape[1]))
        E[weak] = mixture
        basis, triangle = np.linalg.qr(V := self.factor.solve(E) if k else E)
        values = np.zeros(E.shape[1])
        if can_resolve and k and normal.J is not None:  # which shows far smaller ones than K
            _, sizes, right = np.linalg.svd(np.linalg.qr(normal.J @ (scale[:, None] * basis), "r"))
            values[: len(sizes)], basis, least = sizes**2, basis @ right.T, max(tolerance, _LEAST)
        elif can_resolve and k:
            inverse = np.linalg.inv(triangle)
            values, vectors = np.linalg.eigh(inverse.T @ (np.eye(k) - V[weak]) @ inverse)
            basis = basis @ vectors
        spread, is_kept = basis * scale[:, None] / np.maximum(values, least) ** 0.5, values > least
        self.kept, self.rank = spread[:, is_kept], n - is_out.sum() - k + is_kept.sum()
        unused = (free & is_out) * np.random.default_rng(0).uniform(1, 2, n) * 1e100
        self.null = np.c_[spread[:, ~is_kept], unused]

    def solve(self, b: np.ndarray) -> np.ndarray:
        """G times the columns of ``b``."""
        return self.scale[:, None] * self.factor.solve(self.scale[:, None] * b)

    def variances(self, rows: np.ndarray | None) -> np.ndarray:
        """gᵀGg for each of the ``rows`` g; or the diagonal of G."""
        if rows is None:
            return self.factor.inverse_diagonal() * self.scale**2
        return np.einsum("ij,ji->i", rows, self.solve(rows.T))
