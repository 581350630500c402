"""What one short step shows: the noise of f, and whether its derivatives are right."""

import math
from typing import NamedTuple

from torch import Tensor

from specgrad.solvers.verdict.site import VISIBLE, Chord, Site, Times, largest

_SHORTER, _GROWTH, _MOST_STEPS = 32, 8, 20
_ODD = 8  # times the noise: a mismatch that is worth a closer look
_SPREAD = 0.3  # of a mismatch that grows in proportion
_FAR = 0.01  # of a variable's size


class Survey(NamedTuple):
    """For each problem: is g wrong, is H, and is f much noisier than was thought.

    A slight bias in g may be a large one, seen from the side, so it calls for a second look.
    """

    wrong_gradient: Tensor
    wrong_curvature: Tensor
    is_noisier: Tensor
    is_biased: Tensor


def survey(site: Site, times: Times | None = None, softness: Tensor | float = 1.0) -> Survey:
    """Step as far as f can just show. What the slopes leave unexplained there is its noise.

    ``softness`` is about the condition number of the scaled Hessian.
    """
    at, visible = site.at, VISIBLE * site.noise
    length = (visible / at.x.shape[1]).sqrt()[:, None] / site.stiffness
    # Where the stiffness is not known, a step as short as a difference's will do.
    most = (_FAR * site.local_size).where(site.stiffness > 0, math.sqrt(site.eps) * site.size)
    step = length.minimum(most).maximum(4 * site.eps * at.x.abs())
    step = step * site.scatter().where(at.strikes[:, None] == 0, site.scatter(1))
    step = step.where(site.inward(1000 * step), -step)
    chord = site.chord(step, site.everyone)
    # Across a kink the trapezoid rule fails, but the rise still lies between the two slopes.
    excused = (chord.bend.abs() / 2).where(chord.bend.abs() > 4 * visible, 0.0)
    noise = (chord.mismatch.abs() - excused).where(chord.finite, 0.0)
    wrong_gradient = is_biased = ~site.everyone
    if (is_noisier := noise > _ODD * site.noise).any():
        # What a bend in f left unexplained is gone on a shorter step, and noise is not.
        shorter = site.chord(chord.s / _SHORTER, is_noisier)
        noise = noise.minimum(4 * _SHORTER * shorter.mismatch.abs()).where(shorter.finite, noise)
        gap = (_SHORTER * shorter.mismatch - chord.mismatch).abs() - chord.bend.abs()
        in_proportion = gap < _SPREAD * chord.mismatch.abs() + 2 * _SHORTER * site.noise
        doubted = in_proportion & (noise > _ODD * site.noise)
        is_biased, wrong_gradient, noise = _follow_mismatch(site, chord, doubted, noise, softness)

    wrong_curvature = ~site.everyone
    if times is not None:
        scale = (1 / site.stiffness).where(site.stiffness > 0, length.new_tensor(0.0))
        y, expected = chord.g - at.g, times(chord.s)
        error, whole = largest((y - expected) * scale), largest(y * scale)
        is_smooth = chord.finite & (chord.mismatch.abs() < chord.bend.abs() / 8)
        grain = largest(site.eps * at.g * scale)
        wrong_curvature = is_smooth & ~(error <= whole / 4 + 16 * grain)
    at.coarseness = at.coarseness.maximum(noise.where(~wrong_gradient, 0.0) / site.rounding)
    site.measure()
    is_biased = is_biased & ~wrong_gradient & (at.strikes == 0)
    return Survey(wrong_gradient, wrong_curvature, site.noise > visible / 8, is_biased)


def _follow_mismatch(
    site: Site, chord: Chord, doubted: Tensor, noise: Tensor, softness: Tensor | float
) -> tuple[Tensor, Tensor, Tensor]:
    """Lengthen the step. Noise stays as it is, and only a wrong slope grows in proportion.

    So does a term that rounds to a constant, but it stops doing so before the step is long.
    Return where g is biased, where that matters, and the noise.
    """

    def both_ways(chord: Chord) -> tuple[Tensor, Tensor]:
        """The odd part of the mismatch, since a wrong curvature adds an even one; and the bend."""
        back = site.chord(-chord.s, doubted)
        odd = ((chord.mismatch - back.mismatch) / 2).where(back.finite, chord.mismatch)
        return odd, (chord.bend + back.bend.where(back.finite, 0.0)).abs()

    biased = wrong = ~site.everyone
    (error, bend), far = both_ways(chord), min(site.eps**0.25 / 2, _FAR / 4)
    for _ in range(_MOST_STEPS):
        if not doubted.any():
            break
        last, chord = chord, site.chord(_GROWTH * chord.s, doubted)
        growth = largest(chord.s / site.size) / largest(last.s / site.size)
        expected, jump, (error, bend) = error * growth, bend * growth, both_ways(chord)
        doubted = doubted & ((bend > 2 * jump) | (error.abs() > bend / 2))  # or it is a kink
        doubted = doubted & chord.finite & (growth > 2) & ((error / expected - 1).abs() < _SPREAD)
        shift = (error / chord.bend).abs()  # of the minimum, in steps
        moves = (chord.s / site.size).abs()
        is_far = moves.where(moves > 0, math.nan).nanmedian(1).values > far
        is_long, loss = (shift < 0.25) | is_far, shift * error.abs() * softness
        noise = loss.where(is_long, error.abs()).where(doubted, noise)
        # A gradient from differences has an error, which matters only if it moves x and f.
        is_slight = shift * largest(moves) * softness < min(3 * math.sqrt(site.eps), 1e-4)
        matters = ~(is_slight | (loss < VISIBLE * site.noise))
        biased = biased | (doubted & is_long)
        wrong, doubted = wrong | (doubted & is_long & matters), doubted & ~is_long
    return biased, wrong, noise
