"""The penalties. Each is a value and a proximal map on one tensor."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.tensors import as_vector

Weight = float | Tensor | ArrayLike


class Penalty:
    """A term h(x) that need not be smooth, for ``minimize(..., penalty=...)``.

    Args:
        value: Maps a tensor x to the number h(x).
        prox: Maps a tensor z and a number t > 0 to the x that minimises h(x) + ‖x − z‖² / 2t.
    """

    def __init__(
        self, value: Callable[[Tensor], Tensor | float], prox: Callable[[Tensor, float], Tensor]
    ) -> None:
        if not (callable(value) and callable(prox)):
            raise InputError("A Penalty needs two functions: value(x) and prox(z, step).")
        self.value, self.prox = value, prox


def l1(weight: Weight) -> Penalty:
    """Σ wᵢ|xᵢ|, which makes entries zero. ``weight`` is a number, or broadcasts to x."""
    return L1(weight)


def group_l1(weight: Weight, dim: int | tuple[int, ...] = -1) -> Penalty:
    """The weighted sum of the lengths of x along ``dim``, which makes whole groups zero.

    By default each row is a group. ``weight`` is a number, or has one for each group.
    """
    return _GroupL1(weight, dim)


def nuclear(weight: Weight) -> Penalty:
    """``weight`` times the sum of a matrix's singular values, which lowers its rank.

    A stack of matrices may have a weight for each.
    """
    return _Nuclear(weight)


def total_variation(weight: Weight) -> Penalty:
    """The weighted sum of |differences| between neighbours in a vector or a matrix.

    It makes flat pieces. ``weight`` is a number, or broadcasts to x: each entry's is that of its
    differences from the next entries. For a vector of n entries, n − 1 weights will do too.
    """
    return TotalVariation(weight)


class Weighted(Penalty):
    """A built-in one. ``weight`` keeps its graph."""

    name: str

    def __init__(self, weight: Weight) -> None:
        checked = as_vector(f"The weight of {self.name}", weight)
        if (checked < 0).any():
            raise InputError(f"The weight of {self.name} must not be negative.")
        self.weight = weight if getattr(weight, "requires_grad", False) else checked
        self._converted: dict[tuple[Any, ...], Tensor] = {}

    def for_one_run(self) -> Penalty:
        """Itself, unless it keeps a state."""
        return self

    def weights(self, like: Tensor, shape: tuple[int, ...]) -> Tensor:
        """In this ``shape``, with a graph if they have one."""
        try:
            return torch.as_tensor(self.weight).to(like).expand(shape)
        except RuntimeError:
            raise InputError(
                f"The weight of {self.name} has shape {tuple(torch.as_tensor(self.weight).shape)}, "
                f"which does not broadcast to {tuple(shape)}."
            ) from None

    def _for(self, like: Tensor) -> Tensor:
        """For a term like each entry of ``like``. A learned weight may have changed."""
        if getattr(self.weight, "requires_grad", False):
            return self.weights(like, like.shape).detach()
        if (key := (like.shape, like.dtype, like.device)) not in self._converted:
            self._converted[key] = self.weights(like, like.shape)
        return self._converted[key]


class L1(Weighted):
    name = "l1"

    def value(self, x: Tensor) -> Tensor:
        return (self._for(x) * x.abs()).sum()

    def prox(self, z: Tensor, step: float) -> Tensor:
        return soft_threshold(z, step * self._for(z))


def soft_threshold(z: Tensor, level: Tensor) -> Tensor:
    """Each entry, moved towards zero by its ``level``."""
    return z - z.clamp(-level, level)


class _GroupL1(Weighted):
    name = "group_l1"

    def __init__(self, weight: Weight, dim: int | tuple[int, ...]) -> None:
        super().__init__(weight)
        self.dims = tuple(dim) if isinstance(dim, tuple | list) else (dim,)
        if not self.dims or not all(isinstance(d, int) for d in self.dims):
            raise InputError(f"dim must be an integer or a tuple of them, not {dim!r}.")

    def value(self, x: Tensor) -> Tensor:
        lengths, weights = self._groups(x)
        return (weights * lengths).sum()

    def prox(self, z: Tensor, step: float) -> Tensor:
        lengths, weights = self._groups(z)
        return z * (soft_threshold(lengths, step * weights) / lengths).where(lengths > 0, 0.0)

    def _groups(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not all(-x.dim() <= d < x.dim() for d in self.dims):
            raise InputError(f"group_l1's dim is {self.dims}, but x has shape {tuple(x.shape)}.")
        unit = x.abs().amax().clamp(min=torch.finfo(x.dtype).tiny)  # squares may leave float32
        lengths = torch.linalg.vector_norm(x / unit, 2, self.dims, keepdim=True) * unit
        if torch.as_tensor(self.weight).dim() == x.dim():
            return lengths, self._for(lengths)
        return lengths, self._for(lengths.squeeze(self.dims)).reshape(lengths.shape)


class _Nuclear(Weighted):
    name = "nuclear"

    def value(self, x: Tensor) -> Tensor:
        sizes = torch.linalg.svdvals(self._checked(x)).sum(-1)
        return (self._for(sizes) * sizes).sum()

    def prox(self, z: Tensor, step: float) -> Tensor:
        left, sizes, right = torch.linalg.svd(self._checked(z), full_matrices=False)
        kept = soft_threshold(sizes, step * self._for(sizes[..., 0])[..., None])
        return left * kept[..., None, :] @ right

    def _checked(self, x: Tensor) -> Tensor:
        if x.dim() < 2:
            raise InputError(f"nuclear needs a matrix, but x has shape {tuple(x.shape)}.")
        return x


class TotalVariation(Weighted):
    """Its prox runs on the host."""

    name = "total_variation"
    _solver: Any = None

    def for_one_run(self) -> Penalty:
        """Its prox starts from what it found last, and is only as exact as the run needs."""
        from specgrad.solvers.penalties.variation import Denoiser  # Numba is slow to import

        own = copy.copy(self)
        own._solver = Denoiser(share=1e-3)
        return own

    def value(self, x: Tensor) -> Tensor:
        weights, x = self._grid(x), torch.atleast_2d(x)
        across, down = x.diff(dim=1).abs(), x.diff(dim=0).abs()
        return (weights[:, :-1] * across).sum() + (weights[:-1] * down).sum()

    def prox(self, z: Tensor, step: float) -> Tensor:
        from specgrad.solvers.penalties.variation import Denoiser

        weights = self._grid(z).numpy(force=True).astype(float)
        noisy = torch.atleast_2d(z).numpy(force=True).astype(float)
        found = (self._solver or Denoiser())(noisy, weights, step, torch.finfo(z.dtype).eps)
        return torch.from_numpy(found).to(z).reshape(z.shape)

    def _grid(self, x: Tensor) -> Tensor:
        if x.dim() not in (1, 2):
            raise InputError(
                f"total_variation needs a vector or a matrix, but x has shape {tuple(x.shape)}. "
                "Put each channel of a picture under its own key of a dict."
            )
        if x.dim() == 1 and torch.as_tensor(self.weight).shape == (len(x) - 1,):
            return torch.nn.functional.pad(self._for(x[1:]), (0, 1))[None]
        return torch.atleast_2d(self._for(x))
