"""Records with a column for each problem, and the arithmetic that goes column by column."""

import torch
from torch import Tensor

from specgrad.solvers.core.state import Record


class Columns(Record):
    """A record with the batch last, where the methods' arithmetic is quickest."""

    axis = -1


class Ring(Columns):
    """The last ``length`` values of each problem. It starts full of ``first``."""

    def __init__(self, first: Tensor, length: int) -> None:
        self.entries = first.repeat(length, 1)
        self.pushed = torch.zeros_like(self.entries[:1], dtype=torch.int64)

    def push(self, values: Tensor, where: Tensor) -> None:
        slots = self.pushed % len(self.entries)
        self.entries.scatter_(0, slots, values.where(where, self.entries.gather(0, slots)))
        self.pushed = self.pushed + where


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
