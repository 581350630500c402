"""The caller's constraints, as one flat vector c with ``lower`` ≤ c ≤ ``upper``."""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from specgrad.errors import InputError
from specgrad.solvers.core.bounds import read_bounds
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.problem import Constraint
from specgrad.solvers.core.tensors import as_the_caller_has_it, plain
from specgrad.solvers.parts.jacobian import jacobian


class Rows:
    """The first call learns the form of each constraint's value, and reads its bounds by that."""

    def __init__(self, constraints: Sequence[Constraint], layout: Layout) -> None:
        self.constraints, self.layout = constraints, layout
        self.call = as_the_caller_has_it(layout.call)
        self.forms: list[Layout] = []

    def __call__(self, x: Tensor) -> "Values":
        leaf, found = x if x.requires_grad else x.detach().requires_grad_(), []
        with torch.enable_grad():
            for constraint in self.constraints:
                given = (x if constraint.jac else leaf).clone()
                found.append(self.call(constraint.fun, given))
            if not self.forms:
                self._learn(found, leaf)
            parts = [
                form.flatten(f"The value of {self._name(k)}", value, x.dtype).to(x)
                for k, (form, value) in enumerate(zip(self.forms, found, strict=True))
            ]
        return Values(self, leaf, parts)

    def outside(self, c: Tensor) -> Tensor:
        """By how much each entry is above its upper bound, or, if negative, below its lower."""
        return c - c.clamp(self.lower, self.upper)

    def unflatten(self, flat: Tensor) -> list[Any]:
        """An entry for each constraint, in the form of its value."""
        pieces = flat.split([len(form.start) for form in self.forms])
        return [form.unflatten(piece) for form, piece in zip(self.forms, pieces, strict=True)]

    def label(self, row: int) -> str:
        """The caller's name for an entry of c."""
        starts = [0, *accumulate(len(form.start) for form in self.forms)]
        k = int(np.searchsorted(starts, row, "right")) - 1
        names, size, entry = self.constraints[k].name, starts[k + 1] - starts[k], row - starts[k]
        if not isinstance(names, str | None) and len(names) == size:
            return f"the constraint {names[entry]!r}"
        return f"entry {entry} of {self._name(k)}" if size > 1 else self._name(k)

    def _name(self, k: int) -> str:
        name = self.constraints[k].name
        return f"the constraint {name!r}" if isinstance(name, str) else f"constraints[{k}]"

    def _learn(self, found: list[Any], x: Tensor) -> None:
        sides, forms = [], []
        for k, (constraint, value) in enumerate(zip(self.constraints, found, strict=True)):
            leaves, name = tree_leaves(value), self._name(k)
            if not all(isinstance(v, Tensor) and v.is_floating_point() for v in leaves):
                raise InputError(
                    f"The function of {name} must return floating-point tensors: the quantity "
                    "that lower and upper limit, and not a comparison or a Python number."
                )
            if not leaves or not all(v.numel() for v in leaves):
                raise InputError(f"The value of {name} is empty.")
            if not constraint.jac and not _depends(leaves, x):
                raise InputError(
                    f"Autograd cannot trace {name} back to x. "
                    "Compute it with torch operations, or give its jac."
                )
            forms.append(form := Layout(tree_map(torch.zeros_like, value)))
            try:
                lows, highs = (
                    form.match("lower", constraint.lower),
                    form.match("upper", constraint.upper),
                )
                for (_, low), (_, high), shape in zip(lows, highs, form.shapes, strict=True):
                    sides.append(read_bounds((low, high), x.new_empty(shape)))
            except InputError as error:
                cause = str(error).replace("x0", "its value").split(" bounds must be (")[0]
                raise InputError(f"In {name}: {cause}") from None
        self.lower, self.upper = (torch.cat([s[k].reshape(-1) for s in sides]) for k in (0, 1))
        self.forms, self.eps = forms, max(form.eps for form in (self.layout, *forms))


def _depends(values: list[Tensor], x: Tensor) -> bool:
    """A value may require a gradient only for another tensor's sake, such as a module's."""
    if not all(v.requires_grad for v in values):
        return False
    total = torch.stack([v.sum() for v in values]).sum()
    return torch.autograd.grad(total, x, retain_graph=True, allow_unused=True)[0] is not None


class Values:
    """c at one point. Its derivatives are computed when they are asked for."""

    def __init__(self, rows: Rows, leaf: Tensor, parts: list[Tensor]) -> None:
        self.rows, self.leaf, self.parts = rows, leaf, parts
        self.c = plain(torch.cat(parts).detach())

    @cached_property
    def given(self) -> list[Tensor | None]:
        """The Jacobian of each constraint that has a ``jac``."""
        return [self._given(k) for k in range(len(self.parts))]

    def jacobian(self) -> Tensor:
        """J, dense."""
        pairs = zip(self.parts, self.given, strict=True)
        return torch.cat([jacobian(c, self.leaf) if j is None else j.to_dense() for c, j in pairs])

    def pull(self, v: Tensor) -> Tensor:
        """Jᵀv, for one backward pass."""
        total, traced = torch.zeros_like(self.leaf), []
        pieces = v.split([len(part) for part in self.parts])
        for part, given, piece in zip(self.parts, self.given, pieces, strict=True):
            if given is not None:
                total += given.t() @ piece
            elif part.requires_grad:
                traced.append((part, piece))
        if traced:
            parts, weights = zip(*traced, strict=True)
            options = {"retain_graph": True, "materialize_grads": True}
            total += torch.autograd.grad(parts, self.leaf, weights, **options)[0]
        return plain(total)

    def _given(self, k: int) -> Tensor | None:
        x, jac = self.leaf.detach(), self.rows.constraints[k].jac
        if jac is None:
            return None
        found, shape = self.rows.call(jac, x.clone()), (len(self.parts[k]), len(x))
        if isinstance(found, Tensor) and found.shape == shape:
            return found.detach().to(x)
        if (
            isinstance(found, Tensor)
            and found.shape == (*self.rows.forms[k].shapes[0], *self.rows.layout.shapes[0])
            and found.numel() == shape[0] * shape[1]
        ):
            return found.detach().to(x).to_dense().reshape(shape)
        raise InputError(f"The jac of {self.rows._name(k)} must return a tensor of shape {shape}.")
