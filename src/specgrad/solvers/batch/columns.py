"""Records with a column for each problem, and the arithmetic that goes column by column."""

import copy
from typing import Self

import torch
from torch import Tensor


class Columns:
    """A record whose tensors, and those of the records in it, all have the batch last."""

    def take(self, index: Tensor) -> Self:
        """A copy that holds only the problems at ``index``."""
        taken = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(taken, name, take(value, index))
            elif isinstance(value, Columns):
                setattr(taken, name, value.take(index))
        return taken

    @classmethod
    def join(cls, records: list[Self]) -> Self:
        """The problems of all the ``records``, which hold nothing but tensors."""
        joined = copy.copy(records[0])
        for name in vars(joined) if len(records) > 1 else ():
            parts = [getattr(record, name) for record in records]
            setattr(joined, name, torch.cat(parts, -1))
        return joined


class Ring(Columns):
    """The last ``length`` values of each problem. It starts full of ``first``."""

    def __init__(self, first: Tensor, length: int) -> None:
        self.entries = first.repeat(length, 1)
        self.pushed = torch.zeros_like(self.entries[:1], dtype=torch.int64)

    def push(self, values: Tensor, where: Tensor) -> None:
        slots = self.pushed % len(self.entries)
        self.entries.scatter_(0, slots, values.where(where, self.entries.gather(0, slots)))
        self.pushed = self.pushed + where


def take(values: Tensor, index: Tensor) -> Tensor:
    """The columns at ``index``. What all problems share is not copied."""
    if values.stride(-1) == 0:
        return values[..., : len(index)]
    if values.dim() == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))  # faster than index_select


def split(mask: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Where ``mask`` holds, as it does ``count`` times, and where not. Nothing waits for it."""
    places, before = torch.arange(len(mask), device=mask.device), mask.cumsum(0)
    order = torch.empty_like(places)
    order.scatter_(0, torch.where(mask, before - 1, places - before + count), places)
    return order[:count], order[count:]


def dots(a: Tensor, b: Tensor) -> Tensor:
    """aᵀb for each problem."""
    return (a * b).sum(-2)


def largest(vectors: Tensor) -> Tensor:
    """‖v‖∞ for each problem."""
    return vectors.abs().amax(0)
