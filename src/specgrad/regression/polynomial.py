"""A polynomial's mean squared error on a training set, as a problem for the solvers."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.frontdoors.finite_sum import minimize_sum
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.result import Result

MAX_DEGREE = 30
BASES = ("orthogonal", "raw")
_BLOCK = 2**14  # rows worked on at once
Points = tuple[np.ndarray, np.ndarray]


class Regression(Problem):
    """f(w) = ‖Vw − y‖² / m, where V holds a basis of polynomials at the m training points.

    With ``basis="raw"`` the variables are the coefficients, as in Costa's slides.
    With "orthogonal" they weigh polynomials that are orthonormal on the training points, and y is
    standardised. The minimum is the same, and descent reaches it whatever the units.
    A random share ``validation`` of the points is held out. ``overwrite`` lets x and y be shuffled
    in place, which halves the memory.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        degree: int,
        basis: str = "orthogonal",
        validation: float = 0.2,
        seed: int = 0,
        *,
        overwrite: bool = False,
    ) -> None:
        check_choice("basis", basis, BASES)
        check_number("validation", validation, "[0, 1)")
        check_count("seed", seed, 0)
        self.is_raw, self._largest_x, self._largest_y = basis == "raw", _largest(x), _largest(y)
        x, y = (x, y) if overwrite else (x.copy(), y.copy())
        for values in (x, y):
            np.random.default_rng(seed).shuffle(values)
        held = round(validation * len(x))
        self.train, self.validation = (x[held:], y[held:]), (x[:held], y[:held])
        self._set_up(degree)

    def at_degree(self, degree: int) -> "Regression":
        """The problem of another degree on the same points, which the two share."""
        if degree == self.degree:
            return self
        other = copy.copy(self)
        vars(other).pop("rows", None)
        other._set_up(degree)
        return other

    def _set_up(self, degree: int) -> None:
        check_count("degree", degree, 0, MAX_DEGREE)
        with np.errstate(over="ignore"):
            if max(self._largest_x ** (degree if self.is_raw else 1), self._largest_y) > 1e150:
                raise InputError("The data are too large to square: rescale them below 1e150.")
        x, y = self.train
        distinct = len(np.unique(x[:_BLOCK]))
        if distinct <= max(degree, 1):
            distinct = len(np.unique(x))
        if distinct <= degree:
            raise InputError(
                f"Degree {degree} needs {degree + 1} different x among the training rows, "
                f"and there are {distinct}."
            )
        self.degree = degree
        self.shift, self.scale, self.mixing = 0.0, 1.0, np.eye(degree + 1)
        self.domain = [x.min(), x.max()] if distinct > 1 else [-1.0, 1.0]
        if not self.is_raw:
            self.shift = y.mean()
            self.scale = max(y.max() - self.shift, self.shift - y.min()) or 1.0
        design, targets = self._terms(x, y) if len(x) <= _BLOCK else self._condensed()
        if not self.is_raw:
            # Chebyshev's polynomials are the orthonormal ones times the triangle ``mixing``.
            design, self.mixing = np.linalg.qr(design)
            root = np.sqrt(len(design))
            design, self.mixing = design * root, self.mixing / root
        self._whole = torch.from_numpy(np.ascontiguousarray(design)), torch.from_numpy(targets)
        super().__init__(self.error_on, np.zeros(degree + 1), jac=True, name="polynomial")

    def _terms(self, x: np.ndarray, y: np.ndarray) -> Points:
        targets = (y - self.shift) / self.scale
        if self.is_raw:
            return np.polynomial.polynomial.polyvander(x, self.degree), targets
        unit = np.polynomial.polyutils.mapdomain(x, self.domain, [-1, 1])
        return np.polynomial.chebyshev.chebvander(unit, self.degree), targets

    def _condensed(self) -> Points:
        """A few rows with the mean squared error of all: if [V y] = QR, ‖Vw − y‖ = ‖R(w, −1)‖."""
        triangle = np.empty((0, self.degree + 2))
        for block in _blocks(self.train):
            stacked = np.vstack([triangle, np.column_stack(self._terms(*block))])
            triangle = np.asarray(np.linalg.qr(stacked, "r"))
        triangle *= np.sqrt(len(triangle) / len(self.train[0]))
        return triangle[:, :-1], triangle[:, -1].copy()

    @functools.cached_property
    def rows(self) -> tuple[Tensor, Tensor]:
        """The basis at each training point, and its target. Only sampling needs them all."""
        if len(self.train[0]) <= _BLOCK:
            return self._whole
        terms, targets = self._terms(*self.train)
        return torch.from_numpy(terms @ np.linalg.inv(self.mixing)), torch.from_numpy(targets)

    def error_on(self, w: Tensor, rows: Tensor | slice | None = None) -> tuple[Tensor, Tensor]:
        """‖Vw − y‖² / m and its gradient, over the m training rows chosen; by default all."""
        design, targets = self._whole if rows is None else (part[rows] for part in self.rows)
        residuals = design @ w - targets
        return residuals.square().mean(), residuals @ design * (2 / len(residuals))

    def descend(self, method: str, **options: Any) -> Result:
        """Run ``minimize_sum``, with one term for each training row."""
        if method == "batch":  # every step takes all rows, for which the condensed ones stand
            count = len(self._whole[1])
            return minimize_sum(
                lambda w, _: self.error_on(w), self.x0, count, method, jac=True, **options
            )
        return minimize_sum(self.error_on, self.x0, len(self.train[0]), method, jac=True, **options)

    def curve(self, w: Tensor) -> Polynomial | Chebyshev:
        """The fitted function, in the data's own units and in a form that is safe to evaluate."""
        if self.is_raw:
            return Polynomial(w.numpy())
        series = Chebyshev(np.linalg.solve(self.mixing, w.numpy()), self.domain)
        return series * self.scale + self.shift

    def coefficients(self, w: Tensor, center: float = 0.0, scale: float = 1.0) -> list[float]:
        """Of the powers of (x − center) / scale, the constant term first."""
        with np.errstate(all="ignore"):
            found = self.curve(w)(Polynomial([center, scale])).coef
        return np.pad(found, (0, self.n - len(found))).tolist()

    def errors(self, w: Tensor) -> dict[str, float | None]:
        """The mean squared errors in y's own units; None for a set without rows."""
        curve, errors = self.curve(w), dict[str, float | None]()
        for name, points in (("train_mse", self.train), ("validation_mse", self.validation)):
            with np.errstate(all="ignore"):
                total = sum(float(np.sum((curve(x) - y) ** 2)) for x, y in _blocks(points))
            errors[name] = total / len(points[0]) if len(points[0]) else None
        return errors


def _largest(values: np.ndarray) -> np.float64:
    return np.maximum(values.max(), -values.min())


def _blocks(points: Points) -> Iterator[Points]:
    x, y = points
    return ((x[i : i + _BLOCK], y[i : i + _BLOCK]) for i in range(0, len(x), _BLOCK))


def slides_regression(degree: int = 3, basis: str = "raw", seed: int = 0) -> Regression:
    """A stand-in for the slides' lost data: 100 points on their cubic, with their noise level."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 100)
    y = Polynomial([0.1763, -0.2063, 0.2817, 0.4703])(x) + np.sqrt(3.5e-5) * rng.normal(size=100)
    return Regression(x, y, degree, basis, seed=seed)
