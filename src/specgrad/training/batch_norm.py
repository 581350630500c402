"""Batch normalisation by the whole batch, however it is cut.

torch's own refuses a batch of one, and its ``SyncBatchNorm`` needs GPUs.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode


def has_batch_norm(network: nn.Module) -> bool:
    """In any of its layers."""
    return any(isinstance(module, nn.modules.batchnorm._BatchNorm) for module in network.modules())


def whole_batches(network: nn.Module, size: int, is_shared: bool) -> AbstractContextManager[Any]:
    """For a pass of ``size`` examples, which are one rank's part of a batch if ``is_shared``."""
    is_needed = (is_shared or size == 1) and has_batch_norm(network)
    return _WholeBatches(is_shared) if is_needed else nullcontext()


class _WholeBatches(TorchFunctionMode):
    def __init__(self, is_shared: bool) -> None:
        self._sum = _SumOverRanks.apply if is_shared else torch.clone

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (self._normalise if func is functional.batch_norm else func)(*args, **kwargs or {})

    def _normalise(
        self,
        x: Tensor,
        running_mean: Tensor | None,
        running_var: Tensor | None,
        weight: Tensor | None,
        bias: Tensor | None,
        training: bool,
        momentum: float,
        eps: float,
    ) -> Tensor:
        rows = x.movedim(1, -1).flatten(0, -2)
        count = self._sum(torch.tensor(len(rows), device=x.device)) if training else None
        if count is None or (running_mean is not None and count == 1):  # one value has no spread
            return functional.batch_norm(x, running_mean, running_var, weight, bias, eps=eps)
        mean = self._sum(rows.sum(0)) / count
        squares = self._sum((rows - mean).square().sum(0))
        if running_mean is not None and running_var is not None:
            running_mean.lerp_(mean.detach(), momentum)
            running_var.lerp_(squares.detach() / (count - 1), momentum)
        scale = (squares / count + eps).rsqrt() * (1 if weight is None else weight)
        result = (x.movedim(1, -1) - mean) * scale + (0 if bias is None else bias)
        return result.movedim(-1, 1)


class _SumOverRanks(torch.autograd.Function):
    """Every rank's loss depends on the sum, so its gradient is a sum over the ranks too."""

    @staticmethod
    def forward(ctx: Any, values: Tensor) -> Tensor:
        torch.distributed.all_reduce(total := values.clone(memory_format=torch.contiguous_format))
        return total

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return _SumOverRanks.apply(gradient)
