"""The problem ½xᵀAx − bᵀx, for a matrix in any of the usual forms."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.tensors import as_vector, dot

NOT_SPD = "The matrix is not symmetric positive definite"
_CHOLESKY_LIMIT = 500  # up to this order, a factorisation settles definiteness at once


def quadratic_value(x: Tensor, g: Tensor, b: Tensor) -> float:
    """½xᵀAx − bᵀx, from the residual g = Ax − b."""
    return (dot(x, g) - dot(x, b)) / 2


class Quadratic(Problem):
    """½xᵀAx − bᵀx from x = 0, in the finer of the dtypes of A and b. ``product(v)`` is Av."""

    def __init__(self, A: Any, b: Any, name: str = "quadratic") -> None:
        self.b = as_vector("b", b)
        if self.b.dim() != 1:
            raise InputError(f"b must be a vector, not of shape {tuple(self.b.shape)}.")
        if isinstance(A, Tensor) and not isinstance(b, Tensor):
            self.b = self.b.to(A.device, A.dtype if A.is_mps else None)
        if callable(A):
            self.product = _checked(A)
        else:
            matrix = _as_matrix(A, self.b)
            self.b = self.b.to(matrix.dtype)
            _check_spd(matrix)
            self.product = matrix.mv
        super().__init__(self._value_and_residual, torch.zeros_like(self.b), jac=True, name=name)

    def _value_and_residual(self, x: Tensor) -> tuple[float, Tensor]:
        g = self.product(x) - self.b
        return quadratic_value(x, g, self.b), g


def _checked(function: Callable[[Tensor], Any]) -> Callable[[Tensor], Tensor]:
    def product(v: Tensor) -> Tensor:
        w = torch.as_tensor(function(v))
        if w.shape != v.shape:
            raise InputError(f"A maps a vector of shape {tuple(v.shape)} to {tuple(w.shape)}.")
        return w.detach().to(v, copy=True)

    return product


def to_csr_tensor(matrix: Any) -> Tensor:
    """Convert any SciPy sparse matrix."""
    csr = matrix.tocsr(copy=True)
    csr.sum_duplicates()
    index = np.int32 if max(csr.nnz, *csr.shape) < 2**31 else np.int64
    parts = (csr.indptr.astype(index), csr.indices.astype(index), csr.data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")  # torch announces that CSR is in beta
        rows, columns, values = map(torch.from_numpy, parts)
        return torch.sparse_csr_tensor(rows, columns, values, csr.shape, check_invariants=False)


def _as_matrix(A: Any, b: Tensor) -> Tensor:
    if hasattr(A, "tocsr"):
        A = to_csr_tensor(A)
    elif not isinstance(A, Tensor):
        A = as_vector("A", A)
    if A.shape != (len(b), len(b)):
        raise InputError(f"A must be square and match b's {len(b)} rows, not {tuple(A.shape)}.")
    if A.is_complex():
        raise InputError("A must be real.")
    A = A.detach().to(b.device, torch.promote_types(A.dtype, b.dtype))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return A if A.layout is torch.strided else A.to_sparse_csr()


def _check_spd(A: Tensor) -> None:
    n = A.shape[0]
    if A.layout is torch.strided:
        entries, differences, diagonal = A, A - A.T, A.diagonal()
    else:
        coo = A.to_sparse_coo().coalesce()
        entries, differences = coo.values(), (coo - coo.t()).coalesce().values()
        rows, columns = coo.indices()
        diagonal = entries.new_zeros(n).index_add_(0, rows, entries * (rows == columns))
    if not entries.isfinite().all():
        raise InputError("The matrix holds NaN or infinity.")
    if (diagonal <= 0).any():
        row = int((diagonal <= 0).nonzero()[0]) + 1
        raise InputError(f"{NOT_SPD}: the diagonal entry of row {row} is not positive.")
    if differences.abs().max() > math.sqrt(torch.finfo(A.dtype).eps) * entries.abs().max():
        raise InputError(f"{NOT_SPD}: it differs from its transpose.")
    if n <= _CHOLESKY_LIMIT and torch.linalg.cholesky_ex(A.to_dense().cpu().double()).info:
        raise InputError(f"{NOT_SPD}: it has an eigenvalue that is not positive.")
