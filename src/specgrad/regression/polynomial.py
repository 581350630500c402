"""A polynomial's mean squared error on a training set, as a problem for the solvers."""

from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from specgrad.deterministic import Problem, Result, minimize_sum
from specgrad.errors import InputError, check_choice, check_count, check_number

MAX_DEGREE = 30
BASES = ("orthogonal", "raw")


class Regression(Problem):
    """With ``basis="raw"`` the variables are the coefficients, as in the slides.

    With "orthogonal" they weigh polynomials that are orthonormal on the training points, and y is
    standardised. The minimum is the same, and descent reaches it whatever the units.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        degree: int,
        basis: str = "orthogonal",
        validation: float = 0.2,
        seed: int = 0,
    ) -> None:
        check_count("degree", degree, 0, MAX_DEGREE)
        check_choice("basis", basis, BASES)
        check_number("validation", validation, "[0, 1)")
        check_count("seed", seed, 0)
        with np.errstate(over="ignore"):
            largest = np.abs(x).max() ** (degree if basis == "raw" else 1), np.abs(y).max()
        if max(largest) > 1e150:
            raise InputError("The data are too large to square: rescale them below 1e150.")
        order = np.random.default_rng(seed).permutation(len(x))
        held, kept = np.split(order, [round(validation * len(x))])
        self.train, self.validation = (x[kept], y[kept]), (x[held], y[held])
        x, y = self.train
        if (distinct := len(np.unique(x))) <= degree:
            raise InputError(
                f"Degree {degree} needs {degree + 1} different x among the training rows, "
                f"and there are {distinct}."
            )
        self.is_raw = basis == "raw"
        self.shift, self.scale, self.mixing = 0.0, 1.0, np.eye(degree + 1)
        self.domain = [x.min(), x.max()] if distinct > 1 else [-1.0, 1.0]
        if self.is_raw:
            design = np.polynomial.polynomial.polyvander(x, degree)
        else:
            self.shift, self.scale = y.mean(), np.abs(y - y.mean()).max() or 1.0
            unit = np.polynomial.polyutils.mapdomain(x, self.domain, [-1, 1])
            design, self.mixing = np.linalg.qr(np.polynomial.chebyshev.chebvander(unit, degree))
            design, self.mixing = design * np.sqrt(len(x)), self.mixing / np.sqrt(len(x))
        self.design = torch.from_numpy(np.ascontiguousarray(design))
        self.targets = torch.from_numpy((y - self.shift) / self.scale)
        super().__init__(self.error_on, np.zeros(degree + 1), jac=True, name="polynomial")

    def error_on(self, w: Tensor, rows: Any = slice(None)) -> tuple[Tensor, Tensor]:
        design = self.design[rows]
        residuals = design @ w - self.targets[rows]
        return residuals.square().mean(), residuals @ design * (2 / len(residuals))

    def descend(self, method: str, **options: Any) -> Result:
        return minimize_sum(self.error_on, self.x0, len(self.targets), method, jac=True, **options)

    def curve(self, w: Tensor) -> Any:
        if self.is_raw:
            return Polynomial(w.numpy())
        series = Chebyshev(np.linalg.solve(self.mixing, w.numpy()), self.domain)
        return series * self.scale + self.shift

    def coefficients(self, w: Tensor) -> list[float]:
        """In the data's own units, the constant term first."""
        found = self.curve(w).convert(kind=Polynomial).coef
        return np.pad(found, (0, self.n - len(found))).tolist()

    def errors(self, w: Tensor) -> dict[str, float | None]:
        curve = self.curve(w)
        with np.errstate(all="ignore"):
            return {
                name: float(np.mean((curve(x) - y) ** 2)) if len(x) else None
                for name, (x, y) in (("train_mse", self.train), ("validation_mse", self.validation))
            }


def slides_regression(degree: int = 3, basis: str = "raw", seed: int = 0) -> Regression:
    """A stand-in for the slides' lost data: 100 points on their cubic, with their noise level."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, 100)
    y = Polynomial([0.1763, -0.2063, 0.2817, 0.4703])(x) + np.sqrt(3.5e-5) * rng.normal(size=100)
    return Regression(x, y, degree, basis, seed=seed)
