"""The verdict itself: try the Newton step, and say what kind of place this is."""

from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.core.result import RUNNING, Finding, code, has_converged
from specgrad.solvers.verdict.model import Model
from specgrad.solvers.verdict.plateau import is_on_plateau, leave_saddle, stride
from specgrad.solvers.verdict.site import VISIBLE, Site, Standing, Subject, largest
from specgrad.solvers.verdict.steps import follow, search, try_zeros
from specgrad.solvers.verdict.survey import survey

_MOST_STRIKES, _POOR_ROUND = 1500, 30  # a round that keeps its promise costs one strike
_MOST_STRIDES, _FALLS_PER_STRIDE = 12, 8
_NEAR = 0.1  # the relative change in H up to which a model holds
_TOLERABLE = 1e-3  # of |f|: noise, or a promised gain that no step realises


def judge(subject: Subject, standing: Standing, most_falls: Tensor | int = 1) -> Model | None:
    """Give each problem of ``standing`` an outcome, or move it to a lower point to go on from.

    It goes on by itself until f has fallen in ``most_falls`` rounds. It returns the last model.
    """
    model = _settle(subject, standing, most_falls)
    if len(index := standing.stride.any(1).nonzero().view(-1)):
        _walk(subject, standing, index)
    return model


def _walk(subject: Subject, standing: Standing, index: Tensor) -> None:
    """Follow a level valley. It may be a symmetry of f, or fall for ever, or end in a fall."""

    def stride_on(walker: Standing, index: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """Step and settle. Return where that lowered f, and where the walker did not come back."""
        site, x = Site(subject, walker), walker.x
        chord = site.chord(step, site.everyone)
        site.move(chord, chord.finite)
        walker.outcome, walker.falls = torch.full_like(index, RUNNING), torch.zeros_like(index)
        _settle(subject, walker, _FALLS_PER_STRIDE)
        fell = walker.f < standing.f[index] - 8 * walker.threshold.fmax(standing.threshold[index])
        return fell, largest((walker.x - x) / site.local_size) > largest(step / site.local_size) / 4

    walker = standing.take(index)
    fell, has_moved = stride_on(walker, index, -2 * walker.stride)
    gain, is_flat = standing.f[index] - walker.f, walker.outcome == code(Finding.PLATEAU)
    walker.end(fell & has_moved & (gain < walker.f.abs() / 100), Finding.SLOPE)
    fell = fell | (is_flat & (gain.abs() <= standing.threshold[index]))  # the same plateau
    standing.put(index[fell], walker.take(fell.nonzero().view(-1)))
    index = index[~fell]
    walker = standing.take(index)
    for _ in range(_MOST_STRIDES):
        if not len(index):
            break
        fell, has_moved = stride_on(walker, index, step := walker.stride)
        standing.put(index[fell], walker.take(fell.nonzero().view(-1)))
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
            model = _examine(Site(subject, part), bool(part.by_differences[0]))
        finally:  # a spent budget keeps what was gained
            standing.put(index, part)


def _examine(site: Site, use_differences: bool) -> Model:
    """One round: make a model of f, and learn all that it can show."""
    at = site.at
    try_zeros(site)
    times = None if use_differences else site.subject.curvature(at.x, at.problems)
    model = Model(site, times)
    x, f, site.fell, softness = at.x, at.f, ~site.everyone, model.lengths.amax(1)
    seen = survey(site, times, softness.clamp(1, 1e3))
    if times is not None:
        at.by_differences = model.broken | seen.wrong_curvature
    # Differences over steps that were lost in the noise must be taken again.
    unsound = seen.is_biased | (seen.is_noisier if times is None else at.by_differences)
    step, promised = model.step(at.x, at.g)
    was_settled = promised <= site.threshold
    gain = follow(site, model, step, promised, ~unsound)

    # Off the floor of a valley, H may look well conditioned though it is not on it.
    change = ((f - at.f) / at.f).abs().sqrt().fmin(largest((at.x - x) / site.local_size))
    is_near = change * softness < _NEAR
    still_holds = model.steady & is_near & (model.free | site.held | ~site.movable).all(1)
    settled = (gain <= site.threshold) & (still_holds | (was_settled & ~site.fell))
    unmoved = ~unsound & (at.x == x).all(1)
    stuck, site.fell = unmoved & ~settled, site.fell & ~settled
    at_edge, at_kink = search(site, model, step, gain, stuck)
    ending = (settled & (unmoved | ~seen.wrong_gradient) | stuck) & ~site.fell & ~unsound
    leave_saddle(site, model, ending & ~seen.wrong_gradient)
    on_plateau = is_on_plateau(site, model, ending & ~seen.wrong_gradient & ~site.fell)

    # Along a curvature below the precision, a slope of rounding errors promises anything.
    at.gain = model.step(at.x, at.g, torch.full_like(f, site.eps))[1] if stuck.any() else gain
    is_poor = ~(f - at.f > promised / 100) | seen.wrong_gradient
    at.strikes = at.strikes + torch.where(is_poor, _POOR_ROUND, 1)
    at.was_wrong = at.was_wrong | seen.wrong_gradient
    signs = {Finding.PLATEAU: on_plateau, Finding.EDGE: at_edge, Finding.KINK: at_kink}
    _name(site, ending & ~site.fell, stuck, signs | {Finding.WRONG_GRADIENT: seen.wrong_gradient})
    at.falls, at.coarseness = at.falls + site.fell, at.coarseness.where(~site.fell, 1.0)
    at.threshold, at.extent = site.threshold, at.extent.maximum(at.x.abs())
    at.stride = stride(site, model).where(has_converged(at.outcome)[:, None], 0.0)
    return model


def _name(site: Site, ending: Tensor, stuck: Tensor, signs: dict[Finding, Tensor]) -> None:
    """Give their outcomes to the runs that are ``ending``, or out of strikes. The last counts."""
    at, size, eps = site.at, site.at.f.abs(), site.eps
    over, is_in_noise = ending | (at.strikes > _MOST_STRIKES), at.gain <= 100 * site.threshold
    tolerable = size * torch.where(is_in_noise, _TOLERABLE, min(_TOLERABLE, eps ** (1 / 3)))
    # An f that has fallen to zero may keep a few digits of x in float64, and else one.
    is_much = at.gain > tolerable + site.rounding * (1e6 if eps < 1e-10 else 100)
    terms = size + (at.x * site.stiffness).square().sum(1)
    is_noisy = site.noise > _TOLERABLE * size + VISIBLE * eps * terms + site.rounding
    at.end(over, Finding.SLOPE)
    at.end(ending & ~is_much, Finding.MINIMUM)
    at.end(ending & ~is_much & stuck, Finding.NO_GAIN)
    at.end(ending & (is_noisy | (is_much & is_in_noise)), Finding.NOISE)
    for finding, shows in signs.items():
        at.end(over & shows, finding)
    has_failed = over & ~has_converged(at.outcome)
    at.end(has_failed & at.was_wrong, Finding.WRONG_GRADIENT)
    # What is left of such a loss is lost in the rounding of its terms, as in log(1 + e⁻ˣ).
    is_spent = (at.f >= 0) & (at.f < eps * at.first.clamp(max=1)) & (at.gain <= 100 * eps)
    at.end(has_failed & is_spent, Finding.NO_GAIN)


def affordable_falls(nfev: Any, n: int) -> Any:
    """Newton's steps may cost as much as the run has, before the method gets its turn again."""
    return 2 + nfev // (n + 10)
