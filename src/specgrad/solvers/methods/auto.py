"""The default solver: spectral steps find the active bounds, and L-BFGS moves the rest."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from numpy import ndarray
from torch import Tensor

from specgrad.errors import check_count
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Box, Proximal, Region
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.result import InverseHessian, Status, Stop
from specgrad.solvers.core.tensors import (
    Array,
    array_namespace,
    as_array,
    as_tensor,
    chosen,
    floats,
    largest,
    max_abs,
    moved,
    norm2,
    ones_where_equal,
)
from specgrad.solvers.methods import proximal
from specgrad.solvers.methods.spectral import abbmin
from specgrad.solvers.parts.line_search import LineSearch, line_search
from specgrad.solvers.parts.quasi_newton import LimitedInverse, Scale, SpectralScaling

_SMALL_N, _LONG_MEMORY, SHORT_MEMORY = 300, 100, 12
MOST_MEMORY, RESTARTS = 10_000, 50
_QUADRATIC_ERROR, _QUADRATIC_STREAK = 1e-3, 3
_FAILURES = (Status.STALLED, Status.NON_FINITE)


def default_memory(n: int) -> int:
    """The secant pairs that ``auto`` keeps for ``n`` variables: many, while they cost little."""
    return _LONG_MEMORY if n <= _SMALL_N else SHORT_MEMORY


@method(bounds=True)
def auto(
    objective: Objective,
    point: Point,
    *,
    memory: int | None = None,
    search: str | LineSearch | None = None,
) -> Iterator[Point]:
    """Projected L-BFGS from a spectral initial matrix.

    The direction is −Hg on the free variables, with H from Nocedal's (1980) update of the last
    secant pairs. A variable that the spectral step would take to a bound goes there instead.

    ``memory`` is the number of secant pairs: by default 100 up to n = 300, and 12 above.
    ``search`` is by default "wolfe".

    With a projection or a prox, it is L-BFGS on the fixed point of the spectral step. That has no
    line to search, so with ``project=`` and a ``search`` it is ABBmin.
    """
    if memory is not None:
        check_count("memory", memory, 1, MOST_MEMORY)
    memory = memory or default_memory(len(point.x))
    if isinstance(objective.region, Proximal):
        if search is not None:
            return abbmin(objective, point, search=search)
        return proximal.quasi_newton(objective, point, memory)
    return QuasiNewton(point.x, memory, line_search(search or "wolfe")).descend(objective, point)


class QuasiNewton:
    """The state of ``auto``, which outlives a run so that an optimizer can keep it."""

    def __init__(
        self, like: Tensor, memory: int, search: LineSearch, first_length: float = 1.0
    ) -> None:
        self.like, like = like.new_empty(1).expand(like.shape), as_array(like)  # holds no vector
        self.inverse, self.scaling = LimitedInverse(like, memory), SpectralScaling(like)
        self.search, self.first_length = search, first_length
        self.scale: Scale | None = None
        self.base: Point | None = None  # where to search from, if not from the last iterate
        self.last_sy = 0.0
        self.streak = 0  # steps in a row on which f was a quadratic

    def state(self) -> dict[str, Any]:
        """What has been learnt, as numbers and tensors. The tensors are not copied."""

        def saved(value: Any) -> Any:
            return torch.from_numpy(value) if type(value) is ndarray else value

        return {
            "inverse": {key: saved(value) for key, value in self.inverse.state().items()},
            "scaling": {key: saved(value) for key, value in vars(self.scaling).items()},
            "scale": saved(self.scale),
            "base": self.base and [self.base.x, self.base.f, self.base.g],
            "last_sy": self.last_sy,
            "streak": self.streak,
        }

    def load_state(self, state: dict[str, Any], same_function: bool) -> None:
        """Go on from ``state``. Of another function, only the curvature is taken over."""

        def here(value: Any) -> Any:
            like = self.scaling.diagonal
            return as_array(value.to(self.like), like) if isinstance(value, Tensor) else value

        self.inverse.load_state({key: here(value) for key, value in state["inverse"].items()})
        self.scaling.load_state({key: here(value) for key, value in state["scaling"].items()})
        self.scale = here(state["scale"])
        if same_function:
            self.base = state["base"] and Point(*map(here, state["base"]))
            self.last_sy, self.streak = state["last_sy"], state["streak"]

    def descend(self, objective: Objective, point: Point) -> Iterator[Point]:
        """Yield iterates, and restart after a failed search."""
        region, restarts = objective.region, 0
        level = point.f
        if self.scale is None:
            self.scale = _unit_step(region, point) * self.first_length
        while True:
            base = self.base or point
            direction, free = _direction(region, base, self.inverse, self.scale)
            try:
                point = self.search(objective, base, direction)
            except Stop as stop:
                restarts += self.base is None
                if stop.status not in _FAILURES or restarts > RESTARTS:
                    raise
                self._restart(region, point, restarts)
                continue
            del direction
            self._learn(objective, base, point, free)
            if point.f < level - objective.noise(level):
                level, restarts = point.f, 0
            del base, free
            yield point

    def _restart(self, region: Region, point: Point, restarts: int) -> None:
        """Doubt one thing at a time: the shortcut, then the pairs, then the scaling."""
        if self.base is not None:
            self.base, self.streak = None, 0
        elif self.inverse.pairs:
            self.inverse = LimitedInverse(point.x_array, self.inverse.memory)
        else:
            self.scale = _unit_step(region, point) * 0.1 ** (restarts - 1)

    def _learn(self, objective: Objective, old: Point, new: Point, free: Array | None) -> None:
        """Take in the secant pair of a step."""
        x, g = old.x_array, old.g_array
        s, change = new.x_array - x, new.g_array - g
        # The secant leaves out the variables that rested on a bound.
        xp = array_namespace(s)
        y = change if free is None else change * xp.maximum(abs(xp.sign(s)), free)
        products = [g.dot(s), s.dot(y), *self.scaling.measure(s, y)]
        if free is not None and self.streak + 1 >= _QUADRATIC_STREAK:
            ahead = x - s * (products[0] / products[1])
            products.append(largest(objective.region.project(ahead) - ahead))
        slope, sy, *found = floats(*products)
        measured, outside = found[:4], found[4:]
        # Straight after an exact solution, a pair is made of rounding errors alone.
        least, self.last_sy = objective.eps**1.5 * max(0.0, self.last_sy), sy
        if least < sy < math.inf:
            self.inverse.update(s, y, sy)
            self.scale = self.scaling.update(s, y, sy, measured)
            self._publish(objective)
        self.base = None
        if (t := self._shortcut(objective, new.f - old.f, new.f, slope, sy)) and not any(outside):
            f = new.f + (t - 1) * (slope + sy) / 2
            self.base = Point(moved(x, s, t), f, moved(g, change, t))

    def _shortcut(
        self, objective: Objective, rise: float, f: float, slope: float, sy: float
    ) -> float | None:
        """An exact line search for nothing, while f behaves like a quadratic: its step, or None.

        There the line's minimiser, its value and its gradient follow from the two ends of a step.
        Going on from that point gives the iterates of conjugate gradients, at one evaluation each.
        It is never reported as an iterate, and the next evaluation corrects its error.
        """
        mismatch = abs(rise - slope - sy / 2)
        fits = sy > 0 and mismatch <= _QUADRATIC_ERROR * sy + 6 * objective.noise(f)
        self.streak = self.streak + 1 if fits else 0
        return t if self.streak >= _QUADRATIC_STREAK and 0.1 < (t := -slope / sy) < 10 else None

    def _publish(self, objective: Objective) -> None:
        """Offer H for the result, unless an H from before a restart rests on more pairs."""
        inverse, known = self.inverse, objective.hess_inv
        rank = min(inverse.pairs, inverse.memory)
        if known is None or rank >= known.rank or rank >= 2 * known.shape[0]:
            times = partial(_times_tensor, inverse, self.scale)
            objective.hess_inv = InverseHessian(times, self.like, rank, inverse.secants)


def _times_tensor(inverse: LimitedInverse, scale: Scale, v: Tensor) -> Tensor:
    return as_tensor(inverse.times(as_array(v.clone(), inverse.store), scale))


def _unit_step(region: Region, point: Point) -> Scale:
    moving = point.g_array * (region.projected_gradient(point.x_array, point.g_array) != 0)
    size = max_abs(moving)
    return 1 / (size * norm2(moving / size)) if size else 1.0


def _direction(
    region: Region, point: Point, inverse: LimitedInverse, scale: Scale
) -> tuple[Array, Array | None]:
    """A variable that the spectral step takes to a bound goes there; the others are free."""
    g = point.g_array
    if not isinstance(region, Box):
        return inverse.times(-g, scale), None
    spectral = g * scale
    clipped = region.projected_gradient(point.x_array, spectral)
    free = ones_where_equal(spectral, clipped)
    free *= region.movable_array
    return -chosen(free, inverse.times(g * free, free * scale), clipped), free
