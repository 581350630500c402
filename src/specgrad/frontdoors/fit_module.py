"""Fitting an ``nn.Module`` on its full batch with any solver."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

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

_MOST_CALLS, _STILL = 100, 1e-5


def fit_module(module: nn.Module, loss: Callable[..., Tensor], **options: Any) -> Result:
    """Minimise ``loss(module)`` over the trainable parameters, and leave the result in them.

    The loss must be deterministic, so put a module with dropout in ``eval()`` mode. ``options``
    go to ``minimize``, for which x is all trainable parameters in one vector. A ``penalty`` may be
    a dict by the parameters' names. Ctrl-C leaves the best point so far in the module. Running
    statistics, as of a batch norm in training mode, end as those of the answer.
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
        if (written := _restore(module, problem.buffers or {})) and x is not problem.x0:
            _settle_statistics(module, written, problem.loss)
    return result


@torch.no_grad()
def _restore(module: nn.Module, buffers: dict[str, Tensor]) -> list[str]:
    """Undo what trial points, some of them far off, have written. Return the buffers' names."""
    written = []
    for name, now in module.named_buffers():
        before = buffers.get(name)
        if before is None or before.shape != now.shape or now.layout is not torch.strided:
            continue
        if not torch.equal(now, before.to(now)):
            now.copy_(before)
            written.append(name)
    return written


@torch.enable_grad()
def _settle_statistics(module: nn.Module, written: list[str], loss: Callable[[], Tensor]) -> None:
    """Call the loss until the buffers hold still. A batch norm is set to need one call."""

    def statistics() -> list[Tensor]:
        buffers = dict(module.named_buffers())
        return [buffers[name].clone() for name in written if buffers[name].is_floating_point()]

    owners = {name.rpartition(".")[0] for name in written}
    norms = {
        norm: (norm.momentum, norm.num_batches_tracked.clone())
        for name, norm in module.named_modules()
        if name in owners and isinstance(norm, _BatchNorm) and norm.num_batches_tracked is not None
    }
    try:
        for norm in norms:
            norm.reset_running_stats()
            norm.momentum = None  # a plain mean, should the loss go through its data in parts
        for _ in range(_MOST_CALLS):
            before = statistics()
            loss()
            pairs = zip(statistics(), before, strict=True)
            if all((now - old).norm() <= _STILL * now.norm() for now, old in pairs):
                break
    finally:
        for norm, (momentum, count) in norms.items():
            norm.momentum = momentum
            norm.get_buffer("num_batches_tracked").add_(count)


def _padding(module: nn.Module, params: list[Tensor]) -> Tensor | None:
    """The entries of x in embeddings' padding rows, which have no gradient, and so stay fixed."""
    rows = {
        part.weight: part.padding_idx
        for part in module.modules()
        if isinstance(part, nn.Embedding | nn.EmbeddingBag) and part.padding_idx is not None
    }
    if not rows:
        return None
    masks = [torch.zeros_like(p, dtype=torch.bool) for p in params]
    for p, mask in zip(params, masks, strict=True):
        if p in rows:
            mask[rows[p]] = True
    return torch.cat([mask.reshape(-1) for mask in masks])


class _ModuleProblem(Problem):
    """Its own evaluator, which loads each x into the module's trainable parameters."""

    _penalised: Layout | None = None  # the form that a penalty is matched to, if not x's
    buffers: dict[str, Tensor] | None = None  # after the first call, which may fill a cache

    def __init__(self, module: nn.Module, loss: Callable[..., Tensor], args: tuple[Any, ...]):
        self.params: list[Tensor] = [p for p in module.parameters() if p.requires_grad]
        if not self.params:
            raise InputError("The module has no trainable parameter.")
        self.loss = lambda: loss(module, *args)
        self.takes_float64 = all(p.dtype is torch.float32 for p in self.params)
        self.storages = [p.data for p in self.params]
        x0 = torch.cat([p.detach().reshape(-1) for p in self.params])
        self.module, self.is_padding = module, _padding(module, self.params)
        super().__init__(self._value, x0, name="the module")

    def load(self, x: Tensor) -> None:
        """Into the parameters' own storage, unless x is the verdict's, in float64."""
        pieces = self._padded(x.detach(), self.x0.to(x)).split([p.numel() for p in self.params])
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
        if self.buffers is None:
            self.buffers = {name: b.detach().clone() for name, b in self.module.named_buffers()}
        return value

    @torch.enable_grad()
    def products(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        matvec = hessian_products(self._value(x), self.params)
        return lambda v: self._padded(matvec(self._padded(v, 0.0)), 0.0)

    @torch.enable_grad()
    def __call__(self, x: Tensor) -> Evaluation:
        gradients = torch.autograd.grad(
            value := self._value(x), self.params, materialize_grads=True
        )
        g = torch.cat([part.to_dense().reshape(-1) for part in gradients])
        if self.is_padding is not None:  # a row that is tied to an output layer has a gradient
            self.is_padding = self.is_padding & (g == 0)
        return as_scalar(value, x), self._padded(plain(g).to(x.dtype), 0.0)

    def _padded(self, values: Tensor, padding: Tensor | float) -> Tensor:
        return values if self.is_padding is None else values.where(~self.is_padding, padding)

    def evaluator(self, like: Tensor) -> Evaluator:
        return self
