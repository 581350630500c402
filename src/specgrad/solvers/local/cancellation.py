"""Variables that cancel out of f, as a bias does before a batch norm.

Their derivatives are only rounding, which looks like a variable in small units. And as one grows it
swallows the digits of the data, so that f may seem to fall.
"""

import math

import torch
from torch import Tensor

from specgrad.solvers.local.curvature import MaskedMatVec
from specgrad.solvers.local.neighbourhood import MEASURABLE, NOISE_FACTOR, Neighbourhood, effects

_DIGIT = 0.1  # the relative error up to which a value has one that is right
_SAMPLES, _SHARE = 6, 100
_NODES = 0, 1, 3**0.5, 7**0.5, 13**0.5  # over even steps, a rounding error would grow evenly
_ASIDE, _FARTHEST = 1e-3, 1e3  # of a variable's size


def find_cancelled(near: Neighbourhood, g: Tensor, weights: Tensor, matvec: MaskedMatVec) -> Tensor:
    """The variables of faint effect whose curvature a step belies, and whose slope is noise.

    ``g`` is the slope on the face, and ``weights`` are about √Hᵢᵢ.
    """
    at, size, short = near.at, near.local_size, math.sqrt(near.eps)
    faint = (MEASURABLE * near.noise + short * at.f.abs())[:, None]
    effect = effects(g, weights, size)
    doubted = near.movable & (effect > 0) & (effect <= faint)
    is_stuck = torch.zeros_like(doubted)
    if (curved := doubted & (weights > 0)).any():
        terms = at.f.abs()[:, None] + (size * weights).square().sum(1, keepdim=True)
        step = near.eps ** (2 / 3) * terms.sqrt() / weights
        step = step.minimum(_FARTHEST * size.clamp(min=1)) * near.random_signs()
        step = step.where(near.has_room(step), -step).where(curved, 0.0)
        trial = near.trial(step, wanted := curved.any(1))
        expected = matvec(trial.s, wanted)
        is_borne_out = (trial.g - at.g - expected).abs() < _DIGIT * expected.abs()
        stays_faint = trial.finite[:, None] & ((trial.g - at.g).abs() * size <= short * terms)
        doubted &= ~curved | (stays_faint & ~is_borne_out)
        # Noise may be the same close by, and a few units of it off after that step.
        jump = ((trial.g - at.g) / at.g).abs()
        is_stuck = curved & ((jump == 0) | (jump > _DIGIT) & (jump < 16) & (trial.g != 0))
    if not (wanted := doubted.any(1)).any():
        return doubted
    # Noise has no digit in common with the slopes close by (Vignes, 1993).
    steps = (short * at.x * near.random_signs(seed) for seed in range(_SAMPLES))
    samples = torch.stack([near.trial(step, wanted).g for step in steps])
    return doubted & (is_stuck | ((samples - at.g).abs() >= _DIGIT * at.g.abs()).any(0))


def is_rounding(near: Neighbourhood, step: Tensor, wanted: Tensor) -> Tensor:
    """Whether the change in f over a long ``step`` is the noise that f has at its end.

    That shows in third differences, across the other variables (Moré and Wild, 2011).
    """
    there, noise = near.trial(step, wanted), 8 * NOISE_FACTOR * near.noise
    change = there.rise.abs()
    aside = (change / step.shape[1]).sqrt()[:, None] / near.root_diagonal
    aside = aside.fmin(_ASIDE * near.local_size) * near.random_signs() * (step == 0)
    aside = aside.where(near.has_room(_NODES[-1] * aside), -aside)
    rises = [near.trial(step + t * aside, wanted & aside.any(1)).f - there.f for t in _NODES[1:]]
    table = torch.stack([torch.zeros_like(change), *rises])
    for order in (1, 2, 3):
        spans = [last - first for first, last in zip(_NODES, _NODES[order:], strict=False)]
        table = order * table.diff(1, 0) / table.new_tensor(spans)[:, None]
    third = table.abs().amax(0).where(aside.any(1), 0.0)
    return (change < noise) | (third > noise.maximum(change / _SHARE))
