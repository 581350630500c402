"""A limited-memory BFGS inverse whose initial matrix is spectral: a scalar or a diagonal."""

import math

import torch
from torch import Tensor

from specgrad import steps
from specgrad.deterministic.core.tensors import dot

Scale = float | Tensor


class SpectralScaling:
    """The initial matrix: BB2 times the identity, or times a diagonal while that fits better.

    The diagonal is √(mean s² / mean y²), entry by entry. Each new pair first tests it: the score
    is a running mean of log cos²(s, y) in the diagonal's metric, less that in the plain one.
    """

    _MEMORY, _SCORE_MEMORY, _MARGIN = 50, 10, 1.0

    def __init__(self, like: Tensor) -> None:
        self.squares = like.new_zeros(2, len(like))
        self.diagonal: Tensor | None = None
        self.score, self.pairs = 0.0, 0

    def update(self, s: Tensor, y: Tensor, sy: float) -> Scale:
        new = torch.stack([s, y]).square_()
        ss, yy = new.sum(1).tolist()
        if self.diagonal is not None:
            spread = dot(new[1], self.diagonal) * (new[0] / self.diagonal).sum().item()
            gain = ss * yy / spread if 0 < spread < math.inf else 1.0
            if 0 < gain < math.inf:
                self.score += (math.log(gain) - self.score) / self._SCORE_MEMORY
        self.pairs += 1
        self.squares.lerp_(new / sy, 1 / min(self.pairs, self._MEMORY))
        floored = self.squares.add(self.squares.mean(1, keepdim=True), alpha=1e-30)
        self.diagonal = (floored[0] / floored[1]).sqrt_()
        if self.score > self._MARGIN and 0 < (weighted := dot(new[1], self.diagonal)) < math.inf:
            return self.diagonal * steps.bb2(steps.Secant(ss, sy, weighted))
        return steps.bb2(steps.Secant(ss, sy, yy))


class LimitedInverse:
    """The compact form of Byrd, Nocedal and Schnabel: four matrix products, and no loop.

    Pairs sit in a ring. R is the triangle of the sᵢᵀyⱼ with i no newer than j. Dropping the
    oldest pair deletes one row and column of R⁻¹, so R⁻¹ is kept and never factorised.
    """

    def __init__(self, like: Tensor, memory: int) -> None:
        self.store = like.new_empty(2, memory, len(like))
        self.memory = memory
        self.clear()

    def clear(self) -> None:
        self.inverse = self.store.new_zeros(self.memory, self.memory)
        self.curvatures = self.store.new_zeros(self.memory)
        self.pairs = 0

    def update(self, s: Tensor, y: Tensor, sy: float) -> None:
        slot = self.pairs % self.memory
        self.pairs += 1
        if (used := self.pairs) <= self.memory:
            self.S, self.Y = self.store[:, :used]
            self.T, self.sy = self.inverse[:used, :used], self.curvatures[:used]
        self.S[slot], self.Y[slot], self.sy[slot] = s, y, sy
        self.T[slot] = 0  # the oldest pair's column is zero already, but for this row
        column = self.T.mv(self.S.mv(y))
        column[slot] = -1
        self.T[:, slot] = column.div_(-sy)

    def times(self, g: Tensor, scale: Scale) -> Tensor:
        """Hg, for the initial matrix ``scale``."""
        if not self.pairs:
            return g * scale
        alpha = self.T.mv(self.S.mv(g))
        result = g.addmv(self.Y.T, alpha, alpha=-1).mul_(scale)
        beta = self.T.T.mv((self.sy * alpha).addmv_(self.Y, result, alpha=-1))
        return result.addmv_(self.S.T, beta)
