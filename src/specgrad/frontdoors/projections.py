"""Projections onto common convex sets, for ``minimize(..., project=...)``."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from specgrad.errors import InputError, check_number
from specgrad.solvers.core.tensors import as_vector

Projection = Callable[[Tensor], Tensor]


def ball(radius: float = 1.0, center: Tensor | ArrayLike = 0.0) -> Projection:
    """Onto {x : ‖x − center‖₂ ≤ radius}."""
    check_number("radius", radius, "[0, inf)")
    like = _Matching("center", center)

    def project(x: Tensor) -> Tensor:
        offset = x - like(x)
        # Scaled first: a spectral step of 1e30 would overflow the squares in float32.
        largest = offset.abs().max().clamp(min=torch.finfo(x.dtype).tiny)
        unit = offset / largest
        length = torch.linalg.vector_norm(unit)
        return torch.where(length * largest <= radius, x, like(x) + unit * (radius / length))

    return project


def simplex(total: float = 1.0) -> Projection:
    """Onto {x : x ≥ 0, Σx = total}, by sorting."""
    check_number("total", total, "(0, inf)")

    def project(x: Tensor) -> Tensor:
        shifted = x - x.max()  # the same projection, without cancellation for a large x
        descending = shifted.flatten().sort(descending=True).values
        counts = torch.arange(1, x.numel() + 1, device=x.device)
        threshold = ((descending.cumsum(0) - total) / counts).max()
        return (shifted - threshold).clamp(min=0)

    return project


def l1_ball(radius: float = 1.0) -> Projection:
    """Onto {x : Σ|xᵢ| ≤ radius}, which makes entries zero."""
    check_number("radius", radius, "[0, inf)")
    onto_simplex = simplex(radius) if radius else torch.zeros_like
    return lambda x: x.where(x.abs().sum() <= radius, x.sign() * onto_simplex(x.abs()))


def half_space(normal: Tensor | ArrayLike, offset: float = 0.0) -> Projection:
    """Onto {x : normal · x ≤ offset}."""
    check_number("offset", offset, "(-inf, inf)")
    like = _Matching("normal", normal)
    if not like.values.any():
        raise InputError("The normal of a half-space must not be zero.")

    def project(x: Tensor) -> Tensor:
        excess = ((like(x) * x).sum() - offset).clamp(min=0)
        return x - excess / like(x).square().sum() * like(x)

    return project


class _Matching:
    """A set's vector in the shape, dtype and device of x, converted once."""

    def __init__(self, name: str, values: Tensor | ArrayLike) -> None:
        self.name, self.values = name, as_vector(name, values)
        self.converted: dict[tuple[Any, ...], Tensor] = {}

    def __call__(self, x: Tensor) -> Tensor:
        key = (x.shape, x.dtype, x.device)
        if key not in self.converted:
            if self.values.shape not in ((), x.shape):
                raise InputError(
                    f"{self.name} has shape {tuple(self.values.shape)}, and x {tuple(x.shape)}."
                )
            self.converted[key] = self.values.to(x).expand(x.shape)
        return self.converted[key]
