"""The feasible set, as the methods see it: on flat vectors."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.tensors import (
    Array,
    array_namespace,
    as_array,
    as_tensor,
    clipped,
    with_caller_errstate,
)


def is_held(x: Tensor, g: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Where g pushes x against a bound that x has reached, up to rounding."""
    return torch.where(g > 0, x - lower, upper - x) <= 2 * torch.finfo(x.dtype).eps * x.abs()


def is_on_bound(x: Array, lower: Array, upper: Array) -> Array:
    """Where x has reached a bound, up to rounding."""
    xp = array_namespace(x)
    return xp.minimum(x - lower, upper - x) <= 2 * xp.finfo(x.dtype).eps * abs(x)


def free_gradient(x: Tensor, g: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """g, with zeros where a bound holds x."""
    return g * ~is_held(x, g, lower, upper)


def projected_in_box(x: Array, g: Array, lower: Array, upper: Array) -> Array:
    """x − P(x − g). Computed as written, a large x would round g away and fake convergence."""
    least = x - upper
    return clipped(g, least, x - lower, least)


class Region:
    """All of space. Subclasses restrict it; P is the projection onto the region."""

    def project(self, x: Array) -> Array:
        """P(x), the nearest feasible point."""
        return x

    def direction(self, x: Array, move: Array) -> Array:
        """P(x + move) − x."""
        return move

    def projected_gradient(self, x: Array, g: Array) -> Array:
        """x − P(x − g), which is zero just where x is stationary."""
        return g

    def sides(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and the upper bounds, which may be infinite."""
        infinite = like.new_full((), math.inf)
        return (-infinite).expand_as(like), infinite.expand_as(like)


class Proximal(Region, ABC):
    """A term h beside f, known only by its value and its proximal map. That stands in for P."""

    sizes: Sequence[int] = ()  # of the parts of x, if h is a sum over several

    @abstractmethod
    def prox(self, z: Array, step: Array) -> Array:
        """The x that minimises h(x) + ‖x − z‖² / (2 ``step``). Each part may have its own step."""

    def projected_gradient(self, x: Array, g: Array) -> Array:
        return x - self.prox(x - g, 1.0)


class Penalised(Proximal):
    """All of space, with a penalty. Its two functions take flat tensors."""

    def __init__(
        self,
        value: Callable[[Tensor], Tensor],
        prox: Callable[[Tensor, list[float]], Tensor],
        sizes: Sequence[int],
    ) -> None:
        self.value, self._prox = with_caller_errstate(value), with_caller_errstate(prox)
        self.sizes, self._firsts = sizes, [0, *accumulate(sizes[:-1])]

    def prox(self, z: Array, step: Array) -> Array:
        is_each = getattr(step, "ndim", 0)
        steps = step[self._firsts].tolist() if is_each else [float(step)] * len(self.sizes)
        return as_array(self._prox(as_tensor(z), steps), z)


class ConvexSet(Proximal):
    """A closed convex set, known only by the caller's projection: h is zero on it."""

    def __init__(self, projection: Callable[[Any], Any], layout: Layout) -> None:
        self.projection, self.layout = with_caller_errstate(projection), layout

    def project(self, x: Array) -> Array:
        flat, layout = as_tensor(x), self.layout
        image = layout.call(self.projection, flat)
        if not layout.nested and (not isinstance(image, Tensor) or image.shape != layout.shapes[0]):
            shape = tuple(layout.shapes[0])
            raise InputError(f"project must return a tensor of x's shape {shape}.")
        return as_array(layout.flatten("The projection", image, flat.dtype).detach(), x)

    def direction(self, x: Array, move: Array) -> Array:
        return self.project(x + move) - x

    def prox(self, z: Array, step: Array) -> Array:
        return self.project(z)


class Box(Region):
    """lower ≤ x ≤ upper, as two flat tensors in which an absent bound is infinite.

    A method that treats bounds specially tests ``isinstance(objective.region, Box)``.
    """

    def __init__(self, lower: Tensor, upper: Tensor) -> None:
        self.lower, self.upper = lower, upper
        # torch clamps to two numbers much faster than to two tensors that repeat them.
        uniform = lower.stride() == upper.stride() == (0,)
        self._limits: Any = (lower[0].item(), upper[0].item()) if uniform else (lower, upper)

    @cached_property
    def movable(self) -> Tensor:
        """1 where the bounds differ, and 0 for a fixed variable."""
        return (self.lower < self.upper).to(self.lower.dtype)

    @cached_property
    def movable_array(self) -> Array:
        return as_array(self.movable)

    @cached_property
    def _for_numpy(self) -> tuple[ndarray, ndarray]:
        return self.lower.contiguous().numpy(), self.upper.contiguous().numpy()

    def project(self, x: Array) -> Array:
        lower, upper = self._for_numpy if type(x) is ndarray else self._limits
        return clipped(x, lower, upper)

    def direction(self, x: Array, move: Array) -> Array:
        lower, upper = self._for_numpy if type(x) is ndarray else self._limits
        end = x + move
        end = clipped(end, lower, upper, end)
        end -= x
        return end

    def projected_gradient(self, x: Array, g: Array) -> Array:
        lower, upper = self._for_numpy if type(x) is ndarray else (self.lower, self.upper)
        return projected_in_box(x, g, lower, upper)

    def sides(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return self.lower.to(like), self.upper.to(like)

    def free_gradient(self, x: Tensor, g: Tensor) -> Tensor:
        """g, with zeros where a bound holds x."""
        return free_gradient(x, g, self.lower, self.upper)

    def multipliers(self, x: Tensor, g: Tensor) -> tuple[Tensor, Tensor]:
        """Non-negative λ and μ with g − λ + μ = 0 on the bounds that x − g reaches."""
        at_lower, at_upper = g >= x - self.lower, g <= x - self.upper
        return torch.where(at_lower, g, 0.0), torch.where(at_upper, -g, 0.0)


def box_or_space(lower: Tensor, upper: Tensor) -> Region:
    """A ``Box`` on flat bounds, or all of space if none of them is finite."""
    return Box(lower, upper) if ((lower > -math.inf) | (upper < math.inf)).any() else Region()


def make_region(
    x0: Tensor | Layout, bounds: Bounds | None, project: Callable[[Any], Any] | None
) -> Region:
    """Check the ``bounds`` and ``project`` of ``minimize``, and return the set they describe."""
    layout = x0 if isinstance(x0, Layout) else Layout(x0)
    region = Region() if bounds is None else box_or_space(*read_flat_bounds(bounds, layout))
    if project is None:
        return region
    if isinstance(region, Box):
        raise InputError("Give bounds or project, not both: fold the bounds into the projection.")
    if not callable(project):
        raise InputError("project must be a function from a tensor to its projection.")
    return ConvexSet(project, layout)
