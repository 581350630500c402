"""The spectral step-size formulas, shared by the optimizers and the solvers.

With s the change in x and y the change in the gradient, a rule maps the inner products of one
secant pair to a step. Write your own from these parts, which take floats and tensors alike.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from specgrad.errors import check_count, check_number

__all__ = ["Secant", "bb1", "bb2", "where"]

ABB_THRESHOLD = 0.5
ABBMIN_THRESHOLD, ABBMIN_WINDOW = 0.8, 10


class Secant(NamedTuple):
    """``ss``, ``sy`` and ``yy``: sᵀs, sᵀy and yᵀy, for a step s and the change y in the gradient.

    They are floats, and in ``minimize_batch`` tensors. Your rule is asked only where sᵀy > 0.
    """

    ss: float
    sy: float
    yy: float


StepRule = Callable[[Secant], float]


def bb1(secant: Secant) -> float:
    """The long Barzilai–Borwein step, sᵀs / sᵀy."""
    return _quotient(secant.ss, secant.sy)


def bb2(secant: Secant) -> float:
    """The short Barzilai–Borwein step, sᵀy / yᵀy."""
    return _quotient(secant.sy, secant.yy)


def where(condition: Any, if_true: Any, if_false: Any) -> Any:
    """``if_true if condition else if_false``, and for tensors the same in each entry."""
    if not getattr(condition, "ndim", 0):
        return if_true if condition else if_false
    import torch  # the reports use this module, and need no torch

    return torch.where(condition, if_true, if_false)


def prefers_short(secant: Secant, threshold: float) -> bool:
    """Whether BB2/BB1, the squared cosine between s and y, is below ``threshold``."""
    return _quotient(bb2(secant), bb1(secant)) < threshold


class ABB:
    """BB2 if BB2/BB1 < ``threshold``, else BB1 (Zhou, Gao and Dai, 2006)."""

    def __init__(self, threshold: float = ABB_THRESHOLD) -> None:
        check_number("threshold", threshold, "(0, 1]")
        self.threshold = threshold

    def __call__(self, secant: Secant) -> float:
        return where(prefers_short(secant, self.threshold), bb2(secant), bb1(secant))


class ABBmin:
    """The least of the last ``window`` BB2 steps if BB2/BB1 < ``threshold``, else BB1.

    From Frassoldati, Zanni and Zanghirati (2008). ``recent`` is all of its state.
    """

    def __init__(
        self,
        threshold: float = ABBMIN_THRESHOLD,
        window: int = ABBMIN_WINDOW,
        recent: Iterable[float] = (),
    ) -> None:
        check_number("threshold", threshold, "(0, 1]")
        check_count("window", window)
        self.threshold = threshold
        self.recent = deque(recent, maxlen=window)

    def __call__(self, secant: Secant) -> float:
        long, short = bb1(secant), bb2(secant)
        if not 0 < short < math.inf:
            return long
        self.recent.append(short)
        return min(self.recent) if prefers_short(secant, self.threshold) else long


def tau_band(epoch: int, tau_min: float, tau_max: float) -> tuple[float, float]:
    """The rates that the safeguard keeps in ``epoch``, counted from 0."""
    return tau_min / (epoch + 1), tau_max / (epoch + 1)


def tau_safeguard(
    rate: float, epoch: int, tau0: float, tau_min: float, tau_max: float
) -> tuple[float, bool]:
    """Return the rate to use, and whether τ₀/(k+1) replaced ``rate``. It is not a clamp."""
    low, high = tau_band(epoch, tau_min, tau_max)
    if low <= rate <= high and 0 < rate < math.inf:
        return rate, False
    return tau0 / (epoch + 1), True


def _quotient(numerator: float, denominator: float) -> float:
    if not getattr(denominator, "ndim", 0) and denominator == 0:
        return math.inf if numerator > 0 else math.nan
    return numerator / denominator
