"""Autograd's backward pass, also through values that were NaN and were dropped.

A point that a mask or ``where`` drops gets a cotangent of zero, and 0 · NaN would spoil the whole
gradient. Inside ``allowing_missing_data``, such a zero wins: it is a *strong zero*.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from specgrad.solvers.core.tensors import is_mapped

_PRODUCTS = ("mv", "mm", "bmm", "dot")
_ENTRYWISE = ("mul", "div", "sigmoid_backward", "tanh_backward", "softplus_backward")
# None outside a fit. Inside one, whether strong zeros, which are slow, mended the last pass.
_NEEDED: ContextVar[bool | None] = ContextVar("strong_zeros", default=None)


@contextmanager
def allowing_missing_data() -> Iterator[None]:
    """Within it, ``backward`` tries again with strong zeros where it meets a NaN."""
    token = _NEEDED.set(False)
    try:
        yield
    finally:
        _NEEDED.reset(token)


@contextmanager
def outside_inference_mode(is_wanted: bool = True) -> Iterator[None]:
    """``no_grad`` in place of ``inference_mode``, under which no graph can be recorded at all."""
    if is_wanted and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():
            yield
    else:
        yield


def backward(
    outputs: Tensor, inputs: Sequence[Tensor], seed: Tensor | None = None, **options: Any
) -> tuple[Any, ...]:
    """``torch.autograd.grad``. It gives None for an input that is not used."""
    grad = partial(torch.autograd.grad, outputs, inputs, seed, allow_unused=True, **options)
    if (is_needed := _NEEDED.get()) is None or is_mapped(seed):  # vmap cannot look at a result
        with _StrongZeros() if is_needed else nullcontext():
            return grad()
    found = grad(retain_graph=True)
    if (spoilt := _count_nan(found)) and outputs.isfinite().any():
        with _StrongZeros():
            found = grad()
    _NEEDED.set(spoilt > 0 and _count_nan(found) < spoilt)
    return found


def _count_nan(parts: tuple[Any, ...]) -> int:
    spoilt = (part for part in parts if part is not None and math.isnan(part.sum().item()))
    return sum(int(part.isnan().count_nonzero()) for part in spoilt)


class _StrongZeros(TorchDispatchMode):
    """The cotangent is the first operand in torch's formulas. So ∞ · 0, as in √(x²), stays NaN."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch imports its compiler, which takes seconds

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
