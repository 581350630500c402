"""Levenberg and Marquardt's method on the violation alone."""

import numpy as np
import torch
from numpy.linalg import norm

from specgrad.solvers.constrained.sites import SLACK, Space
from specgrad.solvers.parts.damped import step_in_box

_CRAWL = 100  # steps in which the violation must fall by a tenth


def restore(space: Space) -> bool:
    """Lower the violation as far as it goes. Return whether the constraints then hold."""
    _descend(space)
    if not space.is_feasible():
        space.measure_noise()
    return space.is_feasible(SLACK)


def _descend(space: Space) -> None:
    scale, (low, high), eps = space.row_sizes(), space.sides, space.run.eps
    columns, radius, lengths = np.zeros(len(space.unit)), None, []
    while not space.is_feasible():
        site = space.site
        rows = (site.outside != 0) | (low == high)
        v, j = (site.outside / scale)[rows], (site.j / scale[:, None])[rows]
        lengths.append(norm(v))
        if len(lengths) > _CRAWL and lengths[-1] > 0.9 * lengths[-_CRAWL]:
            return
        columns = np.maximum(columns, norm(j, axis=0))
        d = np.where(columns > 0, columns, 1.0)
        radius = radius or max(norm(columns * site.size), norm(v))
        terms = j / d, v, (space.lower - site.x) * d, (space.upper - site.x) * d, radius
        a, c, lower, upper, reach = (torch.tensor(term)[None] for term in terms)
        s = step_in_box(a, c, lower, upper, reach, eps)[0][0].numpy() / d
        promised = -(j @ s) @ (2 * v + j @ s)
        if radius < eps * norm(v) or (site.x + s == site.x).all():
            return
        new = space.at(site.x + s) if promised > 100 * eps * (v @ v) else None
        gain = v @ v - norm(new.outside / scale) ** 2 if new else -np.inf
        if new and gain > 1e-4 * promised and new.finite:
            space.move(new)
            space.report(np.zeros_like(scale))
            radius = norm(s * d) / max(1 / 3, 1 - (2 * gain / promised - 1) ** 3)  # Nielsen's
        else:
            radius = min(radius, norm(s * d)) / 4 or eps * radius
