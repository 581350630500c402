"""A SIF problem's constraints and their sparse Jacobian, through either evaluator.

An evaluator only tabulates blocks: the value of every use, and then the slopes, block by block
and variable by variable. The chain rule is the same for both.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from specgrad.problems.sif.codegen import write_table
from specgrad.problems.sif.compiled import CompiledEvaluator
from specgrad.problems.sif.model import Block, ConstraintModel
from specgrad.problems.sif.torch_evaluator import TorchBlock
from specgrad.solvers.core.evaluator import gradient_products
from specgrad.solvers.core.problem import TwiceDifferentiable


class SifConstraints(TwiceDifferentiable):
    """A ``Constraint``'s jac, and its ``values``. They compute in float64, and return x's dtype."""

    def __init__(self, model: ConstraintModel, n: int, takes_compiled: Callable[[Tensor], bool]):
        self.model, self.n, self.takes_compiled = model, n, takes_compiled
        self.chains: dict[tuple[torch.device, bool], _Chain] = {}

    def values(self, x: Tensor) -> Tensor:
        """c(x). Autograd's derivatives of it are those of the file's G cards, as CUTEst's are."""
        chain = self._chain(x)
        return _Values.apply(x.double(), chain).to(x.dtype) if not chain.compiled else chain(x)[0]

    def __call__(self, x: Tensor) -> Tensor:
        """The m × n Jacobian, as a sparse tensor."""
        chain = self._chain(x)
        entries, shape = chain(x.double())[1]().to(x.dtype), (len(chain.offsets), self.n)
        return torch.sparse_coo_tensor(chain.places, entries, shape, check_invariants=False)

    @torch.enable_grad()
    def products(self, x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
        chain = self._chain(leaf := x.detach().requires_grad_())
        rows, columns = chain.places
        terms = chain(leaf.double())[1]() * y[rows]
        return gradient_products(terms.new_zeros(self.n).index_add(0, columns, terms), [leaf])

    def _chain(self, x: Tensor) -> "_Chain":
        compiled = self.takes_compiled(x)
        if (key := (x.device, compiled)) not in self.chains:
            self.chains[key] = _Chain(self.model, self.n, *key)
        return self.chains[key]


class _Chain:
    """Called with x, it gives c, and a function for the Jacobian's entries at ``places``."""

    def __init__(self, model: ConstraintModel, n: int, device: torch.device, compiled: bool):
        def here(*arrays: np.ndarray) -> list[Tensor]:
            return [
                torch.tensor(a.astype(int) if a.dtype.kind == "i" else a).to(device) for a in arrays
            ]

        self.compiled, terms = compiled, model.matrix.tocoo()
        self.elements, self.groups = (
            _table(blocks, device, compiled) for blocks in (model.elements, model.groups)
        )
        # z is (x, the elements' table, 1). Each entry of J is a term's coefficient times a slope.
        owners, variables, count = [np.arange(n)], [np.arange(n)], n
        for block in model.elements:
            owners += [count + np.arange(len(block))] * block.variables.shape[1]
            variables += list(block.variables.T)
            count += len(block)
        owner = np.concatenate(owners)
        slopes = scipy.sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))))
        entries = (model.matrix @ slopes).tocoo()
        sources = np.where(entries.col < n, len(owner) + count - n, entries.col + count - n)
        places = np.stack([entries.row, np.concatenate(variables)[entries.col]])
        typed = np.concatenate([np.zeros(0, int), *(b.variables[:, 0] for b in model.groups)])
        self.rows, self.columns, self.coefficients = here(terms.row, terms.col, terms.data)
        self.places, self.sources, self.factors = here(places, sources, entries.data)
        self.typed, self.offsets, self.weights = here(typed, -model.offsets, model.weights)

    def __call__(self, x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        z = torch.cat([x, *self.elements(x), x.new_ones(1)])
        c = self.offsets.index_add(0, self.rows, self.coefficients * z[self.columns])
        outer = self.weights
        if len(self.typed):
            values, slopes = torch.cat(self.groups(c)).chunk(2)
            c = c.index_put((self.typed,), values)
            outer = outer.index_put((self.typed,), slopes * outer[self.typed])
        return c * self.weights, lambda: self.factors * z[self.sources] * outer[self.places[0]]


def _table(
    blocks: list[Block], device: torch.device, compiled: bool
) -> Callable[..., list[Tensor]]:
    if not (compiled and blocks):
        return partial(_torch_table, [TorchBlock(block, device) for block in blocks])
    size = sum(len(block) + block.variables.size for block in blocks)
    kernel = CompiledEvaluator(write_table(blocks), size)
    return lambda x: [torch.from_numpy(kernel(x.contiguous().numpy())[1])]


def _torch_table(blocks: list[TorchBlock], x: Tensor) -> list[Tensor]:
    outputs = [block(block.gather(x), True) for block in blocks]
    slopes = [slope.expand(len(value)) for value, *rest in outputs for slope in rest]
    return [*(value for value, *_ in outputs), *slopes]


class _Values(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, chain: _Chain) -> Tensor:
        return chain(x)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Chain], output: Tensor) -> None:
        x, ctx.chain = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        (x,), (rows, columns) = ctx.saved_tensors, ctx.chain.places
        return torch.zeros_like(x).index_add(0, columns, ctx.chain(x)[1]() * v[rows]), None

    @staticmethod
    def jvp(ctx: Any, v: Tensor, _: None) -> Tensor:
        c, entries = ctx.chain(*ctx.saved_tensors)
        rows, columns = ctx.chain.places
        return torch.zeros_like(c).index_add(0, rows, entries() * v[columns])
