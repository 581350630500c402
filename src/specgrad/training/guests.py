"""Optimizers that are not ours, each driven in the way that it expects."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from specgrad.errors import InputError
from specgrad.training.target import Target

_INTERFACE = ("step", "zero_grad", "param_groups", "state_dict", "load_state_dict")


def build_guest(
    options: Mapping[str, Any], network: nn.Module, **lengths: int
) -> torch.optim.Optimizer:
    """The target gets the parameters first; or the network, if that argument is named ``model``."""
    target = Target.of_optimizer(options)
    takes_network = next(iter(target.parameters), None) == "model"
    optimizer = target(network if takes_network else list(network.parameters()), **lengths)
    if not all(hasattr(optimizer, name) for name in _INTERFACE):
        kind = type(optimizer).__name__
        raise InputError(f"{target.label} must give a torch.optim.Optimizer, not {kind}.")
    return optimizer


def has_modes(optimizer: object) -> bool:
    """Whether it steps at one point and is scored at another, as Schedule-Free does."""
    return all(callable(getattr(optimizer, mode, None)) for mode in ("train", "eval"))


def counters(optimizer: object) -> dict[str, Any]:
    """The numbers that it keeps as attributes, of which ``state_dict`` knows nothing."""

    def is_numeric(value: Any) -> bool:
        items = value if type(value) in (list, tuple) and value else [value]
        return all(isinstance(item, int | float) for item in items)

    return {name: value for name, value in vars(optimizer).items() if is_numeric(value)}


class Stepper:
    """Steps an optimizer, with no evaluation of the batch that it does not need.

    torch's own optimizers begin by calling the closure. Others take none, ignore it, or use the
    gradient that is there and call it at another point, as SAM does. The first step shows which.
    """

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self._optimizer = optimizer
        self._takes_closure = bool(inspect.signature(optimizer.step).parameters)
        self._begins_with_it: bool | None = None if self._takes_closure else False

    def step(self, closure: Callable[[], Any]) -> None:
        """``closure`` computes the loss and the gradients."""
        if self._begins_with_it is None:
            self._first_step(closure)
            return
        if not self._begins_with_it:
            closure()
        self._optimizer.step(*[closure] * self._takes_closure)

    def _first_step(self, closure: Callable[[], Any]) -> None:
        loss, before = closure(), [tensor.clone() for tensor in self._tensors()]

        def observed() -> Any:
            if self._begins_with_it is None:
                now = self._tensors()
                self._begins_with_it = len(now) == len(before) and all(
                    map(torch.equal, now, before)
                )
                if self._begins_with_it:
                    return loss
            return closure()

        self._optimizer.step(observed)
        self._begins_with_it = bool(self._begins_with_it)

    def _tensors(self) -> list[Tensor]:
        params = [p for group in self._optimizer.param_groups for p in group["params"]]
        return [t.detach() for p in params for t in (p, p.grad) if t is not None]
