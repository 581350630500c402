"""The verdict itself: try the Newton step, and say what kind of place this is."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.core.gains import wanted_residual
from specgrad.solvers.core.result import RUNNING, Finding, has_converged
from specgrad.solvers.verdict.curvature import by_differences
from specgrad.solvers.verdict.model import Model
from specgrad.solvers.verdict.plateau import is_on_plateau, leave_saddle, stride
from specgrad.solvers.verdict.site import VISIBLE, Site, Standing, Subject, dots, largest
from specgrad.solvers.verdict.survey import survey

_MOST_STRIKES, _POOR_ROUND = 1500, 30
_MOST_STEPS, _MOST_TRIALS, _MOST_STRIDES = 8, 24, 12
_NEAR = 0.1
_TOLERABLE = 1e-3  # of |f|: a promised gain that no step realises


def judge(subject: Subject, standing: Standing, most_falls: Tensor | int = 1) -> Model | None:
    """Give each problem of ``standing`` an outcome, or move it to a lower point to go on from.

    It goes on by itself until f has fallen in ``most_falls`` rounds. It returns the last model.
    """
    model = _settle(subject, standing, most_falls)
    _walk(subject, standing)
    return model


def _walk(subject: Subject, standing: Standing) -> None:
    """Follow a level valley, stride by stride. It may be a symmetry of f, or end in a fall."""
    index = standing.stride.any(1).nonzero().view(-1)
    walker = standing.take(index)
    for _ in range(_MOST_STRIDES):
        if not len(index):
            break
        site, x, step = Site(subject, walker), walker.x, walker.stride
        chord = site.chord(step, site.everyone)
        site.move(chord, chord.finite)
        walker.outcome, walker.falls = walker.outcome * 0 + RUNNING, walker.falls * 0
        _settle(subject, walker, _MOST_STEPS)
        fell = walker.f < (standing.f - 8 * standing.threshold)[index]
        lower = fell.nonzero().view(-1)
        standing.put(index[lower], walker.take(lower))
        has_moved = dots(walker.x - x, step) > dots(step, step) / 4
        walker.stride = walker.stride.where(walker.stride.any(1, keepdim=True), step / 2)
        going = (~fell & has_moved & has_converged(walker.outcome)).nonzero().view(-1)
        index, walker = index[going], walker.take(going)


def _settle(subject: Subject, standing: Standing, most_falls: Tensor | int) -> Model | None:
    model = None
    while True:
        going = (standing.outcome == RUNNING) & (standing.falls < most_falls)
        plain = going & ~standing.by_differences
        index = (plain | (going & ~plain.any())).nonzero().view(-1)
        if not len(index):
            return model
        part = standing.take(index)
        try:
            round_ = _Round(Site(subject, part), bool(part.by_differences[0]))
            round_.run()
            model = round_.model
        finally:  # a spent budget keeps what was gained
            standing.put(index, part)


class _Round:
    """One model of f, and all that can be learnt with it."""

    def __init__(self, site: Site, use_differences: bool) -> None:
        at, self.site = site.at, site
        self._try_zeros()
        self.times = times = None if use_differences else site.subject.curvature(at.x, at.problems)
        if times is None:
            self.model = Model(site, partial(by_differences, site), site.eps**0.25)
        else:
            self.model = Model(site, lambda v, _: times(v), 100 * site.eps)
        site.fell = ~site.everyone

    def run(self) -> None:
        site, model, at = self.site, self.model, self.site.at
        x, f = at.x, at.f
        seen = survey(site, self.times, model.lengths.amax(1).clamp(1, 1e3))
        unsound = (
            seen.is_biased | seen.is_noisier
        )  # differences must then be taken again, with longer steps
        if self.times is not None:
            at.by_differences = model.broken | seen.wrong_curvature
            unsound = at.by_differences | seen.is_biased
        step, promised = model.step(at.x, at.g)
        was_settled = promised <= site.threshold
        gain = self._follow(step, promised, ~unsound)

        # Off the floor of a valley, H may look well conditioned though it is not on it.
        change = ((f - at.f) / at.f).abs().sqrt().fmin(site.reach(at.x - x))
        is_near = change * model.lengths.amax(1) < _NEAR
        still_holds = model.steady & is_near & (model.free | site.held | ~site.movable).all(1)
        settled = (gain <= site.threshold) & (still_holds | (was_settled & ~site.fell))
        unmoved = ~unsound & (at.x == x).all(1)
        stuck = unmoved & ~settled
        site.fell = site.fell & ~settled
        at_edge, at_kink = self._search(step, gain, stuck)
        ending = (settled & (unmoved | ~seen.wrong_gradient) | stuck) & ~site.fell & ~unsound
        leave_saddle(site, model, ending & ~seen.wrong_gradient)
        on_plateau = is_on_plateau(site, model, ending & ~seen.wrong_gradient & ~site.fell)
        ending = ending & ~site.fell

        # Along a curvature below the precision, a slope of rounding errors promises anything.
        sure = model.step(at.x, at.g, torch.full_like(f, site.eps))[1] if stuck.any() else gain
        at.gain, at.threshold = sure, site.threshold
        is_much = sure > _TOLERABLE * at.f.abs() + _most_rounding(site)
        at.end(ending, Finding.MINIMUM)
        at.end(ending & stuck, Finding.NO_GAIN)
        at.end(ending & is_much, Finding.SLOPE)
        at.end(ending & is_much & (sure <= 100 * site.threshold), Finding.NOISE)
        terms = at.f.abs() + (at.x * site.stiffness).square().sum(1)
        too_noisy = (
            site.noise > _TOLERABLE * at.f.abs() + VISIBLE * site.eps * terms + site.rounding
        )
        at.end(ending & too_noisy, Finding.NOISE)
        at.end(ending & on_plateau, Finding.PLATEAU)
        at.end(ending & at_edge, Finding.EDGE)
        is_poor = ~(f - at.f > promised / 100) | seen.wrong_gradient
        at.strikes = at.strikes + torch.where(is_poor, _POOR_ROUND, 1)
        given_up = ~ending & (at.strikes > _MOST_STRIKES)
        at.end(given_up, Finding.SLOPE)
        at.end((ending | given_up) & at_kink, Finding.KINK)
        at.was_wrong = at.was_wrong | seen.wrong_gradient
        is_wrong = seen.wrong_gradient | (at.was_wrong & ~has_converged(at.outcome))
        at.end((ending | given_up) & is_wrong, Finding.WRONG_GRADIENT)
        # What is left of such a loss is lost in the rounding of its terms, as in log(1 + e⁻ˣ).
        is_spent = (at.f >= 0) & (at.f < site.eps * at.first.clamp(max=1))
        has_failed = (ending | given_up) & ~has_converged(at.outcome)
        at.end(has_failed & is_spent & (sure <= 100 * site.eps), Finding.NO_GAIN)
        at.falls, at.coarseness = at.falls + site.fell, at.coarseness.where(~site.fell, 1.0)
        at.extent = at.extent.maximum(at.x.abs())
        at.stride = stride(site, model).where(has_converged(at.outcome)[:, None], 0.0)

    def _try_zeros(self) -> None:
        """At a minimum of 0 at x = 0 no rounding ever ends the fall, so try that point itself."""
        site, at = self.site, self.site.at
        has_vanished = at.x.abs() < math.sqrt(site.eps) * at.extent * 100
        wanted = dots(at.g * at.x, has_vanished.to(at.x.dtype)) >= at.f.abs()
        chord = site.chord(-at.x * has_vanished, wanted & (at.f > 0))
        site.move(chord, site.is_lower(chord))

    def _follow(self, step: Tensor, gain: Tensor, wanted: Tensor) -> Tensor:
        """Take Newton steps while the model holds, and return what the next would gain.

        A step that f is too coarse to judge is taken if the gradient shows the gain.
        """
        site, model, at = self.site, self.model, self.site.at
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

    def _search(self, step: Tensor, gain: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Damp the step until f falls. Where it never does: is it an edge, and is it a kink?"""
        site, model, at = self.site, self.model, self.site.at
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
            lower = lower | returned
            wanted = wanted & ~lower
        return at_edge, at_kink


def _most_rounding(site: Site) -> Tensor:
    """What an f that has fallen to zero may keep: a few digits of x in float64, and one else."""
    return site.rounding * (1e6 if site.eps < 1e-10 else 100)


def affordable_falls(nfev: Any, n: int) -> Any:
    """Newton's steps may cost as much as the run has, before the method gets its turn again."""
    return 2 + nfev // (n + 10)
