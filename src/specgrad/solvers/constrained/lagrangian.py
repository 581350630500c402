"""The augmented Lagrangian f + μᵀr + ½ Σ wᵢrᵢ², where r is c's distance from its shifted limits.

At a solution and its multipliers, it has a minimum within the bounds alone once the weights w are
large enough (Nocedal and Wright, Theorem 17.5). So the verdict can judge it as it judges any f.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core.evaluator import Evaluation, hessian_products
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.result import Finding, Stop, Verdict
from specgrad.solvers.verdict.single import RunOracle

_MARGIN = 1e-5  # of its terms: how far a probe may cross a constraint that is not active
_NEAR = 1e-2  # and how far it may leave an active one, beyond which f may outrun the penalty
PENALTY_FACTOR = 100.0  # a penalty outweighs f so many times, and more where that is not enough
MOST_DECREASES = 50, 3  # with no active constraint; and with one, where the solver does better


@dataclass
class AugmentedLagrangian:
    """Without ``mu`` it leaves f out, and so measures the violation alone.

    A point counts as outside the domain unless ``allows(x, r, penalty)``.
    """

    run: Run
    weights: Tensor
    sides: tuple[Tensor, Tensor]
    mu: Tensor | None = None
    allows: Callable[[Tensor, Tensor, Tensor], object] | None = None
    has_refused: bool = False
    offset: float = 0.0  # so that the value is as large as its terms, whose rounding it has
    last: tuple[Tensor, Point, Tensor, Tensor] | None = None  # x, its point, c and r

    def __post_init__(self) -> None:
        self.shift = torch.zeros_like(self.weights) if self.mu is None else self.mu / self.weights
        has_jac = any(constraint.jac for constraint in self.run.constraints.each)
        self._products_of_f = getattr(self.run.objective.evaluate, "products", None)
        self.products = self._products if self._products_of_f and not has_jac else None
        self.takes_float64 = self.run.takes_float64

    def __call__(self, x: Tensor) -> Evaluation:
        if (found := self.run.at(x)) is None:
            return math.nan, torch.full_like(x, math.nan)
        point, values = found
        r, penalty = self._penalty(values.c)
        self.last, y = (x, point, values.c, r), self.multipliers(r)
        if self.allows is not None and not self.allows(x, r, penalty):
            self.has_refused = True
            return math.nan, torch.full_like(x, math.nan)
        if self.mu is None:
            return penalty, partial(values.rmatvec, y)
        return penalty + (point.f + self.offset), lambda: values.rmatvec(y).add_(point.g)

    def multipliers(self, r: Tensor) -> Tensor:
        return self.weights * (self.shift + r)

    def behind(self, point: Point) -> tuple[Point, Tensor, Tensor]:
        """The objective's own point, c and r, at a point of the Lagrangian's."""
        x, last = point.x, self.last and self.last[0]
        if last is None or not (last is x or (last.dtype is x.dtype and last.equal(x))):
            self(x)
        assert self.last is not None
        return self.last[1:]

    def _penalty(self, c: Tensor) -> tuple[Tensor, Tensor]:
        # Expanded, since ‖r + shift‖² − ‖shift‖² would lose the digits that matter.
        inside = (c + self.shift).clamp(*self.sides).detach()
        r = torch.where(inside == c + self.shift, -self.shift, c - inside)
        r = torch.where(self.sides[0] == self.sides[1], c - inside, r)
        return r, (self.weights * r * (self.shift + r / 2)).sum()

    @torch.enable_grad()
    def _products(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        assert self._products_of_f is not None
        self.run.objective.charge()
        values = self.run.constraints(x)
        of_penalty = hessian_products(self._penalty(torch.cat(values.parts))[1], [values.leaf])
        if self.mu is None:
            return of_penalty
        of_f = self.run.objective.call(self._products_of_f, x)
        return lambda v: of_f(v) + of_penalty(v)


def margins(sizes: Tensor, is_active: Tensor) -> Tensor:
    """How far the verdict may go outside each constraint, whose terms have these ``sizes``."""
    return sizes * torch.where(is_active, _NEAR, _MARGIN)


def judge_iterate(
    run: Run, weights: Tensor, sizes: Tensor
) -> tuple[Verdict, Point, AugmentedLagrangian]:
    """The verdict on the run's iterate, and the Lagrangian's point at which it was given.

    ``sizes`` are those of the terms of c. An inactive constraint only ends the domain, since a
    rise in its penalty says nothing about f.
    """
    x, is_active = run.point.x, (run.y != 0) | (run.constraints.lower == run.constraints.upper)
    most = margins(sizes, is_active)
    function = AugmentedLagrangian(run, weights, run.active_sides, run.y)
    function.allows = lambda x, r, penalty: (r.abs() <= most).all()
    has_active = bool(is_active.any())
    function.offset = 2 * run.terms(sizes) * has_active
    objective = Objective(function, run.objective.region, Budget(), x, run.eps)
    oracle, start = RunOracle(objective, run.extent.to(x), run.caller_eps), objective.start(x)
    if not start.finite:
        return Verdict(), start, function
    objective.first, objective.nfev = run.objective.first, run.objective.nfev
    objective.max_time = run.objective.max_time - run.objective.seconds
    point, verdict, status = oracle.judge(start, MOST_DECREASES[has_active])
    run.objective.nhev += objective.nhev
    if status and not verdict.finding:
        raise Stop(status)
    if verdict.finding is Finding.EDGE and function.has_refused:  # the edge is our own
        verdict = Verdict()
    return verdict, point, function
