"""Some problems of a batch, as the verdict sees them."""

import math

import torch
from torch import Tensor

from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.verdict import Times


class BatchSubject:
    """The ``problems`` of ``function``, which the verdict numbers from 0.

    Each may have ``allowance`` more evaluations. ``starved`` marks those that wanted yet more,
    whose verdict is void.
    """

    def __init__(
        self, function: BatchFunction, problems: Tensor, eps: float, allowance: Tensor
    ) -> None:
        self.function, self.problems, self.eps, self.allowance = function, problems, eps, allowance
        self.nfev, self.nhev = torch.zeros_like(problems), torch.zeros_like(problems)
        self.starved = torch.zeros_like(problems, dtype=torch.bool)

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        f, g = x.new_full((len(x),), math.nan), torch.full_like(x, math.nan)
        if len(paid := self._charge(problems)):
            values, slopes = self.function(x[paid].T.contiguous(), self.problems[problems[paid]])
            f[paid], g[paid] = values, slopes.T
        return f, g

    def curvature(self, x: Tensor, problems: Tensor) -> Times | None:
        if len(self._charge(problems)) < len(problems):
            return lambda v: v * math.nan  # the others go on by differences

        def traced() -> tuple[Tensor, list[Tensor]]:
            leaf = x.T.clone(memory_format=torch.contiguous_format).requires_grad_()
            return self.function.values(leaf.T, self.problems[problems].clone()), [leaf]

        times = hessian_products(traced)

        def counted(v: Tensor) -> Tensor:
            self.nhev[problems] += 1
            return times(v.T).T

        return counted

    def _charge(self, problems: Tensor) -> Tensor:
        """Count an evaluation of each, and return the places of those that can afford it."""
        affords = self.nfev[problems] < self.allowance[problems]
        self.nfev[problems] += affords
        self.starved[problems] |= ~affords
        return affords.nonzero().view(-1)
