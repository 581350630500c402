"""Arithmetic on the rows of a batch. What takes an ``Array`` also takes one problem in NumPy."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.core.tensors import Array, signs

MatVec = Callable[[Tensor], Tensor]  # from rows v to rows Av


def dots(a: Array, b: Array) -> Array:
    """aᵀb, over the last dimension."""
    return a.dot(b) if type(a) is np.ndarray else torch.linalg.vecdot(a, b)


def lengths(rows: Array) -> Array:
    """‖v‖₂, over the last dimension."""
    return dots(rows, rows) ** 0.5


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """The weighted sum of each problem's rows."""
    return (weights[..., None] * rows).sum(1)


def largest(rows: Array) -> Array:
    """‖v‖∞, over the last dimension."""
    return abs(rows).max(-1) if type(rows) is np.ndarray else rows.abs().amax(-1)


def is_finite(rows: Tensor) -> Tensor:
    """Whether a row holds no NaN or infinity."""
    return largest(rows) < math.inf


def anywhere(values: Array) -> bool:
    """Whether any is not zero."""
    if isinstance(values, Tensor):
        return bool(values.any())
    return bool(np.count_nonzero(values) if type(values) is np.ndarray else values)


def pick(where: Array, these: Any, others: Any) -> Any:
    """``these`` for the problems that ``where`` marks, and ``others`` for the rest."""
    if type(where) is np.bool_:
        return these if where else others
    extra = max(getattr(these, "ndim", 1), getattr(others, "ndim", 1)) - 1
    return torch.where(where.view(-1, *[1] * extra) if extra > 0 else where, these, others)


def greater(a: Array, b: Array) -> Array:
    """Of two numbers for each problem."""
    return a.clamp(min=b) if isinstance(a, Tensor) else a if a > b else np.float64(b)


def lesser(a: Array, b: Array) -> Array:
    """Of two numbers for each problem."""
    return a.clamp(max=b) if isinstance(a, Tensor) else a if a < b else np.float64(b)


def only_row(rows: Tensor) -> np.ndarray:
    """That of a batch of one, on the host."""
    return rows[0].numpy(force=True)


def as_row(values: Any) -> Tensor:
    """The inverse: a copy of an array or a number, as a batch of one."""
    return torch.from_numpy(np.array([values]))


def random_signs(like: Array, seed: int = 0) -> Array:
    """Entries of about ±1, in no special direction, and the same for each problem."""
    if type(like) is np.ndarray:
        return _on_host(like.shape[-1], seed)
    return signs(like.shape[-1], seed).to(like)


@lru_cache(maxsize=8)
def _on_host(n: int, seed: int) -> np.ndarray:
    (found := signs(n, seed).numpy()).flags.writeable = False
    return found
