"""Gonzaga and Karas's tuning of Nesterov's method, derived from its estimate sequence.

The sequence is φ(x) = φ* + (γ/2)‖x − v‖². An iteration mixes it, with weight α, with the model
f(y) + gᵀ(x − y) + (μ/2)‖x − y‖², and takes the largest α that keeps φ* = f at the new iterate.
"""

import math
from collections.abc import Iterator

from torch import Tensor

from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import dot
from specgrad.solvers.methods.gradient import check_constants
from specgrad.solvers.parts.backtracking import finite_step

_BETA_MU = 1.02
_DILATION, _CONTRACTION = 2.0, 0.5
_MAX_TRIALS = 30


class EstimateSequence:
    """The centre v and the curvature γ of φ, and the current guess of μ."""

    def __init__(self, start: Point, L: float, least_mu: float) -> None:
        self.v, self.gamma = start.x, L
        self.least_mu, self.mu = least_mu, max(least_mu, L / 100)

    def update(self, x: Point, y: Point, new: Point) -> float:
        """Move to the next estimate, and return α."""
        squared = dot(y.g, y.g)
        if self.gamma - self.least_mu < _BETA_MU * (self.mu - self.least_mu):
            self.mu = max(self.least_mu, self.gamma / 10)
        # No μ above ‖g‖² / 2(f(y) − f(x₊)) is possible: the model would lie above f(x₊).
        if 2 * self.mu * (y.f - new.f) > squared:
            self.mu = max(self.least_mu, squared / (2 * (y.f - new.f)) / 10)
        gamma, mu, gap = self.gamma, self.mu, self.v - y.x
        q = gamma * (mu / 2 * dot(gap, gap) + dot(y.g, gap))
        alpha = _largest_root(
            q + squared / 2 + (mu - gamma) * (x.f - y.f),
            (mu - gamma) * (new.f - x.f) - gamma * (y.f - x.f) - q,
            gamma * (new.f - x.f),
        )
        self.gamma = (1 - alpha) * gamma + alpha * mu
        if self.gamma > 0:
            self.v = ((1 - alpha) * gamma * self.v + alpha * (mu * y.x - y.g)) / self.gamma
        return alpha


def _largest_root(a: float, b: float, c: float) -> float:
    """The largest root of aα² + bα + c in [0, 1]; 0, which keeps φ, if rounding left none."""
    discriminant = b * b - 4 * a * c
    if not discriminant >= 0:
        return 0.0
    half = -(b + math.copysign(math.sqrt(discriminant), b)) / 2
    roots = [top / bottom for top, bottom in ((half, a), (c, half)) if bottom]
    return max((min(root, 1.0) for root in roots if 0 <= root <= 1 + 1e-9), default=0.0)


def _search_theta(
    objective: Objective, x: Point, direction: Tensor, theta: float
) -> tuple[Point, float]:
    """Find y = x + θd with f(y) ≤ f(x), and θ = 1 or ∇f(y)ᵀd ≥ 0, from the last θ."""
    if not dot(x.g, direction) < 0:
        return x, theta
    best, low, high = x, 0.0, math.inf
    for _ in range(_MAX_TRIALS):
        y = objective.along(x, direction, theta)
        if not (y.f <= x.f and y.finite):
            high = theta
        elif theta == 1 or dot(y.g, direction) >= 0:
            return y, theta
        else:
            best, low = y, theta
        theta = min(1.0, _DILATION * theta) if high > 1 else low + _CONTRACTION * (high - low)
    return best, low or 1.0


@method()
def gonzaga_karas(
    objective: Objective, point: Point, *, L: float, mu: float = 0.0
) -> Iterator[Point]:
    """x₊ = y − ∇f(y)/L, with y searched between x and v. ``mu`` is a known lower bound on μ."""
    check_constants(L, mu)
    estimate, theta = EstimateSequence(point, L, mu), 1.0
    while True:
        y, theta = _search_theta(objective, point, estimate.v - point.x, theta)
        previous, point = point, finite_step(objective, y, y.g, -1 / L)
        yield point
        estimate.update(previous, y, point)
