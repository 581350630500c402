"""A small problem on arrays in float64, with its variables in units that suit them."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.regions import Box

PLAIN_SIZES = 1e-2, 1e2  # a start within these says nothing about a variable's unit
RELAXATION = 100.0  # how many times more is allowed once no step gains
X_PRECISION = 1e-13  # relative: all that is asked of x in float64


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy().astype(float)


class ScaledPoint:
    """A point, with f and c. Their derivatives ``g`` and ``j`` are computed on first use."""

    def __init__(self, problem: "ScaledProblem", unscaled: Point, values: ConstraintValues) -> None:
        self.unscaled, self.values, self.unit = unscaled, values, problem.unit
        self.x, self.f, self.c = _array(unscaled.x) / problem.unit, unscaled.f, _array(values.c)
        self.outside, self.size = problem.outside(self.c), np.maximum(abs(self.x), 1.0)

    @cached_property
    def g(self) -> np.ndarray:
        return _array(self.unscaled.g) * self.unit

    @cached_property
    def j(self) -> np.ndarray:
        return _array(self.values.jacobian()) * self.unit

    @property
    def finite(self) -> bool:
        """Whether the derivatives are."""
        return bool(np.isfinite(self.g).all() and np.isfinite(self.j).all())

    def lagrangian_gradient(self, y: np.ndarray) -> np.ndarray:
        """The gradient of the Lagrangian f + yᵀc."""
        return self.g + y @ self.j


class ScaledProblem:
    """Evaluates, and knows what rounding leaves uncertain. ``point`` is the current iterate."""

    def __init__(self, run: Run, unscaled: Point, values: ConstraintValues) -> None:
        self.run, box, x = run, run.objective.region, _array(unscaled.x)
        lower, upper = np.full_like(x, -np.inf), np.full_like(x, np.inf)
        if isinstance(box, Box):
            lower, upper = _array(box.lower), _array(box.upper)
        size = np.where(x != 0, abs(x), np.where(lower < upper, np.minimum(upper - lower, 1), 1))
        self.unit = np.exp2(np.log2(size / size.clip(*PLAIN_SIZES)).round())
        self.lower, self.upper = lower / self.unit, upper / self.unit
        self.sides = _array(run.constraints.lower), _array(run.constraints.upper)
        self.restart(ScaledPoint(self, unscaled, values))

    def restart(self, point: ScaledPoint) -> None:
        """Stand at ``point``, and forget the way so far."""
        self.point, self.noise = point, np.zeros(1 + len(point.c))  # of f, and then of c
        self.least = self.most = np.append(point.x, point.f)

    def move(self, point: ScaledPoint) -> None:
        """Take ``point`` as the next iterate."""
        self.point, here = point, np.append(point.x, point.f)
        self.least, self.most = np.minimum(self.least, here), np.maximum(self.most, here)

    def report(self, y: np.ndarray, counts: bool = True) -> None:
        """Show the run the current point, with the multipliers ``y``."""
        point, take = self.point, self.run.advance if counts else self.run.set_iterate
        arrays = y, point.lagrangian_gradient(y) / self.unit
        tensors = (torch.from_numpy(a).to(point.unscaled.x) for a in arrays)
        take(point.unscaled, point.values.c, *tensors)

    @property
    def travel(self) -> np.ndarray:
        """The range that each variable has covered."""
        return (self.most - self.least)[:-1]

    def at(self, x: np.ndarray) -> ScaledPoint | None:
        """The point at the projection of x; None outside the functions' domain."""
        found = self.run.at(torch.from_numpy(x * self.unit).to(self.point.unscaled.x))
        return found and ScaledPoint(self, *found)

    def outside(self, c: np.ndarray) -> np.ndarray:
        """The violation of each row, with its sign."""
        return c - c.clip(*self.sides)

    def row_sizes(self, otherwise: np.ndarray | float = 1.0) -> np.ndarray:
        """The length of each row's gradient. Where that vanishes, its distance to a bound."""
        gap = abs(self.point.c - self.sides).min(0)
        sizes = np.linalg.norm(self.point.j * (self.lower < self.upper), axis=1)
        sizes += 0.01 * np.where(gap < math.inf, gap, 0)
        return np.where(sizes > 0, sizes, otherwise)

    def c_noise(self) -> np.ndarray:
        """What rounding x and c does to c, and any more noise that was measured."""
        point = self.point
        return 2 * self.run.eps * (abs(point.j) @ abs(point.x) + abs(point.c)) + self.noise[1:]

    def f_noise(self, y: np.ndarray) -> float:
        """The same for f + yᵀc."""
        own = 4 * self.run.eps * (abs(self.point.f) + abs(self.point.g) @ abs(self.point.x))
        return float(own + self.noise[0] + abs(y) @ self.c_noise())

    def lengths(self) -> np.ndarray:
        """The sizes to which errors in x are relative. One that ends at zero takes the run's."""
        return abs(self.point.x) + np.minimum(self.travel.max(), self.point.size) / 10

    def c_tolerance(self, relaxation: float = 1.0) -> np.ndarray:
        """The violation that counts as none."""
        return self.c_noise() + relaxation * X_PRECISION * abs(self.point.j) @ self.lengths()

    def is_feasible(self, relaxation: float = 1.0) -> bool:
        """Whether the current point is, up to rounding."""
        return bool((abs(self.point.outside) <= self.c_tolerance(relaxation)).all())

    def is_near(self) -> bool:
        """Whether it is feasible in the first half of the digits."""
        sizes = self.row_sizes() * self.point.size.max()
        return bool((abs(self.point.outside) <= self.run.eps**0.5 * sizes).all())

    def measure_noise(self) -> None:
        """From third differences along a line so short that only rounding shows in them."""
        x, above, below = self.point.x, self.upper - self.point.x, self.point.x - self.lower
        h = np.maximum(abs(x), 1e-3 * np.minimum(self.travel, self.point.size))
        h *= self.run.eps**0.75 * (1 + np.cos(np.arange(len(x))) / 2)
        h = np.where(above >= below, np.minimum(h, above / 5), -np.minimum(h, below / 5))
        line = [self.point, *(self.at(x + k * h) for k in range(1, 6))]
        if len(values := [np.append(p.f, p.c) for p in line if p]) == len(line):
            self.noise = abs(np.diff(values, 3, axis=0)).max(0)
