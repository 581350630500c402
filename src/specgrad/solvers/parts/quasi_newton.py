"""A limited-memory BFGS inverse whose initial matrix is spectral: a scalar or a diagonal."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from specgrad import steps

Scale = float | Tensor
_SMALL_STORE = 30_000  # entries
_FIRST_ROWS = 12  # room for more pairs is only taken when they come


class Fit(NamedTuple):
    """What ``SpectralScaling`` would become with one more pair, still on the device."""

    squares: Tensor
    diagonal: Tensor
    scalars: list[Tensor]


class SpectralScaling:
    """The initial matrix: BB2 times the identity, or times a diagonal while that fits better.

    The diagonal is √(mean s² / mean y²), entry by entry. Each new pair first tests it: the score
    is a running mean of log cos²(s, y) in the diagonal's metric, less that in the plain one.
    An update has two halves, so that the caller can fetch all its numbers in one wait.
    """

    _MEMORY, _SCORE_MEMORY, _MARGIN = 50, 10, 1.0

    def __init__(self, like: Tensor) -> None:
        self.squares = like.new_zeros(2, len(like))
        self.diagonal = torch.ones_like(like)
        self.score, self.pairs = 0.0, 0

    def fit(self, s: Tensor, y: Tensor, sy: Tensor) -> Fit:
        """Measure the pair against the old diagonal and the new one, and change nothing."""
        new = torch.stack([s, y]).square_()
        s2, y2 = new.unbind()
        scalars = [*new.sum(1).unbind(), y2.dot(self.diagonal), (s2 / self.diagonal).sum()]
        squares = new / sy
        torch.lerp(self.squares, squares, 1 / min(self.pairs + 1, self._MEMORY), out=squares)
        floored = squares.add(squares.sum(1, keepdim=True), alpha=1e-30 / s.numel())
        diagonal = torch.div(*floored.unbind())
        return Fit(squares, diagonal.sqrt_(), [*scalars, y2.dot(diagonal)])

    def update(self, fit: Fit, values: list[float], sy: float) -> Scale:
        """Adopt ``fit``, given its scalars' ``values``, and return the initial matrix."""
        ss, yy, old_yy, old_ss, new_yy = values
        if self.pairs:
            gain = ss * yy / spread if 0 < (spread := old_yy * old_ss) < math.inf else 1.0
            if 0 < gain < math.inf:
                self.score += (math.log(gain) - self.score) / self._SCORE_MEMORY
        self.squares, self.diagonal, self.pairs = fit.squares, fit.diagonal, self.pairs + 1
        if self.score > self._MARGIN and 0 < new_yy < math.inf:
            return self.diagonal * steps.bb2(steps.Secant(ss, sy, new_yy))
        return steps.bb2(steps.Secant(ss, sy, yy))


class LimitedInverse:
    """The L-BFGS inverse Hessian H of the last ``memory`` secant pairs.

    It is in the compact form of Byrd, Nocedal and Schnabel (1994): four matrix products, and no
    loop. Pairs sit in a ring, as the rows of S and Y. R is the triangle of the sᵢᵀyⱼ with i no
    newer than j. Dropping the oldest pair deletes one row and column of R⁻¹, so R⁻¹ is kept and
    never factorised.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        self.memory, self.pairs, self.rows = memory, 0, 0
        self.store = like.new_zeros(2, 0, len(like))
        self.all_r_inverse, self.all_curvatures = like.new_zeros(0, 0), like.new_zeros(0)

    def state(self) -> dict[str, Any]:
        """The number of pairs seen, and the tensors, which are not copied."""
        names = ("pairs", "store", "all_r_inverse", "all_curvatures")
        return {name: getattr(self, name) for name in names}

    def load_state(self, state: dict[str, Any]) -> None:
        """Take over what ``state`` returned."""
        vars(self).update(state)
        self._use(self.pairs)

    def _use(self, pairs: int) -> None:
        """Count ``pairs`` as seen, and name the rows that they fill."""
        self.pairs, used = pairs, min(pairs, self.memory)
        if used > (rows := self.all_curvatures.numel()):
            more = min(self.memory, max(_FIRST_ROWS, 3 * rows)) - rows
            self.store = pad(self.store, (0, 0, 0, more))
            self.all_r_inverse = pad(self.all_r_inverse, (0, more, 0, more))
            self.all_curvatures = pad(self.all_curvatures, (0, more))
        if self.store.numel() <= _SMALL_STORE:  # rows of zeros cost less than naming rows anew
            used = self.all_curvatures.numel()
        self.rows = used
        self.S, self.Y = self.store[:, :used]
        self.r_inverse = self.all_r_inverse[:used, :used]
        self.curvatures = self.all_curvatures[:used]
        self._transposes = self.S.T, self.Y.T, self.r_inverse.T

    def update(self, s: Tensor, y: Tensor, sy: float) -> None:
        """Add a pair with sᵀy > 0, in place of the oldest if the ring is full."""
        slot = self.pairs % self.memory
        self.pairs += 1
        if slot >= self.rows:
            self._use(self.pairs)
        elif self.pairs > self.memory:
            self.r_inverse[slot].zero_()  # the oldest pair's column is zero, but for this row
        self.S[slot], self.Y[slot] = s, y
        self.curvatures[slot].fill_(sy)
        column = self.r_inverse.mv(self.S.mv(y))
        column[slot].fill_(-1)
        torch.div(column, -sy, out=self.r_inverse.select(1, slot))

    def secants(self) -> Tensor:
        """A copy of S and Y, with the oldest pair first."""
        used = min(self.pairs, self.memory)
        return self.store[:, :used].roll(used - self.pairs, 1)

    def times(self, g: Tensor, scale: Scale) -> Tensor:
        """Hg, for the initial matrix ``scale``."""
        if not self.pairs:
            return g * scale
        s_columns, y_columns, r_inverse_transposed = self._transposes
        alpha = self.r_inverse.mv(self.S.mv(g))
        result = g.addmv(y_columns, alpha, alpha=-1).mul_(scale)
        beta = r_inverse_transposed.mv((self.curvatures * alpha).addmv_(self.Y, result, alpha=-1))
        return result.addmv_(s_columns, beta)
