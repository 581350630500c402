"""When a method has stopped gaining. One rule serves a run, on floats, and a batch, on tensors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

SMALL_N = 64  # up to here the verdict forms the Hessian at once, and so finishes a run cheaply


class NoProgress(Exception):
    """Ends a method that has stopped gaining. It is no ``Stop``, which a method may catch."""


class Patience(NamedTuple):
    """A run may go ``least`` evaluations without a gain, and a ``share`` of all that it has had.

    One that leaves f level counts in full, and one that does not counts as ``wandering``.
    """

    least: float
    share: float
    wandering: float


# With a tol, giving up is final, and methods rest on plateaus for long and then converge.
LONG = Patience(10_000, 0.5, 0.0)
MONOTONE = Patience(40, 0.5, 1.0)
BATCH = Patience(100, 1.0, 0.1)


def wanted_residual(eps: float) -> float:
    """With no tol, float64 is also held to this ‖P(x − g) − x‖∞, as long as that falls."""
    return 1e-6 if eps < 1e-10 else math.inf


class StallMonitor:
    """A gain is a fall in f that is more than slight, or the least residual so far.

    With ``patience=None`` an idle run goes to the verdict, which costs little for few variables.
    Then a slight fall is one in the second half of f's digits, and the run is soon idle.
    """

    def __init__(
        self, f: Any, residual: Any, f_rounding: Any, nfev: Any, n: int, patience: Patience | None
    ) -> None:
        self.first = self.level = f
        self.least, self.f_rounding, self.idle = residual, f_rounding, residual * 0
        self.began = nfev
        self.has_tol, self.is_quick = patience is not None, patience is None and n <= SMALL_N
        self.patience = patience or Patience(1.5 + min(n, 30) / 10, 0.05, 0.1)
        self.longest = math.inf if self.has_tol else 30 * (n + 10) + nfev / 2
        self.allowance: Any = self.patience.least  # how long it may now go without a gain
        self.eps = math.nan  # for which ``min_decrease`` holds

    def see_trial(self, f: Any, eps: float, slopes: Sequence[Any] | None = None) -> None:
        """Count an evaluation. The ``slopes`` gᵀs at its ends may show that its line is spent."""
        min_decrease = 4 * (self.min_decrease if eps == self.eps else self._find_min_decrease(eps))
        rise = f - self.level
        is_level = abs(rise) <= min_decrease + (1e-9 * abs(self.level) if self.has_tol else 0)
        weight = _where(is_level, 1.0, self.patience.wandering)
        if slopes is not None:
            before, after = slopes
            is_spent = before * before <= 4 * (rise - before) * (
                min_decrease + 16 * eps * self.f_rounding
            )
            weight = _where(is_spent & (rise > 0) & (after < 4 * rise), 4.0, weight)
        if not (self.has_tol or self.is_quick):
            weight = _where(self.least > wanted_residual(eps), weight / 5, weight)
        self.idle = self.idle + weight

    def see_iterate(self, f: Any, residual: Any, nfev: Any, eps: float) -> None:
        """Take the point at which the run stands."""
        fell = f < self.level - (
            self.min_decrease if eps == self.eps else self._find_min_decrease(eps)
        )
        wanted = 0.0 if self.has_tol else math.inf if self.is_quick else wanted_residual(eps)
        flatter = (residual < self.least) & (self.least > wanted)
        if (gained := fell | flatter) is not False:
            self.level, self.eps = _where(fell, f, self.level), math.nan
            self.least = _where(flatter if self.has_tol else gained, residual, self.least)
            allowance = self.patience.least + self.patience.share * (nfev - self.began)
            self.allowance = _where(gained, allowance, self.allowance)
            self.idle = _where(gained, 0.0, self.idle)
        self.idle = _where(residual == 0, math.inf, self.idle)

    def is_idle(self, nfev: Any) -> Any:
        """Whether to stop. A method that gains, but very slowly, goes to the verdict too."""
        return (self.idle > self.allowance) | (nfev - self.began > self.longest)

    def _find_min_decrease(self, eps: float) -> Any:
        size, fall = abs(self.level), self.first - self.level
        if self.has_tol:
            min_decrease = 16 * eps * size
        else:
            varying = _where(fall < size, fall, size)  # a constant in f does not count
            min_decrease = eps * (4 * size + fall) + (
                math.sqrt(eps) * varying if self.is_quick else 0
            )
        self.min_decrease, self.eps = min_decrease, eps
        return min_decrease


def _where(condition: Any, a: Any, b: Any) -> Any:
    if type(condition) is bool or not isinstance(condition, Tensor):  # the first test is quicker
        return a if condition else b
    return torch.where(condition, a, b)
