"""A Hessian whose matrices are at hand, so that Newton's step is exact at any condition."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from specgrad.solvers.core.rows import MatVec
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.factor import KKTFactor
from specgrad.solvers.sparse.matrix import Matrix, TooLarge
from specgrad.solvers.sparse.ordering import Ordering
from specgrad.solvers.sparse.products import Operator

_MOST_N, _MOST_FILL = 200_000, 2**23  # of a Hessian that nobody has asked to be factorised
_MOST_PRODUCTS = 200


@dataclass(frozen=True)
class Hessian:
    """W + Jᵀ diag(``weights``) J, in which a dense row of J fills nothing. A call multiplies."""

    W: Matrix
    J: Matrix
    weights: Tensor
    ordering: Ordering

    def __call__(self, v: Tensor) -> Tensor:
        wide = v.double()
        return (self.W.matvec(wide) + self.J.rmatvec(self.weights * self.J.matvec(wide))).to(v)

    def dense(self) -> Tensor:
        """(batch, n, n)."""
        J = self.J.dense()
        return self.W.dense().baddbmm(J.mT * self.weights[:, None], J)

    def factor(self, scale: Tensor, shift: Tensor) -> KKTFactor:
        """Of diag(``scale``) H diag(``scale``) + diag(``shift``), where ``scale`` is not zero."""
        scale, ones = scale.double(), torch.ones_like(self.weights)
        d = shift.double().expand_as(scale).masked_fill(scale == 0, math.inf)
        W, J = self.W.scaled(scale, scale), self.J.scaled(ones, scale)
        return KKTFactor(W, J, d, 1 / self.weights, self.ordering)


def sparse_hessian(matvec: MatVec, size: Tensor, eps: float) -> Hessian:
    """That of one problem, from exact products. It raises ``TooLarge`` unless it is sparse."""
    if (n := size.shape[1]) > _MOST_N or size.device.type == "mps":
        raise TooLarge
    size = size.double()
    products = Operator.symmetric(lambda v: matvec(v).double(), size, eps, can_vmap=False)
    W = Derivative(most_dense=0, most_products=_MOST_PRODUCTS)(products)
    return Hessian(W, Matrix.zeros(size, 0, n), size[:, :0], Ordering(_MOST_FILL))
