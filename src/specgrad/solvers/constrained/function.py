"""The caller's constraints, as one flat vector c with ``lower`` ≤ c ≤ ``upper``."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from specgrad.errors import InputError
from specgrad.solvers.core.bounds import read_bounds
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.problem import Constraint, TwiceDifferentiable
from specgrad.solvers.core.tensors import plain, with_caller_errstate
from specgrad.solvers.parts.jacobian import jacobian


class ConstraintFunction:
    """The first call learns the form of each constraint's value, and reads its bounds by that."""

    def __init__(self, constraints: Sequence[Constraint], layout: Layout) -> None:
        self.each, self.layout = constraints, layout
        self.call = with_caller_errstate(layout.call)
        self.forms: list[Layout] = []
        self.has_curvature = all(isinstance(c.jac, TwiceDifferentiable | None) for c in constraints)

    def __call__(self, x: Tensor) -> "ConstraintValues":
        leaf = x if x.requires_grad else x.detach().requires_grad_()
        with torch.enable_grad():
            return ConstraintValues(self, leaf, self.parts(leaf))

    def parts(self, x: Tensor) -> list[Tensor]:
        """The flat value of each constraint, with its graph unless it has a ``jac``."""
        found = [self.call(c.fun, (x.detach() if c.jac else x).clone(), *c.args) for c in self.each]
        if not self.forms:
            self._learn(found, x)
        return [
            form.flatten(f"The value of {self._name(k)}", value, x.dtype).to(x)
            for k, (form, value) in enumerate(zip(self.forms, found, strict=True))
        ]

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
        names, size, entry = self.each[k].name, starts[k + 1] - starts[k], row - starts[k]
        if not isinstance(names, str | None) and len(names) == size:
            return f"the constraint {names[entry]!r}"
        return f"entry {entry} of {self._name(k)}" if size > 1 else self._name(k)

    def _name(self, k: int) -> str:
        return constraint_name(self.each[k], k)

    def _learn(self, found: list[Any], x: Tensor) -> None:
        sides, forms = [], []
        for k, (constraint, value) in enumerate(zip(self.each, found, strict=True)):
            forms.append(form := value_form(value, name := self._name(k)))
            if not constraint.jac and not _depends(tree_leaves(value), x):
                raise InputError(
                    f"Autograd cannot trace {name} back to x. "
                    "Compute it with torch operations, or give its jac."
                )
            sides.append(read_limits(constraint, name, form, x))
        self.limits = [torch.cat(side) for side in zip(*sides, strict=True)]
        self.lower, self.upper = (side.detach() for side in self.limits)
        self.forms, self.eps = forms, max(form.eps for form in (self.layout, *forms))


def constraint_name(constraint: Constraint, place: int) -> str:
    """For messages."""
    name = constraint.name
    return f"the constraint {name!r}" if isinstance(name, str) else f"constraints[{place}]"


def value_form(value: Any, name: str, lead: int = 0) -> Layout:
    """The form of a constraint's value, without the first ``lead`` dimensions of its tensors."""
    leaves = tree_leaves(value)
    if not all(isinstance(v, Tensor) and v.is_floating_point() for v in leaves):
        raise InputError(
            f"The function of {name} must return floating-point tensors: the quantity "
            "that lower and upper limit, and not a comparison or a Python number."
        )
    if not leaves or not all(v.numel() for v in leaves):
        raise InputError(f"The value of {name} is empty.")
    return Layout(
        tree_map(lambda v: torch.zeros(v.shape[lead:], dtype=v.dtype, device=v.device), value)
    )


@torch.enable_grad()
def read_limits(
    constraint: Constraint, name: str, form: Layout, like: Tensor, batch: tuple[int, ...] = ()
) -> tuple[Tensor, Tensor]:
    """The lower and the upper ones, flat after the ``batch``. They keep their graphs."""
    sides = []
    try:
        lows, highs = form.match("lower", constraint.lower), form.match("upper", constraint.upper)
        for (_, low), (_, high), shape in zip(lows, highs, form.shapes, strict=True):
            read = read_bounds((low, high), like.new_empty(()).expand((*batch, *shape)))
            pair = zip(read, (low, high), strict=True)
            sides.append([_with_graph(side, given).reshape(*batch, -1) for side, given in pair])
    except InputError as error:
        cause = str(error).replace("x0", "its value").split(" bounds must be (")[0]
        raise InputError(f"In {name}: {cause}") from None
    lower, upper = (torch.cat(side, -1) for side in zip(*sides, strict=True))
    return lower, upper


def _with_graph(side: Tensor, given: Any) -> Tensor:
    if not getattr(given, "requires_grad", False):
        return side
    return side + (given - given.detach()).where(given.isfinite(), 0.0).to(side)


def as_matrix(found: Any) -> Tensor:
    """A tensor, from that or from a matrix of NumPy's or SciPy's."""
    if isinstance(found, Tensor):
        return found
    if not hasattr(found, "tocoo"):
        return torch.from_numpy(np.array(found, float, ndmin=2))
    found = found.tocoo()
    places, entries = torch.tensor(np.stack([found.row, found.col])), found.data.astype(float)
    return torch.sparse_coo_tensor(places, entries, found.shape, check_invariants=True)


def _depends(values: list[Tensor], x: Tensor) -> bool:
    """A value may require a gradient only for another tensor's sake, such as a module's."""
    if not all(v.requires_grad for v in values):
        return False
    total = torch.stack([v.sum() for v in values]).sum()
    return torch.autograd.grad(total, x, retain_graph=True, allow_unused=True)[0] is not None


class ConstraintValues:
    """c at one point. Its derivatives are computed when they are asked for."""

    def __init__(self, function: ConstraintFunction, leaf: Tensor, parts: list[Tensor]) -> None:
        self.function, self.leaf, self.parts = function, leaf, parts
        self.c = plain(torch.cat(parts).detach())

    @cached_property
    def given(self) -> list[Tensor | None]:
        """The Jacobian of each constraint that has a ``jac``."""
        return [self._given(k) for k in range(len(self.parts))]

    def jacobian(self) -> Tensor:
        """J, dense."""
        pairs = zip(self.parts, self.given, strict=True)
        return torch.cat([jacobian(c, self.leaf) if j is None else j.to_dense() for c, j in pairs])

    def rmatvec(self, v: Tensor) -> Tensor:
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

    @torch.enable_grad()
    def products(self, y: Tensor) -> Callable[[Tensor], Tensor]:
        """v ↦ Hv for the Hessian of yᵀc, if the constraints have a curvature."""
        pieces = y.to(self.c).split([len(part) for part in self.parts])
        total, operators = self.leaf.new_zeros(()), []
        for constraint, part, piece in zip(self.function.each, self.parts, pieces, strict=True):
            if isinstance(constraint.jac, TwiceDifferentiable):
                operators.append(constraint.jac.products(self.leaf.detach(), piece))
            else:
                total = total + part @ piece
        if total.requires_grad:
            operators.append(hessian_products(total, [self.leaf]))
        return lambda v: sum((matvec(v) for matvec in operators), torch.zeros_like(v))

    def _given(self, k: int) -> Tensor | None:
        x, constraint = self.leaf.detach(), self.function.each[k]
        if constraint.jac is None:
            return None
        found = self.function.call(constraint.jac, x.clone(), *constraint.args)
        if isinstance(found, np.ndarray) or hasattr(found, "tocoo"):
            found = as_matrix(found)
        shape = len(self.parts[k]), len(x)
        if isinstance(found, Tensor) and found.shape == shape:
            return found.detach().to(x)
        if (
            isinstance(found, Tensor)
            and found.shape == (*self.function.forms[k].shapes[0], *self.function.layout.shapes[0])
            and found.numel() == shape[0] * shape[1]
        ):
            return found.detach().to(x).to_dense().reshape(shape)
        raise InputError(
            f"The jac of {self.function._name(k)} must return a tensor of shape {shape}."
        )
