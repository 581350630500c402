"""A solution that carries gradients.

At a minimum, g(x, θ) = 0 on the variables that no bound holds. So dx/dθ = −H⁻¹ ∂g/∂θ on those and
zero on the rest, and df/dθ = ∂f/∂θ (Nocedal and Wright, Theorem A.2). The graph that is kept is
that of one evaluation at the solution, so it reaches whatever the function uses.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import InputError
from specgrad.solvers.core.objective import is_domain_error
from specgrad.solvers.core.regions import free_gradient
from specgrad.solvers.implicit.check import (
    hides_parameters,
    matches_differences,
    value_and_gradient,
)
from specgrad.solvers.implicit.hessian import DENSE_N, Hessian, difference_hessian, make_hessian

_NEWTON_STEPS = 5
_STEADY, _HOPELESS = 0.03, 1.0  # relative changes in the Hessian over a Newton step
_NOT_CONVERGED = "the solve did not converge (see the result's message)"
_SINGULAR = (
    "f has a kink at the solution, or its Hessian is singular, not positive definite, or too "
    "ill-conditioned for this precision (remove a variable that f does not determine, add a small "
    f"penalty, or use float64); or x has over {DENSE_N} entries, and autograd's second derivatives "
    "disagree with differences (write the backward of each autograd.Function with torch "
    "operations on its saved inputs)"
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
        solved, steady = converged.nonzero().view(-1), torch.zeros_like(converged)
        x, g, graphs = x.clone(), g.clone(), []
        for by_differences in (False, True) if x.shape[1] <= DENSE_N else (False,):
            left = (converged & ~steady).nonzero().view(-1)
            for problems in left.split(piece) if len(left) else ():
                for kept, found in self._refine(x[problems], f[problems], problems, by_differences):
                    x[kept], g[kept], steady[kept] = found.x.detach(), found.g.detach(), True
                    graphs.append((kept, _Response.apply(found.g, found)))
        if len(solved):
            values = [self.values(x[problems], problems) for problems in solved.split(piece)]
            f = f.index_copy(0, solved, torch.cat(values).to(f.dtype))
        link = f.sum()  # reaches all that f depends on, so that autograd cannot go round the guards
        for problems in (~converged & f.isfinite()).nonzero().view(-1).split(piece):
            with suppress(ValueError, RuntimeError, ArithmeticError):
                some = problems if len(problems) else f.isfinite().int().argmax().view(1)
                link = link + self.values(x[some], some).sum()
        if graphs and link.requires_grad:
            x = x.index_add(0, *(torch.cat(parts) for parts in zip(*graphs, strict=True)))
        x = _Guard.apply(x, link, {_NOT_CONVERGED: converged, _SINGULAR: steady}, "differentiable")
        return Solution(x, _Guard.apply(f, link, {_NOT_CONVERGED: converged}, "success"), g, steady)

    def _refine(
        self, x: Tensor, f: Tensor, problems: Tensor, by_differences: bool
    ) -> list[tuple[Tensor, Hessian]]:
        """Take Newton steps until the Hessian stays as it is, and return it where it does.

        Near a degenerate minimum, such as that of x⁴, it is positive but shrinks at every step.
        At a kink it may stay, but the steps go to and fro and do not shrink.
        """
        hessian = partial(self._hessian, by_differences=by_differences)
        refine = partial(self._refine, by_differences=by_differences)
        values, project = partial(self._values, problems), partial(self._project, problems)
        try:
            old = hessian(x, problems)
            step, hopeful = old.solve(old.g.detach()), old.regular
            for _ in range(_NEWTON_STEPS):
                hopeful = hopeful & step.isfinite().all(1)
                x = project(x - step.where(hopeful[:, None], 0.0))
                new, w = hessian(x, problems), old.probe() * old.scale
                change = old.length(new.solve(old.times(w)) - w)
                alike = (new.free == old.free).all(1)
                hopeful &= new.regular & (~alike | (change < _HOPELESS))
                last, step = step, new.solve(new.g.detach())
                rounding = math.sqrt(self.eps) * new.length(x).maximum(f.abs().sqrt())
                shrinks = new.length(step) <= rounding.maximum(_STEADY * new.length(last))
                old, steady = new, hopeful & alike & shrinks & (change < _STEADY)
                if steady.equal(hopeful):
                    break
            if steady.all():
                steady = matches_differences(new, values, project, f)
            if steady.all():
                is_sound = by_differences or not hides_parameters(new, values, project, f)
                return [(problems, new)] if is_sound else []
        except Exception as error:  # if a step left the domain, find the problems at fault
            if not is_domain_error(error):
                raise
            halves = zip(x.chunk(2), f.chunk(2), problems.chunk(2), strict=True)
            return [found for half in halves if len(x) > 1 for found in refine(*half)]
        # In the graph, a NaN of the others would reach shared parameters.
        return refine(x[steady], f[steady], problems[steady]) if steady.any() else []

    def _values(self, problems: Tensor, x: Tensor) -> Tensor:
        return self.values(x, problems)

    def _project(self, problems: Tensor, x: Tensor) -> Tensor:
        return x.clamp(self.lower[problems], self.upper[problems])

    @torch.enable_grad()
    def _hessian(self, x: Tensor, problems: Tensor, by_differences: bool) -> Hessian:
        leaf, lower, upper = x.detach().requires_grad_(), self.lower[problems], self.upper[problems]
        f = self.values(leaf, problems).sum()
        (g,) = torch.autograd.grad(f, leaf, create_graph=not by_differences)
        free = (free_gradient(x, g.detach(), lower, upper) == g) & (lower < upper)
        if not by_differences:
            return make_hessian(leaf, g, free, self.eps)

        def at(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            rows = self._project(problems, rows)
            return rows, *value_and_gradient(partial(self._values, problems), rows)

        return difference_hessian(at, x, free, self.eps)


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
