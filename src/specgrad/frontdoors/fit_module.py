"""Fitting an ``nn.Module`` on its full batch with any solver."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from specgrad.errors import InputError
from specgrad.frontdoors.minimize import minimize
from specgrad.solvers.core.result import Result


def fit_module(module: nn.Module, loss: Callable[..., Tensor], **options: Any) -> Result:
    """Minimise ``loss(module)`` over the trainable parameters, and leave the result in them.

    The loss must be deterministic, so put a module with dropout in ``eval()`` mode. ``options``
    go to ``minimize``, for which x is all trainable parameters in one vector. Ctrl-C leaves the
    best point so far in the module.
    """
    params = [p for p in module.parameters() if p.requires_grad]
    if not params:
        raise InputError("The module has no trainable parameter.")
    sizes = [p.numel() for p in params]

    @torch.no_grad()
    def load(x: Tensor) -> None:
        for p, values in zip(params, x.split(sizes), strict=True):
            p.copy_(values.view(p.shape))

    @torch.enable_grad()
    def value_and_gradient(x: Tensor, *args: object) -> tuple[Tensor, Tensor]:
        load(x)
        value = loss(module, *args)
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
            raise InputError("loss(module) must be a scalar tensor computed from the parameters.")
        gradients = torch.autograd.grad(value, params, materialize_grads=True)
        return value, torch.cat([g.reshape(-1) for g in gradients])

    x = torch.cat([p.detach().reshape(-1) for p in params])
    try:
        result = minimize(value_and_gradient, x, jac=True, **options)
        x = result.x
    except KeyboardInterrupt as interrupt:
        x = interrupt.result.x if hasattr(interrupt, "result") else x
        raise
    finally:
        load(x)  # never a trial point: after an error, the start
    return result
