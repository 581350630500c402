"""Trainable parameters as the flat vector that a solver works on."""

from functools import reduce
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.bounds import read_bounds
from specgrad.solvers.core.regions import Region, box_or_space


class Variables:
    """The trainable parameters of ``groups`` as one real vector, in float32 at least."""

    def __init__(self, groups: list[dict[str, Any]]) -> None:
        everything = [(p, group["bounds"]) for group in groups for p in group["params"]]
        kept = [(k, p, bounds) for k, (p, bounds) in enumerate(everything) if is_trained(p)]
        self.params, self.bounds = [p for _, p, _ in kept], [bounds for *_, bounds in kept]
        self.sizes = [view.numel() for view in self.views]
        self.places = [[k, size] for (k, *_), size in zip(kept, self.sizes, strict=True)]
        if len({p.device for p in self.params}) > 1:
            raise InputError("LBFGS needs all of its parameters on one device.")
        dtypes = {view.dtype for view in self.views}
        self.dtype = reduce(torch.promote_types, dtypes, torch.float32)
        self.eps = max((torch.finfo(dtype).eps for dtype in dtypes), default=None)

    @property
    def views(self) -> list[Tensor]:
        """Looked up each time, because a closure may give a parameter new storage."""
        return [as_real(p.detach()) for p in self.params]

    def read(self) -> Tensor:
        return self._flat(self.views)

    def write(self, x: Tensor) -> None:
        for view, values in zip(self.views, x.split(self.sizes), strict=True):
            view.copy_(values.view(view.shape))

    def leave(self, x: Tensor, g: Tensor) -> None:
        """Put x in the parameters, and its gradient in place of the last trial's."""
        self.write(x)
        for p, view, values in zip(self.params, self.views, g.split(self.sizes), strict=True):
            values = values.view(view.shape).to(view.dtype)
            values = torch.view_as_complex(values.clone()) if p.is_complex() else values
            if p.grad is not None:
                p.grad.copy_(values.to_sparse(p.grad.sparse_dim()) if p.grad.is_sparse else values)

    def gradient(self) -> Tensor:
        given = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.params]
        return self._flat([as_real(g.to_dense() if g.is_sparse else g) for g in given])

    def region(self) -> Region:
        if all(bounds is None for bounds in self.bounds):
            return Region()
        lower, upper = zip(*map(read_bounds, self.bounds, self.views), strict=True)
        return box_or_space(self._flat(list(lower)), self._flat(list(upper)))

    def _flat(self, parts: list[Tensor]) -> Tensor:
        return torch.cat([part.reshape(-1) for part in parts]).to(self.dtype)


def is_trained(p: Tensor) -> bool:
    """A closure may also set a gradient by hand."""
    return p.requires_grad or p.grad is not None


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as pairs of real numbers."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
