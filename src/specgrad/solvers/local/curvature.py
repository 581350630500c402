"""The Hessian on the free variables, scaled to a unit diagonal: formed, or known by products."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from specgrad.solvers.core.rows import combine, dots, is_finite, largest, random_signs
from specgrad.solvers.sparse.hessian import Hessian

MaskedMatVec = Callable[[Tensor, Tensor], Tensor]  # v and the rows that want it, to Hv

MOST_ERROR = 3e-3  # eps times the condition number: the relative error of a solve
_MOST_SHIFTS, _INVERSE_STEPS = 12, 20
_SWEEPS = 20  # times n: in floating point, conjugate gradients may need many more than n products


class NewtonStep(NamedTuple):
    """A step, its ``curvature`` sᵀHs, and any direction of curvature −1 that was met."""

    step: Tensor
    curvature: Tensor
    negative: Tensor
    is_solved: Tensor
    products: int


class ReducedHessian:
    """Measure H by ``form`` or ``equilibrate``, and then ``restrict`` it to the free variables.

    ``size`` has the sizes of the variables, and is zero for those that are fixed. ``scale`` is
    about 1/√Hᵢᵢ, and zero for those that are not free. So no test depends on the units of x.
    """

    def __init__(self, products: MaskedMatVec, size: Tensor, eps: float) -> None:
        self.products, self.size, self.eps = products, size, eps
        self.is_broken = torch.zeros_like(size[:, 0], dtype=torch.bool)  # a product was not finite
        self.matrix: Tensor | None = None

    def matvec(self, v: Tensor, wanted: Tensor) -> Tensor:
        """Hv, with zeros where it is not finite."""
        product = self.products(v, wanted).where(self.size > 0, 0.0)
        self.is_broken = self.is_broken | (wanted & ~is_finite(product))
        return product.nan_to_num(0, 0, 0)

    def form(self, known: Hessian | None = None) -> None:
        """By a product for each variable, unless H is ``known``."""
        root = self.size.sqrt()  # so that float32 holds H whether or not x shows its units
        if known is None:
            units = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
            H = torch.stack([self.matvec(root * u, root[:, i] > 0) for i, u in enumerate(units)], 1)
        else:
            H = (known.dense() * root[..., None]).to(root)
        # Where a slope responded to no step, what its variable did to the other slopes is noise.
        H = H * root[:, None] * H.any(1)[..., None]
        self.matrix = H = (H / 2 + H.mT / 2).nan_to_num(0, 0, 0)
        entries, own = H.abs(), H.diagonal(dim1=1, dim2=2).abs()
        # This is the diagonal where H is positive, and also serves a saddle such as that of xy.
        squares = (entries / entries.maximum(own[:, None])).nan_to_num_(0).mul_(entries).amax(2)
        self.root_diagonal, self.weights = (
            (v.sqrt() / root).where(root > 0, 0.0) for v in (own, squares)
        )

    def equilibrate(self) -> None:
        """Estimate √|Hᵢᵢ| from products with random signs (Bradley and Murray, 2011)."""
        scale, wanted = (self.size > 0).to(self.size), torch.ones_like(self.is_broken)
        for sweep in range(0, 24, 3):
            probes = (scale * random_signs(scale, sweep + k) for k in range(3))
            norms = sum(self.matvec(v, wanted).abs() for v in probes) * scale / 3
            alive, norms = norms > 0, norms.where(wanted[:, None], 1.0)
            middle = norms.log().where(alive, math.nan).nanmean(1, keepdim=True).exp()
            is_even = (norms / middle).log().abs().where(alive, 0.0).amax(1) < math.log(30)
            scale = scale * middle.where(is_even[:, None], norms).rsqrt().where(norms > 0, 0.0)
            if not (wanted := wanted & ~is_even).any():
                break
        self.root_diagonal = self.weights = (1 / scale).where(scale > 0, 0.0)

    def restrict(self, free: Tensor, stand_in: Tensor | float = 0.0) -> None:
        """``stand_in`` is √Hᵢᵢ for a variable that has none. A formed H is factorised.

        Then H⁻¹ = WᵀW for the ``inverse_root`` W. ``condition`` is the trace of the scaled inverse:
        about the condition number, and infinite unless H is positive definite.
        """
        self.is_linear = self.weights == 0
        self.free, self.weights = free, self.weights.where(~self.is_linear, stand_in)
        self.scale = (1 / self.weights).where(free & (self.weights > 0), 0.0)
        if self.matrix is not None:
            unit = (self.scale / self.size.sqrt()).where(free, 0.0)
            ones = (self.is_linear | ~free).diag_embed()
            self.scaled = self.matrix * unit[:, None] * unit[..., None] + ones
            factor, failed = torch.linalg.cholesky_ex(self.scaled)
            identity = torch.eye(free.shape[1], dtype=unit.dtype, device=unit.device)
            rows = torch.linalg.solve_triangular(factor, identity, upper=False)
            self.condition = rows.square().sum((1, 2)).where(failed == 0, math.inf)
            self.inverse_root = rows * self.scale[:, None]

    def length(self, steps: Tensor) -> Tensor:
        """The squared length of steps, in the scaled variables."""
        weights = self.weights[:, None] if steps.dim() == 3 else self.weights
        return (steps * weights).square().sum(-1)

    def solve(self, v: Tensor) -> Tensor:
        """H⁻¹v on the free variables. It is NaN unless H is safely positive definite."""
        v = v.where(self.free, 0.0)
        if self.matrix is not None:
            u = combine(dots(self.inverse_root, v[:, None]), self.inverse_root)
            is_solved = self.condition * self.eps < MOST_ERROR
        else:
            size = largest(v * self.scale)[:, None]
            b = (v * self.scale / size).where(size != 0, 0.0)
            enough = max(10 * self.eps, 1e-12) ** 2 * dots(b, b)
            found = self.truncated_cg(b, enough, math.inf, 0.0, MOST_ERROR / self.eps)
            u, is_solved = found.step * size, found.is_solved
        is_singular = self.is_broken | (self.free & self.is_linear).any(1)
        return u.where((is_solved & ~is_singular)[:, None], math.nan)

    def solve_directly(
        self, hessian: Hessian, b: Tensor, enough: Tensor, faint: float
    ) -> NewtonStep:
        """As ``truncated_cg``, by a factor, whose inertia shows any curvature below −``faint``.

        H is then shifted until it is positive, and inverse iteration finds that direction. A
        singular H counts as solved if the step's curvature is no more than ``enough``.
        """
        n, shift = b.shape[1], torch.zeros_like(b[:, :1])
        for _ in range(_MOST_SHIFTS):
            factor = hessian.factor(self.scale, shift + self.is_linear)
            if factor.has_correct_inertia.all():
                break
            shift = shift.where(factor.has_correct_inertia[:, None], (10 * shift).clamp(min=faint))
        u, is_solved = factor.solve(b.double())
        u, negative = u[:, :n].to(b), torch.zeros_like(b)
        if (is_bent := shift[:, 0] > faint).any():
            v = random_signs(b).expand_as(b).double()
            for _ in range(_INVERSE_STEPS):
                v = torch.nn.functional.normalize(factor.solve(v)[0][:, :n], dim=1)
            v = v.to(b) * self.scale
            curvature = dots(v, self.matvec(v, is_bent))[:, None]
            negative = (v * (-curvature).rsqrt()).where(is_bent[:, None] & (curvature < 0), 0.0)
        is_solved = ~is_bent & (is_solved | (dots(u, b) <= enough))
        return NewtonStep(u * self.scale, dots(u, b), negative, is_solved, 0)

    def truncated_cg(
        self, b: Tensor, enough: Tensor, most: float, accuracy: float, longest: float = math.inf
    ) -> NewtonStep:
        """Conjugate gradients for a scaled ``b``, until the squared residual is ``enough``.

        They also stop after ``most`` products, at a scaled step of ``longest``, and at a negative
        curvature beyond the products' relative ``accuracy``.
        """
        residual, direction, squared, count = b, b, dots(b, b), 0
        u, negative, total = torch.zeros_like(b), torch.zeros_like(b), torch.zeros_like(squared)
        going = squared > enough
        while count < min(most, _SWEEPS * b.shape[1]) and going.any():
            v, count = self.scale * direction, count + 1
            image = self.scale * self.matvec(v, going) + self.is_linear * direction
            curvature, whole = dots(direction, image), dots(direction, direction)
            is_negative = going & (curvature < -accuracy * whole)
            curvature = curvature.abs().maximum(max(self.eps, accuracy**2) * whole)
            negative = (v * curvature.rsqrt()[:, None]).where(is_negative[:, None], negative)
            length = (squared / curvature).where(going, 0.0)
            u, total = u + length[:, None] * direction, total + length * squared
            residual = residual - length[:, None] * image
            previous, squared = squared, dots(residual, residual)
            going = going & ~is_negative & (squared > enough) & (largest(u) < longest)
            direction = residual + (squared / previous)[:, None] * direction
            direction = direction.where(going[:, None], 0.0)
        is_solved = (squared <= enough) & ~negative.any(1) & (largest(u) < longest)
        return NewtonStep(u * self.scale, total, negative, is_solved, count)
