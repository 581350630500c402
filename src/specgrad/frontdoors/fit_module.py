"""Fitting an ``nn.Module`` on its full batch with any solver."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from specgrad.errors import InputError
from specgrad.frontdoors.minimize import minimize
from specgrad.solvers.core.evaluator import (
    Evaluation,
    Evaluator,
    as_args,
    as_scalar,
    hessian_products,
)
from specgrad.solvers.core.float64 import call_in_float64
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.result import Result
from specgrad.solvers.core.tensors import plain
from specgrad.solvers.penalties.terms import L1


def fit_module(module: nn.Module, loss: Callable[..., Tensor], **options: Any) -> Result:
    """Minimise ``loss(module)`` over the trainable parameters, and leave the result in them.

    The loss must be deterministic, so put a module with dropout in ``eval()`` mode. ``options``
    go to ``minimize``, for which x is all trainable parameters in one vector. A ``penalty`` may be
    a dict by the parameters' names. Ctrl-C leaves the best point so far in the module.
    """
    problem = _ModuleProblem(module, loss, as_args(options.pop("args", ())))
    if not isinstance(options.get("penalty"), L1 | None):
        named = {name: p for name, p in module.named_parameters() if p.requires_grad}
        problem._penalised = Layout(named)
    x = problem.x0
    try:
        result = minimize(problem, **options)
        x = result.x
    except KeyboardInterrupt as interrupt:
        x = interrupt.result.x if hasattr(interrupt, "result") else x
        raise
    finally:
        problem.load(x)  # never a trial point: after an error, the start
    return result


class _ModuleProblem(Problem):
    """Its own evaluator, which loads each x into the module's trainable parameters."""

    _penalised: Layout | None = None  # the form that a penalty is matched to, if not x's

    def __init__(self, module: nn.Module, loss: Callable[..., Tensor], args: tuple[Any, ...]):
        self.params: list[Tensor] = [p for p in module.parameters() if p.requires_grad]
        if not self.params:
            raise InputError("The module has no trainable parameter.")
        self.loss = lambda: loss(module, *args)
        self.takes_float64 = all(p.dtype is torch.float32 for p in self.params)
        self.storages = [p.data for p in self.params]
        x0 = torch.cat([p.detach().reshape(-1) for p in self.params])
        super().__init__(self._value, x0, name="the module")

    def load(self, x: Tensor) -> None:
        """Into the parameters' own storage, unless x is the verdict's, in float64."""
        pieces = x.detach().split([p.numel() for p in self.params])
        for p, storage, values in zip(self.params, self.storages, pieces, strict=True):
            if p.dtype != (dtype := storage.dtype if x.dtype is self.x0.dtype else x.dtype):
                p.data = storage.to(dtype)
            p.data.copy_(values.view(p.shape))  # the verdict's graph must outlive a short step

    def _value(self, x: Tensor) -> Tensor:
        self.load(x)
        is_wide = x.dtype is not self.x0.dtype
        value = call_in_float64(lambda _: self.loss(), self.params) if is_wide else self.loss()
        if not isinstance(value, Tensor) or value.numel() != 1 or not value.requires_grad:
            raise InputError("loss(module) must be a scalar tensor computed from the parameters.")
        return value

    @torch.enable_grad()
    def products(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return hessian_products(self._value(x), self.params)

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> Evaluation:
        gradients = torch.autograd.grad(
            value := self._value(x), self.params, materialize_grads=True
        )
        g = torch.cat([part.reshape(-1) for part in gradients])
        return as_scalar(value, x), plain(g).to(x.dtype)

    def evaluator(self, like: Tensor) -> Evaluator:
        return self
