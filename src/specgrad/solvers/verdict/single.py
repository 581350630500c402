"""The verdict on one run: its objective as a batch of one."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Proximal
from specgrad.solvers.core.result import (
    OUTCOMES,
    RUNNING,
    Finding,
    InverseHessian,
    Status,
    Stop,
    Verdict,
)
from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import Array, array_namespace, as_array, as_tensor
from specgrad.solvers.local.neighbourhood import Neighbourhood, VerdictState
from specgrad.solvers.local.noise import check_derivatives
from specgrad.solvers.sparse.hessian import sparse_hessian
from specgrad.solvers.sparse.matrix import TooLarge
from specgrad.solvers.verdict.judge import affordable_decreases, judge


class RunOracle:
    """Judges the points of a run that began at ``x0``, and pays for it from the run's budget."""

    def __init__(self, objective: Objective, x0: Tensor, caller_eps: float = 0) -> None:
        self.objective, self.extent, self.effort = objective, as_array(x0.abs()), 0
        self.reserve, self.takes_float64 = 0, getattr(objective.evaluate, "takes_float64", False)
        self.term = objective.region if isinstance(objective.region, Proximal) else None
        self.caller_eps = caller_eps
        self.values: dict[float, float] = {}

    @property
    def eps(self) -> float:
        return self.objective.eps

    def see(self, x: Array) -> None:
        """Take an iterate into the sizes of the variables."""
        self.extent = array_namespace(x).maximum(self.extent, abs(x))

    def judge(self, point: Point, most_decreases: int = 0) -> tuple[Point, Verdict, Status | None]:
        """The best point, what was found there, and the status if the run ends."""
        objective, state, status = self.objective, self.state_at(point), None
        try:
            most_decreases = most_decreases or affordable_decreases(state)
            rows = judge(self, state, most_decreases, self.term, self.caller_eps)
            if objective.hess_inv and rows is not None and len(rows) == len(point.x):
                objective.hess_inv = _inverse_hessian(rows)
        except Stop as stop:
            status = stop.status
        self.extent = as_array(state.extent[0])
        is_moved = (state.x != point.x).any(1)
        figures = state.f, state.decrement, state.noise, state.outcome, state.effort, is_moved
        f, decrement, noise, outcome, effort, is_moved = torch.cat(figures).tolist()
        if is_moved:
            point = Point(state.x[0], self.values.get(f, f), state.g[0])
        self.effort, self.values = int(effort), {}
        if outcome == RUNNING:
            return point, Verdict(), status
        finding = Finding(OUTCOMES[int(outcome)])
        return point, Verdict(finding, decrement, noise), finding.status

    def gradient_is_wrong(self, point: Point) -> bool:
        """Whether differences of f contradict the gradient, as far as the budget can tell."""
        with suppress(Stop):
            near = Neighbourhood(self, VerdictState(self.state_at(point), self.term))
            return bool(check_derivatives(near).wrong_gradient)
        return False

    def has_sparse_hessian(self, point: Point) -> bool:
        """Whether it has, as far as the budget can tell. Newton's steps are then cheap."""
        with suppress(Stop, TooLarge):
            x = point.x[None]
            if self.term is None and (matvec := self.curvature(x, x)):
                sparse_hessian(matvec, x.abs().where(x != 0, 1.0), self.eps)
                return True
        return False

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        self._check_budget()
        point = self.objective.at(x[0])
        f = x.new_tensor([point.f])
        if not math.isfinite(point.f):
            return f, torch.full_like(x, math.nan)
        self.objective.precision.see_gradient(point.g_array)
        if x.dtype is torch.float32:
            self.values[f.item()] = point.f  # which may have more digits than x
        return f, point.g[None]

    def curvature(self, x: Tensor, problems: Tensor) -> MatVec | None:
        objective = self.objective
        if (products := getattr(objective.evaluate, "products", None)) is None:
            return None
        self._check_budget()
        objective.charge()
        objective.ngev += 1
        matvec = objective.call(products, x[0])

        def counted(v: Tensor) -> Tensor:
            if objective.seconds >= objective.max_time:
                raise Stop(Status.MAX_TIME)
            objective.nhev += 1
            return matvec(v)

        return counted

    def _check_budget(self) -> None:
        if self.objective.nfev + self.reserve >= self.objective.max_eval:
            raise Stop(Status.MAX_EVAL)

    def state_at(self, point: Point) -> State:
        """The run, as a batch of one."""
        objective, x = self.objective, point.x[None]
        counts = [[0], [objective.nfev], [objective.nhev], [self.effort]]
        problems, *counted = torch.tensor(counts, device=x.device)
        f, first = x.new_tensor([[point.f], [objective.first]])
        lower, upper = (side[None] for side in objective.region.sides(point.x))
        state = State(problems, x, f, point.g[None], lower, upper)
        state.first, state.extent = first, as_tensor(self.extent)[None]
        state.nfev, state.nhev, state.effort = counted
        return state


def _inverse_hessian(rows: Tensor) -> InverseHessian:
    """WᵀW, which is better than a method's estimate. The rows are conjugate steps."""
    return InverseHessian((rows.T @ rows).mv, rows[0], len(rows), partial(_secants, rows))


def _secants(rows: Tensor) -> Tensor:
    return torch.stack([rows, torch.linalg.inv_ex(rows).inverse.T])
