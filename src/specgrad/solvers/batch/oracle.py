"""Some problems of a batch, as the verdict sees them."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.core.result import RUNNING, Status
from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.core.state import State
from specgrad.solvers.verdict.judge import judge


class BatchOracle:
    """Problems of ``function``, each of which may have ``max_eval`` evaluations in all."""

    reserve, takes_float64 = 0, True

    def __init__(self, function: BatchFunction, eps: float, max_eval: float) -> None:
        self.function, self.eps, self.max_eval = function, eps, max_eval

    def judge(self, state: State, most_decreases: Any, caller_eps: float = 0) -> None:
        """The verdict numbers the problems from 0. It is void for one that runs out of budget."""
        self.problems, self.nfev, self.nhev = state.problems, state.nfev.clone(), state.nhev.clone()
        self.starved, at = torch.zeros_like(state.f, dtype=torch.bool), copy.copy(state)
        at.problems = torch.arange(len(at.f), device=at.f.device)
        at.outcome = torch.full_like(at.outcome, RUNNING)
        try:
            judge(self, at, most_decreases, caller_eps=caller_eps)
        finally:
            state.nfev, state.nhev = self.nfev, self.nhev
        at.set_outcome(self.starved, Status.MAX_EVAL)
        at.problems, at.nfev, at.nhev = self.problems, self.nfev, self.nhev
        at.nit = at.nit + (at.x != state.x).any(1)
        vars(state).update(vars(at))

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        f, g = x.new_full((len(x),), math.nan), torch.full_like(x, math.nan)
        if len(paid := self._charge(problems)):
            values, slopes = self.function(x[paid].T.contiguous(), self.problems[problems[paid]])
            f[paid], g[paid] = values, slopes.T
        return f, g

    def curvature(self, x: Tensor, problems: Tensor) -> MatVec | None:
        if len(self._charge(problems)) < len(problems):
            return lambda v: v * math.nan  # the others go on by differences
        with torch.inference_mode(False):
            leaf = x.T.clone(memory_format=torch.contiguous_format).requires_grad_()
            f = self.function.values(leaf.T, self.problems[problems].clone())
            matvec = hessian_products(f, [leaf])

        def counted(v: Tensor) -> Tensor:
            self.nhev[problems] += 1
            return matvec(v.T).T

        return counted

    def _charge(self, problems: Tensor) -> Tensor:
        """Count an evaluation of each, and return the places of those that can afford it."""
        affords = self.nfev[problems] + self.reserve < self.max_eval
        self.nfev[problems] += affords
        self.starved[problems] |= ~affords
        return affords.nonzero().view(-1)
