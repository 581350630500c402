"""Variables that cancel out of f, as a bias does before a batch norm.

Their derivatives are only rounding, which looks like a variable in small units. And as one grows it
swallows the digits of the data, so that f may seem to fall.
"""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.rows import dots
from specgrad.solvers.local.curvature import MaskedMatVec
from specgrad.solvers.local.neighbourhood import MEASURABLE, Neighbourhood, effects

_DIGIT = 0.1  # the relative error up to which a value has one that is right
_SAMPLES = 6
_ASIDE, _FARTHEST = 0.01, 1e3  # of a variable's size


def find_cancelled(near: Neighbourhood, g: Tensor, weights: Tensor, matvec: MaskedMatVec) -> Tensor:
    """The variables of faint effect whose curvature a step belies, and whose slope is noise.

    ``g`` is the slope on the face, and ``weights`` are about √Hᵢᵢ.
    """
    at, size, short = near.at, near.local_size, math.sqrt(near.eps)
    terms = at.f.abs()[:, None] + (size * weights).square().sum(1, keepdim=True)
    effect = effects(g, weights, size)
    doubted = near.movable & (effect > 0) & (effect <= short * terms)
    if (curved := doubted & (weights > 0)).any():
        step = near.eps ** (2 / 3) * terms.sqrt() / weights
        step = step.minimum(_FARTHEST * size.clamp(min=1)) * near.random_signs()
        step = step.where(near.has_room(step), -step).where(curved, 0.0)
        trial = near.trial(step, wanted := curved.any(1))
        expected = matvec(trial.s, wanted)
        is_borne_out = (trial.g - at.g - expected).abs() < _DIGIT * expected.abs()
        stays_faint = trial.finite[:, None] & ((trial.g - at.g).abs() * size <= short * terms)
        doubted &= ~curved | (stays_faint & ~is_borne_out)
    if not (wanted := doubted.any(1)).any():
        return doubted
    # Noise has no digit in common with the slopes close by (Vignes, 1993).
    steps = (short * at.x * near.random_signs(seed) for seed in range(_SAMPLES))
    samples = torch.stack([near.trial(step, wanted).g for step in steps])
    return doubted & ((samples - at.g).abs() >= _DIGIT * at.g.abs()).any(0)


def is_rounding(near: Neighbourhood, step: Tensor, wanted: Tensor) -> Tensor:
    """Whether the change in f over a long ``step`` is the noise that f has at its end."""
    there, noise = near.trial(step, wanted), 8 * near.threshold
    change = there.rise.abs()
    aside = (change / step.shape[1]).sqrt()[:, None] / near.root_diagonal
    aside = aside.fmin(_ASIDE * near.local_size) * near.random_signs() * (step == 0)
    beside = near.trial(step + aside, wanted)
    mismatch = beside.f - there.f - dots(there.g + beside.g, beside.x - there.x) / 2
    return (change < noise) | beside.finite & (mismatch.abs() > noise.maximum(change / MEASURABLE))
