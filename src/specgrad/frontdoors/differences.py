"""Derivatives of a NumPy function by differences, with a step for each variable that suits it."""

import functools
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, TypeVar

import numpy as np

from specgrad.solvers.core.precision import Precision

Value = Any  # a float, or a vector
Values = Callable[[Sequence[np.ndarray]], list[Value]]  # f at each point; NaN outside its domain
_Found = TypeVar("_Found")
# It yields where to put its variable and is sent f there, so that all can be evaluated together.
_Probe = Generator[tuple[float, ...], list[Value], _Found]

_MOST_TRIES, _POINTS_AT_ONCE = 8, 64
_NOISE_POINTS = 6
_FOURTH = np.diff(np.eye(_NOISE_POINTS + 1), 4, axis=0)
_SINGLE_NOISE = 1e-9  # more than this is taken for float32 somewhere inside f
_TINY = float(np.finfo(float).tiny)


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
        self.is_relative = relative is not None
        self.given = relative if self.is_relative else absolute
        sides = enumerate(zip(lower.tolist(), upper.tolist(), strict=True))
        self.variables = {i: _Variable(low, high, dtype) for i, (low, high) in sides if low < high}
        self.precision = Precision(float(np.finfo(dtype).eps))
        self.noise, self.measured_at = 0.0, -1.0

    @property
    def eps(self) -> float:
        """The relative error of f."""
        return max(self.noise, self.precision.eps)

    def __call__(self, x: np.ndarray, f: Value, rough: bool = True) -> np.ndarray:
        """The gradient at ``x``, where the value is ``f``; or Jᵀ. It is 0 for a fixed variable.

        Only a ``rough`` one may come from forward differences.
        """
        gradient = np.zeros((len(x), len(f)) if type(f) is np.ndarray else len(x))
        left, places, level = self.variables, x.tolist(), _size(f)
        if not math.isfinite(level) or not left:
            return gradient
        self.precision.see_value(level)
        for i, variable in left.items():
            variable.stand(places[i], f, level)
        if self.given is not None:
            steps = (self.given * self._sizes() if self.is_relative else self.given).tolist()
            found = self._run(x, {i: v.over(steps[i], self.eps) for i, v in left.items()}, gradient)
            if not (left := {i: variable for i, variable in left.items() if i not in found}):
                return gradient
        if (reach := max(map(abs, places))) > 100 * self.measured_at:  # near 0, x rounds finely
            self.noise, self.measured_at = max(self.noise, self._relative_noise(x, f)), reach
        eps = self.eps
        self._run(x, {i: variable.adapted(eps, rough) for i, variable in left.items()}, gradient)
        if eps > _SINGLE_NOISE:  # no more digits than it has, which shows the solver f's precision
            fraction, exponent = np.frexp(gradient)
            gradient = np.ldexp(fraction.astype(np.float32).astype(float), exponent)
        return gradient

    def _run(
        self, x: np.ndarray, probes: dict[int, _Probe[Value]], gradient: np.ndarray
    ) -> set[int]:
        """Serve the ``probes`` in rounds. Return those that put a slope in ``gradient``."""
        found: set[int] = set()
        answers: dict[int, Any] = dict.fromkeys(probes)
        while answers:
            moves: list[tuple[int, float]] = []
            for i, values in answers.items():
                try:
                    moves += [(i, end) for end in probes[i].send(values)]
                except StopIteration as done:
                    if done.value is not None:
                        gradient[i] = done.value
                        found.add(i)
            answers = {}
            for first in range(0, len(moves), _POINTS_AT_ONCE):
                part = moves[first : first + _POINTS_AT_ONCE]
                points = [x.copy() for _ in part]
                for point, (i, end) in zip(points, part, strict=True):
                    point[i] = end
                for (i, _), value in zip(part, self.values(points), strict=True):
                    answers.setdefault(i, []).append(value)
        return found

    def _sizes(self) -> np.ndarray:
        sizes = np.zeros_like(self.lower)
        sizes[list(self.variables)] = [variable.size for variable in self.variables.values()]
        return sizes

    def _relative_noise(self, x: np.ndarray, f: Value) -> float:
        """From fourth differences along a short line (Moré and Wild, 2011); 0 if none shows."""
        below, above, sizes = x - self.lower, self.upper - x, self._sizes()
        spread = np.where(above >= below, 1, -1) * _spread(len(x))
        for length in (1e-5, 1e-3):
            move = spread * np.minimum(length * sizes, np.maximum(below, above) / _NOISE_POINTS)
            line = x + np.arange(1, _NOISE_POINTS + 1)[:, None] * move
            values = [f, *self.values(list(line.clip(self.lower, self.upper).astype(self.dtype)))]
            if not math.isfinite(level := _size(table := np.array(values).ravel())):
                return 0.0
            if type(f) is np.ndarray:  # its noisiest entry speaks for it
                rows = table.reshape(len(values), -1)
                values = rows[:, abs(_FOURTH @ rows).max(0).argmax()].tolist()
            if len(set(values)) > _NOISE_POINTS:
                break
        for value in values:
            self.precision.see_value(value)
        fourth = (_FOURTH @ np.divide(values, level or 1.0)).tolist()
        noise = 3 * math.hypot(*fourth) / math.sqrt(70 * len(fourth))
        return noise if 1e-10 < noise < 1e-2 and min(fourth) < 0 < max(fourth) else 0.0


class _Variable:
    """One variable's steps. It computes in floats, which cost less than a call of the function."""

    def __init__(self, lower: float, upper: float, dtype: np.dtype) -> None:
        self.lower, self.upper, self.is_float32 = lower, upper, dtype == np.float32
        self.least, self.most = 0.0, math.inf  # the step's limits, as learnt
        self.slope = self.curvature = 0.0  # their sizes, as last seen
        self.steepest = 0.0  # since the curvature was seen

    def stand(self, x: float, f: Value, level: float) -> None:
        """Take the point at which the next slope is wanted. ``level`` is the size of f."""
        self.x, self.f, self.level = x, f, level
        self.size = abs(x) or min(1, self.upper - self.lower)
        spacing = float(np.spacing(np.float32(abs(x)))) if self.is_float32 else math.ulp(x)
        self.shortest = 1000 * spacing

    def over(self, h: float, eps: float) -> _Probe[Value]:
        """The slope over a given step, or None if x or f cannot show that."""
        if not h >= self.shortest:
            return None
        slope, change, _, _ = yield from self._stencil(h)
        return slope if change > 1e4 * eps * self.level else None

    def adapted(self, eps: float, rough: bool) -> _Probe[Value]:
        """The slope over a step of its own choice."""
        h = min(max(eps ** (1 / 3) * self.size, self.least), self.most)
        slope = (yield from self._forward(h * eps ** (1 / 6), eps)) if rough else None
        if slope is None:
            slope = yield from self._central(h, eps)
            self.slope = _size(slope)
        self.steepest = max(self.steepest, self.slope)
        return slope

    def _forward(self, h: float, eps: float) -> _Probe[Value]:
        """The slope, if one more value gives it to four digits."""
        x = self.x
        end = self._rounded(x + h if x + h <= self.upper else x - h)
        if end == x or end < self.lower:
            return None
        least = 1e4 * (self.curvature * h + eps * (self.level + self.slope * abs(x)) / h)
        least = max(least, self.steepest / 1000)  # the curvature may be out of date
        if not self.slope > 10 * least:
            return None
        (value,) = yield (end,)
        self.slope = _size(slope := (value - self.f) / (end - x))
        return slope if least < self.slope < math.inf else None

    def _central(self, h: float, eps: float) -> _Probe[Value]:
        room = eps**-0.25  # between a change that f can show and one that is too large
        longest = min(max(1, self.size) / 10, (self.upper - self.lower) / 2) or self.shortest
        for _ in range(_MOST_TRIES):
            h = tried = min(max(h, self.shortest), longest)
            slope, change, bend, grain = yield from self._stencil(h)
            self.curvature, self.steepest = bend / h / h, 0.0
            error = max(eps * (self.level + change * abs(self.x) / h), grain)
            visible = max(100, eps ** (-1 / 3) / 100) * error + _TINY
            if change > room / 3 * visible:  # what was learnt fades once it is no longer needed
                self.least /= 3
            if bend < room**0.25 * visible:
                self.most *= 3
            if not math.isfinite(bend) or bend > room * visible:
                share = math.sqrt(room**0.5 * visible / bend) if math.isfinite(bend) else 0.01
                h *= max(share, 1e-4)
                self.least, self.most, again = 0.0, h, tried > self.shortest and share < 0.02
            elif change < visible:
                h *= 5 * math.sqrt(visible / max(change, visible / 1e6))
                self.least, self.most, again = h, math.inf, tried < longest
            else:
                again = False
            if not again:
                break
        # A column of rounding would pass for that of a variable in small units.
        is_rounding = type(slope) is np.ndarray and change < min(visible, 4 * bend)
        return slope * 0 if is_rounding else slope

    def _stencil(self, h: float) -> _Probe[tuple[Value, float, float, float]]:
        """From two more values: the slope, the larger change in f, the second difference, and
        the last binary digit that the values use."""
        x, below, above = self.x, self.x - self.lower, self.upper - self.x
        if below >= h <= above:
            ends = self._inside(x + h), self._inside(x - h)
        else:
            inward = min(h, above / 2) if above >= below else -min(h, below / 2)
            ends = self._inside(x + inward), self._inside(x + 2 * inward)
        near, far = yield ends
        a, b, rise_a, rise_b = ends[0] - x, ends[1] - x, near - self.f, far - self.f
        slope, bend = rise_b / (b or math.nan), 0.0 if b else math.nan
        if a and b and a != b:  # in a box of a few floats, the ends may coincide
            turn = (slope - (first := rise_a / a)) / (b - a)
            slope, bend = first - turn * a, 2 * a * a * _size(turn)
        if type(near) is np.ndarray:  # the entry that changes most speaks for it
            k = abs(rise_b).argmax()
            near, far, rise_a, rise_b = (v.item(k) for v in (near, far, rise_a, rise_b))
        change = math.nan if math.isnan(rise_b) else max(abs(rise_a), abs(rise_b))
        return slope, change, bend + 0 * change, min(_grain(near), _grain(far))

    def _inside(self, x: float) -> float:
        return self._rounded(min(max(x, self.lower), self.upper))

    def _rounded(self, x: float) -> float:
        return float(np.float32(x)) if self.is_float32 else x


@functools.lru_cache(maxsize=1)
def _spread(n: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0.5, 1, n)


def _size(value: Value) -> float:
    if type(value) is not np.ndarray:
        return abs(value)
    return (sizes := abs(value)).item(sizes.argmax())  # which is NaN if an entry is


def _grain(value: float) -> float:
    """The worth of the lowest set bit, which shows the digits lost where terms cancel."""
    numerator, denominator = value.as_integer_ratio() if math.isfinite(value) else (0, 1)
    return (numerator & -numerator) / denominator
