"""An order of the pivots that keeps the factors of a symmetric matrix sparse."""

import math
from typing import Any

import numpy as np
import scipy

from specgrad.solvers.sparse.matrix import MOST_ENTRIES, TooLarge

_UNPIVOTED: dict[str, Any] = {
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True, "Equil": False},
}
_SAMPLE = 50  # rows of L, whose lengths give its size


def unpivoted_lu(K: Any, **options: Any) -> Any:
    """SuperLU's, with the pivots in K's own order, so that U is DLᵀ."""
    from scipy.sparse.linalg import splu

    try:
        return splu(K, "NATURAL", **options, **_UNPIVOTED)
    except MemoryError:
        raise TooLarge from None


def dense_degree(size: int) -> float:
    """The entries from which a row counts as dense."""
    return max(50, 3 * math.sqrt(size))


class Ordering:
    """It lasts until the pattern grows. A factor of more than ``most`` entries is refused."""

    def __init__(self, most: int = MOST_ENTRIES) -> None:
        self.most, self.nonzeros, self.places = most, -1, np.zeros(0, int)

    def __call__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
        """The place of each row. Dense rows go last unseen: minimum degree is slow on them."""
        from scipy.sparse.linalg import spilu

        if len(rows) > self.nonzeros or size != len(self.places):
            degrees = np.bincount(rows, minlength=size)
            is_dense = degrees > dense_degree(size)
            kept = ~(is_dense[rows] | is_dense[columns])
            graph = scipy.sparse.csc_array(
                (np.ones(kept.sum()), (rows[kept], columns[kept])), (size, size)
            )
            graph += scipy.sparse.diags_array(2.0 * degrees + 1, format="csc")
            # SciPy gives the order only with a factor, so this one drops all that it may.
            order = spilu(graph, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", **_UNPIVOTED).perm_c
            places = (order + size * is_dense).argsort().argsort()
            if size**2 / 2 > self.most and _fill(places[rows], places[columns], size) > self.most:
                raise TooLarge
            self.nonzeros, self.places = len(rows), places
        return self.places


def _fill(rows: np.ndarray, columns: np.ndarray, size: int) -> float:
    """About how many entries L has. A row's are a subtree of the elimination tree (Liu, 1990)."""
    below = columns < rows
    lower = scipy.sparse.csr_array((below[below], (rows[below], columns[below])), (size, size))
    starts, entries = lower.indptr.tolist(), lower.indices.tolist()
    parent, ancestor, seen = [size] * size, [size] * size, [-1] * size
    for row in range(size):
        for node in entries[starts[row] : starts[row + 1]]:
            while node < row:
                if (above := ancestor[node]) == size:
                    parent[node] = row
                ancestor[node], node = row, above
    count, stride = 0, -(-size // _SAMPLE)
    for row in range(stride // 2, size, stride):
        for node in entries[starts[row] : starts[row + 1]]:
            while node < row and seen[node] != row:
                seen[node], node, count = row, parent[node], count + 1
    return count * stride
