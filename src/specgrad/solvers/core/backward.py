"""Autograd's backward pass, also through values that were NaN and were dropped.

A point that a mask or ``where`` drops gets a cotangent of zero, and 0 · NaN would spoil the whole
gradient. Inside ``allowing_missing_data``, such a zero wins: it is a *strong zero*.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from specgrad.solvers.core.tensors import is_mapped

_PRODUCTS = ("mv", "mm", "bmm", "dot")
_ENTRYWISE = ("mul", "div", "sigmoid_backward", "tanh_backward", "softplus_backward")
# None outside a fit. Inside one, whether strong zeros have been needed: they are slow.
_NEEDED: ContextVar[bool | None] = ContextVar("strong_zeros", default=None)


@contextmanager
def allowing_missing_data() -> Iterator[None]:
    """Within it, ``backward`` turns to strong zeros once they have removed a NaN."""
    token = _NEEDED.set(False)
    try:
        yield
    finally:
        _NEEDED.reset(token)


def backward(
    outputs: Tensor, inputs: Sequence[Tensor], seed: Tensor | None = None, **options: Any
) -> tuple[Any, ...]:
    """``torch.autograd.grad``. It gives None for an input that is not used."""
    grad = partial(torch.autograd.grad, outputs, inputs, seed, allow_unused=True, **options)
    if (is_needed := _NEEDED.get()) is None or (not is_needed and is_mapped(seed)):
        return grad()
    if not is_needed:
        found = grad(retain_graph=True)
        if not (spoilt := _count_nan(found)) or not outputs.isfinite().any():
            return found
    with _StrongZeros():
        found = grad()
    if not is_needed and _count_nan(found) < spoilt:
        _NEEDED.set(True)
    return found


def _count_nan(parts: tuple[Any, ...]) -> int:
    return sum(int(part.isnan().count_nonzero()) for part in parts if part is not None)


class _StrongZeros(TorchDispatchMode):
    """The cotangent is the first operand in torch's formulas. So ∞ · 0, as in √(x²), stays NaN."""

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if name not in _PRODUCTS + _ENTRYWISE or not result.is_floating_point():
            return result
        a, b = args[:2]
        if a.is_sparse or result.is_sparse or not result.sum().isnan():
            return result
        if name in _PRODUCTS:
            pairs = (a.isnan(), b != 0), (a != 0, b.isnan())
            spoilt = sum(func(left.to(a), right.to(b)) for left, right in pairs)
            return result.where(spoilt > 0, func(*(t.masked_fill(t.isnan(), 0) for t in (a, b))))
        is_zero = (a == 0) | (a.isnan() & (b == 0)) if name == "mul" else a == 0
        return result.masked_fill(is_zero, 0)
