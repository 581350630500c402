"""A caller's constraint on each problem of a batch."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from specgrad.errors import InputError
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.constrained.function import constraint_name, read_limits, value_form
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.problem import Constraint


class BatchConstraint(BatchFunction):
    """``values`` gives a row for each problem. The first call learns the ``form`` of one."""

    def __init__(
        self, constraint: Constraint, place: int, layout: Layout, count: int, batched: bool
    ):
        self.constraint, self.count = constraint, count
        self.name = constraint_name(constraint, place)
        if constraint.jac is not None:
            raise InputError(f"A batch takes its derivatives from autograd: {self.name} has a jac.")
        self.form: Layout | None = None
        try:
            super().__init__(
                partial(self._flat, constraint.fun), layout, constraint.args, count, batched, False
            )
        except InputError as error:
            raise InputError(f"In {self.name}: {error}") from None

    @property
    def size(self) -> int:
        """The entries of one problem's value."""
        assert self.form is not None
        return len(self.form.start)

    def limits(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Rows of the lower and of the upper ones, with their graphs."""
        assert self.form is not None
        return read_limits(self.constraint, self.name, self.form, like, (self.count,))

    def unflatten_value(self, rows: Tensor) -> Any:
        """In the form of the constraint's value, with the batch first."""
        assert self.form is not None
        return torch.vmap(self.form.unflatten)(rows)

    def _shaped(self, f: Tensor, count: int | None) -> Tensor:
        return f  # _flat has checked it

    def _flat(self, fun: Callable[..., Any], x: Any, *args: object) -> Tensor:
        value, lead = fun(x, *args), int(self.batched)
        if self.form is None:
            self.form = value_form(value, self.name, lead)
        parts = [part[..., None].flatten(lead) for _, part in self.form.match(self.name, value)]
        if self.batched and any(len(part) != len(next(iter(tree_leaves(x)))) for part in parts):
            raise InputError(
                f"With batched=True, the value of {self.name} must have the batch first."
            )
        return torch.cat(parts, -1)
