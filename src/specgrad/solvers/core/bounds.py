"""Reading the caller's bounds."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.layout import Layout, Nest

# (lower, upper); or, for a dict x0, such a pair under each key that has bounds.
Bounds: TypeAlias = Sequence[Nest | None] | Mapping[Any, Any] | Tensor | np.ndarray

_FORM = "bounds must be (lower, upper), each a number, a tensor or None."
_FROM_PAIRS = "For SciPy's pair for each variable, pass tuple(zip(*pairs)), with ±inf for None."


def read_flat_bounds(bounds: Bounds | None, layout: Layout) -> tuple[Tensor, Tensor]:
    """The bounds on the flat x. For a nest, each side has its form, or stands for all of it."""
    start, bounds = layout.start, (None, None) if bounds is None else bounds
    if not layout.nested:
        warn_if_ambiguous(bounds, start.numel())
        lower, upper = read_bounds(bounds, layout.unflatten(start))
        return lower.reshape(-1), upper.reshape(-1)
    if isinstance(bounds, Mapping) or (
        isinstance(layout.form, list | tuple) and _length(bounds) == len(layout.form) != 2
    ):
        pairs = layout.match("bounds", bounds)
    else:
        if not isinstance(layout.form, Mapping):
            warn_if_ambiguous(bounds, len(layout.form))
        lows, highs = (layout.match("bounds", side) for side in _pair(bounds))
        pairs = [(name, (low, high)) for (name, low), (_, high) in zip(lows, highs, strict=True)]
    sides = []
    for (name, pair), shape, dtype in zip(pairs, layout.shapes, layout.dtypes, strict=True):
        try:
            sides.append(read_bounds(pair, start.new_empty(shape, dtype=dtype)))
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    lower, upper = (torch.cat([pair[k].reshape(-1) for pair in sides]) for k in (0, 1))
    return lower, upper


def read_bounds(bounds: Bounds | None, x0: Tensor) -> tuple[Tensor, Tensor]:
    """Return the bounds as two tensors like ``x0``, in which an absent bound is infinite."""
    low, high = (None, None) if bounds is None else _pair(bounds)
    lower, upper = _side("lower", low, -math.inf, x0), _side("upper", high, math.inf, x0)
    if low is not None or high is not None:
        # Compared where the finer side lies, since x's device may lack float64.
        device = (lower if lower.itemsize > upper.itemsize else upper).device
        lower, upper = torch.broadcast_tensors(lower.to(device), upper.to(device))
        _check_order(lower, upper)
    if not lower.dtype == upper.dtype == x0.dtype:
        # Rounding to x's dtype must not widen the box, unless no such number lies inside it.
        near_lower, near_upper = lower.to(x0.dtype), upper.to(x0.dtype)
        lower = torch.where(near_lower < lower, near_lower.nextafter(near_upper), near_lower)
        upper = torch.where(near_upper > upper, near_upper.nextafter(lower), near_upper)
    return lower.to(x0.device).expand(x0.shape), upper.to(x0.device).expand(x0.shape)


def _check_order(lower: Tensor, upper: Tensor) -> None:
    crossed = (lower > upper) | lower.isposinf() | upper.isneginf()
    if crossed.any():
        index = int(crossed.reshape(-1).nonzero()[0])
        low, high = lower.reshape(-1)[index].item(), upper.reshape(-1)[index].item()
        raise InputError(f"The bounds cross at index {index}: lower is {low} and upper is {high}.")


def _length(value: Any) -> int | None:
    try:
        return len(value)
    except TypeError:
        return None


def _pair(bounds: Any) -> tuple[Any, Any]:
    if isinstance(bounds, Mapping) or _length(bounds) != 2:
        are_pairs = _length(bounds) and all(_length(item) == 2 for item in bounds)
        raise InputError(f"{_FORM} {_FROM_PAIRS}" if are_pairs else _FORM)
    return bounds[0], bounds[1]


def warn_if_ambiguous(bounds: Any, variables: int) -> None:
    """With two variables, [(a, b), (c, d)] may be meant as SciPy means it."""
    if variables != 2 or isinstance(bounds, Mapping) or _length(bounds) != 2:
        return
    if not isinstance(bounds, Tensor) and any(isinstance(side, Tensor) for side in bounds):
        return
    try:
        (a, b), (c, d) = ([None if v is None else float(v) for v in side] for side in bounds)
    except (TypeError, ValueError, RuntimeError):
        return
    widths = [math.inf if p is None or q is None else q - p for p, q in ((a, b), (c, d))]
    if min(widths) >= 0 < max(widths) and (b != c or b is None):
        warnings.warn(
            f"These bounds are read as lower = {[a, b]} and upper = {[c, d]}, not as SciPy's pair "
            "for each variable. Give (lower, upper) as two tensors to say which you mean.",
            stacklevel=5,
        )


def _side(name: str, bound: Any, absent: float, x0: Tensor) -> Tensor:
    bound = absent if bound is None else bound
    try:
        if isinstance(bound, int | float):
            bound = torch.tensor(bound, dtype=x0.dtype)
        elif not isinstance(bound, Tensor):
            bound = torch.from_numpy(np.array(bound, dtype=float))
        side = bound.detach().to(torch.promote_types(bound.dtype, x0.dtype), copy=True)
        if side.isnan().any():
            raise InputError(f"The {name} bound holds NaN or None; use {absent} for none. {_FORM}")
        side.expand(x0.shape)  # raises if it does not fit
    except InputError:
        raise
    except (RuntimeError, TypeError, ValueError):
        raise InputError(
            f"The {name} bound must be a number, or a tensor that broadcasts to x0's shape "
            f"{tuple(x0.shape)}."
        ) from None
    return side
