"""Steepest descent, with the gradient or with Jackson's q-gradient."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from specgrad.errors import InputError, check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import dot, seeded
from specgrad.solvers.parts.backtracking import Armijo, finite_step
from specgrad.solvers.parts.line_search import LineSearch, line_search


def check_constants(L: float, mu: float) -> None:
    """Refuse bounds on the Hessian's eigenvalues that do not satisfy 0 ≤ μ ≤ L."""
    check_number("L", L, "(0, inf)")
    check_number("mu", mu, "[0, inf)")
    if mu > L:
        raise InputError(f"mu ({mu}) must not exceed L ({L}).")


@method(bounds=True)
def gradient(
    objective: Objective,
    point: Point,
    *,
    step: float | None = None,
    L: float | None = None,
    mu: float | None = None,
    search: str | LineSearch = "interpolation",
    sufficient_decrease: float = 1e-4,
) -> Iterator[Point]:
    """Cauchy's method, projected if there are bounds.

    The step is ``step``; or 2/(L + μ) with both constants; or 1/L; or else searched, from 1.
    """
    search = line_search(search, 1, sufficient_decrease)
    if L is not None:
        if step is not None:
            raise InputError("Give step or L, not both.")
        check_constants(L, mu or 0.0)
        step = 2 / (L + mu) if mu else 1 / L
    elif mu is not None:
        raise InputError("The constant step 2/(L + mu) needs the option L too.")
    if step is not None:
        check_number("step", step, "(0, inf)")
    while True:
        if step is None:
            point = search(
                objective, point, objective.region.direction(point.x_array, -point.g_array)
            )
        else:
            point = finite_step(objective, point, point.g_array, -step)
        yield point


@method()
def q_gradient(
    objective: Objective, point: Point, *, sigma: float = 0.5, beta: float = 0.9, seed: int = 0
) -> Iterator[Point]:
    """Algorithm 2 of Grippa's report: q is log-normal with mean 1 and deviation σ ← βσ.

    The report leaves open what to do when the direction does not descend. Here q is drawn again.
    """
    check_number("sigma", sigma, "[0, 1e100]")
    check_number("beta", beta, "(0, 1)")
    generator, armijo = seeded(seed), Armijo()
    while True:
        variance = math.log1p(sigma * sigma)
        normal = torch.randn(len(point.x), generator=generator, dtype=torch.float64)
        q = (math.sqrt(variance) * normal - variance / 2).exp()
        direction = -jackson_gradient(objective, point, q)
        sigma *= beta
        if dot(point.g, direction) < 0 or sigma < objective.eps:
            point = armijo(objective, point, direction)
            yield point


def jackson_gradient(objective: Objective, point: Point, q: Tensor) -> Tensor:
    """(f(x) − f(x with qᵢxᵢ)) / ((1 − qᵢ) xᵢ); the derivative where that is 0/0 in rounding."""
    result = point.g.clone()
    for i, (coordinate, factor) in enumerate(zip(point.x.tolist(), q.tolist(), strict=True)):
        gap = (1 - factor) * coordinate
        if abs(gap) > math.sqrt(objective.eps) * max(1.0, abs(coordinate)):
            moved = point.x.clone()
            moved[i] = factor * coordinate
            quotient = (point.f - objective.at(moved).f) / gap
            if abs(quotient) < torch.finfo(result.dtype).max:
                result[i] = quotient
    return result
