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
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.evaluator import gradient_products
from specgrad.solvers.core.objective import suppressing_domain_errors
from specgrad.solvers.core.regions import free_gradient
from specgrad.solvers.core.result import has_converged
from specgrad.solvers.core.rows import combine, dots, is_finite, largest, random_signs
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import uncompiled
from specgrad.solvers.implicit.check import coarsest_eps, hides_parameters
from specgrad.solvers.local.curvature import ReducedHessian
from specgrad.solvers.local.differences import central_differences, passes_taylor_test, typical_size

DENSE_N = 128
_NEWTON_STEPS = 5
_STEADY, _HOPELESS = 0.03, 1.0  # relative changes in the Hessian over a Newton step
_NOT_CONVERGED = "the solve did not converge (see the result's message)"
_SINGULAR = (
    "f has a kink at the solution, or its Hessian is singular, not positive definite, or too "
    "ill-conditioned for this precision (remove a variable that f does not determine, add a small "
    "penalty, or use float64); or constraints that need gradients meet at a degenerate vertex, "
    "where x has a corner; or autograd's derivatives disagree with differences, which stand in "
    f"only for second ones, and up to {DENSE_N} variables (look for a term that leaves autograd, a "
    "sparse tensor, a hook, or an autograd.Function whose backward cannot be traced)"
)


class _Expansion(NamedTuple):
    """f at x; g, with its graph; and H."""

    x: Tensor
    f: Tensor
    g: Tensor
    curvature: ReducedHessian

    def matvec(self, v: Tensor) -> Tensor:
        return self.curvature.matvec(v, v.any(1))

    def length(self, v: Tensor) -> Tensor:
        """The largest free entry of a step, in the scaled variables."""
        return largest(v * self.curvature.weights * self.curvature.free)

    def size(self) -> Tensor:
        """The length of a step that changes x or f by as much as it is."""
        size = self.length(self.x).maximum(self.f.abs().sqrt())
        return size.where(size > 0, 1.0)

    def direction(self) -> Tensor:
        """Of about unit length."""
        return random_signs(self.x) * self.curvature.scale

    def is_regular(self) -> Tensor:
        return is_finite(self.curvature.solve(random_signs(self.x) * self.curvature.weights))


Settle = Callable[[State], None]  # may change where a solver ended, before it is differentiated


def check_setting(bounds: object) -> None:
    """Refuse, before the solve, a call that cannot have its gradients."""
    if torch.is_inference_mode_enabled():
        raise InputError("differentiable=True needs autograd: use no_grad, not inference_mode.")
    if any(getattr(side, "requires_grad", False) for side in pytree.tree_leaves(bounds)):
        raise InputError(
            "differentiable=True gives no gradient to the bounds. Detach them, or change "
            "variables so that they are constant, as in x = lower + (upper − lower) · u."
        )


class ImplicitGradient:
    """``values(x, problems)`` is f at the rows x of those problems, with its graph.

    ``state`` is where a solver ended, and ``eps`` the precision of f.
    """

    def __init__(
        self, values: Callable[[Tensor, Tensor], Tensor], state: State, eps: float
    ) -> None:
        self._values, self.state, self.eps = values, state, eps

    def values(self, x: Tensor, problems: Tensor) -> Tensor:
        with uncompiled():
            return self._values(x, problems)

    def attach(self, piece: int) -> Tensor:
        """Refine the state, ``piece`` problems at a time, and join its x and f to the graph.

        Return which problems' x has a derivative.
        """
        state, converged = self.state, has_converged(self.state.outcome)
        solved, steady = converged.nonzero().view(-1), torch.zeros_like(converged)
        x, f, g, graphs = state.x.clone(), state.f, state.g.clone(), []
        for by_differences in (False, True) if x.shape[1] <= DENSE_N else (False,):
            left = (converged & ~steady).nonzero().view(-1)
            for problems in left.split(piece) if len(left) else ():
                for kept, found in self._refine(x[problems], problems, by_differences):
                    x[kept], g[kept], steady[kept] = found.x, found.g.detach(), True
                    graphs.append((kept, _Response.apply(found.g, found.curvature)))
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
        f = _Guard.apply(f, link, {_NOT_CONVERGED: converged}, "success")
        state.x, state.f, state.g = x, f, g
        return steady

    def _refine(
        self, x: Tensor, problems: Tensor, by_differences: bool
    ) -> list[tuple[Tensor, _Expansion]]:
        """Take Newton steps until the Hessian stays as it is, and return it where it does.

        Near a degenerate minimum, such as that of x⁴, it is positive but shrinks at every step.
        At a kink it may stay, but the steps go to and fro and do not shrink.
        """
        refine = partial(self._refine, by_differences=by_differences)
        with suppressing_domain_errors():
            old = self._expand(x, problems, by_differences)
            step, hopeful = old.curvature.solve(old.g.detach()), old.is_regular()
            for _ in range(_NEWTON_STEPS):
                hopeful = hopeful & is_finite(step)
                x = self._project(problems, x - step.where(hopeful[:, None], 0.0))
                new, w = self._expand(x, problems, by_differences, old), old.direction()
                change = old.length(new.curvature.solve(old.matvec(w)) - w)
                alike = (new.curvature.free == old.curvature.free).all(1)
                hopeful &= new.is_regular() & (~alike | (change < _HOPELESS))
                last, step = step, new.curvature.solve(new.g.detach())
                rounding = math.sqrt(self.eps) * new.size()
                shrinks = new.length(step) <= rounding.maximum(_STEADY * new.length(last))
                old, steady = new, hopeful & alike & shrinks & (change < _STEADY)
                if steady.equal(hopeful):
                    break
            if steady.all():
                steady = self._agrees_with_differences(new, problems)
            if steady.all():
                is_sound = by_differences or not self._hides_parameters(new, problems)
                return [(problems, new)] if is_sound else []
            # In the graph, a NaN of the others would reach shared parameters.
            return refine(x[steady], problems[steady]) if steady.any() else []
        halves = zip(x.chunk(2), problems.chunk(2), strict=True)  # to find those outside the domain
        return [found for half in halves if len(x) > 1 for found in refine(*half)]

    def _agrees_with_differences(self, at: _Expansion, problems: Tensor) -> Tensor:
        """Whether H foretells the change in g on both sides of x, and g and H that in f."""
        g, scale, eps = at.g.detach(), at.curvature.scale, self.eps
        step, project = at.size()[:, None] * at.direction(), partial(self._project, problems)
        in_f = passes_taylor_test(
            lambda x: (self._evaluate(x, problems)[0].detach() - at.f)[:, None],
            lambda s: dots(g + at.matvec(s) / 2, s)[:, None],
            *(at.x, eps**0.3 * step, project, eps**0.1),
        )
        ahead, behind = (
            passes_taylor_test(
                lambda x: (self._evaluate(x, problems)[1] - g) * scale,
                lambda s: at.matvec(s) * scale,
                *(at.x, side * math.sqrt(eps) * step, project, eps**0.25),
            )
            for side in (1, -1)
        )
        return in_f & ahead & behind

    def _hides_parameters(self, at: _Expansion, problems: Tensor) -> bool:
        """A bend in g explains less of a shorter step, and a hidden parameter as much."""
        eps = max(self.eps, coarsest_eps(at.g))
        step = eps ** (1 / 3) * at.size()[:, None] * at.direction()
        ends = ([self._project(problems, at.x + k * s) for k in (1, -1)] for s in (step, step / 30))
        values = lambda x: self.values(x, problems)  # noqa: E731
        return all(hides_parameters(values, at.g, a, b, eps) for a, b in ends)

    def _project(self, problems: Tensor, x: Tensor) -> Tensor:
        return x.clamp(self.state.lower[problems], self.state.upper[problems])

    @torch.enable_grad()
    def _evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        """f, with its graph, and g."""
        f = self.values(leaf := x.detach().requires_grad_(), problems)
        return f, backward(f.sum(), [leaf], retain_graph=True)[0]

    @torch.enable_grad()
    def _expand(
        self, x: Tensor, problems: Tensor, by_differences: bool, last: _Expansion | None = None
    ) -> _Expansion:
        """By differences, the graph of g is that of differences of f, and so gives ∂g/∂θ too."""
        state, leaf = self.state.take(problems), x.detach().requires_grad_()
        f = self.values(leaf, problems)
        (g,) = backward(f.sum(), [leaf], create_graph=not by_differences)
        free = free_gradient(x, g.detach(), state.lower, state.upper) == g
        free &= state.lower < state.upper
        matvec = gradient_products(g.reshape(-1), [leaf])
        if by_differences:

            def both(x: Tensor) -> Tensor:
                f, g = self._evaluate(x, problems)
                return torch.cat([g.where(free, 0.0), (f - f.detach())[:, None]], 1)

            size = typical_size(x, state.extent, self.eps)
            if last is not None:  # which has found the units of x
                known = last.size()[:, None] * last.curvature.scale
                size = known.where(known > 0, size)
            box = state.lower.where(free, x), state.upper.where(free, x)
            slopes = central_differences(both, x, size, *box, max(self.eps, coarsest_eps(f))).to(x)
            g = g + slopes[..., -1]
            matvec = partial(combine, rows=slopes[..., :-1].detach())
        state.x = x
        return _Expansion(x, f.detach(), g, self.curvature(matvec, state, free))

    def curvature(
        self, matvec: Callable[[Tensor], Tensor], at: State, free: Tensor
    ) -> ReducedHessian:
        """The Hessian with these products, on the ``free`` variables."""
        curvature = ReducedHessian(lambda v, _: matvec(v), free.to(at.x), self.eps)
        curvature.form() if free.shape[1] <= DENSE_N else curvature.equilibrate()
        curvature.restrict(free)
        return curvature


class _Response(torch.autograd.Function):
    """Zero, with the derivative of −H⁻¹g: how x responds to a change in g."""

    @staticmethod
    def forward(ctx: Any, g: Tensor, curvature: ReducedHessian) -> Tensor:
        ctx.curvature = curvature
        return torch.zeros_like(g)

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None]:
        u = ctx.curvature.solve(v)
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
