"""One step of Levenberg–Marquardt in Moré's form, a trust region; and when to stop taking them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.solvers.core.result import Finding, Status
from specgrad.solvers.core.rows import anywhere, as_row, greater, largest, lengths, lesser, pick
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import Array, array_namespace, clipped, converted
from specgrad.solvers.least_squares.linear import GaussNewtonModel, QRModel

_EXACT, _LEAP = 1e-3, 10.0  # a model that errs by less lets the steps grow so many times
_REACH = 0.5  # of its extent: how far a variable may move, until the model is exact
_CORRECTIONS = 3
_MUCH = 0.1  # of f: a gain for which one variable may move alone
SLIGHT = 1e-8  # of f: a gain that is left to the verdict, whose steps need no Jacobian
_FAR = 0.01  # of f: a gain that is too much to put down to noise
_SLOW, _PATIENCE = 1e-4, 20  # so many evaluations that each gain less of f go to the verdict too
_STAGE = 4.0  # the growth of a variable over which its gain is measured


class LevenbergMarquardt(ABC):
    """The steps of a batch on tensors, or of one problem on arrays. ``linear`` is the model at x.

    A step s is held to ‖metric · s‖ ≤ ``radius``. The metric is the ``scale``, the largest norm
    that each column of J has had, so the units of x do not matter. It is raised to keep a variable
    within its ``reach`` times its extent, lest one of little effect be thrown to where it has none.

    A step along a curved valley ends on its wall. It is not given up at once: short corrections
    from there, the ``base``, may come down to a lower point than x.

    If an amplitude starts far too small, the other variables would bend to make up for it. So it
    first moves alone, by a ``stride`` that grows for as long as r proves linear in it.
    """

    x: Array
    lower: Array
    upper: Array
    extent: Array
    nit: Array
    nfev: Array
    effort: Array

    @abstractmethod
    def end_if_running(self, where: Array, outcome: Status | Finding) -> None:
        """End those of the marked fits that have no outcome yet."""

    def begin(self, linear: GaussNewtonModel) -> None:
        """Take the model at the start."""
        self.restart(linear)
        self.is_settled = self.has_far_to_go = self.is_checked  # by the model's own test
        self.stage_extent, self.stage_scale = self.extent, self.scale
        self.stage_squares = linear.squares
        self.stage_gain = self.stages_left = self.gain_left = self.best_gain
        self.fading = self.receding = self.idle
        self.stride, self.is_alone = self.scale * 0 + _REACH, self.scale < 0

    def restart(self, linear: GaussNewtonModel) -> None:
        """Take the model at x, and forget the earlier ones."""
        self.linear = self.base_linear = linear
        self.base = self.trial = self.x
        self.scale = self.metric = linear.norms
        self.radius = self.length = self.promised = linear.squares**0.5
        self.idle = self.corrections = self.nit * 0
        self.is_checked, self.best_gain = self.nit < 0, lesser(linear.squares, 0.0)
        self.reach = self.scale * 0 + _REACH
        self.end_if_running(linear.squares == math.inf, Status.NON_FINITE)
        self._count(linear.calls)

    def plan(self, eps: float) -> None:
        """Find the next ``trial``. A fit with little left to gain stalls, to go to the verdict."""
        xp, is_new = array_namespace(self.x), self.corrections == 0
        x = converted(self.base, self.scale)
        is_restrained = (self.extent > 0) & self.linear.restrained()
        least = xp.where(is_restrained, self.radius[..., None] / self.reach / self.extent, 0.0)
        self.metric = metric = xp.where(self.scale > 0, xp.fmax(self.scale, least), 1.0)
        below, above = (self.lower - x) * metric, (self.upper - x) * metric
        radius = pick(is_new, self.radius, self.length / 4**self.corrections)
        step, gain = self.base_linear.step(metric, below, above, radius, eps)
        # Twice the way to a bound is cut to the bound itself, whatever the rounding.
        step = xp.where((step == below) | (step == above), 2 * step, step) / metric
        step = self._lone_step_or(step) if anywhere(self.stride) else step
        self.trial = clipped(converted(x + step, self.x), self.lower, self.upper)
        f, rounding = self.linear.squares, self.linear.rounding(self.x, eps)
        self.has_far_to_go = gain > _FAR * f + rounding / _FAR**2
        self.is_settled = ~(gain > max(eps, SLIGHT) * f + rounding)
        # Near a minimum, the gain that the model promises would fade with those that come true.
        is_out_of_reach = gain > 100 * self.stage_gain + rounding / _FAR**2
        has_faded = (self.fading > 1) & (self.stage_gain < _SLOW * f)
        recedes = (self.receding > 3) & (self.stages_left > 1) & (gain < f / 10)
        self.end_if_running(is_new & (is_out_of_reach & has_faded | recedes), Finding.NO_MINIMUM)
        self.gain_left = pick(is_new, gain, self.gain_left)
        is_stuck = self.is_idle | (self.trial == self.x).all(-1)
        self.end_if_running(is_new & (self.is_settled | is_stuck), Status.STALLED)

    def update(self, linear: GaussNewtonModel) -> None:
        """Take the model at the trial, and move there if f is lower."""
        xp, f, is_new = array_namespace(self.x), self.linear.squares, self.corrections == 0
        s, gained = converted(self.trial, self.scale) - self.x, f - linear.squares
        self.promised = pick(is_new, self.linear.gain(s), self.promised)
        self.length = pick(is_new, lengths(self.metric * s), self.length)
        fell, has_hope = gained > 0, (linear.squares < math.inf) & (linear.floor() < f)
        correct = ~fell & has_hope & (self.promised > 0) & (self.corrections < _CORRECTIONS)
        is_joint = ~self.is_alone.any(-1)
        self.stride = self.stride * ~is_joint[..., None]
        if anywhere(self.is_alone):
            is_linear = self._proves_linear(s, linear)
            self.stride = self.stride * xp.where(self.is_alone, _LEAP * is_linear[..., None], 1.0)
            fell, correct = fell & (is_joint | is_linear), correct & is_joint
            self.is_alone = xp.zeros_like(self.is_alone)
        self._resize(s, gained, linear, correct, is_joint)
        self.corrections = (self.corrections + 1) * correct
        is_progress = (gained > _SLOW * f) | (gained > 2 * self.best_gain)
        self.idle = (self.idle + 1) * ~is_progress
        self.best_gain = pick(is_progress, gained, self.best_gain)

        self.x, self.is_checked = pick(fell, self.trial, self.x), self.is_checked & ~fell
        self.linear, self.nit = linear.where(fell, self.linear), self.nit + fell
        self.base, self.base_linear = self.x, self.linear
        if anywhere(correct):
            self.base = pick(correct, self.trial, self.x)
            self.base_linear = linear.where(correct, self.linear)
        self.extent = xp.maximum(self.extent, abs(self.x))
        # A fall by many decades shows that the start was in other units, and so were its slopes.
        kept = lesser(pick(fell, 100 * (self.linear.squares / f) ** 0.5, f * 0 + 1), 1.0)
        self.scale = xp.maximum(self.scale * kept[..., None], self.linear.norms)
        self._watch_growth()
        self._count(linear.calls)

    @property
    def is_idle(self) -> Array:
        """Where the gains have long been small, and are not growing."""
        return self.idle > _PATIENCE

    def can_trust_model(
        self, eps: float, is_flat_on_null_space: Callable[[], Array] = bool
    ) -> Array:
        """Where JᵀJ will do as the verdict's curvature. It hides saddles where it is singular."""
        is_usual = self.is_settled & (self.effort == 0)
        if not anywhere(is_usual):
            return is_usual
        has_rank = self.linear.has_full_rank(self.scale, eps)
        return is_usual & (has_rank | (anywhere(~has_rank) and is_flat_on_null_space()))

    def is_matched_by(self, wide: GaussNewtonModel, eps: float) -> Array:
        """Whether it is the same function in float64. A threshold may depend on the dtype."""
        length, rounding = self.linear.squares**0.5, self.linear.rounding(self.x, eps) ** 0.5
        return abs(wide.squares**0.5 - length) <= length / 1000 + 30 * rounding

    def _lone_step_or(self, step: Array) -> Array:
        """Of the variables that are far from their own best value, the one that gains most."""
        xp = array_namespace(self.x)
        g, curvature = self.linear.gradient(), 2 * self.linear.norms**2
        way = clipped(-g / curvature, self.lower - self.x, self.upper - self.x)
        gain = -way * (g + curvature * way / 2)
        gains_much = gain > _MUCH * self.linear.squares[..., None]
        is_far = gains_much & (abs(way) > _LEAP * self.extent)
        # If a short step gains much at the start, a term is too large. A long one would cancel it.
        is_too_large = (gains_much & ~is_far).any(-1) & (self.stride == _REACH).all(-1)
        most = self.stride * self.extent * ~is_too_large[..., None]
        is_far &= most > 0
        self.is_alone = is_far & (gain == largest(xp.where(is_far, gain, 0.0))[..., None])
        return pick(is_far.any(-1), xp.where(self.is_alone, clipped(way, -most, most), 0.0), step)

    def _proves_linear(self, s: Array, linear: GaussNewtonModel) -> Array:
        """By the slope at the trial, which shows it where f is too coarse to."""
        g, f = self.linear.gradient(), self.linear.squares
        there = linear.where(linear.squares < math.inf, self.linear).gradient()
        error = there - g - self.linear.change_of_gradient(s)
        has_its_slope = (~self.is_alone | (abs(error) < _EXACT * abs(g))).all(-1)
        return has_its_slope & (abs(f - linear.squares - self.promised) < _EXACT * f)

    def _resize(
        self, s: Array, gained: Array, linear: GaussNewtonModel, undecided: Array, is_joint: Array
    ) -> None:
        """Fit the trust region to how much of a joint step's promised gain came true."""
        ratio = pick(self.promised > 0, gained / self.promised, self.promised * 0)
        is_exact = abs(gained - self.promised) < _EXACT * lesser(gained, linear.squares)
        is_exact, undecided = is_exact & is_joint, undecided | ~is_joint
        longer = self.length * pick(is_exact, _LEAP, 2.0) * (ratio > 0.75) * is_joint
        holds = (ratio > 0.25) | undecided
        self.radius = pick(
            holds, greater(self.radius, longer), lesser(self.length, self.radius) / 4
        )
        reach = pick(holds, 2 * self.reach, self.reach / 2).clip(max=_REACH)
        reach = pick(undecided, self.reach, reach)
        self.reach = pick(is_exact, self._proven_reach(s), reach) if anywhere(is_exact) else reach
        self.fading = self.fading * ~is_exact

    def _proven_reach(self, s: Array) -> Array:
        """A step that comes true shows nothing of the variables that it hardly moved."""
        xp = array_namespace(s)
        used = xp.where(self.extent > 0, abs(s) / self.extent / self.reach, 0.0)
        return xp.fmax(self.reach, self.reach * _LEAP * used / largest(used)[..., None])

    def _watch_growth(self) -> None:
        """A stage ends when a variable or its slope grows fourfold. Count those that gain less.

        Towards a minimum, however far, the stages that are left at the present pace grow fewer.
        Where they grow more, it recedes.
        """
        grown = self.extent > _STAGE * self.stage_extent
        grown |= self.scale > _STAGE * self.stage_scale
        if anywhere(grown):
            is_over, f = grown.any(-1), self.linear.squares
            gain = self.stage_squares - f
            self.fading = pick(is_over, (self.fading + 1) * (gain < self.stage_gain), self.fading)
            left = self.gain_left / gain
            recedes = (gain < self.stage_gain) & (left > self.stages_left)
            count = self.receding + recedes - 1 * (~recedes & (self.receding > 0))
            self.receding = pick(is_over, count, self.receding)
            self.stages_left = pick(is_over, left, self.stages_left)
            self.stage_gain = pick(is_over, gain, self.stage_gain)
            self.stage_squares = pick(is_over, f, self.stage_squares)
            self.stage_extent = pick(is_over, self.extent, self.stage_extent)
            self.stage_scale = pick(is_over, self.scale, self.stage_scale)
            self.idle = self.idle * ~(is_over & (self.fading > 0))

    def _count(self, calls: Array) -> None:
        self.nfev = self.nfev + calls


class Fits(State, LevenbergMarquardt):
    """Where each fit of a batch stands."""

    def __init__(self, problems: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> None:
        x, nan = x.clamp(lower, upper), torch.full_like(x, math.nan)
        super().__init__(problems, x, nan[:, 0], nan, lower, upper)

    def adopt(self, one: LevenbergMarquardt) -> None:
        """Go on from a fit on the host."""
        for name, value in vars(one).items():
            setattr(self, name, value.as_batch() if isinstance(value, QRModel) else as_row(value))
        self.decrement = self.noise = self.first = torch.full_like(self.x[:, 0], math.nan)
        self._count(0)

    def _count(self, calls: Array) -> None:
        super()._count(calls)
        self.f, self.g = self.linear.squares.to(self.x), self.linear.gradient().to(self.x)
