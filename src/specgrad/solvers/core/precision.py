"""The precision in which f is really computed, which may be coarser than that of x."""

import math

from specgrad.solvers.core.float64 import FLOAT32_EPS
from specgrad.solvers.core.tensors import Array


class _Digits:
    """Whether all the numbers seen fit in float32, and at least two of them need its digits."""

    def __init__(self) -> None:
        self.all_fit, self.long = True, 0

    def see(self, number: float) -> None:
        if self.all_fit and math.isfinite(number):
            digits = math.frexp(number)[0] * 2**24
            self.all_fit = digits.is_integer()
            self.long += digits % 256 != 0  # a round number is short in any precision

    @property
    def single(self) -> bool:
        return self.all_fit and self.long > 1


class Precision:
    """``eps`` is that of x; or float32's, while all values or all gradients have its digits.

    The dtype would not tell: a float32 result may be cast to float64, or to a Python float.
    """

    def __init__(self, eps: float) -> None:
        self.eps = self._own = eps
        self._values, self._gradients = _Digits(), _Digits()
        self._values.all_fit = self._gradients.all_fit = eps < FLOAT32_EPS

    def see_value(self, f: float) -> None:
        """Take a value of f into account."""
        if self._values.all_fit:
            self._values.see(f)
            self._decide()

    def see_gradient(self, g: Array) -> None:
        """Take a gradient into account. Once one has shown more digits, this costs nothing."""
        if self._gradients.all_fit:
            for entry in g[:: max(1, len(g) // 8)].tolist():
                self._gradients.see(entry)
            self._decide()

    def _decide(self) -> None:
        self.eps = FLOAT32_EPS if self._values.single or self._gradients.single else self._own
