"""Records with an entry for each problem, and the one that says where each problem stands."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ClassVar, Self

import torch
from torch import Tensor

from specgrad.solvers.core.result import RUNNING, Finding, Status, code

_RESULTS = ("x", "f", "g", "extent", "nit", "nfev", "nhev", "outcome", "decrement", "noise")


class Record:
    """Its tensors, and those of the records in it, have the problems along ``axis``."""

    axis: ClassVar[int] = 0

    def take(self, index: Tensor) -> Self:
        """A copy that holds only the problems at ``index``."""
        return self.map(lambda values: select(values, index, self.axis))

    def put(self, index: Tensor, part: "Record") -> None:
        """The inverse of ``take``. Tensors are replaced and never changed, as copies share them."""
        for name, values in vars(part).items():
            if isinstance(whole := vars(self).get(name), Tensor) and isinstance(values, Tensor):
                setattr(self, name, whole.index_copy(self.axis, index, values))
            elif isinstance(whole, Record):
                setattr(self, name, whole := copy.copy(whole))
                whole.put(index, values)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with ``function`` of each tensor."""
        mapped = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(mapped, name, function(value))
            elif isinstance(value, Record):
                setattr(mapped, name, value.map(function))
        return mapped

    @classmethod
    def join(cls, records: list[Self]) -> Self:
        """The problems of all the ``records``, which hold nothing but tensors."""
        joined = copy.copy(records[0])
        for name in vars(joined) if len(records) > 1 else ():
            setattr(joined, name, torch.cat([getattr(each, name) for each in records], cls.axis))
        return joined


class State(Record):
    """The iterate of each problem, its box, its counts, and what the verdict last found.

    ``problems`` are the places in the whole batch. ``extent`` is the largest |xᵢ| that a run has
    had, and ``first`` its first f. ``outcome`` is a code of ``result.OUTCOMES``, or ``RUNNING``.
    ``decrement`` is the decrease that a Newton step promises, and ``noise`` the most that noise
    explains. ``effort`` is what the verdict has spent on a problem without settling it.
    """

    def __init__(
        self, problems: Tensor, x: Tensor, f: Tensor, g: Tensor, lower: Tensor, upper: Tensor
    ) -> None:
        self.problems, self.lower, self.upper = problems, lower, upper
        self.x, self.f, self.g = x, f, g
        self.first, self.extent = f, x.abs()
        self.nit = self.nfev = self.nhev = self.effort = torch.zeros_like(problems)
        self.outcome = torch.full_like(problems, RUNNING)
        self.decrement = self.noise = torch.full_like(f, math.nan)

    @classmethod
    def unsolved(cls, x0: Tensor, lower: Tensor, upper: Tensor) -> Self:
        """A whole batch before any work, to ``store`` each finished part in."""
        problems = torch.arange(x0.shape[cls.axis], device=x0.device)
        f, g = x0.new_full(problems.shape, math.nan), torch.full_like(x0, math.nan)
        state = cls(problems, x0, f, g, lower, upper)
        state.outcome = torch.full_like(problems, code(Status.INTERRUPTED))
        vars(state).update({name: getattr(state, name).clone() for name in _RESULTS})
        return state

    def store(self, part: "State") -> None:
        """Write the results of ``part`` at its problems' places, at no cost for the others."""
        for name in _RESULTS:
            whole = getattr(self, name)
            whole.index_copy_(self.axis, part.problems, getattr(part, name).to(whole))

    def take(self, index: Tensor) -> Self:
        """``index`` is in rising order, so all of it is the state itself."""
        return copy.copy(self) if len(index) == len(self.f) else super().take(index)

    def put(self, index: Tensor, part: Record) -> None:
        if len(index) < len(self.f):
            return super().put(index, part)
        vars(self).update((k, v) for k, v in vars(part).items() if k in vars(self))

    @contextmanager
    def part(self, which: Tensor) -> Iterator[Self]:
        """Work on some of the problems, given by a mask or by their places."""
        index = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        part = self.take(index)
        try:
            yield part
        finally:  # a spent budget keeps what was gained
            self.put(index, part)

    def set_outcome(self, where: Tensor, outcome: Status | Finding) -> None:
        """End the runs that ``where`` marks."""
        self.outcome = self.outcome.masked_fill(where, code(outcome))

    def end_if_running(self, where: Tensor, outcome: Status | Finding) -> None:
        """End those of the marked runs that have no outcome yet."""
        self.set_outcome(where & (self.outcome == RUNNING), outcome)


def select(values: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    """Those of the problems at ``index``."""
    if values.stride(axis) == 0:  # what all problems share is not copied
        return values.narrow(axis, 0, len(index))
    if axis == 0 or values.dim() == 1:
        return values.index_select(0, index)
    return values.gather(-1, index.expand(*values.shape[:-1], -1))  # faster than index_select
