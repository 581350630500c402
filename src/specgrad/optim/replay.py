"""Calling a closure a second time so that it sees the same world, and leaves no trace in it."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn


class Randomness:
    """A snapshot of the global generators, which decide dropout masks and augmentation."""

    def __init__(self, params: Sequence[Tensor]) -> None:
        self.devices = {p.device for p in params if p.device.type != "cpu"}
        self.host = torch.get_rng_state(), random.getstate(), np.random.get_state()
        self.on_devices = {d: torch.get_device_module(d).get_rng_state(d) for d in self.devices}

    def restore(self) -> None:
        torch.set_rng_state(self.host[0])
        random.setstate(self.host[1])
        np.random.set_state(self.host[2])
        for device, state in self.on_devices.items():
            torch.get_device_module(device).set_rng_state(state, device)


@contextmanager
def leaving_no_trace(params: Sequence[Tensor]) -> Iterator[dict[Tensor, tuple[Tensor, Any]]]:
    """Put back the weights, their gradients, the generators, and the buffers of modules that ran.

    An optimizer is not told its model, so a hook finds the modules. That is how batch-norm
    statistics stay out of a probe. The block gets each parameter's saved weight and gradient.
    """
    saved = {p: (p.detach().clone(), None if p.grad is None else p.grad.clone()) for p in params}
    randomness, seen = Randomness(params), set()
    buffers: list[tuple[nn.Module, str, Tensor, Tensor]] = []

    def remember_buffers(module: nn.Module, inputs: Any) -> None:
        for part in module.modules() if id(module) not in seen else ():
            if id(part) not in seen:
                seen.add(id(part))
                own = part.named_buffers(recurse=False)
                buffers.extend((part, name, b, b.clone()) for name, b in own if not b.is_sparse)

    hook = nn.modules.module.register_module_forward_pre_hook(remember_buffers)
    try:
        yield saved
    finally:
        hook.remove()
        with torch.no_grad():
            for module, name, buffer, value in buffers:
                if not torch.equal(
                    buffer, value
                ):  # a constant one may be a view that takes no writes
                    buffer.copy_(value)
                setattr(module, name, buffer)
            for p, (weight, gradient) in saved.items():
                p.copy_(weight)
                p.grad = gradient
        randomness.restore()
        torch.clear_autocast_cache()


@contextmanager
def watching_accumulation(params: Sequence[Tensor]) -> Iterator[list[bool]]:
    """The list says, for each parameter, whether backward added to an earlier gradient."""
    found: list[bool] = []

    def watch(p: Tensor) -> Any:
        def look(gradient: Tensor) -> None:
            if id(p) not in visited:
                visited.add(id(p))
                found.append(p.grad is not None and bool(p.grad.any()))

        return p.register_hook(look)

    visited: set[int] = set()
    hooks = [watch(p) for p in params if p.requires_grad and p.grad is not None]
    try:
        yield found
    finally:
        for hook in hooks:
            hook.remove()
