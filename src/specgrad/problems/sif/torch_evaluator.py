"""The evaluator for any device. It is vectorised by type, and autograd can differentiate it."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from specgrad.problems.quadratic import to_csr_tensor
from specgrad.problems.sif.graph import Formula
from specgrad.problems.sif.model import Block, Model
from specgrad.problems.sif.torch_program import TorchProgram

_FEW_ENTRIES = 3000  # below this, gathering and scattering beats a sparse product's set-up


class _Linear:
    """v ↦ Av, by the cheapest of a scaling, a scatter and a sparse product."""

    def __init__(self, matrix: Any, device: torch.device) -> None:
        coo = scipy.sparse.csr_array(matrix).tocoo()
        self.size = coo.shape[0]
        self.rows, self.columns = (torch.tensor(i, device=device).long() for i in coo.coords)
        self.values = torch.tensor(coo.data, device=device)
        self.one_per_row = np.array_equal(coo.row, np.arange(self.size))
        self.in_order = np.array_equal(coo.col, np.arange(coo.shape[1]))
        self.unit = bool((coo.data == 1).all())
        large = coo.nnz > _FEW_ENTRIES and not (self.one_per_row and self.in_order)
        self.csr = to_csr_tensor(coo).to(device) if large else None

    def __call__(self, v: Tensor) -> Tensor:
        if self.csr is not None and not v.requires_grad:
            return self.csr.mv(v)
        terms = v if self.in_order else v.index_select(0, self.columns)
        terms = terms if self.unit else terms * self.values
        return terms if self.one_per_row else v.new_zeros(self.size).index_add_(0, self.rows, terms)


class TorchBlock:
    def __init__(self, block: Block, device: torch.device) -> None:
        parameters = torch.tensor(block.parameters, device=device)
        self.count = len(block)
        self.value = TorchProgram(
            Formula(block.formula.graph, block.formula.outputs[:1]), parameters
        )
        self.value_and_slopes = TorchProgram(block.formula, parameters)
        self.weights = torch.tensor(block.weights, device=device)
        self.columns = [_selector(column, device) for column in block.variables.T]

    def __call__(self, variables: list[Tensor], with_slopes: bool) -> list[Tensor]:
        value, *slopes = (self.value_and_slopes if with_slopes else self.value)(variables)
        return [value if value.dim() else value.expand(self.count), *slopes]

    def gather(self, x: Tensor) -> list[Tensor]:
        return [x[c] if isinstance(c, slice) else x.index_select(0, c) for c in self.columns]

    def scatter(self, gradient: Tensor, slopes: list[Tensor], weights: Tensor) -> None:
        for column, slope in zip(self.columns, slopes, strict=True):
            if isinstance(column, slice):
                gradient[column].addcmul_(slope, weights)
            else:
                gradient.scatter_add_(0, column, slope * weights)


def _selector(column: np.ndarray, device: torch.device) -> slice | Tensor:
    """Evenly spaced variables are a view of x, which needs no gathering."""
    first, stride = int(column[0]), int(column[1] - column[0]) if len(column) > 1 else 1
    if stride > 0 and (np.diff(column) == stride).all():
        return slice(first, int(column[-1]) + 1, stride)
    return torch.tensor(column, device=device).long()


class TorchEvaluator:
    """Called with a float64 x, it gives f and, if asked, the gradient by the chain rule."""

    def __init__(self, model: Model, device: torch.device) -> None:
        self.inner, self.outer, self.groups = (
            [TorchBlock(block, device) for block in blocks]
            for blocks in (model.inner, model.outer, model.groups)
        )
        self.constant = torch.tensor(model.constant, dtype=torch.float64, device=device)
        self.linear = torch.tensor(model.linear, device=device)
        self.has_linear = bool(model.linear.any())
        self.offsets = torch.tensor(model.offsets, device=device) if model.offsets.any() else None
        self.matrix, self.transpose = _Linear(model.matrix, device), _Linear(model.matrix.T, device)
        self.z_sizes = [len(model.x0), *(len(block) for block in model.inner)]
        self.group_sizes = [len(block) for block in model.groups]

    def __call__(self, x: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor | None]:
        inner = [block(block.gather(x), with_gradient) for block in self.inner]
        outer = [block(block.gather(x), with_gradient) for block in self.outer]
        z = _join([x, *(outputs[0] for outputs in inner)])
        groups = []
        if self.groups:
            arguments = self.matrix(z) if self.offsets is None else self.matrix(z) - self.offsets
            parts = _split(arguments, self.group_sizes)
            groups = [
                block([a], with_gradient) for block, a in zip(self.groups, parts, strict=True)
            ]
        f = self.constant + self.linear.dot(z) if self.has_linear else self.constant.clone()
        for block, outputs in zip((*self.outer, *self.groups), (*outer, *groups), strict=True):
            f = f + block.weights.dot(outputs[0])
        if not with_gradient:
            return f, None

        if self.groups:
            pairs = zip(self.groups, groups, strict=True)
            df_dz = self.transpose(_join([block.weights * outputs[1] for block, outputs in pairs]))
            df_dz = df_dz + self.linear if self.has_linear else df_dz
        else:
            df_dz = self.linear
        gradient, *df_delement = _split(df_dz, self.z_sizes)
        gradient = gradient.clone() if self.inner or self.outer or not self.groups else gradient
        for block, outputs, weights in zip(self.inner, inner, df_delement, strict=True):
            block.scatter(gradient, outputs[1:], weights)
        for block, outputs in zip(self.outer, outer, strict=True):
            block.scatter(gradient, outputs[1:], block.weights)
        return f, gradient


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _split(whole: Tensor, sizes: list[int]) -> tuple[Tensor, ...]:
    return (whole,) if len(sizes) == 1 else whole.split_with_sizes(sizes)
