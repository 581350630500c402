"""Polyak's heavy ball, and the adaptive form of Grillo and Santos (§1.2)."""

import math
from collections.abc import Iterator

import torch

from specgrad.errors import check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import dot, norm2, seeded
from specgrad.solvers.methods.gradient import check_constants
from specgrad.solvers.parts.backtracking import Armijo, finite_step

_LONGEST_STEP = 1e30


@method()
def heavy_ball(objective: Objective, point: Point, *, L: float, mu: float) -> Iterator[Point]:
    """x₊ = x − αg + β(x − x₋), with α = 4/(√L + √μ)² and β = ((√L − √μ)/(√L + √μ))²."""
    check_constants(L, mu)
    check_number("mu", mu, "(0, inf)")
    total, gap = math.sqrt(L) + math.sqrt(mu), math.sqrt(L) - math.sqrt(mu)
    alpha, beta = (2 / total) ** 2, (gap / total) ** 2
    previous = point.x
    while True:
        move = beta * (point.x - previous) - alpha * point.g
        previous, point = point.x, finite_step(objective, point, move)
        yield point


@method()
def heavy_ball_adaptive(
    objective: Objective,
    point: Point,
    *,
    alpha: float = 0.01,
    beta: float = 0.01,
    alpha_contraction: float = 0.5,
    beta_contraction: float = 0.2,
    alpha_dilation: float = 1.1,
    beta_dilation: float = 2.0,
    omega: float = 1e-3,
    sufficient_decrease: float = 1e-4,
    perturbation: float = 0.1,
    seed: int = 0,
) -> Iterator[Point]:
    """α and β come from two Armijo searches, each starting from its last value, dilated.

    Inertia that does not descend is damped by ω. x₁ is x₀ plus a random ``perturbation``.
    """
    for name, value in (("alpha", alpha), ("beta", beta), ("perturbation", perturbation)):
        check_number(name, value, "(0, inf)")
    check_number("alpha_dilation", alpha_dilation, "[1, inf)")
    check_number("beta_dilation", beta_dilation, "[1, inf)")
    check_number("omega", omega, "[0, 1]")
    along_gradient = Armijo(1, sufficient_decrease, "halving", alpha_contraction)
    along_inertia = Armijo(1, sufficient_decrease, "halving", beta_contraction)
    noise = torch.randn(len(point.x), generator=seeded(seed), dtype=torch.float64).to(point.x)
    previous, point = point.x, finite_step(objective, point, noise, perturbation / norm2(noise))
    while True:
        yield point
        inertia, descent = point.x - previous, -point.g
        along_gradient(objective, point, descent, alpha)
        weight = omega * beta
        if dot(point.g, inertia) < 0:
            along_inertia(objective, point, inertia, beta, objective.noise(point.f))
            weight = along_inertia.step
            beta = min(beta_dilation * weight, _LONGEST_STEP)
        move = along_gradient.step * descent + weight * inertia
        previous, point = point.x, finite_step(objective, point, move)
        alpha = min(alpha_dilation * along_gradient.step, _LONGEST_STEP)
