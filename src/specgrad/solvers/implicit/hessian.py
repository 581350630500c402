"""Products and solves with the Hessian of each problem, on the variables that are free."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from specgrad.solvers.core.tensors import signs

DENSE_N = 128
_MOST_ERROR = 3e-3  # eps times the condition number: the relative error of a solve
_PROBES, _SWEEPS = 8, 20


def make_hessian(x: Tensor, g: Tensor, free: Tensor, eps: float) -> "Hessian":
    """The derivative of ``g``, which has a graph, by the leaf ``x``."""
    products = Hessian(x, g, free, eps)
    if x.shape[1] > DENSE_N:
        return products
    units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    return DenseHessian(x, g, free, eps, torch.stack([products.times(u * free) for u in units], 1))


def difference_hessian(
    at: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]], x: Tensor, free: Tensor, eps: float
) -> "Hessian":
    """From first derivatives alone. ``at`` gives the nearest feasible x, f with its graph, and g.

    The graph of the result's g is that of differences of f, and so gives ∂g/∂θ too.
    """
    units, (_, f, g) = torch.eye(x.shape[1], dtype=x.dtype, device=x.device), at(x)
    size = x.abs().amax(1, keepdim=True).clamp(min=1)
    steps = math.sqrt(eps) * x.abs().where(x.abs() > math.sqrt(eps) * size, size)
    for _ in range(2):  # the first pass finds the units of x
        rows, slopes = [], []
        for i, unit in enumerate(units):
            (a, fa, ga), (b, fb, gb) = (at(x + side * steps * unit * free) for side in (1, -1))
            width = (a - b)[:, i].where(free[:, i], 1.0)
            rows.append(((ga - gb) / width[:, None]).where(free, 0.0))
            slopes.append((fa - fb) / width)
        matrix, traced = torch.stack(rows, 1), torch.stack(slopes, 1)
        found = DenseHessian(x, g + (traced - traced.detach()), free, eps, (matrix + matrix.mT) / 2)
        steps = (eps ** (1 / 3) * found.size(f.detach()) * found.scale).nan_to_num(0, 0, 0)
    return found


class Hessian:
    """Solves by conjugate gradients, and never forms the matrix.

    ``scale`` is about 1/√Hᵢᵢ, and zero for a variable that is not free. All tests are made on the
    matrix so scaled, and so do not depend on the units of x.
    """

    def __init__(self, x: Tensor, g: Tensor, free: Tensor, eps: float) -> None:
        self.x, self.g, self.free, self.eps = x, g, free, eps

    def times(self, v: Tensor) -> Tensor:
        """Hv, for a ``v`` that is zero where x is not free."""
        if not self.g.requires_grad:
            return torch.zeros_like(v)
        try:
            (product,) = torch.autograd.grad(
                self.g, self.x, v, retain_graph=True, allow_unused=True
            )
        except RuntimeError:  # an operation, or a custom Function, has only a first derivative
            return torch.full_like(v, math.nan)
        return torch.zeros_like(v) if product is None else product.where(self.free, 0.0)

    def probe(self, seed: int = 0) -> Tensor:
        """Entries of about ±1, which are the same for each problem."""
        return signs(self.x.shape[1], seed).to(self.x) * self.free

    def length(self, v: Tensor) -> Tensor:
        """The largest free entry of a step, in the scaled variables."""
        return (v / self.scale).where(self.free, 0.0).abs().amax(1)

    def size(self, f: Tensor) -> Tensor:
        """The length of a step that changes x or ``f`` by as much as it is, as a column."""
        size = self.length(self.x.detach()).maximum(f.abs().sqrt())
        return size.where(size > 0, 1.0)[:, None]

    @cached_property
    def scale(self) -> Tensor:
        # Hz for random z gives the norms of the rows (Bradley and Murray's equilibration).
        scale = self.free.to(self.x.dtype)
        for seeds in (range(k, k + _PROBES) for k in (1, 1 + _PROBES)):
            rows = torch.stack([scale * self.times(scale * self.probe(seed)) for seed in seeds])
            norms = rows.abs().mean(0)
            scale = (scale * norms.rsqrt()).where(self.free, 0.0)
        return scale

    @cached_property
    def regular(self) -> Tensor:
        """Whether H is positive definite, and far enough from singular to solve with."""
        return self.solve(self.probe() / self.scale).isfinite().all(1)

    def solve(self, v: Tensor) -> Tensor:
        """H⁻¹v on the free variables, and zero on the rest; NaN for a problem where that fails."""
        left = (v * self.scale).where(self.free, 0.0)
        size = left.abs().amax(1, keepdim=True)
        left = (left / size).where(size != 0, 0.0)
        u, direction, squared = torch.zeros_like(left), left, _dots(left, left)
        enough = max(10 * self.eps, 1e-12) ** 2 * squared
        for _ in range(_SWEEPS * v.shape[1]):
            if not (going := squared > enough).any():
                break
            product = self.scale * self.times(self.scale * direction)
            curvature = _dots(direction, product)
            length = (squared / curvature).where(going, 0.0)
            u, left = u + length * direction, left - length * product
            sound = (curvature > 0) & (u.abs().amax(1, keepdim=True) * self.eps < _MOST_ERROR)
            previous, squared = squared, _dots(left, left).where(sound, math.nan)
            squared = squared.where(going, previous)
            direction = (left + squared / previous * direction).where(squared > enough, 0.0)
        return (u * self.scale * size).where(squared <= enough, math.nan)


class DenseHessian(Hessian):
    """For few variables: the whole matrix, and its Cholesky factor."""

    def __init__(self, x: Tensor, g: Tensor, free: Tensor, eps: float, matrix: Tensor) -> None:
        super().__init__(x, g, free, eps)
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        self.matrix = matrix
        self.scale = self.matrix.diagonal(dim1=1, dim2=2).rsqrt().where(free, 0.0)
        scaled = self.matrix * self.scale[:, None] * self.scale[..., None]
        factor, failed = torch.linalg.cholesky_ex(scaled + identity * ~free[:, None])
        self.root = torch.linalg.solve_triangular(factor, identity, upper=False)
        trace = self.root.square().sum((1, 2))  # of the inverse: at least 1 / the least eigenvalue
        self.regular = (failed == 0) & (trace * eps < _MOST_ERROR)

    def times(self, v: Tensor) -> Tensor:
        return (self.matrix * v[:, None]).sum(2)

    def solve(self, v: Tensor) -> Tensor:
        half = (self.root * (v * self.scale).where(self.free, 0.0)[:, None]).sum(2, keepdim=True)
        return ((self.root * half).sum(1) * self.scale).where(self.regular[:, None], math.nan)


def _dots(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(1, keepdim=True)
