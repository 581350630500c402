"""Calling a closure a second time, so that it sees the same batch and leaves no trace."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.optim.base import local
from specgrad.optim.world import World


class Replay:
    """Calls ``closure`` once, and can then call it again from the same start.

    Args:
        accumulates: Whether the closure is meant to add to gradients from earlier batches.
    """

    def __init__(
        self, closure: Callable[[], Any], params: Sequence[Tensor], accumulates: bool
    ) -> None:
        self.closure, self.params, self.start = closure, params, World(closure, params)
        self.earlier = {p: p.grad.clone() for p in params if accumulates and p.grad is not None}
        with torch.enable_grad(), _watching_accumulation([] if accumulates else params) as added:
            self.loss = closure()
        if any(added):
            raise InputError(
                "The closure added to earlier gradients. Zero them inside it; or, to accumulate "
                "over k batches, pass accumulation_steps=k to AutoBB."
            )

    def again(self, look: Callable[[], None]) -> None:
        """Call the closure again, and ``look`` while the gradients are those of that call."""
        end = World(self.closure, self.params)
        # A copy, since DistributedDataParallel may write the next gradients to the same memory.
        first = {p: None if p.grad is None else p.grad.clone() for p in self.params}
        try:
            self.start.restore()
            for p in self.params:
                p.grad = self.earlier[p].clone() if p in self.earlier else None
            with torch.enable_grad(), end.unlogged():
                self.closure()
            # A gradient that this batch left alone was not averaged across processes either.
            for p, earlier in self.earlier.items():
                if p.grad is not None and torch.equal(local(p.grad), local(earlier)):
                    p.grad = first[p]
            look()
        finally:
            end.restore()
            for p, gradient in first.items():
                p.grad = gradient


@contextmanager
def _watching_accumulation(params: Sequence[Tensor]) -> Iterator[list[bool]]:
    """The list says, for each parameter, whether backward added to an earlier gradient."""
    found: list[bool] = []

    def watch(p: Tensor) -> Any:
        def look(gradient: Tensor) -> None:
            if id(p) not in visited:
                visited.add(id(p))
                found.append(p.grad is not None and bool(local(p.grad).any()))

        return p.register_hook(look)

    visited: set[int] = set()
    hooks = [watch(p) for p in params if p.requires_grad and p.grad is not None]
    try:
        yield found
    finally:
        for hook in hooks:
            hook.remove()
