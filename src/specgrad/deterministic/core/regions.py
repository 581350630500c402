"""The feasible set, as the methods see it: on flat vectors."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError


class Region:
    """All of space. Subclasses restrict it."""

    def project(self, x: Tensor) -> Tensor:
        return x

    def direction(self, x: Tensor, move: Tensor) -> Tensor:
        """P(x + move) − x."""
        return move

    def projected_gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """x − P(x − g), which is zero just where x is stationary."""
        return g


class ConvexSet(Region):
    def __init__(self, projection: Callable[[Tensor], Tensor], shape: torch.Size) -> None:
        self.projection, self.shape = projection, shape

    def project(self, x: Tensor) -> Tensor:
        image = self.projection(x.view(self.shape))
        if not isinstance(image, Tensor) or image.shape != self.shape:
            raise InputError(f"project must return a tensor of x's shape {tuple(self.shape)}.")
        return image.detach().to(x).reshape(-1)

    def direction(self, x: Tensor, move: Tensor) -> Tensor:
        return self.project(x + move) - x

    def projected_gradient(self, x: Tensor, g: Tensor) -> Tensor:
        return x - self.project(x - g)


class Box(Region):
    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        # torch clamps to two numbers much faster than to two tensors that repeat them.
        uniform = lower.stride() == upper.stride() == (0,)
        self._limits: Any = (lower[0].item(), upper[0].item()) if uniform else (lower, upper)

    @cached_property
    def movable(self) -> Tensor:
        """1 where the bounds differ, and 0 for a fixed variable."""
        return (self.lower < self.upper).to(self.lower.dtype)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self._limits)

    def direction(self, x: Tensor, move: Tensor) -> Tensor:
        return (x + move).clamp_(*self._limits).sub_(x)

    def projected_gradient(self, x: Tensor, g: Tensor) -> Tensor:
        # In x − P(x − g) as written, a large x would round g away and fake convergence.
        least = x - self.upper
        return torch.clamp(g, least, x - self.lower, out=least)

    def multipliers(self, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """Non-negative λ and μ with g − λ + μ = 0 on the bounds that x − g reaches."""
        at_lower, at_upper = g >= x - self.lower, g <= x - self.upper
        return torch.where(at_lower, g, 0.0), torch.where(at_upper, -g, 0.0)


def make_region(x0: Tensor, bounds: Any, project: Callable[[Tensor], Tensor] | None) -> Region:
    lower, upper = read_bounds(bounds, x0)
    bounded = bool(lower.isfinite().any() or upper.isfinite().any())
    if project is None:
        return Box(lower.reshape(-1), upper.reshape(-1)) if bounded else Region()
    if bounded:
        raise InputError("Give bounds or project, not both: fold the bounds into the projection.")
    if not callable(project):
        raise InputError("project must be a function from a tensor to its projection.")
    return ConvexSet(project, x0.shape)


def read_bounds(bounds: Any, x0: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bounds as two tensors like ``x0``, in which an absent bound is infinite."""
    if bounds is None:
        bounds = (None, None)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError("bounds must be (lower, upper), each a number, a tensor or None.")
    lower, upper = _side("lower", bounds[0], -math.inf, x0), _side("upper", bounds[1], math.inf, x0)
    if bounds[0] is None and bounds[1] is None:
        return lower.expand(x0.shape), upper.expand(x0.shape)
    lower, upper = torch.broadcast_tensors(lower, upper)
    crossed = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if crossed.any():
        index = int(crossed.reshape(-1).nonzero()[0])
        low, high = lower.reshape(-1)[index].item(), upper.reshape(-1)[index].item()
        raise InputError(f"The bounds cross at index {index}: lower is {low} and upper is {high}.")
    # Rounding to x's dtype must not widen the box, unless no such number lies inside it.
    near_lower, near_upper = lower.to(x0.dtype), upper.to(x0.dtype)
    inner_lower = torch.where(near_lower < lower, near_lower.nextafter(near_upper), near_lower)
    inner_upper = torch.where(near_upper > upper, near_upper.nextafter(inner_lower), near_upper)
    return inner_lower.expand(x0.shape), inner_upper.expand(x0.shape)


def _side(name: str, bound: Any, absent: float, x0: Tensor) -> Tensor:
    bound = absent if bound is None else bound
    try:
        if isinstance(bound, int | float):
            bound = torch.tensor(bound, dtype=x0.dtype)
        elif not isinstance(bound, Tensor):
            bound = torch.from_numpy(np.array(bound, dtype=float))
        side = bound.detach().to(x0.device, torch.promote_types(bound.dtype, x0.dtype))
        if side.isnan().any():
            raise InputError(f"The {name} bound holds NaN or None; use {absent} for no bound.")
        side.expand(x0.shape)  # raises if it does not fit
        return side
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError):
        raise InputError(
            f"The {name} bound must be a number, or a tensor that broadcasts to x0's shape "
            f"{tuple(x0.shape)}."
        ) from None
