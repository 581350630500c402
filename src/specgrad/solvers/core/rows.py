"""Arithmetic on the rows of a batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.solvers.core.tensors import signs

Times = Callable[[Tensor], Tensor]  # from rows v to rows Av


def dots(a: Tensor, b: Tensor) -> Tensor:
    """aᵀb, over the last dimension."""
    return torch.linalg.vecdot(a, b)


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """The weighted sum of each problem's rows."""
    return (weights[..., None] * rows).sum(1)


def largest(rows: Tensor) -> Tensor:
    """‖v‖∞, over the last dimension."""
    return rows.abs().amax(-1)


def is_finite(rows: Tensor) -> Tensor:
    """Whether a row holds no NaN or infinity."""
    return largest(rows) < math.inf


def pick(where: Tensor, these: Tensor, others: Tensor) -> Tensor:
    """``these`` for the problems that ``where`` marks, and ``others`` for the rest."""
    return these.where(where.view(-1, *[1] * (these.dim() - 1)), others)


def probe(like: Tensor, seed: int = 0) -> Tensor:
    """Entries of about ±1, in no special direction, and the same for each problem."""
    return signs(like.shape[1], seed).to(like)
