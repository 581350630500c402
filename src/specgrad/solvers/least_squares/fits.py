"""Where each fit stands, and one step of Levenberg–Marquardt in Moré's form: a trust region."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.result import Status
from specgrad.solvers.core.rows import dots, pick
from specgrad.solvers.core.state import State
from specgrad.solvers.least_squares.residuals import value_and_gradient
from specgrad.solvers.parts.damped import norms, step_in_box, times

_REACH = 0.5  # of its extent: how far a variable may move, unless the model has proved exact
_EXACT, _LEAP = 1e-3, 10.0  # a model that errs by less lets the steps grow so many times
_CORRECTIONS = 3
_SLIGHT = 1e-8  # of f: a gain that is left to the verdict, whose steps need no Jacobian
_FAR = 0.01  # of f: a gain that is too much to put down to noise
_SLOW, _PATIENCE = 1e-4, 20  # so many evaluations that each gain less of f go to the verdict too


class Fits(State):
    """``Linearised`` gave ``triangle``, ``scatter`` and ``count``. ``squares`` is f in float64.

    A step s is held to ‖metric · s‖ ≤ ``radius``. The metric is the ``scale``, the largest norm
    that each column of J has had, so the units of x do not matter. It is raised to keep a variable
    within ``reach`` times its extent, lest one of little effect be thrown to where it has none.

    A step along a curved valley ends on its wall. It is not given up at once: short corrections
    from there, the ``base``, may come down to a lower point than x.
    """

    def __init__(self, problems: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> None:
        x, nan = x.clamp(lower, upper), torch.full_like(x, math.nan)
        super().__init__(problems, x, nan[:, 0], nan, lower, upper)
        self.is_settled = torch.zeros_like(problems, dtype=torch.bool)  # by the model's own test
        self.has_far_to_go = self.is_checked = self.is_settled

    def restart(self, triangle: Tensor, sums: Tensor) -> None:
        """Take the model at x, and forget the earlier ones."""
        self.triangle, self.squares, (self.scatter, self.count, _) = (
            triangle,
            _squares(triangle),
            sums,
        )
        self.is_checked = torch.zeros_like(self.is_checked)
        self.base, self.trial, self.base_triangle = self.x, self.x, triangle
        self.scale = self.metric = norms(triangle[..., :-1])
        self.best_gain = torch.zeros_like(self.squares)
        self.radius = self.length = self.promised = self.squares.sqrt()
        self.reach = torch.full_like(self.radius, _REACH)
        self.idle = self.corrections = torch.zeros_like(self.nit)
        self.stop(self.squares == math.inf, Status.NON_FINITE)
        self._count(sums[2])

    def plan(self, eps: float) -> None:
        """Find the next ``trial``. A fit with little left to gain stalls, to go to the verdict."""
        n, x, is_new = self.x.shape[1], self.base.double(), self.corrections == 0
        least = ((self.radius / self.reach)[:, None] / self.extent).nan_to_num(0, 0)
        self.metric = metric = self.scale.maximum(least).where(self.scale > 0, 1.0)
        a, c = self.base_triangle[:, :n, :n] / metric[:, None], self.base_triangle[:, :n, n]
        below, above = (self.lower - x) * metric, (self.upper - x) * metric
        radius = self.radius.where(is_new, self.length / 4**self.corrections)
        step, gain = step_in_box(a, c, below, above, radius, eps)
        # Twice the way to a bound is cut to the bound itself, whatever the rounding.
        step = step * (1 + ((step == below) | (step == above))) / metric
        self.trial = (x + step).to(self.x.dtype).clamp(self.lower, self.upper)
        self.has_far_to_go = gain > _FAR * self.squares + self.rounding(eps) / _FAR**2
        self.is_settled = ~(gain > max(eps, _SLIGHT) * self.squares + self.rounding(eps))
        is_stuck = self.is_idle | (self.trial == self.x).all(1)
        self.stop(is_new & (self.is_settled | is_stuck), Status.STALLED)

    @property
    def is_idle(self) -> Tensor:
        """Where the gains have long been small, and are not growing."""
        return self.idle > _PATIENCE

    def can_trust_model(self, eps: float) -> Tensor:
        """Where JᵀJ will do as the verdict's curvature. It hides saddles where it is singular."""
        pivots = self.triangle[..., :-1].diagonal(dim1=1, dim2=2).abs()
        if pivots.shape != self.scale.shape:
            return torch.zeros_like(self.is_settled)
        return self.is_settled & (self.effort == 0) & (pivots > 100 * eps * self.scale).all(1)

    def rounding(self, eps: float) -> Tensor:
        """The sum of squares that the rounding of x may cause."""
        return (self.triangle[..., :-1] * self.x[:, None]).square().sum((1, 2)) * (eps / 2) ** 2

    def update(self, triangle: Tensor, sums: Tensor) -> None:
        """Take the model at the trial, and move there if f is lower."""
        s, squares, is_new = self.trial.double() - self.x, _squares(triangle), self.corrections == 0
        change, n = times(self.triangle[..., :-1], s), s.shape[1]
        promised = -dots(change, 2 * self.triangle[..., -1] + change)
        self.promised = promised.where(is_new, self.promised)
        self.length = norms(self.metric * s).where(is_new, self.length)
        gained, floor = self.squares - squares, triangle[:, n:, n].square().sum(1)
        fell, has_hope = gained > 0, (squares < math.inf) & (floor < self.squares)
        correct = ~fell & has_hope & (self.promised > 0) & (self.corrections < _CORRECTIONS)
        self._resize(gained, squares, correct)
        self.corrections = (self.corrections + 1) * correct
        is_brisk = (gained > _SLOW * self.squares) | (gained > 2 * self.best_gain)
        self.idle = (self.idle + 1).masked_fill(is_brisk, 0)
        self.best_gain = gained.where(is_brisk, self.best_gain)

        self.x, self.is_checked = pick(fell, self.trial, self.x), self.is_checked & ~fell
        self.scatter, self.count = (
            sums[0].where(fell, self.scatter),
            sums[1].where(fell, self.count),
        )
        self.triangle = pick(fell, triangle, self.triangle)
        self.base = pick(correct, self.trial, self.x)
        self.base_triangle = pick(correct, triangle, self.triangle)
        self.squares, self.nit = squares.minimum(self.squares), self.nit + fell
        self.extent = self.extent.maximum(self.x.abs())
        self.scale = self.scale.maximum(norms(self.triangle[..., :-1]))
        self._count(sums[2])

    def _resize(self, gained: Tensor, squares: Tensor, undecided: Tensor) -> None:
        """Fit the trust region to how much of the promised gain came true."""
        ratio = (gained / self.promised).where(self.promised > 0, 0.0)
        is_exact = (gained - self.promised).abs() < _EXACT * gained.minimum(squares)
        longer = self.length * torch.where(is_exact, _LEAP, 2.0) * (ratio > 0.75)
        shorter = self.length.minimum(self.radius) / 4
        holds = (ratio > 0.25) | undecided
        self.radius = self.radius.maximum(longer).where(holds, shorter)
        reach = (self.reach * torch.where(holds, 2.0, 0.5)).clamp(max=_REACH)
        self.reach = (_LEAP * self.reach).where(is_exact, reach.where(~undecided, self.reach))

    def _count(self, calls: Tensor) -> None:
        self.f, self.g = value_and_gradient(self.triangle, self.x.dtype)
        self.nfev = self.nfev + calls.long()


def _squares(triangle: Tensor) -> Tensor:
    """f, or infinity where it or J is not finite."""
    sums = triangle.square().sum(1)
    return sums[:, -1].where(sums.sum(1).isfinite(), math.inf)
