"""A limited-memory BFGS inverse whose initial matrix is spectral: a scalar or a diagonal."""

import math
from typing import Any

from numpy import ndarray
from torch import Tensor

from specgrad import steps
from specgrad.solvers.core.tensors import (
    SERIAL_MATRIX,
    Array,
    add_square,
    array_namespace,
    as_tensor,
    dot,
    fill,
    plus_product,
    product,
    root_of_ratio,
    zeros,
)

Scale = float | Array
_SMALL_STORE = 60_000  # entries
_FIRST_ROWS = 12  # room for more pairs is only taken when they come


class SpectralScaling:
    """The initial matrix: BB2 times the identity, or times a diagonal while that fits better.

    The diagonal is √(mean s² / mean y²), entry by entry. Each new pair first tests it: the score
    is a running mean of log cos²(s, y) in the diagonal's metric, less that in the plain one.
    An update has two halves, so that the caller can fetch all its numbers in one wait.
    """

    _MEMORY, _SCORE_MEMORY, _MARGIN = 50, 10, 1.0

    def __init__(self, like: Array) -> None:
        self.squares, self.totals = zeros(like, 2, len(like)), [0.0, 0.0]  # and their rows' sums
        self.diagonal = array_namespace(like).ones_like(like)
        self.score, self.pairs = 0.0, 0

    def load_state(self, state: dict[str, Any]) -> None:
        """Take over the attributes of another. Its ``totals`` may be left out."""
        vars(self).update({"totals": state["squares"].sum(1).tolist()} | state)

    def measure(self, s: Array, y: Array) -> list[Array]:
        """sᵀs and yᵀy, plain and in the diagonal's metric, left on the device."""
        return [s.dot(s), y.dot(y), (s / self.diagonal).dot(s), (y * self.diagonal).dot(y)]

    def update(self, s: Array, y: Array, sy: float, measured: list[float]) -> Scale:
        """Take in a pair, given what ``measure`` found, and return the initial matrix."""
        ss, yy, old_ss, old_yy = measured
        if self.pairs:
            gain = ss * yy / spread if 0 < (spread := old_yy * old_ss) < math.inf else 1.0
            if 0 < gain < math.inf:
                self.score += (math.log(gain) - self.score) / self._SCORE_MEMORY
        self.pairs += 1
        count = min(self.pairs, self._MEMORY)
        kept, divisor = 1 - 1 / count, count * sy
        self.squares *= kept
        of_s, of_y = self.squares[0], self.squares[1]
        add_square(of_s, s, 1 / divisor)
        add_square(of_y, y, 1 / divisor)
        total_s, total_y = self.totals
        total_s, total_y = self.totals = [
            kept * total_s + ss / divisor,
            kept * total_y + yy / divisor,
        ]
        floor = 1e-30 / len(s)
        self.diagonal = diagonal = root_of_ratio(of_s + floor * total_s, of_y + floor * total_y)
        if self.score > self._MARGIN and 0 < (new_yy := dot(y * diagonal, y)) < math.inf:
            return diagonal * steps.bb2(steps.Secant(ss, sy, new_yy))
        return steps.bb2(steps.Secant(ss, sy, yy))


class LimitedInverse:
    """The L-BFGS inverse Hessian H of the last ``memory`` secant pairs.

    It is in the compact form of Byrd, Nocedal and Schnabel (1994): four matrix products, and no
    loop. Pairs sit in a ring, as the rows of S and Y. R is the triangle of the sᵢᵀyⱼ with i no
    newer than j. Dropping the oldest pair deletes one row and column of R⁻¹, so R⁻¹ is kept and
    never factorised.
    """

    def __init__(self, like: Array, memory: int) -> None:
        self.memory, self.pairs, self.rows = memory, 0, 0
        self.store = zeros(like, 2, 0, len(like))
        self.all_r_inverse, self.all_curvatures = zeros(like, 0, 0), zeros(like, 0)

    def state(self) -> dict[str, Any]:
        """The number of pairs seen, and the arrays, which are not copied."""
        names = ("pairs", "store", "all_r_inverse", "all_curvatures")
        return {name: getattr(self, name) for name in names}

    def load_state(self, state: dict[str, Any]) -> None:
        """Take over what ``state`` returned."""
        vars(self).update(state)
        self._use(self.pairs)

    def _use(self, pairs: int) -> None:
        """Count ``pairs`` as seen, and name the rows that they fill."""
        self.pairs, used = pairs, min(pairs, self.memory)
        n = self.store.shape[2]
        if used > len(self.all_curvatures):
            rows = min(self.memory, max(_FIRST_ROWS, 3 * len(self.all_curvatures)))
            self.store = _padded(self.store, 2, rows, n)
            self.all_r_inverse = _padded(self.all_r_inverse, rows, rows)
            self.all_curvatures = _padded(self.all_curvatures, rows)
        rows = len(self.all_curvatures)
        if 2 * rows * n <= _SMALL_STORE:  # rows of zeros cost less than naming rows anew
            used = rows
        self.rows = used
        self.S, self.Y = self.store[0, :used], self.store[1, :used]
        self.r_inverse = self.all_r_inverse[:used, :used]
        self.curvatures = self.all_curvatures[:used]
        self._transposes = self.S.T, self.Y.T, self.r_inverse.T
        # NumPy's dot is the quicker to call, but would copy a part of a matrix.
        is_whole = type(self.S) is ndarray and used == rows and self.S.size <= SERIAL_MATRIX
        self._product: Any = ndarray.dot if is_whole else product

    def update(self, s: Array, y: Array, sy: float) -> None:
        """Add a pair with sᵀy > 0, in place of the oldest if the ring is full."""
        slot = self.pairs % self.memory
        self.pairs += 1
        if slot >= self.rows:
            self._use(self.pairs)
        elif self.pairs > self.memory:
            fill(self.r_inverse, slot, 0.0)  # the oldest pair's column is zero, but for this row
        self.S[slot], self.Y[slot] = s, y
        fill(self.curvatures, slot, sy)
        column = self._product(self.r_inverse, self._product(self.S, y))
        fill(column, slot, -1.0)
        self.r_inverse[:, slot] = column / -sy

    def secants(self) -> Tensor:
        """A copy of S and Y, with the oldest pair first."""
        used = min(self.pairs, self.memory)
        return as_tensor(self.store[:, :used]).roll(used - self.pairs, 1)

    def times(self, g: Array, scale: Scale) -> Array:
        """Hg, for the initial matrix ``scale``. ``g`` may be overwritten."""
        if not self.pairs:
            return g * scale
        times, (s_columns, y_columns, r_inverse_transposed) = self._product, self._transposes
        alpha = times(self.r_inverse, times(self.S, g))
        result = plus_product(g, y_columns, -alpha)
        result *= scale
        beta = times(r_inverse_transposed, self.curvatures * alpha - times(self.Y, result))
        return plus_product(result, s_columns, beta)


def _padded(array: Array, *shape: int) -> Array:
    larger = zeros(array, *shape)
    larger[tuple(map(slice, array.shape))] = array
    return larger
