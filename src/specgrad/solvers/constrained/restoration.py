"""Levenberg and Marquardt's method on the violation alone."""

import numpy as np
import torch
from numpy.linalg import norm

from specgrad.solvers.constrained.scaled import RELAXATION, ScaledProblem
from specgrad.solvers.parts.trust_region import bounded_step

_CRAWL = 100  # steps in which the violation must fall by a tenth


def restore(problem: ScaledProblem) -> bool:
    """Lower the violation as far as it goes. Return whether the constraints then hold."""
    _descend(problem)
    if not problem.is_feasible():
        problem.measure_noise()
    return problem.is_feasible(RELAXATION)


def _descend(problem: ScaledProblem) -> None:
    scale, (low, high), eps = problem.row_sizes(), problem.sides, problem.run.eps
    columns, radius, lengths = np.zeros(len(problem.unit)), None, []
    while not problem.is_feasible():
        point = problem.point
        rows = (point.outside != 0) | (low == high)
        v, j = (point.outside / scale)[rows], (point.j / scale[:, None])[rows]
        lengths.append(norm(v))
        if len(lengths) > _CRAWL and lengths[-1] > 0.9 * lengths[-_CRAWL]:
            return
        columns = np.maximum(columns, norm(j, axis=0))
        d = np.where(columns > 0, columns, 1.0)
        radius = radius or max(norm(columns * point.size), norm(v))
        terms = j / d, v, (problem.lower - point.x) * d, (problem.upper - point.x) * d, radius
        a, c, lower, upper, reach = (torch.tensor(term)[None] for term in terms)
        s = bounded_step(a, c, lower, upper, reach, eps)[0][0].numpy() / d
        promised = -(j @ s) @ (2 * v + j @ s)
        if radius < eps * norm(v) or (point.x + s == point.x).all():
            return
        new = problem.at(point.x + s) if promised > 100 * eps * (v @ v) else None
        gain = v @ v - norm(new.outside / scale) ** 2 if new else -np.inf
        if new and gain > 1e-4 * promised and new.finite:
            problem.move(new)
            problem.report(np.zeros_like(scale))
            radius = norm(s * d) / max(1 / 3, 1 - (2 * gain / promised - 1) ** 3)  # Nielsen's
        else:
            radius = min(radius, norm(s * d)) / 4 or eps * radius
