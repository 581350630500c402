"""Nesterov's accelerated gradient: equation (1.4) of Grillo and Santos, and its adaptive form."""

import math
from collections.abc import Iterator

from specgrad.errors import check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import dot
from specgrad.solvers.methods.gradient import check_constants
from specgrad.solvers.parts.backtracking import backtrack, finite_step


def _extrapolate(
    objective: Objective, old: Point, new: Point, alpha: float, q: float
) -> tuple[Point, float]:
    """Return y₊ = x₊ + α(1 − α)/(α² + α₊) · (x₊ − x), and α₊."""
    gap = q - alpha * alpha
    following = (gap + math.sqrt(gap * gap + 4 * alpha * alpha)) / 2
    weight = alpha * (1 - alpha) / (alpha * alpha + following)
    return (finite_step(objective, new, new.x - old.x, weight) if weight else new), following


@method()
def nesterov83(objective: Objective, point: Point, *, L: float, mu: float = 0.0) -> Iterator[Point]:
    """x₊ = y − ∇f(y)/L, from α₀ = 1. The stopping test is made at x, not at y."""
    check_constants(L, mu)
    y, alpha = point, 1.0
    while True:
        previous, point = point, finite_step(objective, y, y.g, -1 / L)
        yield point
        y, alpha = _extrapolate(objective, previous, point, alpha, mu / L)


@method()
def nesterov07(
    objective: Objective,
    point: Point,
    *,
    L: float = 1.0,
    mu: float = 0.0,
    gamma_up: float = 1.5,
    gamma_down: float = 2.0,
) -> Iterator[Point]:
    """The same, with O'Donoghue and Candès's gradient restart, and ``L`` only a first guess.

    L grows by ``gamma_up`` until f(x₊) ≤ f(y) − ‖g‖²/2L, then shrinks by ``gamma_down``.
    """
    check_number("L", L, "(0, inf)")
    check_number("mu", mu, "[0, inf)")
    check_number("gamma_up", gamma_up, "(1, inf)")
    check_number("gamma_down", gamma_down, "[1, inf)")
    y, alpha, step = point, 1.0, 1 / L
    while True:
        previous, (point, step) = point, _gradient_step(objective, y, step, gamma_up)
        yield point
        if dot(y.g, point.x - previous.x) > 0:
            y, alpha = point, 1.0
        else:
            y, alpha = _extrapolate(objective, previous, point, alpha, min(1.0, mu * step))
        step *= gamma_down


def _gradient_step(objective: Objective, y: Point, step: float, up: float) -> tuple[Point, float]:
    squared = dot(y.g, y.g)

    def under_the_model(trial: Point, t: float) -> bool:
        if abs(trial.f - y.f) <= objective.noise(y.f):
            return dot(trial.g, y.g) >= 0  # on a quadratic the same test, without cancellation
        return trial.f <= y.f - t * squared / 2

    return backtrack(objective, y, -y.g, step, under_the_model, lambda _, t: t / up)
