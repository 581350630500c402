"""The BFGS inverse of each problem, from an initial matrix that may change at every step."""

import torch
from torch import Tensor

from specgrad.deterministic.batch.columns import Columns, dots


class FullInverse(Columns):
    """All pairs, for few variables: H = W D Wᵀ + C, for the diagonal initial matrix D.

    With V = I − s yᵀ / sᵀy, a pair makes W ← V W and C ← V C Vᵀ + s sᵀ / sᵀy. This is L-BFGS that
    forgets nothing, at a cost that does not grow with the pairs.
    """

    def __init__(self, like: Tensor) -> None:
        n, count = like.shape
        self.W = torch.eye(n, dtype=like.dtype, device=like.device)[..., None].repeat(1, 1, count)
        self.C = torch.zeros_like(self.W)

    def update(self, s: Tensor, y: Tensor, rho: Tensor) -> None:
        """Take a pair, with ``rho`` = 1 / sᵀy. Where all three are zero, nothing changes."""
        u = y * rho
        self.W.addcmul_(s[:, None], _transposed_times(self.W, u), value=-1)
        Cu = dots(self.C, u)
        half = Cu.addcmul(s, dots(u, Cu) + rho, value=-0.5)
        self.C.addcmul_(s[:, None], half, value=-1).addcmul_(half[:, None], s, value=-1)

    def times(self, g: Tensor, diagonal: Tensor) -> Tensor:
        inner = _transposed_times(self.W, g).mul_(diagonal)
        return (self.W * inner).addcmul_(self.C, g).sum(1)


class LimitedInverse(Columns):
    """The last ``memory`` pairs, by Nocedal's two loops. Each problem fills its own ring."""

    def __init__(self, like: Tensor, memory: int) -> None:
        self.S, self.Y = (like.new_zeros(memory, *like.shape) for _ in range(2))
        self.rho = like.new_zeros(memory, like.shape[1])
        self.updates = 0

    def update(self, s: Tensor, y: Tensor, rho: Tensor) -> None:
        """Take a pair, with ``rho`` = 1 / sᵀy. Where all three are zero, nothing changes."""
        self.updates += 1
        self.S, self.Y, self.rho = (
            torch.where(rho > 0, torch.cat([new[None], old[:-1]]), old)
            for old, new in ((self.S, s), (self.Y, y), (self.rho, rho))
        )

    def times(self, g: Tensor, diagonal: Tensor) -> Tensor:
        pairs, alphas = list(zip(self.S, self.Y, self.rho, strict=True))[: self.updates], []
        for s, y, rho in pairs:
            alphas.append(dots(s, g) * rho)
            g = g.addcmul(y, alphas[-1], value=-1)
        g = g * diagonal
        for (s, y, rho), alpha in zip(pairs[::-1], alphas[::-1], strict=True):
            g.addcmul_(s, alpha - dots(y, g) * rho)
        return g


def _transposed_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices * vectors[:, None]).sum(0)
