"""Profile intervals: how far each parameter can go before the least of f has risen by so much."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from specgrad.solvers.core.state import State

_MOST_TRIALS, _DIGITS = 60, 1e-4
_ENDLESS = 1e9  # times the first distance


class Refitted(NamedTuple):
    """Fits within other bounds. f is NaN at a start outside the domain."""

    x: Tensor
    f: Tensor
    g: Tensor
    is_least: Tensor


Refit = Callable[[Tensor, Tensor, Tensor, Tensor], Refitted]  # of x, lower, upper and problems


def profile_end(
    refit: Refit, at: State, i: int, side: int, rise: Tensor, guess: Tensor, tangent: Tensor
) -> Tensor:
    """Where the profile of parameter ``i`` reaches ``rise``, or its bound, or else ±∞.

    The root of the rise is nearly straight, so Newton's method finds that in a few fits (Bates and
    Watts, 1988). It starts at the distance ``guess``, with the others moved along ``tangent``.
    """
    limit = (at.upper if side > 0 else at.lower)[:, i]
    found, room = limit.clone(), side * (limit - at.x[:, i])
    zero, place = torch.zeros_like(room), torch.arange(len(room), device=room.device)
    inside, outside, path = zero, zero + math.inf, at.x
    rows, distance = (room > 0) & (rise < math.inf), guess.minimum(room)
    for trial in range(_MOST_TRIALS):
        if not rows.any():
            return found
        fits = _pinned(refit, at, place[rows], i, side * distance, tangent, path)
        above, slope = fits.f - at.f, side * fits.g[:, i]
        _warn_if_lower(is_lower := rows & (above < -rise / 100))
        found, rows = found.masked_fill(is_lower, math.nan), rows & ~is_lower
        is_in = above < rise
        inside, outside = distance.where(is_in, inside), outside.where(is_in, distance)
        path = fits.x.where(is_in[:, None], path)
        tangent = ((fits.x - at.x) / (side * distance[:, None])).where(is_in[:, None], tangent)

        newton = distance + 2 * ((rise * above).sqrt() - above) / slope
        is_near = (above > _DIGITS**2 * rise) & (above < 100 * rise)
        is_sound = (slope > 0) & is_near & (inside <= newton) & (newton <= outside)
        furthest = (distance * 2.0 ** min(trial + 2, 10)).minimum(room)
        blind = furthest.where(outside.isinf(), (inside + outside) / torch.where(inside > 0, 2, 8))
        step = newton.minimum(furthest).where(is_sound, blind)
        is_open = is_in & ((distance == room) | (distance > _ENDLESS * guess))
        is_root = rows & ~is_open & (step < room) & ((step - distance).abs() < _DIGITS * distance)
        end = (at.x[:, i] + side * step).where(fits.is_least | ~above.isfinite(), math.nan)
        found, rows, distance = end.where(is_root, found), rows & ~is_open & ~is_root, step
    return found.masked_fill(rows, math.nan)


def _pinned(
    refit: Refit,
    at: State,
    index: Tensor,
    i: int,
    move: Tensor,
    tangent: Tensor,
    path: Tensor,
) -> Refitted:
    """Fits with xᵢ moved and fixed: from the tangent, or where that fails from the last inside."""
    lower, upper, x = at.lower.clone(), at.upper.clone(), at.x + move[:, None] * tangent
    lower[:, i] = upper[:, i] = (at.x[:, i] + move).clamp(at.lower[:, i], at.upper[:, i])
    nan = torch.full_like(x, math.nan)
    whole = Refitted(x.clone(), nan[:, 0].clone(), nan, torch.zeros_like(move, dtype=torch.bool))
    for start in (x, path):
        if len(index):
            found = refit(
                start.clamp(lower, upper)[index], lower[index], upper[index], at.problems[index]
            )
            is_better = ~(whole.f[index] <= found.f) & found.f.isfinite()
            for everyone, part in zip(whole, found, strict=True):
                everyone[index[is_better]] = part[is_better]
            index = index[~found.is_least]
    return whole


def _warn_if_lower(is_lower: Tensor) -> None:
    if is_lower.any():
        warnings.warn(
            "A profile passed a lower point than the fit's, which is therefore only a local "
            "minimum; or f has lost its precision there. That end is NaN. Try other starts.",
            stacklevel=5,
        )
