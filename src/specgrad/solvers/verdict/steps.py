"""The steps that the verdict tries. Each moves the points at which it lowers f."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.gains import wanted_residual
from specgrad.solvers.verdict.model import Model
from specgrad.solvers.verdict.site import VISIBLE, Site, dots, largest

_MOST_STEPS, _MOST_TRIALS = 8, 24


def try_zeros(site: Site) -> None:
    """At a minimum of 0 at x = 0 no rounding ever ends the fall, so try that point itself."""
    at = site.at
    has_vanished = at.x.abs() < math.sqrt(site.eps) * at.extent * 100
    wanted = dots(at.g * at.x, has_vanished.to(at.x.dtype)) >= at.f.abs()
    chord = site.chord(-at.x * has_vanished, wanted & (at.f > 0))
    site.move(chord, site.is_lower(chord))


def follow(site: Site, model: Model, step: Tensor, gain: Tensor, wanted: Tensor) -> Tensor:
    """Take Newton steps while the model holds, and return what the next would gain.

    A step that f is too coarse to judge is taken if the gradient shows the gain.
    """
    at = site.at
    for _ in range(_MOST_STEPS if model.is_whole else 1):
        chord = site.chord(step, wanted)
        next_step, next_gain = model.step(chord.x, chord.g)
        lower, was_last = site.is_lower(chord), gain <= site.threshold
        flatter = chord.finite & (chord.rise <= site.threshold) & (next_gain < gain / 4)
        taken = lower | flatter
        site.move(chord, taken)
        is_steep = lower & (chord.bend < -0.75 * chord.before)
        site.extend(chord.s, is_steep)
        converges = (next_gain < gain / 20) | (next_gain <= site.threshold)
        step = next_step.where(taken[:, None], step)
        gain = next_gain.where(taken & ~is_steep, gain)
        is_unmet = largest(at.g * ~site.held) > wanted_residual(site.eps)
        goes_on = ~was_last | lower | (is_unmet & (at.project is None))
        if not (wanted := taken & ~is_steep & converges & goes_on).any():
            break
    return gain


def search(
    site: Site, model: Model, step: Tensor, gain: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Damp the step until f falls. Where it never does: is it an edge, and is it a kink?"""
    at = site.at
    at_edge = at_kink = ~site.everyone
    damping = torch.zeros_like(gain)
    for count in range(_MOST_TRIALS):
        if not (wanted := wanted & (gain > 2 * site.threshold)).any():
            break
        shrink = (gain / (2 * site.threshold)).clamp(2, min(4.0 ** (count + 1), 1e3))
        more = (shrink - 1) * 2 * gain / model.length(step)
        damping = damping + more.nan_to_num(site.eps**2, site.eps**2).clamp(min=site.eps**2)
        step, gain = model.step(at.x, at.g, damping)
        chord = site.chord(step, wanted)
        at_edge = (~chord.finite).where(wanted, at_edge)
        is_visible = wanted & (chord.before < -8 * site.threshold)
        turned = chord.is_kinked(site.noise) & (chord.before + chord.bend > 0)
        at_kink = turned.where(is_visible, at_kink)
        site.move(chord, lower := site.is_lower(chord))
        site.extend(chord.s, lower & (chord.bend < -0.5 * chord.before))
        # A straight step leaves a curved valley, and a second one returns to its floor.
        back, regained = model.step(chord.x, chord.g, damping.clamp(min=1e-3))
        is_worth = chord.finite & ~lower & ((regained / chord.rise - 1).abs() < 0.5)
        chord = site.chord(chord.s + back, is_worth & (gain > VISIBLE * site.threshold))
        site.move(chord, returned := site.is_lower(chord))
        wanted = wanted & ~lower & ~returned
    return at_edge, at_kink
