"""The interior point for ``minimize_batch``."""

import math
from functools import cached_property

import torch
from torch import Tensor

from specgrad.solvers.batch.constraints import BatchConstraint
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.core import float64
from specgrad.solvers.core.backward import outside_inference_mode
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.core.objective import Budget, is_domain_error
from specgrad.solvers.core.result import RUNNING, Status, code, has_converged
from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import plain, uncompiled
from specgrad.solvers.interior.attempts import Attempts, solve
from specgrad.solvers.interior.ending import Ending
from specgrad.solvers.interior.program import Program, ProgramPoint
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.products import Operator, vjp

_ENTRIES_AT_ONCE = 2**23  # of the KKT matrices of a chunk, if they are dense


class _BatchPoint(ProgramPoint):
    """``is_defined`` marks the rows that are not stand-ins."""

    def __init__(
        self, x: Tensor, problems: Tensor, leaf: Tensor, parts: list[Tensor], is_defined: Tensor
    ):
        self.x, self.problems, self.leaf, (self.value, *self.parts) = x, problems, leaf, parts
        f, c = (plain(t.detach()).double() for t in (self.value, torch.cat(self.parts, 1)))
        is_defined = is_defined & (f + c.sum(1)).isfinite()
        self.f, self.c = f.where(is_defined, math.nan), c.where(is_defined[:, None], math.nan)

    @cached_property
    def g(self) -> Tensor:  # type: ignore[override]
        return vjp(self.value, self.leaf, torch.ones_like(self.f))

    @torch.enable_grad()
    def rmatvec(self, y: Tensor) -> Tensor:
        return vjp(torch.cat(self.parts, 1), self.leaf, y)

    def jacobians(self, size: Tensor) -> list[Matrix | Operator]:
        return [Operator.of_graph(part, self.leaf, size) for part in self.parts]

    @torch.enable_grad()
    def curvature(self, obj_scale: Tensor, y: Tensor) -> MatVec:
        total = (y * torch.cat(self.parts, 1)).sum()
        total = total + obj_scale @ self.value.double() if obj_scale.any() else total
        return hessian_products(total, [self.leaf])


class BatchProgram(Program):
    """Each problem pays for a point once, and gets NaN for a new one when its budget is spent."""

    def __init__(
        self,
        function: BatchFunction,
        constraints: list[BatchConstraint],
        whole: State,
        tol: float | None,
        budget: Budget,
    ) -> None:
        self.function = function
        self.constraints = constraints
        x = whole.x.clamp(whole.lower, whole.upper)
        for part in (function, *constraints):
            part.check(x, whole.problems)
        sides = zip(*(constraint.limits(x) for constraint in constraints), strict=True)
        self.limits = [torch.cat(side, 1) for side in sides]
        low, high = (side.detach() for side in self.limits)
        super().__init__(whole.lower, whole.upper, low, high, x.dtype, tol)
        self.own_eps = max(function.layout.eps, *(c.form.eps for c in constraints if c.form))
        self.max_iter, self.max_eval = budget.max_iter, budget.max_eval
        self.nit, self.nfev = (torch.zeros_like(whole.problems) for _ in range(2))
        self.tried, self.shown = (torch.full_like(self.lower, math.nan) for _ in range(2))
        self.is_starved = torch.zeros_like(whole.problems, dtype=torch.bool)

    @property
    def eps(self) -> float:
        return float64.EPS if self.caller_eps else self.own_eps

    @property
    def chunk_size(self) -> int:
        """How many problems to work on at once."""
        rows = self.lower.shape[1] + self.low.shape[1]
        return max(1, _ENTRIES_AT_ONCE // rows**2)

    def solve(self, problems: Tensor, x0: Tensor) -> Ending:
        """Some of the problems."""
        end = Attempts(self, problems, x0.nan_to_num())
        if (is_given := x0.isfinite().all(1)).any():
            with outside_inference_mode(), torch.no_grad(), uncompiled(), end.part(is_given) as own:
                solve(self, own)
        end.x = end.x.where(is_given[:, None], x0)
        end.set_outcome(self.is_starved[problems] & ~has_converged(end.outcome), Status.MAX_EVAL)
        end.nit, end.nfev = (self.nit[problems] - 1).clamp(min=0), self.nfev[problems]
        return end

    def functions(self, x: Tensor, problems: Tensor) -> list[Tensor]:
        """f and each constraint's values, with their graphs."""
        return [part.values(x, problems) for part in (self.function, *self.constraints)]

    def values(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        point = self._point(x, problems, False)
        return point.f, point.c

    def point(self, x: Tensor, problems: Tensor) -> ProgramPoint:
        return self._point(x, problems, True)

    def spent(self, problems: Tensor) -> Tensor:
        return self.nfev[problems]

    def show(self, point: ProgramPoint, y: Tensor, gradient: Tensor) -> Tensor:
        problems = point.problems
        self.nit[problems] += (self.shown[problems] != point.x).any(1)
        self.shown[problems] = point.x
        self.is_starved[problems] = self.nfev[problems] >= self.max_eval
        told = torch.where(self.nit[problems] > self.max_iter, code(Status.MAX_ITER), RUNNING)
        return told.masked_fill(self.is_starved[problems], code(Status.MAX_EVAL))

    def _point(self, x: Tensor, problems: Tensor, with_graph: bool) -> _BatchPoint:
        is_new = (self.tried[problems] != x).any(1) & (self.shown[problems] != x).any(1)
        is_refused = is_new & (self.nfev[problems] >= self.max_eval)
        self.nfev[problems] += is_new & ~is_refused
        self.is_starved[problems] |= is_refused
        self.tried[problems] = x.where(~is_refused[:, None], self.tried[problems])
        rows, is_defined = x.to(self.dtype), torch.ones_like(is_new)
        with torch.set_grad_enabled(with_graph):
            try:
                parts = self.functions(leaf := rows.clone().requires_grad_(with_graph), problems)
            except Exception:
                is_defined = self._is_defined(rows, problems)
                if is_defined.all():
                    raise
                # Another problem stands in for those whose function raises.
                index = torch.arange(len(x), device=x.device)
                index = index.where(is_defined, is_defined.int().argmax())
                leaf = rows[index].requires_grad_(with_graph)
                parts = [leaf.sum(1), leaf[:, :1].expand(-1, self.low.shape[1])]
                parts = self.functions(leaf, problems[index]) if is_defined.any() else parts
        return _BatchPoint(x, problems, leaf, parts, is_defined & ~is_refused)

    def _is_defined(self, x: Tensor, problems: Tensor) -> Tensor:
        """Halve the problems, until those are found that are outside their domain."""
        try:
            self.functions(x, problems)
        except Exception as error:
            if not _may_be_of_x(error):
                raise
            if len(x) > 1:
                return torch.cat([*map(self._is_defined, x.chunk(2), problems.chunk(2))])
            return torch.zeros_like(problems, dtype=torch.bool)
        return torch.ones_like(problems, dtype=torch.bool)


def _may_be_of_x(error: Exception) -> bool:
    """vmap may trip over the message of a domain error, and raise a plain one in its place."""
    return is_domain_error(error) or "vmap" in str(error)
