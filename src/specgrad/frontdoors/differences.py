"""Gradients of a NumPy function by differences, with a step for each variable that suits it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from specgrad.solvers.core.precision import Precision

Values = Callable[[Sequence[np.ndarray]], list[float]]  # f at each point; NaN outside its domain

_MOST_TRIES, _POINTS_AT_ONCE = 8, 64
_NOISE_POINTS = 6
_SINGLE_NOISE = 1e-9  # more than this is taken for float32 somewhere inside f


class Differences:
    """Central differences; next to a bound, one-sided ones of the same order.

    The step is ε^⅓ |xᵢ|, where ε is the measured relative error of f. It is lengthened where f
    cannot show it, and shortened where f bends sharply within it or is not finite (after Gill,
    Murray, Saunders and Wright, 1983). While a slope is steep, a forward difference over ε^½ |xᵢ|
    gives it for half the cost. ``absolute`` or ``relative`` fixes the steps instead, as
    long as f can show them. The function gets its points in ``dtype``.
    """

    def __init__(
        self,
        values: Values,
        lower: np.ndarray,
        upper: np.ndarray,
        dtype: np.dtype,
        absolute: np.ndarray | None = None,
        relative: np.ndarray | None = None,
    ) -> None:
        self.values, self.lower, self.upper, self.dtype = values, lower, upper, dtype
        self.absolute, self.relative = absolute, relative
        self.least, self.most = np.zeros_like(lower), np.full_like(lower, np.inf)  # as learnt
        self.slope, self.curvature = np.zeros((2, len(lower)))  # their sizes, as last seen
        self.steepest = np.zeros_like(lower)  # since the curvature was seen
        self.precision = Precision(float(np.finfo(dtype).eps))
        self.noise, self.measured_at = 0.0, -1.0

    def __call__(self, x: np.ndarray, f: float) -> np.ndarray:
        """The gradient at ``x``, where the value is ``f``. It is 0 for a fixed variable."""
        gradient, open_ = np.zeros_like(x), np.flatnonzero(self.lower < self.upper)
        if not math.isfinite(f) or not len(open_):
            return gradient
        size = np.where(x == 0, np.minimum(1, self.upper - self.lower), np.abs(x))
        given = self.absolute if self.relative is None else self.relative * size
        self.precision.see_value(f)
        shortest = 1000 * np.spacing(np.abs(x).astype(self.dtype))
        if given is not None:
            fixed = open_[(given >= shortest)[open_]]
            gradient[fixed], change, _, _ = self._stencils(x, f, fixed, given)
            is_shown = change > 1e4 * max(self.noise, self.precision.eps) * abs(f)
            if not len(open_ := np.setdiff1d(open_, fixed[is_shown])):
                return gradient
        if (reach := np.abs(x).max()) > 100 * self.measured_at:  # near 0, rounding x shows little
            self.noise, self.measured_at = max(self.noise, self._relative_noise(x, f, size)), reach
        eps = max(self.noise, self.precision.eps)
        room = eps**-0.25  # between a change that f can show and one that is too large
        longest = np.minimum(np.maximum(1, size) / 10, (self.upper - self.lower) / 2)
        h = np.clip(eps ** (1 / 3) * size, self.least, self.most)
        open_ = self._forward(x, f, open_, h * eps ** (1 / 6), eps, gradient)
        for _ in range(_MOST_TRIES if len(open_) else 0):
            h = np.minimum(np.maximum(h, shortest), longest)
            slope, change, bend, grain = self._stencils(x, f, open_, h)
            is_finite = np.isfinite(slope)
            gradient[open_] = slope
            tried = h[open_]
            self.curvature[open_], self.steepest[open_] = bend / tried / tried, 0
            error = np.maximum(eps * (abs(f) + change * np.abs(x[open_]) / tried), grain)
            visible = max(100, eps ** (-1 / 3) / 100) * error + np.finfo(float).tiny
            with np.errstate(all="ignore"):
                short, long = change < visible, ~is_finite | (bend > room * visible)
                grow = 5 * np.minimum(np.sqrt(visible / change), 1e3)
                shrink = np.where(
                    is_finite, np.maximum(np.sqrt(room**0.5 * visible / bend), 1e-4), 0.01
                )
                # What was learnt fades once it is no longer needed.
                self.least[open_[change > room / 3 * visible]] /= 3
                self.most[open_[bend < room**0.25 * visible]] *= 3
            h[open_] *= np.where(long, shrink, np.where(short, grow, 1))
            longer, shorter = open_[short & ~long], open_[long]
            self.least[longer], self.most[longer] = h[longer], np.inf
            self.least[shorter], self.most[shorter] = 0, h[shorter]
            again = np.where(
                long, (tried > shortest[open_]) & (shrink < 0.02), short & (tried < longest[open_])
            )
            if not len(open_ := open_[again]):
                break
        if eps > _SINGLE_NOISE:  # no more digits than it has, which shows the solver f's precision
            fraction, exponent = np.frexp(gradient)
            gradient = np.ldexp(fraction.astype(np.float32).astype(float), exponent)
        self.slope = np.abs(gradient)
        self.steepest = np.maximum(self.steepest, self.slope)
        return gradient

    def _forward(
        self, x: np.ndarray, f: float, which: np.ndarray, h: np.ndarray, eps: float, out: np.ndarray
    ) -> np.ndarray:
        """Put in ``out`` the slopes that one more value gives to four digits. Return the others."""
        ends = self._rounded(x + np.where(x + h <= self.upper, h, -h))
        with np.errstate(all="ignore"):
            least = 1e4 * (self.curvature * h + eps * (abs(f) + self.slope * np.abs(x)) / h)
        least = np.maximum(least, self.steepest / 1000)  # the curvature may be out of date
        tried = which[((self.slope > 10 * least) & (ends >= self.lower) & (ends != x))[which]]
        out[tried] = (self._moved(x, tried, ends[tried]) - f) / (ends - x)[tried]
        return which[~((np.abs(out) > least) & np.isfinite(out))[which]]

    def _rounded(self, points: np.ndarray) -> np.ndarray:
        return points.astype(self.dtype).astype(float)

    def _moved(self, x: np.ndarray, indices: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """f at x with each of ``indices`` in turn moved to its end."""
        found = []
        for first in range(0, len(indices), _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            points = np.tile(x.astype(self.dtype), (len(indices[part]), 1))
            points[np.arange(len(points)), indices[part]] = ends[part]
            found += self.values(list(points))
        return np.array(found)

    def _stencils(self, x: np.ndarray, f: float, which: np.ndarray, h: np.ndarray) -> np.ndarray:
        """For each of ``which``, from two more values: the slope, the larger change in f, the
        second difference, and the last binary digit that the values use."""
        here, h, lower, upper = x[which], h[which], self.lower[which], self.upper[which]
        below, above = here - lower, upper - here
        is_central = np.minimum(below, above) >= h
        inward = np.where(above >= below, np.minimum(h, above / 2), -np.minimum(h, below / 2))
        offsets = np.where(is_central, [h, -h], [inward, 2 * inward])
        ends = self._rounded(np.clip(here + offsets, lower, upper))
        values = self._moved(x, np.tile(which, 2), ends.ravel()).reshape(ends.shape)
        (a, b), rises = ends - here, values - f
        with np.errstate(all="ignore"):
            first, second = rises[0] / a, rises[1] / b
            slope, bend = (first * b - second * a) / (b - a), 2 * (second - first) / (b - a) * a * a
            slope = np.where((a == 0) | (a == b), second, slope)  # a box of one or two floats
        return np.array([slope, np.abs(rises).max(0), np.abs(bend), _grain(values).min(0)])

    def _relative_noise(self, x: np.ndarray, f: float, size: np.ndarray) -> float:
        """From fourth differences along a short line (Moré and Wild, 2011); 0 if none shows."""
        below, above = x - self.lower, self.upper - x
        spread = np.random.default_rng(0).uniform(0.5, 1, len(x))
        for length in (1e-5, 1e-3):
            move = spread * np.minimum(length * size, np.maximum(below, above) / _NOISE_POINTS)
            move = np.where(above >= below, move, -move)
            line = [x + k * move for k in range(1, _NOISE_POINTS + 1)]
            line = [p.clip(self.lower, self.upper).astype(self.dtype) for p in line]
            values = np.array([f, *self.values(line)])
            if not np.isfinite(values).all():
                return 0.0
            if len(set(values)) > _NOISE_POINTS:
                break
        for value in values:
            self.precision.see_value(value)
        fourth = np.diff(values / (np.abs(values).max() or 1.0), 4)
        noise = 3 * math.sqrt(np.mean(fourth**2) / 70)
        return noise if 1e-10 < noise < 1e-2 and fourth.min() < 0 < fourth.max() else 0.0


def _grain(values: np.ndarray) -> np.ndarray:
    """The worth of each value's lowest set bit, which shows the digits lost where terms cancel."""
    fraction, exponent = np.frexp(np.nan_to_num(values, posinf=0, neginf=0))
    digits = (fraction * 2.0**53).astype(np.int64)
    return np.ldexp((digits & -digits).astype(float), exponent - 53)
