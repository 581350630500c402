"""Writing a fitted polynomial down so that the printed numbers give the fit back."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from specgrad.regression.polynomial import Regression

CANCELS = "In powers of x itself the terms cancel, so that no coefficients give this fit back."
_FEW, _ALL = 12, 17  # digits; the second loses nothing of a double
_SHARE_OF_THE_ERROR, _SHARE_OF_Y = 1e-4, 1e-9


@dataclass(frozen=True)
class Formula:
    """y = Σ cₖ tᵏ, with t = (x − center) / scale."""

    center: float
    scale: float
    coefficients: list[float]

    def numbers(self, digits: int) -> list[str]:
        """The coefficients as they are printed."""
        return [f"{coefficient:.{digits}g}" for coefficient in self.coefficients]

    def as_text(self, digits: int) -> str:
        """Such as ``y = 3 - 2*t + 0.5*t^2, where t = (x - 2010) / 10``."""
        powers = ["", "*t", *(f"*t^{k}" for k in range(2, len(self.coefficients)))]
        terms = " + ".join(c + t for c, t in zip(self.numbers(digits), powers, strict=False))
        shift = repr(0.0 - self.center).removesuffix(".0")
        return f"y = {terms}, where t = (x + {shift}) / {self.scale:g}".replace("+ -", "- ")

    def digits_needed(self, problem: Regression, w: Tensor) -> int | None:
        """With how many digits it follows the fit far within its error; None if with none."""
        x, y = (values[:1000] for values in problem.train)
        with np.errstate(all="ignore"):
            fitted = problem.curve(w)(x)
            allowed = _SHARE_OF_THE_ERROR * np.std(fitted - y) + _SHARE_OF_Y * np.ptp(y)
            allowed += 16 * np.spacing(np.abs(y).max())
            powers = np.vander((x - self.center) / self.scale, problem.n, increasing=True)
            for digits in (_FEW, _ALL):
                if np.abs(powers @ np.array(self.numbers(digits), float) - fitted).max() <= allowed:
                    return digits
        return None


def plain(problem: Regression, w: Tensor) -> Formula:
    """The fit in powers of x."""
    return Formula(0.0, 1.0, problem.coefficients(w))


def centered(problem: Regression, w: Tensor) -> Formula:
    """The fit in a t that runs over about [−1, 1], by round numbers. Its terms cancel little."""
    low, high = map(float, problem.domain)
    half = (high - low) / 2 or high - low
    place = math.floor(math.log10(half))
    center, scale = round(low + half, 1 - place), round(half, -place)
    return Formula(center, scale, problem.coefficients(w, center, scale))


def describe(problem: Regression, w: Tensor) -> str:
    """The coefficients if they give the fit back, and the centered form if they are delicate."""
    in_x, in_t = plain(problem, w), centered(problem, w)
    digits = in_x.digits_needed(problem, w)
    lines = [] if digits == _FEW else [in_t.as_text(in_t.digits_needed(problem, w) or _ALL)]
    if digits is None:
        return "\n".join([*lines, CANCELS])
    title = f"Coefficients of degree {problem.degree}, the constant first:"
    return "\n".join([*lines, title, " ".join(in_x.numbers(digits))])
