"""The linear model ‖Js + r‖ of the residuals at a point, and what a descent asks of it."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import scipy
import torch
from torch import Tensor

from specgrad.solvers.core.rows import MatVec, as_row, dots, greater, pick
from specgrad.solvers.core.state import Record
from specgrad.solvers.core.tensors import Array
from specgrad.solvers.parts.trust_region import bounded_step, matvec, rmatvec

_INDEPENDENT = 1e-6  # the determinant of the scaled products, and so about their least eigenvalue


class GaussNewtonModel(Record, ABC):
    """``squares`` is ‖r‖², or infinity if r or J is not finite. ``norms`` are those of J's columns.

    ``count`` is of the residuals, less those that are zero for any x, as under a mask. ``scatter``
    takes the place of ``squares`` in the covariance. ``calls`` is what the model cost.
    """

    squares: Array
    norms: Array
    count: Array
    scatter: Array
    calls: Array

    @abstractmethod
    def step(
        self, metric: Array, below: Array, above: Array, radius: Array, eps: float
    ) -> tuple[Array, Array]:
        """``bounded_step``, in the variables ``metric`` · s."""

    @abstractmethod
    def gain(self, s: Array) -> Array:
        """‖r‖² − ‖Js + r‖²."""

    @abstractmethod
    def floor(self) -> Array:
        """The least of ‖Js + r‖², or less."""

    @abstractmethod
    def gradient(self) -> Array:
        """2Jᵀr."""

    @abstractmethod
    def change_of_gradient(self, s: Array) -> Array:
        """2JᵀJs."""

    @abstractmethod
    def curvature(self, problems: Tensor) -> MatVec:
        """v ↦ 2JᵀJv."""

    @abstractmethod
    def has_full_rank(self, scale: Array, eps: float) -> Array:
        """Whether J's columns are independent, beside their ``scale``."""

    def restrained(self) -> Array:
        """Which variables are kept within reach of their extent."""
        return True

    def where(self, mask: Array, other: Self) -> Self:
        """This model for the marked problems, and the ``other`` for the rest."""
        if not isinstance(mask, Tensor) or len(mask) == 1:
            return self if mask else other
        mixed = self.map(lambda values: values)
        vars(mixed).update((k, pick(mask, v, getattr(other, k))) for k, v in vars(self).items())
        return mixed

    def rounding(self, x: Array, eps: float) -> Array:
        """The sum of squares that the rounding of x may cause."""
        effects = self.norms * x
        return dots(effects, effects) * (eps / 2) ** 2

    def least_scatter(self, x: Array, eps: float) -> Array:
        """The scatter, but exact data still have the noise of rounding."""
        return greater(self.scatter, self.rounding(x, eps))


class QRModel(GaussNewtonModel):
    """``R`` is that of [J r] = QR, in float64. With R = [A c], ‖Js + r‖ = ‖As + c‖.

    It is made from the ``columns`` of [J r] as rows: of a batch, or of one problem in NumPy.
    """

    def __init__(self, columns: Array) -> None:
        self.R = R = _factor(columns) if isinstance(columns, Tensor) else _factor_on_host(columns)
        sums = (R * R).sum(-2)
        self.squares = pick(sums.sum(-1) < math.inf, sums[..., -1][()], np.float64(math.inf))
        self.norms = sums[..., :-1] ** 0.5

    def as_batch(self) -> Self:
        """One in NumPy, as a batch of one."""
        rows = copy.copy(self)
        vars(rows).update((name, as_row(part)) for name, part in vars(self).items())
        return rows

    def step(
        self, metric: Array, below: Array, above: Array, radius: Array, eps: float
    ) -> tuple[Array, Array]:
        a = self.R[..., :-1, :-1] / metric[..., None, :]
        return bounded_step(a, self.R[..., :-1, -1], below, above, radius, eps)

    def gain(self, s: Array) -> Array:
        change = matvec(self.R[..., :-1], s)
        return -dots(change, 2 * self.R[..., -1] + change)

    def floor(self) -> Array:
        return self.R[..., -1, -1] ** 2

    def gradient(self) -> Array:
        return 2 * rmatvec(self.R[..., :-1], self.R[..., -1])

    def change_of_gradient(self, s: Array) -> Array:
        return 2 * rmatvec(self.R[..., :-1], matvec(self.R[..., :-1], s))

    def curvature(self, problems: Tensor) -> MatVec:
        part = self.take(problems)
        return lambda v: part.change_of_gradient(v.double()).to(v.dtype)

    def has_full_rank(self, scale: Array, eps: float) -> Array:
        return (abs(self.R.diagonal(0, -2, -1)[..., :-1]) > 100 * eps * scale).all(-1)


def _factor(columns: Tensor) -> Tensor:
    """From the columns' products where they are far from dependent, which is quicker than QR."""
    if (missing := columns.shape[1] - columns.shape[2]) > 0:
        columns = torch.nn.functional.pad(columns, (0, missing))
    gram = columns @ columns.mT
    factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
    shares = factor.diagonal(dim1=1, dim2=2).square() / gram.diagonal(dim1=1, dim2=2)
    rows = (~(shares.prod(1) > _INDEPENDENT) | (failed > 0)).nonzero()[:, 0]
    if len(rows) == len(columns):
        return torch.linalg.qr(columns.mT, mode="r")[1]
    factor[rows] = torch.linalg.qr(columns[rows].mT, mode="r")[1]
    return factor


def _factor_on_host(columns: np.ndarray) -> Any:
    size = len(columns)
    packed, R = scipy.linalg.lapack.dgeqrf(columns.T)[0][:size], np.zeros((size, size))
    for i, row in enumerate(packed):  # quicker than triu
        R[i, i:] = row[i:]
    return R
