"""A derivative that is known only by its products with vectors."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Self

import torch
from torch import Tensor

from specgrad.errors import is_out_of_memory
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.core.tensors import is_mapped, plain

_FEW_PASSES = 4  # up to here, a loop is as quick as vmap
_ENTRIES_AT_ONCE = 2**19


@dataclass(frozen=True)
class Operator:
    """``matvec`` is v ↦ Av and ``rmatvec`` is u ↦ Aᵀu, on rows. The first is NaN if unknown.

    The vectors that they get have entries like ``columns`` and like ``rows``, in size and in
    sign, or zero. ``error`` is their relative error. Those of autograd ``can_vmap``.
    """

    matvec: MatVec
    rmatvec: MatVec
    rows: Tensor
    columns: Tensor
    error: float
    can_vmap: bool = True

    @classmethod
    def symmetric(cls, matvec: MatVec, size: Tensor, error: float, can_vmap: bool = True) -> Self:
        """A Hessian's."""
        return cls(matvec, matvec, size, size, error, can_vmap)

    @classmethod
    def of_graph(cls, values: Tensor, leaf: Tensor, size: Tensor) -> Self:
        """Those of ∂values/∂leaf. Av is the derivative of Aᵀu by u, so it needs no second call."""
        rows = size.new_ones(len(size), values.shape[-1])

        def rmatvec(u: Tensor) -> Tensor:
            return vjp(values, leaf, u)

        @cache
        @torch.enable_grad()
        def transposed() -> tuple[Tensor, Tensor]:
            u = torch.ones_like(values, requires_grad=True)
            return vjp(values, leaf, u, create_graph=True), u

        def matvec(v: Tensor) -> Tensor:
            try:
                return vjp(*transposed(), v)
            except RuntimeError as error:  # a backward that cannot be differentiated
                if is_out_of_memory(error) or is_mapped(v):
                    raise
                return rows * torch.nan

        return cls(matvec, rmatvec, rows, size, torch.finfo(values.dtype).eps)

    @property
    def T(self) -> Self:
        """Those of the transpose."""
        return type(self)(
            self.rmatvec, self.matvec, self.columns, self.rows, self.error, self.can_vmap
        )

    def compressed(self, colours: Tensor, count: int, weights: Tensor | float = 1.0) -> Tensor:
        """(batch, ``count``, m): A times ``columns`` · ``weights``, on one colour at a time."""
        v = self.columns * weights
        entries = len(v) * max(v.shape[1], self.rows.shape[1])
        places = torch.arange(count, device=v.device)
        return mapped(
            lambda place: self.matvec(v * (colours == place)), places, entries, self.can_vmap
        )


def mapped(row: MatVec, places: Tensor, entries: int, can_vmap: bool = True) -> Tensor:
    """``row(place)`` for each place, stacked before the last dimension. Each has ``entries``."""
    at_once = _ENTRIES_AT_ONCE // entries
    if can_vmap and min(len(places), at_once) > _FEW_PASSES:
        with suppress(RuntimeError), warnings.catch_warnings():  # vmap cannot take every backward
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(row, out_dims=-2, chunk_size=at_once)(places)
    return torch.stack([row(place) for place in places], -2)


def vjp(outputs: Tensor, inputs: Tensor, seed: Tensor, create_graph: bool = False) -> Tensor:
    """The backward pass of ``seed``, which keeps the graph. It gives rows, in the seed's dtype."""
    found = None
    if outputs.requires_grad:
        weights = seed.to(outputs).reshape(outputs.shape)
        (found,) = backward(
            outputs, [inputs], weights, retain_graph=True, create_graph=create_graph
        )
    found = torch.zeros_like(inputs) if found is None else plain(found)
    return found.reshape(-1, inputs.shape[-1]).to(seed)
