"""The proximal map of total variation: exact on a chain, and by rows and columns on a grid."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from specgrad.solvers.core.tensors import ignoring_fp_errors

_MOST_SWEEPS, _SWEEPS_PER_CHECK = 3000, 4


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, cache=True)
    except RuntimeError:  # there is no folder to write to
        return numba.njit(function)


class Denoiser:
    """It minimises ‖x − z‖²/2 + step · TV(x) on a grid.

    It alternates between the duals of the rows and of the columns, with momentum (Chambolle and
    Pock, 2015). The pieces that they show are then made exactly flat, and the duality gap
    says whether they are the right ones. It may be a ``share`` of the squared move since the last
    call.
    """

    def __init__(self, share: float = 0.0) -> None:
        self.share, self.dual, self.last = share, np.zeros(()), np.zeros(())
        self.moved = np.inf

    @ignoring_fp_errors
    def __call__(self, z: np.ndarray, weights: np.ndarray, step: float, eps: float) -> np.ndarray:
        mean = z.mean()
        z = np.ascontiguousarray(z - mean)
        if not np.isfinite(mean):
            return z
        weights = np.ascontiguousarray(np.minimum(step * weights, 2 * abs(z).sum()))
        if len(z) == 1:
            return _chains(z, weights) + mean
        dual, ahead, momentum = step * self.dual, step * self.dual, 1.0
        by_columns = weights.T.copy()
        floor = np.sum(eps / 100 * weights**2 + (10 * eps * (abs(z) + abs(mean))) ** 2)
        for sweep in range(_MOST_SWEEPS):
            rows = _chains(rest := z - ahead, weights)
            rest = z - (rest - rows)
            columns = _chains(rest.T.copy(), by_columns).T.copy()
            change = rest - columns - dual
            dual = dual + change
            if sweep % _SWEEPS_PER_CHECK == 0:
                x, gap = _flattened(weights, rows, columns)
                # One long move, such as a probe's, must not spoil the short ones that follow.
                moved = min(np.sum((x + mean - self.last) ** 2), 100 * self.moved)
                if gap <= self.share * moved + floor:
                    break
            if np.vdot(ahead - dual, change) > 0:  # the momentum has overshot
                momentum = 1.0
            last, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
            ahead = dual + (last - 1) / momentum * change
        self.dual, self.last, self.moved = dual / step, x + mean, max(moved, floor)
        return self.last.copy()


@_compiled
def _chains(z: Any, weights: Any) -> np.ndarray:
    """For each row, by Johnson's (2013) dynamic programme.

    The derivative of the cost of the entries so far is piecewise linear. Its ``knots`` are kept in
    order, each with the change in its slope and its offset there.
    """
    n, x = z.shape[1], np.empty_like(z)
    knots, slopes, offsets = np.empty(2 * n + 1), np.empty(2 * n + 1), np.empty(2 * n + 1)
    low, high = np.empty(n), np.empty(n)
    for row in range(len(z)):
        left, right, before = n + 1, n, 0.0
        for k in range(n):
            weight = weights[row, k] if k < n - 1 else 0.0
            a, b = 1.0, -z[row, k] - before
            while left <= right and a * knots[left] + b <= -weight:
                a, b, left = a + slopes[left], b + offsets[left], left + 1
            c, d = 1.0, -z[row, k] + before
            while left <= right and c * knots[right] + d >= weight:
                c, d, right = c - slopes[right], d - offsets[right], right - 1
            low[k], high[k] = (-weight - b) / a, (weight - d) / c
            left, right, before = left - 1, right + 1, weight
            knots[left], slopes[left], offsets[left] = low[k], a, b + weight
            knots[right], slopes[right], offsets[right] = high[k], -c, weight - d
        x[row, -1] = low[-1]
        for k in range(n - 2, -1, -1):
            x[row, k] = min(max(x[row, k + 1], low[k]), high[k])
    return x


@_compiled
def _root(parent: np.ndarray, k: int) -> int:
    while parent[k] != k:
        parent[k] = parent[parent[k]]
        k = parent[k]
    return k


@_compiled
def _flattened(
    weights: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> tuple[np.ndarray, float]:
    """The mean of ``columns`` on each piece that is flat in ``rows`` or in it; and its gap."""
    (m, n), parent = rows.shape, np.arange(rows.size)
    level = 1e-14 * np.abs(rows).max()  # two pieces may differ by rounding alone
    for i in range(m):
        for j in range(n):
            if j and abs(rows[i, j] - rows[i, j - 1]) <= level:
                parent[_root(parent, i * n + j)] = _root(parent, i * n + j - 1)
            if i and abs(columns[i, j] - columns[i - 1, j]) <= level:
                parent[_root(parent, i * n + j)] = _root(parent, i * n + j - n)
    pieces = np.array([_root(parent, k) for k in range(m * n)])
    means = np.bincount(pieces, columns.ravel()) / np.maximum(np.bincount(pieces), 1)
    x = means[pieces].reshape(m, n)
    gap = np.sum((x - columns) ** 2) / 2
    for i in range(m):  # a jump adds nothing if its dual has the same sign, and so its full size
        for j in range(n):
            across, down = x[i, j] - x[i, j - 1], x[i, j] - x[i - 1, j]
            if j and across * (rows[i, j] - rows[i, j - 1]) < 0:
                gap += 2 * weights[i, j - 1] * abs(across)
            if i and down * (columns[i, j] - columns[i - 1, j]) < 0:
                gap += 2 * weights[i - 1, j] * abs(down)
    return x, gap
