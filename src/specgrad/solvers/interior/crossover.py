"""From the end of the central path onto the active bounds, by Newton's steps on that face."""

import copy
import math

import torch
from torch import Tensor

from specgrad.solvers.core.rows import dots, largest, pick
from specgrad.solvers.interior.iterates import Iterates
from specgrad.solvers.interior.newton import Newton

_MOST_STEPS = 10
_FARTHEST = 0.1  # of each variable's size: a longer step has left the barrier's answer


def active_bounds(at: Iterates) -> Tensor:
    """(batch, 2, entries of u). As μ falls, z / gap grows at an active bound, in any units."""
    is_nearer = at.gaps < at.gaps.where(at.bounded, math.inf).flip(1)
    return at.bounded & is_nearer & (at.z / at.gaps > at.previous_sigma)


def crossover(at: Iterates) -> Tensor:
    """Move the problems that have a KKT point there, and return which they are.

    A bound that a step crosses joins the face, and one whose multiplier turns leaves it, as in the
    primal–dual active set method (Hintermüller, Ito and Kunisch, 2002).
    """
    face, holds, n = copy.copy(at), active_bounds(at), at.n
    going, found = torch.ones_like(at.f, dtype=torch.bool), torch.zeros_like(at.f, dtype=torch.bool)
    was_tiny, size, face.delta_w = found, at.u.abs().clamp(min=1), torch.zeros_like(at.f)
    # How far f may lie above the barrier's, whose point is not quite feasible.
    gap = dots(at.y.abs(), at.residual(at.u, at.c).abs()) + (at.z * at.gaps).sum((1, 2))
    for count in range(_MOST_STEPS):
        face.u = _on(at, holds, face.u)
        point = at.program.point(face.x, at.problems)
        face.f, face.c = point.f * at.obj_scale, point.c * at.c_scale
        face.y = face.y * (holds.any(1) | at.fixed)[:, n:]
        local = face.linearise(point)
        going, noise = going & local.finite, 10 * at.program.eps * local.terms
        beyond = torch.stack([at.lower[:, n:] - face.c, face.c - at.upper[:, n:]], 1)
        joins = torch.nn.functional.pad(beyond > local.tolerance[:, None], (n, 0))
        joins &= at.bounded & ~holds
        leaves = holds & (at.moves(local.slope * size) < -noise[:, None, None]) & (count > 0)
        holds = (holds | joins) & ~leaves
        held = holds.any(1) | at.fixed
        face.u = _on(at, holds, torch.cat([face.u[:, :n], face.c], 1))
        residual, is_steady = face.residual(face.u, face.c), ~(joins | leaves).any((1, 2))
        is_feasible = (residual.abs() <= local.tolerance * (1 if count < 3 else 100)).all(1)
        ends = going & was_tiny & is_steady & is_feasible
        is_kept = ends & (face.f <= at.f + 10 * (gap + noise))
        for name in ("u", "y", "f", "c"):
            setattr(at, name, pick(is_kept, getattr(face, name), getattr(at, name)))
        found, going = found | is_kept, going & ~ends
        if not going.any():
            break
        diagonal = torch.zeros_like(size).masked_fill(held, math.inf)
        newton = Newton(face, face.hessian(point), local.J.finite_part(), diagonal)
        du, dy = newton.step(local.slope, residual, going)
        going = going & (largest((du / size)[:, :n]) < _FARTHEST)
        if not going.any():
            break
        face.u, face.y = pick(going, face.u + du, at.u), face.y + dy
        crosses = torch.stack([face.u < at.lower, face.u > at.upper], 1)
        crosses[..., n:] = False  # c itself will tell
        was_tiny = (dots(local.slope * ~held, du).abs() <= noise) & ~crosses.any((1, 2))
        holds = holds | crosses
    return found


def _on(at: Iterates, holds: Tensor, u: Tensor) -> Tensor:
    return at.lower.where(holds[:, 0], at.upper.where(holds[:, 1], u.clamp(at.lower, at.upper)))
