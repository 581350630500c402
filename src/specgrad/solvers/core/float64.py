"""Running a float32 function in float64: the same function of the same data, finely rounded."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import TensorWeakRef

from specgrad.solvers.core.tensors import signs, uncompiled

EPS, FLOAT32_EPS = torch.finfo(torch.float64).eps, torch.finfo(torch.float32).eps
_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_COARSE = (*_WIDER, torch.float16, torch.bfloat16)
_BLANKS = ("zeros", "ones", "empty", "full", "eye", "zeros_like", "empty_like", "new_zeros")
_EXTRACTS = ("item", "__float__", "tolist", "numpy", "__array__")
_WRITES = ("__setitem__", "__set__", "__iadd__", "__isub__", "__imul__", "__itruediv__")


class NoFloat64(TypeError):
    """The function is another one in float64, or rounds to float32 all the same."""


# What a function raises on a dtype that it did not expect.
REFUSALS = (RuntimeError, TypeError, AssertionError)


def can_widen(x: Tensor) -> bool:
    """Whether x is float32, on a device that has float64."""
    return x.dtype is torch.float32 and x.device.type != "mps"


def widened(values: Tensor) -> Tensor:
    """In float64, unless they are counts or flags."""
    return values.double() if values.is_floating_point() else values


def call_in_float64(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    """``function(x, *args)`` for an x in float64. Whatever x meets is promoted."""
    mode, returned = _Promotion(given := tree_leaves(x)), []
    try:
        with uncompiled(), mode:
            result = function(x, *args)
        returned = _tensors(tree_leaves(result))
    finally:
        mode.demote_all_but(given + returned)
    numbers = [t for t in returned if t.numel() == 1]
    is_logged = all(any(t.numel() == 1 and t == f for f in numbers) for t in mode.extracted)
    if not (mode.is_faithful and is_logged) or any(t.dtype in _COARSE for t in returned):
        raise NoFloat64
    return result


def is_same(
    narrow: Tensor, wide: Tensor, values: Callable[[Tensor, Tensor], Tensor], x: Tensor
) -> Tensor:
    """For each row of ``x``, whether rounding explains how its values in the two dtypes differ.

    A threshold or a clamp may depend on the dtype. Rounding is measured by moving x a few ulps:
    ``values(rows, index)`` evaluates those problems in float32.
    """
    gap = (narrow - wide).abs() - 64 * FLOAT32_EPS * wide.abs()
    for seed in range(2):
        index = ((gap > 0).any(1) & gap.isfinite().all(1)).nonzero().view(-1)
        if len(index):
            moved = x[index] * (1 + 8 * FLOAT32_EPS * signs(x.shape[1], seed).to(x))
            gap[index] -= 30 * (values(moved, index) - narrow[index]).abs()
    return (gap <= 0).all(1)


class _Promotion(TorchFunctionMode):
    """Operations on the data alone are left as they are, so caches and views behave as usual."""

    def __init__(self, given: list[Tensor]) -> None:
        super().__init__()
        self.is_faithful = True
        self.extracted: list[Tensor] = []  # as numbers, which may meet float32 data unseen
        self.made = {id(t): TensorWeakRef(t) for t in given}  # float64 only by our doing

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        wide = [t for t in _tensors([*args, *kwargs.values()]) if t.dtype in _WIDER.values()]
        if name in ("grad", "backward"):  # a copy of an input is not in the graph
            return func(*args, **kwargs)
        if name in _EXTRACTS and wide and id(wide[0]) in self.made:
            self.extracted.append(wide[0].detach())
        if not wide:
            result = func(*args, **kwargs)
            result = _promoted(result) if name in _BLANKS else result
        elif name in _WRITES or (name.endswith("_") and not name.endswith("__")):
            self.is_faithful &= getattr(args[0], "dtype", None) not in _COARSE
            result = func(args[0], *_promoted(args[1:]), **kwargs)
        else:
            given = _promoted(args)
            options = {k: v if k == "out" else _promoted(v) for k, v in kwargs.items()}
            result = (Tensor.double if func is Tensor.float else func)(*given, **options)
            if name in ("batch_norm", "instance_norm"):  # they write their statistics unannounced
                for statistic, copy in zip(args[1:3], given[1:3], strict=True):
                    if copy is not statistic and not statistic.requires_grad:
                        statistic.data.copy_(copy)
        is_ours = all(id(t) in self.made for t in wide) and (bool(wide) or name in _BLANKS)
        for t in _tensors([result]):
            self.is_faithful &= not (_is_random(name) and t.dtype is torch.float64)
            self.is_faithful &= not (wide and t.dtype in _COARSE)
            if is_ours and t.dtype is torch.float64:
                self.made[id(t)] = TensorWeakRef(t)
        return result

    def demote_all_but(self, ours: list[Tensor]) -> None:
        """State that the function keeps, such as a running mean, goes back to float32."""
        for t in (reference() for reference in self.made.values()):
            is_kept = t is not None and not t.requires_grad and t._use_count() == 1
            if is_kept and not any(t is other for other in ours):
                with suppress(RuntimeError):  # under vmap
                    t.data = t.float()


def _promoted(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_promoted, value))
    if isinstance(value, Tensor):
        return value.to(_WIDER[value.dtype]) if value.dtype in _WIDER else value
    return _WIDER.get(value, value) if isinstance(value, torch.dtype) else value


def _tensors(values: Any) -> list[Tensor]:
    nested = (_tensors(v) if isinstance(v, list | tuple) else [v] for v in values)
    return [t for part in nested for t in part if isinstance(t, Tensor)]


@cache
def _is_random(name: str) -> bool:
    """One seed gives other numbers in another dtype."""
    packet: Any = None if name.startswith("__") else getattr(torch.ops.aten, name, None)
    overloads = (getattr(packet, key) for key in getattr(packet, "overloads", list)())
    return any(torch.Tag.nondeterministic_seeded in overload.tags for overload in overloads)
