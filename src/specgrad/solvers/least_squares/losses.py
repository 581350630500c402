"""Robust losses, as a change of the residuals: the loss is the square of r·√(ρ(z)/z).

Here z = (r / scale)², and each ρ is SciPy's. The solver then sees an ordinary sum of squares.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from specgrad.errors import check_choice, check_number


def _huber(z: Tensor) -> Tensor:
    inverse = z.clamp(min=1).rsqrt()
    return inverse * (2 - inverse)


def _share(rho: Callable[[Tensor], Tensor], bend: float, z: Tensor) -> Tensor:
    """For a ρ that starts as z − ``bend`` · z²."""
    small = z < torch.finfo(z.dtype).eps ** 0.5
    large = z.masked_fill(small, 1)
    return torch.where(small, 1 - bend * z, rho(large) / large)


_SHARES: dict[str, Callable[[Tensor], Tensor]] = {  # ρ(z) / z
    "huber": _huber,
    "soft_l1": lambda z: 2 / (1 + (1 + z).sqrt()),
    "cauchy": partial(_share, torch.log1p, 0.5),
    "arctan": partial(_share, torch.atan, 0.0),
}


@dataclass(frozen=True)
class Loss:
    """A loss by its name. Residuals beyond ``scale`` count as outliers."""

    name: str
    scale: float

    def __post_init__(self) -> None:
        check_choice("loss", self.name, ["linear", *_SHARES])
        check_number("f_scale", self.scale, "(0, inf)")

    @property
    def is_robust(self) -> bool:
        return self.name in _SHARES

    def __call__(self, r: Tensor) -> Tensor:
        """The residuals whose squares are the losses of ``r``."""
        return r * _SHARES[self.name]((r / self.scale).square()).sqrt() if self.is_robust else r

    def scatter(self, r: Tensor, counted: Tensor, n: int) -> Tensor:
        """What takes the place of the sum of squares in the covariance, for each row of ``r``.

        Huber's is Σψ² / mean(ψ′)², where ψ is half the loss's slope. The solver's Jacobian has
        its rows weighted by w, the slope of the changed residual, which mean(w²) makes up for.
        """
        if not self.is_robust:
            return r.square().sum(1)
        spread, weight, bend = self.moments(r, counted, n)
        return spread * weight / bend.square()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def moments(self, r: Tensor, counted: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
        """Σψ², mean(w²) and mean(ψ′).

        A fit can put ``n`` residuals at zero, where ψ′ = 1, so those are left out of its mean.
        """
        r, count = r.clone().requires_grad_(), counted.sum(1)
        changed = self(r)
        (w,) = torch.autograd.grad(changed.sum(), r, create_graph=True)
        psi = changed * w
        (bend,) = torch.autograd.grad(psi.sum(), r)
        weight = (counted * w.detach().square()).sum(1) / count
        bend = ((counted * bend).sum(1) - n).clamp(min=0) / (count - n)
        return psi.detach().square().sum(1), weight, bend
