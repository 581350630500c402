"""Steps through a proximal map. Each point that they evaluate is one of its images."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, cast

from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Penalised, Proximal
from specgrad.solvers.core.result import Status, Stop
from specgrad.solvers.core.tensors import (
    Array,
    all_finite,
    as_array,
    dot,
    equal,
    floats,
    max_abs,
    moved,
)
from specgrad.solvers.local.products import natural_steps
from specgrad.solvers.parts.quasi_newton import LimitedInverse, Scale, SpectralScaling
from specgrad.solvers.verdict.single import RunOracle

_SHARES = 1.0, 0.3, 0.1  # of a quasi-Newton step, before the plain one is taken
_DRIFT = 3.0  # the factor by which the spectral step may differ from the prox's
_MOST_LENGTHENINGS, _LONGEST = 12, 1e200  # an infinite step could never be shortened


class Step(NamedTuple):
    """To a ``point`` that is prox(z, ``length``). The term has the subgradient ``normal`` there."""

    point: Point
    normal: Array
    length: float


class ProximalSearch:
    """SpaRSA's (Wright, Nowak and Figueiredo, 2009): it shortens the step inside the prox.

    A point must lie enough below the highest of the last ``memory`` values. Each entry's step is
    the length times its ``metric``.
    """

    def __init__(
        self, objective: Objective, memory: int = 1, decrease: float = 1e-4, metric: Array = 1.0
    ) -> None:
        assert isinstance(objective.region, Proximal)
        self.objective, self.region, self.decrease = objective, objective.region, decrease
        self.metric, self.root = metric, metric**0.5
        self.values: deque[float] = deque(maxlen=memory)

    def __call__(self, point: Point, length: float, correction: Array | None = None) -> Step:
        """Go to prox(x − ``length`` · g + ``correction``), and give up ``correction`` first."""
        self.values.append(point.f)
        length = min(length, _LONGEST)
        for extra in () if correction is None else (share * correction for share in _SHARES):
            if (step := self._try(point, length, extra)) is None:
                break
            if self._is_enough(point, step):
                return step
        while (step := self._try(point, length, 0.0)) is not None:
            if self._is_enough(point, step):
                return step
            length *= min(max(self.spectral(point, step.point) / length, 0.01), 0.5)
        raise Stop(Status.STALLED)

    def first_length(self, point: Point, length: float) -> float:
        """It is lengthened while x is too coarse to show it. A minimum stays for any length."""
        x, g = point.x_array, point.g_array
        for _ in range(_MOST_LENGTHENINGS):
            move = self.region.prox(x - (step := length * self.metric) * g, step) - x
            if max(max_abs(move) / 1e-4, max_abs(step * g) / 10) > max_abs(x):
                break
            length *= 100
        return length

    def spectral(self, old: Point, new: Point, mask: Array = 1) -> float:
        """The second Barzilai–Borwein step on the ``mask``, or 0 if f shows no curvature."""
        if not new.finite:
            return 0.0
        s = (new.x_array - old.x_array) / self.root
        y = (new.g_array - old.g_array) * self.root * mask
        unit = y / (size := max_abs(y) or 1.0)  # yᵀy may leave float32
        found = dot(s, unit) / size / (dot(unit, unit) or 1.0)
        return found if 0 < found < math.inf else 0.0

    def _try(self, point: Point, length: float, correction: Array) -> Step | None:
        """None if x does not move."""
        z = point.x_array - (step := length * self.metric) * point.g_array + correction
        if not all_finite(z):
            return Step(Point(z, math.nan, z), z, length)
        if not length or equal(x := self.region.prox(z, step), point.x_array):
            return None
        new, normal = self.objective.at(x), (z - x) / step
        if isinstance(self.region, Penalised) and new.finite:
            new._subgradient = max_abs(new.g_array + normal)
        return Step(new, normal, length)

    def _is_enough(self, point: Point, step: Step) -> bool:
        if not step.point.finite:
            return False
        slope = dot(point.g_array + step.normal, step.point.x_array - point.x_array)
        limit = max(self.values) + self.decrease * min(slope, 0.0)
        return step.point.f <= limit + self.objective.noise(point.f) / 4


def quasi_newton(objective: Objective, point: Point, memory: int) -> Iterator[Point]:
    """L-BFGS on Robinson's normal map, z ↦ g(x) + (z − x) / t for x = prox(z, t).

    Its zeros are the fixed points that ZeroFPR (Themelis, Stella and Patrinos, 2018) looks for.
    But in z, an iteration takes one prox and one evaluation, and never leaves a set.
    """
    search = ProximalSearch(objective, metric=_metric(objective, point))
    x, g = point.x_array / search.root, point.g_array * search.root
    length = (max_abs(x) or 1.0) / (max_abs(g) or 1.0) / 100
    last = search(point, search.first_length(point, length))
    model = _NormalMap(point.x_array, memory, search.root)
    while True:
        yield last.point
        # Where the term has no slope, the prox does nothing, and the units may be quite other.
        wanted = search.spectral(point, last.point, last.normal != 0)
        wanted = wanted or search.spectral(point, last.point) or 10 * last.length
        length = last.length if 1 / _DRIFT < wanted / last.length < _DRIFT else wanted
        point = last.point
        new = search(point, length, model.correction(point.g_array + last.normal, length))
        model.learn(last, new)
        last = new


class _NormalMap:
    """The secant pairs in z = x + t · normal. They are formed again when t changes.

    They are in the variables x / ``root``.
    """

    def __init__(self, like: Array, memory: int, root: Array) -> None:
        self.changes: deque[tuple[Array, Array, Array]] = deque(maxlen=memory)
        self.inverse, self.scaling = LimitedInverse(like, memory), SpectralScaling(like)
        self.length, self.root = math.nan, root
        self.scale: Scale = 0.0

    def correction(self, value: Array, length: float) -> Array | None:
        """The quasi-Newton step from a point with this ``value``, less the plain one."""
        if length != self.length:
            self.length, self.inverse = length, LimitedInverse(value, self.inverse.memory)
            for change in self.changes:
                self._add(*change, False)
        if not (self.inverse.pairs and self.scaling.pairs):
            return None
        value = value * self.root
        return (length * value - self.inverse.times(value, self.scale)) * self.root

    def learn(self, old: Step, new: Step) -> None:
        s, change_of_normal = new.point.x_array - old.point.x_array, new.normal - old.normal
        y = new.point.g_array - old.point.g_array + change_of_normal
        self.changes.append((s / self.root, change_of_normal * self.root, y * self.root))
        self._add(*self.changes[-1], True)

    def _add(self, s: Array, change_of_normal: Array, y: Array, is_new: bool) -> None:
        s = moved(s, change_of_normal, self.length)
        if 0 < (sy := dot(s, y)) < math.inf:
            self.inverse.update(s, y, sy)
            if is_new:
                self.scale = self.scaling.update(s, y, sy, floats(*self.scaling.measure(s, y)))


def _metric(objective: Objective, point: Point) -> Array:
    """The tensors of a nest may be in unlike units, which their curvatures show."""
    sizes, x = cast(Proximal, objective.region).sizes, point.x[None]
    if len(sizes) < 2 or (times := RunOracle(objective, point.x).curvature(x, x)) is None:
        return 1.0
    steps = x.new_tensor(natural_steps(times, x, sizes)).log()
    steps = (steps - steps.where(steps.isfinite(), math.nan).nanmean()).nan_to_num(0, 0, 0).exp()
    return as_array(steps.repeat_interleave(x.new_tensor(sizes).long()), point.x_array)
