"""Why a run has stopped gaining: a few probes round its last point tell the causes apart.

Differences of gradients give the curvature, and with it what a Newton step would gain. If that is
lost in the noise of f, the point is the answer. Otherwise the step is tried. Either f falls, or
its values stray from what the slopes allow (noise, or a wrong gradient), or there is a kink.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Box, ConvexSet
from specgrad.solvers.core.result import Finding
from specgrad.solvers.core.settled import FAR, DefaultStop, resolution, sizes, still_steep
from specgrad.solvers.core.tensors import dot, max_abs, seeded

VISIBLE = 100  # times the noise: a change in f that can be relied on
LOST = 4  # times the noise: a gain that cannot
MOST_DIRECTIONS, MOST_TRIALS, ROUNDS = 20, 12, 4
ROUNDING_NOISE = 1e-4  # of f or its fall: more noise than this is not rounding


class _Chord(NamedTuple):
    """A step s from the examined point, with the rise in f and gᵀs at both ends."""

    end: Point
    s: Tensor
    rise: float
    before: float
    after: float

    @property
    def curvature(self) -> float:
        return self.after - self.before

    @property
    def mismatch(self) -> float:
        """The rise that the trapezoid rule on the slopes does not explain."""
        return self.rise - (self.before + self.after) / 2

    @property
    def stray(self) -> float:
        """How far the rise is from lying between the slopes, as it does even across a kink."""
        low, high = sorted((self.before, self.after))
        return max(low - self.rise, self.rise - high, 0.0)


class Examination:
    """Probes round ``point``, in a run that began at ``x0``. They count as evaluations."""

    def __init__(self, objective: Objective, point: Point, x0: Tensor) -> None:
        self.objective, self.point, self.eps = objective, point, objective.eps
        x, region = point.x, objective.region
        self.g = region.free_gradient(x, point.g)
        self.curved = isinstance(region, ConvexSet)
        self.free = (self.g == point.g) if isinstance(region, Box) else torch.ones_like(x).bool()
        size = sizes(x, x0)
        usual = max_abs(size) or 1.0
        self.size = torch.full_like(x, usual) if self.curved else size.where(size > 0, usual)
        self.noise = resolution(x, point.g * self.free, point.f, self.eps).item()
        self.noise = max(self.noise, torch.finfo(x.dtype).tiny)
        self.walled_in = False  # f is not finite on any step downhill that is long enough to show

    def verdict(self, stop: DefaultStop) -> Point | Finding:
        """A better point, if the probes find one; or else what kind of place this is."""
        rounding, f = self.noise, self.point.f
        found = self._verdict_in(self.size * self.free, stop)
        steep = still_steep(self.g, stop.reference)
        if found is Finding.PRECISION and not self.curved and steep.any():
            # These may be in units so large that the run has not moved them at all.
            weights = (stop.steepest[steep].min() / stop.steepest).where(steep, 0.0)
            found = self._verdict_in(weights, stop, 2)
            if found is Finding.PRECISION and self._slope_jumps(-_scaled(self.g, weights)):
                return Finding.KINK
        if found is Finding.PRECISION and self.walled_in:
            return Finding.EDGE
        is_noisy = self.noise > max(rounding, ROUNDING_NOISE * max(abs(f), stop.f0 - f))
        if found is Finding.NOISE or (found is Finding.PRECISION and is_noisy):
            found, self.noise = Finding.NOISE, rounding  # it may be the gradient's error
        if found in (Finding.PRECISION, Finding.NOISE) and self.gradient_is_wrong():
            return Finding.WRONG_GRADIENT
        return found

    def gradient_is_wrong(self, direction: Tensor | None = None) -> bool:
        """Compare gᵀd with differences of f, by default along a d that moves every variable.

        Noise gives a mismatch that does not grow with the step, and curvature one that grows as
        its cube. Only a wrong slope gives one in proportion, at three lengths.
        """
        if direction is None:
            spread = torch.rand(len(self.size), generator=seeded(0), dtype=torch.float32) + 0.5
            direction = self.size * spread.to(self.size)
            direction[1::2] *= -0.4  # so that neither equal nor opposite errors cancel
            if isinstance(box := self.objective.region, Box):
                above, below = box.upper - self.point.x, self.point.x - box.lower
                room = torch.where(direction > 0, above, below)
                direction = direction.where(
                    room > FAR * self.size, self.size.copysign(above - below)
                )
        step = self._unit(direction) * self.eps ** (1 / 3) / 16
        errors, bends = list[float](), list[float]()  # each per unit of the step
        for _ in range(MOST_TRIALS):
            if (chord := self._chord(step * direction)) is None:
                return False
            seen = max(abs(chord.rise), abs(chord.before), abs(chord.after))
            if seen < VISIBLE * self.noise and not errors:
                step *= 1.5 * min(1e3, math.sqrt(VISIBLE * self.noise / seen) if seen else 1e3)
                continue
            excused = 20 * self.noise + (0 if errors else 0.01 * abs(chord.curvature))
            errors.append(chord.mismatch / step)
            bends.append(chord.curvature / step)
            if abs(chord.mismatch) <= excused or not chord.rise:
                return False
            if len(errors) == 2 and not 0.5 < errors[1] / errors[0] < 2:
                return False
            if len(errors) == 3:
                error, again = at_zero(*errors[:2]), at_zero(*errors[1:])
                # At a kink the mismatch is in proportion too, but the slope jumps to make it.
                return 0.7 < again / error < 1.4 and abs(at_zero(*bends[:2])) < abs(error)
            step *= 4
        return False

    def _slope_jumps(self, direction: Tensor) -> bool:
        """Whether a real slope turns round at once, and then grows no more with the step."""
        near = self._visible_chord(direction)[0]
        if near is None or not 0 < near.after < -VISIBLE * near.before:
            return False
        far = self._chord(4 * near.s)
        return (
            far is not None
            and far.s.norm() > 3 * near.s.norm()
            and (
                far.curvature < 8 * near.curvature  # 16 times where f is smooth, and 4 at a kink
            )
        )

    def _verdict_in(
        self, weights: Tensor, stop: DefaultStop, directions: int = MOST_DIRECTIONS
    ) -> Point | Finding:
        """Examine in variables scaled by ``weights``, raising the noise to what is seen."""
        f = self.point.f
        span = min(abs(f), abs(stop.f0 - f))  # how much f is known to vary, without its constant
        for _ in range(ROUNDS):
            step, gain = self._newton_step(weights, 1 if self.curved else directions, span)
            if gain <= LOST * self.noise:
                residual = self.point.residual(self.objective.region)
                if gain and (stop.wants_smaller(residual) or self._unit(step) < 1 / FAR):
                    return self._flatter(step) or Finding.PRECISION
                return Finding.PRECISION
            lower, stray = self._descend(step)
            if lower is not None:
                return lower
            if self._unit(step) > 100 / math.sqrt(self.eps):  # far shorter than a kink would give
                return Finding.PRECISION
            if stray <= LOST * self.noise:
                return Finding.KINK if gain > 4 * LOST * self.noise else Finding.PRECISION
            if self.gradient_is_wrong(step):
                return Finding.WRONG_GRADIENT
            self.noise = stray
        return Finding.NOISE

    def _newton_step(self, weights: Tensor, directions: int, span: float) -> tuple[Tensor, float]:
        """Conjugate gradients on differences of g. Return the step, and the fall it promises."""
        left, step, gain = self.g * (weights > 0), torch.zeros_like(self.g), 0.0
        direction = -_scaled(left, weights)
        for count in range(min(directions, int((weights > 0).sum()) + 1)):
            chord, met_edge = self._visible_chord(direction)
            if count == 0 and met_edge:
                self.walled_in = chord is None or chord.curvature <= abs(chord.before)
            if chord is None:
                break
            slope = chord.before if count == 0 else dot(left, chord.s)
            if chord.curvature <= 0 or (self.curved and chord.after < 0):
                return (step + chord.s, gain - slope) if slope < 0 else (step, gain)
            length = -slope / chord.curvature
            y = (chord.end.g - self.point.g) * (weights > 0)
            step, left, gain = step + length * chord.s, left + length * y, gain - length * slope / 2
            # What is left gains little, unless f hardly changes when x moves by its whole size.
            rest = dot(left.abs(), self.size)
            if rest * rest <= 0.1 * self.noise * max(span, self.noise):
                break
            scaled = _scaled(left, weights)
            direction = dot(scaled, y) / chord.curvature * chord.s - scaled
        return step, gain

    def _visible_chord(self, direction: Tensor) -> tuple[_Chord | None, bool]:
        """A step along ``direction`` that f can show, and short enough for f to be quadratic.

        Also return whether a step left the domain of f.
        """
        met_edge = False
        step, grown, found = 10 * math.sqrt(self.eps) * self._unit(direction), False, None
        for _ in range(MOST_TRIALS if 0 < step < math.inf else 0):
            chord = self._chord(step * direction)
            if chord is None:
                met_edge = True
                if grown:
                    break
                step /= 100
                continue
            if found is not None and chord.s.equal(found.s):  # a bound holds it
                break
            found, seen = chord, max(abs(chord.before), abs(chord.curvature)) / self.noise
            bent = abs(chord.mismatch) > abs(chord.curvature) / 4 > abs(chord.before)
            if seen < VISIBLE:
                step, grown = step * min(1e4, 3 * math.sqrt(VISIBLE / max(seen, 1e-9))), True
            elif bent and seen > VISIBLE**3 and not grown:
                step /= 100
            else:
                break
        return found, met_edge

    def _descend(self, step: Tensor) -> tuple[Point | None, float]:
        """Look for a lower point along ``step``. Also return the most that f strayed."""
        strays = [0.0]
        for _ in range(MOST_TRIALS):
            chord = self._chord(step)
            if chord is not None:
                if chord.rise < -self.noise:
                    return chord.end, 0.0
                if abs(chord.before) <= LOST * self.noise:
                    break
                # Over a long step, f may bend both ways, and stray for that reason alone.
                if abs(chord.curvature) < 10 * abs(chord.before):
                    strays.append(chord.stray)
                    if chord.stray > abs(chord.before) / 4 and self._unit(step) > 1 / FAR:
                        return None, chord.stray
            step = step / 8
        return None, strays[-1]

    def _flatter(self, step: Tensor) -> Point | None:
        """The end of ``step``, if the gradient shows a gain there that f is too coarse for."""
        chord, region = self._chord(step), self.objective.region
        if chord is None or chord.rise > LOST * self.noise:
            return None
        return chord.end if chord.end.residual(region) < self.point.residual(region) / 4 else None

    def _chord(self, step: Tensor) -> _Chord | None:
        point = self.point
        x = self.objective.region.project(point.x + step)
        s = x - point.x
        if not s.any():
            return _Chord(point, s, 0.0, 0.0, 0.0)
        if not s.isfinite().all() or not (end := self.objective.at(x)).finite:
            return None
        return _Chord(end, s, end.f - point.f, dot(point.g, s), dot(end.g, s))

    def _unit(self, direction: Tensor) -> float:
        """The multiple of ``direction`` that moves some variable by its whole size."""
        relative = max_abs(direction / self.size)
        return 1 / relative if relative else math.inf


def at_zero(near: float, far: float) -> float:
    """The line through two values, at a step and at four times it, where the step is zero."""
    return (4 * near - far) / 3


def _scaled(g: Tensor, weights: Tensor) -> Tensor:
    """A multiple of weights² · g, which neither overflows nor underflows."""
    product = g * weights
    return product / (max_abs(product) or 1.0) * weights
