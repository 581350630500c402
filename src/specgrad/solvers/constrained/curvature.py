"""The Lagrangian's curvature B: estimated along the way, and measured before a success."""

import numpy as np
from numpy.linalg import norm

from specgrad.solvers.constrained.scaled import ScaledProblem
from specgrad.solvers.constrained.subproblem import Step

_DAMPING = 0.2  # Powell's
_FIRM = 1e-6  # a multiplier's share of the gradient, above which its constraint holds x


def updated(b: np.ndarray, s: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS, damped so that B stays positive definite (Powell, 1978)."""
    bs = b @ s
    sy, sbs = s @ change, s @ bs
    if sy < _DAMPING * sbs:
        share = (1 - _DAMPING) * sbs / (sbs - sy)
        change, sy = share * change + (1 - share) * bs, _DAMPING * sbs
    new = b + np.outer(change, change / sy) - np.outer(bs, bs / sbs)
    return _definite(new) if sbs > 0 and np.isfinite(new).all() else b


def measured(
    problem: ScaledProblem, step: Step, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """B from a difference of gradients along each free direction; and one that curves down.

    An estimate that is too large promises no gain, so a success must not rest on it.
    """
    point, y, eps = problem.point, step.y, problem.run.eps
    size = np.maximum(abs(point.x), np.where(problem.travel > 0, np.minimum(problem.travel, 1), 1))
    slope, pairs = point.lagrangian_gradient(y), []
    for direction in _free_directions(problem, step, size):
        for h in (eps**0.4, -0.03 * eps**0.4):
            if (probe := problem.at(point.x + h * size * direction)) and probe.finite:
                pairs.append(
                    [(probe.x - point.x) / size, (probe.lagrangian_gradient(y) - slope) * size]
                )
                break
    if not pairs:
        return b, None
    moves, changes = np.transpose(pairs, (1, 2, 0))
    h = (moves.T @ changes + changes.T @ moves) / 2
    floor = eps * (size * (abs(point.g) + abs(y) @ abs(point.j))) @ abs(moves) + 1e-200  # rounding
    d = np.sqrt(np.max([abs(h.diagonal()), 1e-8 * abs(h).max(0), floor], 0))
    values, vectors = np.linalg.eigh(h / d / d[:, None])
    down = size * (moves @ (vectors[:, 0] / d)) if values[0] < -1e-4 else None
    h = (vectors * np.maximum(abs(values), 1e-14)) @ vectors.T * d * d[:, None] + np.diag(floor)
    inverse = np.linalg.pinv(moves, 1e-6)
    along, across = inverse.T @ h @ inverse, np.eye(len(size)) - moves @ inverse
    level = max(np.trace(along) / len(h), 1e-6 * float(norm(point.g * size)))
    return _definite((along + level * across.T @ across) / size / size[:, None]), down


def _free_directions(problem: ScaledProblem, step: Step, size: np.ndarray) -> np.ndarray:
    """Rows that span what the firmly active constraints allow, each led by one variable."""
    from scipy.linalg import null_space, qr

    point, y, held = problem.point, step.y, step.held[: len(size)]
    firm = _FIRM * (abs(point.g) + abs(y) @ abs(point.j))
    free = (problem.lower < problem.upper) & (-held * point.lagrangian_gradient(y) <= firm)
    active = np.equal(*problem.sides) | (abs(y[:, None] * point.j) > firm)[:, free].any(1)
    rows = (point.j * size)[active][:, free]
    rows = rows[rows.any(1)] / norm(rows[rows.any(1)], axis=1, keepdims=True)
    null = null_space(rows, 100 * problem.run.eps) if rows.size else np.eye(free.sum())
    directions = np.zeros((null.shape[1], len(size)))
    if len(directions):  # those on a bound lead, so that the direction can point inwards
        leads = qr(null.T * np.where(held[free], 1e4, 1), pivoting=True)[2][: len(directions)]
        inward = np.where(problem.upper - point.x > point.x - problem.lower, 1, -1)[free][leads]
        directions[:, free] = (null @ np.linalg.inv(null[leads]) * inward).T
    return directions / abs(directions).max(1, keepdims=True)


def _definite(b: np.ndarray) -> np.ndarray:
    return b + np.diag(1e-14 * b.diagonal())
