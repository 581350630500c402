"""The BFGS inverse of each problem, from an initial matrix that may change at every step."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from specgrad.solvers.batch.columns import Columns, dots
from specgrad.solvers.batch.runs import Runs


class Inverse(Columns, ABC):
    """An estimate of each problem's inverse Hessian."""

    @abstractmethod
    def update(self, s: Tensor, y: Tensor, rho: Tensor) -> None:
        """Take a pair, with ``rho`` = 1 / sᵀy. Where all three are zero, nothing changes."""

    @abstractmethod
    def times(self, g: Tensor, diagonal: Tensor) -> Tensor:
        """Hg, for that initial matrix."""

    def direction(self, runs: Runs, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """What to take from x, and 1 for each free variable.

        One that the spectral step takes to a bound goes there, and is not free.
        """
        spectral = runs.g * diagonal
        clipped = runs.clip(spectral)
        free = torch.eq(spectral, clipped, out=spectral)
        return clipped.lerp_(self.times(runs.g * free, diagonal * free), free), free


class FullInverse(Inverse):
    """All pairs, for few variables: H = W D Wᵀ + C, for the diagonal initial matrix D.

    With V = I − s yᵀ / sᵀy, a pair makes W ← V W and C ← V C Vᵀ + s sᵀ / sᵀy. This is L-BFGS that
    forgets nothing, at a cost that does not grow with the pairs.
    """

    def __init__(self, like: Tensor) -> None:
        n, count = like.shape
        self.W = torch.eye(n, dtype=like.dtype, device=like.device)[..., None].repeat(1, 1, count)
        self.C = torch.zeros_like(self.W)

    def update(self, s: Tensor, y: Tensor, rho: Tensor) -> None:
        u = y * rho
        self.W.addcmul_(s[:, None], _transposed_times(self.W, u), value=-1)
        Cu = dots(self.C, u)
        half = Cu.addcmul(s, dots(u, Cu) + rho, value=-0.5)
        self.C.addcmul_(s[:, None], half, value=-1).addcmul_(half[:, None], s, value=-1)

    def times(self, g: Tensor, diagonal: Tensor) -> Tensor:
        inner = _transposed_times(self.W, g).mul_(diagonal)
        return (self.W * inner).addcmul_(self.C, g).sum(1)


class BoxInverse(FullInverse):
    """With bounds, it minimises the model on a face of the box.

    A step that is only projected leaves a narrow valley, and so creeps towards the bound.
    """

    def direction(self, runs: Runs, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """Pin each variable that a bound holds, and then each that would cross one."""
        H, g = self.C.clone(), runs.free_gradient()
        free, clipped = torch.eq(g, runs.g, out=torch.empty_like(g)), torch.zeros_like(g)
        for left, right in zip((self.W * diagonal).unbind(1), self.W.unbind(1), strict=True):
            H.addcmul_(left[:, None], right)
        direction, loose = dots(H, g), free.clone()

        def pin(i: int, where: Tensor) -> None:
            # The others follow along row i of the inverse, which is then eliminated from it.
            row = H[i].clone()
            share = (row * (where / row[i])).nan_to_num_(0, 0, 0)
            direction.addcmul_(share, clipped[i] - direction[i])
            H.addcmul_(share[:, None], row, value=-1)

        for i, held in enumerate(1 - free):
            pin(i, held)
        gain = dots(g, direction)  # twice the model's fall, which no pin may use up
        for i, (least, most) in enumerate(
            zip(runs.x - runs.upper, runs.x - runs.lower, strict=True)
        ):
            inside = direction[i].clamp(least, most)
            cut = inside - direction[i]
            cost = (cut / H[i, i] * cut).nan_to_num_(0)
            crosses = ((cost > 0) & (cost < gain)) * free[i]
            clipped[i].lerp_(inside, crosses)
            pin(i, crosses)
            loose[i] -= crosses
            gain -= cost * crosses
        return clipped.lerp_(direction, loose), free


class LimitedInverse(Inverse):
    """The last ``memory`` pairs, by Nocedal's two loops. Each problem fills its own ring."""

    def __init__(self, like: Tensor, memory: int) -> None:
        self.S, self.Y = (like.new_zeros(memory, *like.shape) for _ in range(2))
        self.rho = like.new_zeros(memory, like.shape[1])
        self.updates = 0

    def update(self, s: Tensor, y: Tensor, rho: Tensor) -> None:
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
