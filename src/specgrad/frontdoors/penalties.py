"""Reading ``penalty=``: as a proximal map on the flat x, or as a split into bounded parts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.batch.result import BatchResult
from specgrad.solvers.core.float64 import call_in_float64
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.regions import Box, Penalised, Region
from specgrad.solvers.core.result import Iterate, Result
from specgrad.solvers.penalties.split import Form, Split
from specgrad.solvers.penalties.terms import L1, Penalty, Weighted

# One for every tensor of x0, or a nest like x0 of them and of None.
Penalties: TypeAlias = Penalty | Mapping[Any, Any] | list[Any] | tuple[Any, ...]
_Shown = TypeVar("_Shown", bound=Iterate)


class Terms:
    """The penalty of each tensor of the ``layout``, or None."""

    def __init__(self, penalty: Penalties, layout: Layout) -> None:
        self.layout, self.sizes = layout, [shape.numel() for shape in layout.shapes]
        self.terms = []
        for name, term in layout.match("penalty", penalty):
            if not isinstance(term, Penalty | None):
                raise InputError(
                    f"{name} must be a Penalty, such as l1(0.1), not {type(term).__name__}. A "
                    "tensor takes only one, and a projection such as l1_ball goes in project=."
                )
            self.terms.append(term.for_one_run() if isinstance(term, Weighted) else term)
        self.is_l1 = all(isinstance(term, L1 | None) for term in self.terms)

    def require_l1(self, what: str) -> None:
        """Refuse any other penalty beside ``what``."""
        if not self.is_l1:
            raise InputError(f"Of the penalties, only l1 can be combined with {what}.")

    def region(self) -> Penalised:
        """All of space, with these terms."""
        return Penalised(self._value, self._prox, self.sizes)

    def split(self, count: int | None = None) -> Split:
        """Of the ℓ1 terms. With a ``count``, the layout's tensors have that batch first."""
        like, lead, parts = self.layout.start, () if count is None else (count,), []
        for term, shape in zip(self.terms, self.layout.shapes, strict=True):
            whole = (*lead, *shape)
            weights = term.weights(like, whole) if isinstance(term, L1) else like.new_zeros(whole)
            weights = weights.reshape(*lead, -1)
            has_weight = weights.detach().any(0) if lead else weights.detach() != 0
            parts.append((weights, has_weight | weights.requires_grad))
        return Split(*(torch.cat(part, -1) for part in zip(*parts, strict=True)))

    def _value(self, x: Tensor) -> Tensor:
        total = x.new_zeros(())
        for term, part in self._parts(x):
            if term is not None:
                found = torch.as_tensor(self._call(term, term.value, part), dtype=x.dtype)
                if found.numel() != 1:
                    raise InputError("A Penalty's value must return one number.")
                total = total + found.detach().to(x.device).reshape(())
        return total

    def _prox(self, z: Tensor, steps: list[float]) -> Tensor:
        images = []
        for (term, part), step in zip(self._parts(z), steps, strict=True):
            image = part if term is None else self._call(term, term.prox, part, step)
            if not isinstance(image, Tensor) or image.shape != part.shape:
                shape = tuple(part.shape)
                raise InputError(f"A Penalty's prox must return a tensor of x's shape {shape}.")
            images.append(image.detach().to(z).reshape(-1))
        return torch.cat(images)

    def _parts(self, x: Tensor) -> list[tuple[Penalty | None, Tensor]]:
        parts = zip(x.split(self.sizes), self.layout.shapes, strict=True)
        return list(zip(self.terms, (part.view(shape) for part, shape in parts), strict=True))

    def _call(self, term: Penalty, function: Any, x: Tensor, *args: float) -> Any:
        """The caller's own function gets a copy, and its data are promoted for the verdict."""
        if isinstance(term, Weighted):
            return function(x, *args)
        is_wide = x.dtype is not self.layout.start.dtype
        return (partial(call_in_float64, function) if is_wide else function)(x.clone(), *args)


def shown_in_x(split: Split, layout: Layout, region: Region, found: _Shown) -> _Shown:
    """An iterate or a result of the split problem, as one of the caller's."""
    x, g = split.joined(found.x), split.slopes(found.grad)
    changes = {"x": layout.unflatten(x), "grad": layout.unflatten(g)}
    if isinstance(found, Result):
        changes |= {"hess_inv": None, "multipliers": None}
        if isinstance(region, Box) and found.multipliers is not None:
            changes["multipliers"] = tuple(
                layout.unflatten(side) for side in _multipliers(split, region, x, found.multipliers)
            )
    return replace(found, **changes)


def batch_in_x(split: Split, form: Form, found: BatchResult) -> BatchResult:
    """The same, for a batch."""
    return replace(found, x=form(split.joined(found.x)), grad=form(split.slopes(found.grad)))


def _multipliers(split: Split, box: Box, x: Tensor, of_z: tuple[Tensor, Tensor]) -> list[Tensor]:
    """A bound on x is p's if it is positive, and q's other one if it is negative."""
    found = []
    for side, limit, (own, other) in ((1, box.lower, of_z), (-1, box.upper, of_z[::-1])):
        of_q = torch.zeros_like(limit).index_copy(0, split.index, other[split.n :])
        is_of_q = split.is_split & ((limit < 0) | ((limit == 0) & (side < 0)))
        found.append(of_q.where(is_of_q, own[: split.n]) * (x.detach() == limit))
    return found
