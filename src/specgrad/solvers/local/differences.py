"""Autograd can be silently wrong. Differences check a derivative, and stand in for it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.solvers.core.rows import greater, largest, random_signs
from specgrad.solvers.core.tensors import Array, array_namespace

Map = Callable[[Tensor], Tensor]  # from rows to rows

_LENGTHS = 1, 30, 1 / 30, 1e3, 1e-3, 1e-5  # noise asks for a longer step, and a bend for a shorter
_PASSES = 6


def passes_taylor_test(
    change: Map, foretold: Map, x: Tensor, step: Tensor, project: Map, share: float
) -> Tensor:
    """Whether ‖change(x + s) − foretold(s)‖ ≤ ``share`` · ‖foretold(s)‖, for an s along ``step``.

    A wrong derivative errs by the same share at every length.
    """
    is_wrong = (project(x + step) != x).any(1)
    for length in _LENGTHS:
        if not is_wrong.any():
            break
        expected = foretold(s := (there := project(x + length * step)) - x)
        is_close = largest(change(there) - expected) <= share * largest(expected)
        is_wrong = is_wrong & ~(is_close & s.any(1))
    return ~is_wrong


def check_step(
    x: Array, values: Array, slopes: Array, lower: Array, upper: Array, eps: float
) -> Array:
    """A step within the bounds that shows each row of Jᵀ, the ``slopes``, to half the digits."""
    xp, columns = array_namespace(x), largest(slopes)
    size = xp.where(x != 0, abs(x), 1.0)
    length = greater(largest(values), largest(columns * x))[..., None] / columns
    length = xp.where((length > 0) & (columns > 0), xp.minimum(length, size * eps**-0.25), size)
    step = math.sqrt(eps) * length * random_signs(x)
    return xp.where((lower <= x + step) & (x + step <= upper), step, -step)


def known_size(x: Tensor, extent: Tensor) -> Tensor:
    """|x|. A variable that ends at zero is known only as well as it has been."""
    return x.abs().maximum(extent / 100).where(extent > 0, 1.0)


def typical_size(x: Tensor, extent: Tensor, eps: float) -> Tensor:
    """|x|, unless that has all but vanished."""
    return x.abs().maximum(1e-4 * extent).where(x.abs().maximum(extent) > eps, 1.0)


def central_differences(
    function: Map, x: Tensor, size: Tensor, lower: Tensor, upper: Tensor, eps: float
) -> Tensor:
    """The Jacobian's transpose, to second order, from points within the bounds.

    Each variable's step is changed until it gives half of the digits, or balances the errors of
    rounding and truncation (after Gill, Murray, Saunders and Wright, 1983).
    """
    longest = (size.clamp(min=1) / 10).minimum((upper - x).maximum(x - lower) / 2)
    value, steps = function(x), (eps ** (1 / 3) * size).minimum(longest)
    found: dict[int, tuple[Tensor, Tensor]] = {}
    stale = torch.ones_like(x, dtype=torch.bool)
    for _ in range(_PASSES):
        for i in stale.any(0).nonzero().view(-1).tolist():
            found[i] = _stencil(function, x, value, i, steps[:, i], lower, upper)
        slopes, bends = (torch.stack(part, 1) for part in zip(*found.values(), strict=True))
        sizes = slopes.detach().abs()
        noise = eps * (value.detach().abs() + (sizes * size[..., None]).nansum(1))[:, None]
        change, bend = (
            largest((part / noise).where(noise != 0, 0.0))
            for part in (sizes * steps[..., None], bends)
        )
        # Rounding errs by 1 / change, and truncation by (bend / change)².
        change, bend = change.maximum(bend), (bend - 4).clamp(min=0)
        longer = (10 / change / math.sqrt(eps)).clamp(1, 1e4)
        factor = (change / bend**2).pow(1 / 3).fmin(longer).clamp(min=1e-3)
        is_good = (change > eps**-0.5) & (bend < eps**0.25 * change) | (factor.log().abs() < 1)
        factor = factor.where(~is_good, 1.0).where(~change.isnan(), 0.01)
        steps, last = (steps * factor).clamp(1000 * eps * size, longest), steps
        if not (stale := (steps != last) & value.isfinite().all(1, keepdim=True)).any():
            break
    return slopes


def _stencil(
    function: Map, x: Tensor, value: Tensor, i: int, h: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """The slope along xᵢ and the second difference: from both sides, or from one at a bound."""
    below, above = (x - lower)[:, i], (upper - x)[:, i]
    inward, unit = h.where(above >= below, -h), torch.arange(x.shape[1], device=x.device) == i
    moves = inward, (-inward).where(below.minimum(above) >= h, 2 * inward)
    ends = [(x + move[:, None] * unit).clamp(lower, upper) for move in moves]
    a, b = ((end - x)[:, i, None].where(h[:, None] > 0, k) for k, end in enumerate(ends, 1))
    first, second = (function(ends[0]) - value) / a, (function(ends[1]) - value) / b
    bend = 2 * (second - first) / (b - a) * a * a
    return (first * b - second * a) / (b - a), bend.detach().abs()
