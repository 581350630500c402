"""A sparse matrix K = W + BᵀB that is positive semidefinite, as JᵀJ is: its solves and its inverse.

B has the few dense rows of J, which would fill W. They stay beside it, in [[W, Bᵀ], [B, −I]].
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, Self

import numpy as np
import scipy

from specgrad.solvers.sparse.matrix import MOST_ENTRIES, TooLarge
from specgrad.solvers.sparse.ordering import Ordering, dense_degree, unpivoted_lu

Sparse = Any  # one of SciPy's sparse arrays

LEAST_SHIFT = 1e-14  # beside a unit diagonal: a little more than rounding leaves of a zero
WEAK_PIVOT = 1e-7  # one that may stand for a null direction


class Normal:
    """One such matrix, on the host. It may know its ``J``."""

    def __init__(self, W: Sparse, B: Sparse, ordering: Ordering, J: Sparse = None) -> None:
        self.W, self.B, self.ordering, self.J, self.n = W, B, ordering, J, W.shape[0]

    @classmethod
    def of(cls, J: Sparse, ordering: Ordering) -> Self:
        """JᵀJ."""
        J = scipy.sparse.csr_array(J)
        counts = np.diff(J.indptr).astype(float)
        is_dense = counts > dense_degree(J.shape[1])
        if min((counts[~is_dense] ** 2).sum(), J.shape[1] ** 2) > 8 * MOST_ENTRIES:
            raise TooLarge
        light = J[~is_dense] if is_dense.any() else J
        return cls((light.T @ light).tocoo(), J[is_dense].tocoo(), ordering, J)

    def diagonal(self) -> np.ndarray:
        """That of K."""
        return self.W.diagonal() + (self.B**2).sum(0)

    def scaled(self, scale: np.ndarray) -> Self:
        """diag(``scale``) K diag(``scale``)."""
        W, B = self.W.copy(), self.B.copy()
        W.data, B.data = W.data * scale[W.row] * scale[W.col], B.data * scale[B.col]
        return type(self)(W, B, self.ordering)

    def factors(self) -> Callable[[np.ndarray | float], "NormalFactor"]:
        """From a shift of the diagonal to the factor."""
        W, B, n, own = self.W, self.B, self.n, np.arange(size := sum(self.B.shape))
        rows = np.concatenate([W.row, B.row + n, B.col, own])
        columns = np.concatenate([W.col, B.col, B.row + n, own])
        places = self.ordering(rows, columns, size)
        values = np.concatenate([W.data, B.data, B.data, -1.0 * (own >= n)])
        K = scipy.sparse.csc_array((values, (places[rows], places[columns])), (size, size))
        on_diagonal = np.flatnonzero(K.indices == np.repeat(own, np.diff(K.indptr)))[places[:n]]

        def factor(shift: np.ndarray | float) -> NormalFactor:
            shifted = K.copy()
            shifted.data[on_diagonal] += shift
            return NormalFactor(shifted, places[:n])

        return factor


class NormalFactor:
    """LDLᵀ by SuperLU without pivoting. ``places`` are those of the variables in it."""

    def __init__(self, K: Sparse, places: np.ndarray) -> None:
        self.K, self.places, self.lu = K, places, unpivoted_lu(K)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """K⁻¹b, for a vector or the columns of a matrix."""
        whole = np.zeros((self.K.shape[0], *b.shape[1:]))
        whole[self.places] = b
        found = self.lu.solve(whole)
        if len(whole) > len(b):  # where W is singular, its small pivots cost digits
            found += self.lu.solve(whole - self.K @ found)
        return found[self.places]

    def pivots(self) -> np.ndarray:
        """Of the variables."""
        return self.lu.U.diagonal()[self.lu.perm_c[self.places]]

    def inverse_diagonal(self) -> np.ndarray:
        """By the recurrence of Takahashi, Fagan and Chen (1973), which stays on the pattern of L.

        It takes a supernode at a time. The block of the inverse that one needs is part of its
        parent's *front*, which is kept until the last child has had it.
        """
        L, d = scipy.sparse.csc_array(self.lu.L), self.lu.U.diagonal()
        L.sort_indices()
        starts, rows, parents = _supernodes(L)
        waiting = np.bincount(parents[parents >= 0], minlength=len(rows))
        fronts: dict[int, np.ndarray] = {}
        found, owner = np.empty(len(d)), np.repeat(np.arange(len(d)), np.diff(L.indptr))
        for node in reversed(range(len(rows))):
            first, end, own, parent = starts[node], starts[node + 1], rows[node], parents[node]
            k, part = end - first, slice(L.indptr[first], L.indptr[end])
            block = np.zeros((len(own), k))
            block[own.searchsorted(L.indices[part]), owner[part] - first] = L.data[part]
            inverse = scipy.linalg.lapack.dtrtri(block[:k], lower=1, unitdiag=1)[0]
            Z = np.empty((len(own), len(own)))
            Z[:k, :k] = inverse.T / d[first:end] @ inverse
            if parent >= 0:
                at, ratio = rows[parent].searchsorted(own[k:]), block[k:] @ inverse
                Z[k:, k:] = known = fronts[parent][at[:, None], at]
                Z[k:, :k] = side = -known @ ratio
                Z[:k, k:] = side.T
                Z[:k, :k] -= ratio.T @ side
                waiting[parent] -= 1
                if not waiting[parent]:
                    del fronts[parent]
            found[first:end] = Z.diagonal()[:k]
            if waiting[node]:
                fronts[node] = Z
        return found[self.lu.perm_c[self.places]]


def _supernodes(L: Sparse) -> tuple[list[int], list[np.ndarray], np.ndarray]:
    """Where each run of columns with one pattern starts, its rows, and the run that is its parent.

    SciPy leaves out what has cancelled or underflowed, so a parent also gets its children's rows.
    """
    size, counts = L.shape[0], np.diff(L.indptr)
    second = L.indices[np.minimum(L.indptr[:-1] + 1, L.nnz - 1)]
    goes_on = (counts[1:] == counts[:-1] - 1) & (second[:-1] == np.arange(1, size))
    starts = [0, *(np.flatnonzero(~goes_on) + 1).tolist(), size]
    node_of = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    rows, parents = [], np.full(len(starts) - 1, -1)
    inherited: dict[int, list[np.ndarray]] = {}
    for node, (first, end) in enumerate(pairwise(starts)):
        own = L.indices[L.indptr[first] : L.indptr[end]]
        rows.append(np.unique(np.concatenate([own, *inherited.pop(node, [])])))
        if len(below := rows[-1][end - first :]):
            parents[node] = parent = node_of[below[0]]
            inherited.setdefault(parent, []).append(below)
    return starts, rows, parents


def unit_scale(diagonal: np.ndarray, free: np.ndarray) -> np.ndarray:
    """That which gives the ``free`` variables a unit diagonal, and takes the others out."""
    return np.where(free & (diagonal > 0), diagonal, math.inf) ** -0.5
