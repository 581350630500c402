"""A matrix for each problem of a batch: dense, or sparse with one pattern for all."""

from dataclasses import dataclass, replace
from typing import Any, Self

import scipy
import torch
from torch import Tensor

MOST_ENTRIES = 2**25  # of one problem's matrix: a quarter of a gibibyte in float64


class TooLarge(Exception):
    """A matrix has too many nonzeros to be formed or factorised."""


@dataclass(frozen=True)
class Matrix:
    """``values`` is (batch, m, n); or (batch, k), for the k distinct ``places``, which are (2, k).

    A sparse Hessian of one problem may have the further terms Σ ±vvᵀ, for the rows v of ``outer``
    and their ``signs``. The methods that look at entries leave those out.
    """

    values: Tensor
    shape: tuple[int, int]
    places: Tensor | None = None
    outer: Tensor | None = None
    signs: Tensor | float = 1.0

    @classmethod
    def of(cls, matrix: Tensor) -> Self:
        """A batch of one, in float64, from a tensor of any layout."""
        m, n = matrix.shape
        if matrix.layout is torch.strided:
            return cls(matrix.double()[None], (m, n))
        matrix = matrix.to_sparse_coo().coalesce()
        return cls(matrix.values().double()[None], (m, n), matrix.indices())

    @classmethod
    def zeros(cls, like: Tensor, m: int, n: int) -> Self:
        """For as many problems as ``like`` has rows."""
        return cls(like[:, :0], (m, n), like.new_zeros(2, 0, dtype=torch.long))

    @classmethod
    def stack(cls, parts: list["Matrix"]) -> "Matrix":
        """The rows of all the ``parts``."""
        if len(parts) == 1:
            return parts[0]
        shape = sum(part.shape[0] for part in parts), parts[0].shape[1]
        if all(part.places is None for part in parts):
            return cls(torch.cat([part.values for part in parts], 1), shape)
        places, values, first = [], [], 0
        for part in parts:
            rows, columns, entries = part.entries()
            places.append(torch.stack([rows + first, columns]))
            values.append(entries)
            first += part.shape[0]
        return cls(torch.cat(values, 1), shape, torch.cat(places, 1))

    @classmethod
    def from_scipy(cls, matrix: Any, device: torch.device) -> Self:
        """A batch of one, from a ``coo_array``."""
        values, *places = (torch.from_numpy(a).to(device) for a in (matrix.data, *matrix.coords))
        return cls(values[None], matrix.shape, torch.stack(places).long())

    def to_scipy(self) -> Any:
        """The first problem's, as a ``coo_array``."""
        rows, columns, values = (t.numpy(force=True) for t in self.entries())
        return scipy.sparse.coo_array((values[0], (rows, columns)), self.shape)

    @property
    def T(self) -> Self:
        """The transpose."""
        if self.places is None:
            return replace(self, values=self.values.mT, shape=self.shape[::-1])
        return replace(self, shape=self.shape[::-1], places=self.places.flip(0))

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, the columns and the values of what may be nonzero."""
        if self.places is not None:
            return self.places[0], self.places[1], self.values
        rows, columns = self.values.any(0).nonzero().T
        return rows, columns, self.values[:, rows, columns]

    def nonzeros(self) -> int:
        """How many entries may be nonzero."""
        return int(self.values.any(0).sum()) if self.places is None else self.places.shape[1]

    def dense(self) -> Tensor:
        """(batch, m, n)."""
        if self.places is None:
            return self.values
        full = self.values.new_zeros(len(self.values), *self.shape)
        full[:, self.places[0], self.places[1]] = self.values
        return full if self.outer is None else full + self.outer.T * self.signs @ self.outer

    def take(self, index: Tensor) -> Self:
        """The problems at ``index``, which is in rising order."""
        return self if len(index) == len(self.values) else replace(self, values=self.values[index])

    def split(self, n: int) -> tuple["Matrix", "Matrix"]:
        """The first ``n`` columns: in the first ``n`` rows, and in the others."""
        m = self.shape[0] - n
        if self.places is None:
            return Matrix(self.values[:, :n, :n], (n, n)), Matrix(self.values[:, n:, :n], (m, n))
        rows, columns = self.places
        above, below = (rows < n) & (columns < n), (rows >= n) & (columns < n)
        return (
            Matrix(self.values[:, above], (n, n), self.places[:, above]),
            Matrix(self.values[:, below], (m, n), torch.stack([rows - n, columns])[:, below]),
        )

    def __abs__(self) -> Self:
        outer = None if self.outer is None else self.outer.abs()
        return replace(self, values=self.values.abs(), outer=outer, signs=1.0)

    def is_finite(self) -> Tensor:
        """For each problem."""
        return self.values.flatten(1).sum(1).isfinite()

    def finite_part(self) -> Self:
        """With zeros in place of NaN and infinity."""
        return replace(self, values=self.values.nan_to_num(0, 0, 0))

    def scaled(self, left: Tensor, right: Tensor) -> Self:
        """diag(``left``) · A · diag(``right``)."""
        if self.places is None:
            return replace(self, values=(self.values * left[..., None]).mul_(right[:, None]))
        rows, columns = self._spread()
        values = self.values * left.gather(1, rows) * right.gather(1, columns)
        return replace(
            self, values=values, outer=None if self.outer is None else self.outer * right
        )

    def matvec(self, v: Tensor) -> Tensor:
        """Av."""
        if self.places is None:
            return (v[:, None] @ self.values.mT)[:, 0]
        rows, columns = self._spread()
        terms = self.values * v.gather(1, columns)
        found = terms.new_zeros(len(v), self.shape[0]).scatter_add_(1, rows, terms)
        return found if self.outer is None else found + (v @ self.outer.T * self.signs) @ self.outer

    def rmatvec(self, u: Tensor) -> Tensor:
        """Aᵀu."""
        return self.T.matvec(u)

    def largest_in_rows(self) -> Tensor:
        """The ∞-norm of each row."""
        if self.places is None:
            return self.values.abs().amax(2)
        zeros = self.values.new_zeros(len(self.values), self.shape[0])
        return zeros.scatter_reduce_(1, self._spread()[0], self.values.abs(), "amax")

    def diagonal(self) -> Tensor:
        """Of a square matrix."""
        if self.places is None:
            return self.values.diagonal(dim1=1, dim2=2)
        own = self.places[0] == self.places[1]
        zeros = self.values.new_zeros(len(self.values), self.shape[0])
        return zeros.index_copy_(1, self.places[0, own], self.values[:, own])

    def _spread(self) -> tuple[Tensor, Tensor]:
        assert self.places is not None
        return self.places[0].expand_as(self.values), self.places[1].expand_as(self.values)
