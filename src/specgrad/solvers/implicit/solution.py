"""A solution that carries gradients.

At a minimum, g(x, θ) = 0 on the variables that no bound holds. So dx/dθ = −H⁻¹ ∂g/∂θ on those and
zero on the rest, and df/dθ = ∂f/∂θ (Nocedal and Wright, Theorem A.2). The graph that is kept is
that of one evaluation at the solution, so it reaches whatever the function uses.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.utils import _pytree as pytree

from specgrad.errors import InputError
from specgrad.solvers.core.objective import DOMAIN_ERRORS
from specgrad.solvers.core.regions import free_gradient
from specgrad.solvers.implicit.hessian import Hessian, make_hessian

_NEWTON_STEPS = 5
_STEADY, _HOPELESS = 0.03, 1.0  # relative changes in the Hessian over a Newton step
_NOT_CONVERGED = "the solve did not converge (see the result's message)"
_SINGULAR = (
    "f has a kink at the solution, or its Hessian is singular, not positive definite, or too "
    "ill-conditioned for this precision (remove a variable that f does not determine, add a small "
    "penalty, or use float64)"
)


class Solution(NamedTuple):
    """x, f and g of each problem, and whether x has a derivative."""

    x: Tensor
    f: Tensor
    g: Tensor
    differentiable: Tensor


def check_setting(bounds: object) -> None:
    """Refuse, before the solve, a call that cannot have its gradients."""
    if torch.is_inference_mode_enabled():
        raise InputError("differentiable=True needs autograd: use no_grad, not inference_mode.")
    if any(getattr(side, "requires_grad", False) for side in pytree.tree_leaves(bounds)):
        raise InputError(
            "differentiable=True gives no gradient to the bounds. Detach them, or change "
            "variables so that they are constant, as in x = lower + (upper − lower) · u."
        )


class Differentiator:
    """``values(x, problems)`` is f at the rows x of those problems, with its graph.

    ``lower`` and ``upper`` have a row for each problem, and ``eps`` is the precision of f.
    """

    def __init__(
        self, values: Callable[[Tensor, Tensor], Tensor], lower: Tensor, upper: Tensor, eps: float
    ) -> None:
        self.values, self.lower, self.upper, self.eps = values, lower, upper, eps

    def attach(self, x: Tensor, f: Tensor, g: Tensor, converged: Tensor, piece: int) -> Solution:
        """Refine what a solver found, ``piece`` problems at a time, and join it to the graph."""
        link = f  # reaches all that f depends on, so that autograd cannot go round the guards
        with suppress(*DOMAIN_ERRORS):
            some = (converged.int() + f.isfinite()).argmax().view(1)
            link = self.values(x[some], some)
        solved, steady = converged.nonzero().view(-1), torch.zeros_like(converged)
        x, g, graphs = x.clone(), g.clone(), []
        for problems in solved.split(piece) if len(solved) else ():
            for kept, hessian in self._refine(x[problems], f[problems], problems):
                x[kept], g[kept], steady[kept] = hessian.x.detach(), hessian.g.detach(), True
                if link.requires_grad:
                    graphs.append((kept, _Response.apply(hessian.g, hessian)))
        if len(solved):
            found = [self.values(x[problems], problems) for problems in solved.split(piece)]
            f = f.index_copy(0, solved, torch.cat(found).to(f.dtype))
        if graphs:
            x = x.index_add(0, *(torch.cat(parts) for parts in zip(*graphs, strict=True)))
        x = _Guard.apply(x, link, {_NOT_CONVERGED: converged, _SINGULAR: steady}, "differentiable")
        return Solution(x, _Guard.apply(f, link, {_NOT_CONVERGED: converged}, "success"), g, steady)

    def _refine(self, x: Tensor, f: Tensor, problems: Tensor) -> list[tuple[Tensor, Hessian]]:
        """Take Newton steps until the Hessian stays as it is, and return it where it does.

        Near a degenerate minimum, such as that of x⁴, it is positive but shrinks at every step.
        At a kink it may stay, but the steps go to and fro and do not shrink.
        """
        try:
            old = self._hessian(x, problems)
            step, hopeful = old.solve(old.g.detach()), old.regular
            for _ in range(_NEWTON_STEPS):
                hopeful = hopeful & step.isfinite().all(1)
                x = self._project(x - step.where(hopeful[:, None], 0.0), problems)
                new, w = self._hessian(x, problems), old.probe() * old.scale
                change = old.length(new.solve(old.times(w)) - w)
                alike = (new.free == old.free).all(1)
                hopeful &= new.regular & (~alike | (change < _HOPELESS))
                last, step = step, new.solve(new.g.detach())
                rounding = math.sqrt(self.eps) * new.length(x).maximum(f.abs().sqrt())
                shrinks = new.length(step) <= rounding.maximum(_STEADY * new.length(last))
                old, steady = new, hopeful & alike & shrinks & (change < _STEADY)
                if steady.equal(hopeful):
                    break
        except DOMAIN_ERRORS:  # a step left the domain: find the problems at fault
            halves = zip(x.chunk(2), f.chunk(2), problems.chunk(2), strict=True)
            return [found for half in halves if len(x) > 1 for found in self._refine(*half)]
        if not steady.any():
            return []
        if not steady.all():  # in the graph, a NaN of the others would reach shared parameters
            problems = problems[steady]
            new = self._hessian(x[steady], problems)
        self._check_second_derivatives(new, problems)
        return [(problems, new)]

    def _project(self, x: Tensor, problems: Tensor) -> Tensor:
        return x.clamp(self.lower[problems], self.upper[problems])

    @torch.enable_grad()
    def _gradient(self, leaf: Tensor, problems: Tensor) -> Tensor:
        return torch.autograd.grad(self.values(leaf, problems).sum(), leaf, create_graph=True)[0]

    def _hessian(self, x: Tensor, problems: Tensor) -> Hessian:
        leaf, lower, upper = x.detach().requires_grad_(), self.lower[problems], self.upper[problems]
        g = self._gradient(leaf, problems)
        free = (free_gradient(x, g.detach(), lower, upper) == g) & (lower < upper)
        return make_hessian(leaf, g, free, self.eps)

    def _check_second_derivatives(self, hessian: Hessian, problems: Tensor) -> None:
        """Autograd takes the backward of a custom Function for a constant if it cannot trace it."""
        x, g = hessian.x.detach(), hessian.g.detach()
        with torch.enable_grad():
            if not _has_custom_node(self.values(hessian.x, problems)):
                return
        direction, wrong = hessian.probe() * hessian.scale, hessian.free.any(1)
        size = hessian.length(x)[:, None]
        for length in (size, size * 30, size / 30, torch.ones_like(size)):
            s = self._project(x + math.sqrt(self.eps) * length * direction, problems) - x
            y = self._gradient((x + s).requires_grad_(), problems).detach() - g
            expected = hessian.times(s)
            error, whole = ((v * hessian.scale).abs().amax(1) for v in (y - expected, expected))
            if not (wrong := wrong & ~(error < self.eps**0.25 * whole)).any():
                return
        raise InputError(
            "differentiable=True needs second derivatives, and autograd's disagree with "
            "differences of the gradient. Write the backward of each autograd.Function in fun "
            "with torch operations on its saved inputs, and without once_differentiable."
        )


def _has_custom_node(values: Tensor) -> bool:
    seen, waiting = set(), [values.grad_fn]
    while waiting:
        if isinstance(node := waiting.pop(), BackwardCFunction):
            return True
        if node is not None and node not in seen:
            seen.add(node)
            waiting.extend(parent for parent, _ in node.next_functions)
    return False


class _Response(torch.autograd.Function):
    """Zero, with the derivative of −H⁻¹g: how x responds to a change in g."""

    @staticmethod
    def forward(ctx: Any, g: Tensor, hessian: Hessian) -> Tensor:
        ctx.hessian = hessian
        return torch.zeros_like(g)

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        u = ctx.hessian.solve(v)
        if (v.isfinite().all(1) & ~u.isfinite().all(1)).any():
            raise RuntimeError(f"The result has no gradient: {_SINGULAR}.")
        return -u, None


class _Guard(torch.autograd.Function):
    """The identity, which raises when a gradient comes to a problem that fails a condition."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, link: Tensor, conditions: dict[str, Tensor], mask: str
    ) -> Tensor:
        ctx.conditions, ctx.mask = conditions, mask
        return rows.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("A solution has first derivatives only: leave create_graph out.")
        used = (v != 0).reshape(len(v), -1).any(1)
        for fault, holds in ctx.conditions.items():
            if failed := (used & ~holds).nonzero().view(-1).tolist():
                if len(v) == 1:
                    raise RuntimeError(f"The result has no gradient: {fault}.")
                raise RuntimeError(
                    f"{len(failed):,} of the {len(v):,} problems, first of all {failed[:5]}, have "
                    f"no gradient: {fault}. To leave them out, index by result.{ctx.mask}."
                )
        return v, None, None, None
