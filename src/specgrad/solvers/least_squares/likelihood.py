"""The errors of a likelihood's parameters, from its Hessian, which is checked by differences."""

from typing import Any

import scipy
import torch
from torch import Tensor

from specgrad.errors import is_out_of_memory
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.jacobians import FlatOutput, JacobianFunction
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.regions import is_on_bound
from specgrad.solvers.core.rows import largest
from specgrad.solvers.core.state import State
from specgrad.solvers.least_squares.errors import MARGIN, Errors
from specgrad.solvers.local.differences import Map, central_differences
from specgrad.solvers.parts.jacobian import jacobian
from specgrad.solvers.sparse.matrix import Matrix
from specgrad.solvers.sparse.normal import Normal
from specgrad.solvers.sparse.ordering import Ordering

_GRADIENT_EPS, _PASSES = 1e-6, 6
_WIDE = 1e3  # times a parameter, or 1: a standard error that is worth a second look


def likelihood_errors(function: BatchFunction, state: State, success: Tensor) -> Errors:
    """``function`` is the negative log-likelihood, whose minima are in ``state``."""
    at_bound, hessians = is_on_bound(state.x, state.lower, state.upper), _Hessians(function, state)
    found = hessians.at_start()
    least = 100 * hessians.present_eps
    factor: Tensor | Normal
    if isinstance(found, Matrix):
        none = scipy.sparse.coo_array((0, state.x.shape[1]))
        factor = Normal(found.to_scipy(), none, Ordering())
        error = found.values.new_full((1,), least)
    else:
        factor, error = _factor(found[:, :-1], found[:, -1], state.x, ~at_bound, least)
    return Errors(factor, None, None, at_bound, success, error.sqrt())


def _factor(H: Tensor, g: Tensor, x: Tensor, free: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """A triangle A with AᵀA = H, and the error of its scaled eigenvalues.

    That shows in H's asymmetry, in a negative eigenvalue, and in how far x is off a valley's floor.
    """
    H = H.where(free[:, None] & free[..., None], 0.0)
    is_finite = H.sum((1, 2)).isfinite()[:, None, None]
    root = H.diagonal(dim1=1, dim2=2).abs().sqrt()
    unit = (1 / root).nan_to_num(0, 0, 0)
    H = (H * unit[:, None] * unit[..., None]).where(is_finite, 0.0)
    values, vectors = torch.linalg.eigh((H + H.mT) / 2)
    offset = largest((g * unit / (x.abs() * root).clamp(min=1)).nan_to_num(0, 0, 0))
    error = (MARGIN * offset.maximum(-values[:, 0])).clamp(least, 1e-3)
    rows = values.clamp(min=0).sqrt()[..., None] * vectors.mT * root[:, None]
    triangle = torch.linalg.qr(rows.where(is_finite, 0.0), mode="r")[1]
    return triangle, error.maximum(MARGIN * largest((H - H.mT).flatten(1)))


def _without_rounding(H: Tensor, g: Tensor, x: Tensor) -> Tensor:
    """The row of a parameter that cancels out is only rounding, and differs for a multiple of g."""
    diagonal = H.diagonal(dim1=1, dim2=2)
    doubted = (diagonal.abs() * (_WIDE * x.abs().clamp(min=1)) ** 2 < 1) & H.any(2)
    if not doubted.any():
        return H
    again = jacobian(0.7 * g, x).diagonal(dim1=1, dim2=2) / 0.7
    kept = ~doubted | ((again - diagonal).abs() < diagonal.abs() / 1000)
    return H * kept[:, None] * kept[..., None]


class _Hessians(JacobianFunction):
    """The Jacobians of the gradients. One large problem's may be a sparse ``Matrix``."""

    squares_beside = 4

    def __init__(self, function: BatchFunction, state: State) -> None:
        vector = FlatOutput(function.fun, "gradients", function.batched, function.layout.eps)
        vector.length = state.x.shape[1]
        super().__init__(vector, function.layout, (), state, function.is_single)
        self.function, self.piece = function, function.most_at_once

    def _raw(self, mapped: Any, rows: Tensor, problems: Tensor) -> Tensor:
        f = self.function.values(rows, problems).sum()
        return backward(f, [rows], create_graph=True, materialize_grads=True)[0]

    def _differentiate(self, raw: Tensor, leaf: Tensor, problems: Tensor) -> Any:
        found = self.sparse_jacobian(raw, leaf, problems)
        return self.columns(raw, leaf, problems) if found is None else found

    def _differences(self, values: Map, at: State, size: Tensor) -> Tensor:
        """Over a hundredth of each standard error, since the gradients may be differences too."""
        widest, eps = size.clamp(min=1), max(self.present_eps, _GRADIENT_EPS)
        for _ in range(_PASSES):
            H = central_differences(values, at.x, size, at.lower, at.upper, eps)
            size, last = H.diagonal(dim1=1, dim2=2).abs().rsqrt().fmin(widest), size
            if not ((size / last).log().abs() > 2).any():
                break
        return H

    def _jacobian(self, values: Tensor, leaf: Tensor) -> Tensor:
        try:
            return _without_rounding(jacobian(values, leaf), values, leaf)
        except RuntimeError as error:  # there are no second derivatives
            if is_out_of_memory(error):
                raise
            return values.new_full((*values.shape, leaf.shape[1]), torch.nan)
