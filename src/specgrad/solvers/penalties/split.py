"""An ℓ1 term as bounds: x = p − q with p, q ≥ 0, and then |x| = p + q is smooth."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.constrained.function import as_matrix
from specgrad.solvers.core.evaluator import Evaluation, Evaluator
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.problem import Constraint
from specgrad.solvers.core.state import State

Form = Callable[[Tensor], Any]  # from the flat x to the caller's


class Split:
    """The variables are z = (p, q). An entry with no weight is its p alone, and keeps its bounds.

    ``weights`` are flat. They and every vector may have a batch first.
    """

    def __init__(self, weights: Tensor, is_split: Tensor) -> None:
        self.n, self.is_split = weights.shape[-1], is_split
        self.index = is_split.nonzero()[:, 0]
        self.costs = torch.cat([weights, weights[..., self.index]], -1)

    def of(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """z, with p from x, and q from ``other``, or from x too."""
        q = (x if other is None else other)[..., self.index]
        return torch.cat([x.clamp(min=0).where(self.is_split, x), (-q).clamp(min=0)], -1)

    def bounds(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Those of z."""
        return self.of(lower, upper), self.of(upper, lower)

    def joined(self, z: Tensor) -> Tensor:
        """x."""
        return z[..., : self.n].index_add(-1, self.index, z[..., self.n :], alpha=-1)

    def pullback(self, slopes: Tensor) -> Tensor:
        """Slopes by z, from those by x."""
        return torch.cat([slopes, -slopes.index_select(-1, self.index)], -1)

    def slopes(self, g: Tensor) -> Tensor:
        """The gradient of the smooth part by x, from the whole one by z."""
        return (g - self.costs.detach().to(g))[..., : self.n]

    def settle(self, state: State) -> None:
        """Fix p or q at zero where the other is not. A small weight would hardly hold it there."""
        state.x = self.of(x := self.joined(state.x))
        is_unused = self.of(-x.where(self.is_split, 0.0)) > 0
        state.upper = state.upper.masked_fill(is_unused, 0)

    def layout(self, of_x: Layout) -> Layout:
        """That of z."""
        found = Layout(self.of(of_x.start))
        found.eps = of_x.eps
        return found

    def recast(
        self, fun: Any, args: tuple[object, ...], constraints: list[Constraint], form: Form
    ) -> tuple[Any, tuple[object, ...], list[Constraint]]:
        """The same three, on z. ``fun`` gains the penalty, and its args begin with the costs."""

        def with_costs(z: Tensor, costs: Tensor, *args: Any) -> Tensor:
            return fun(form(self.joined(z)), *args) + (costs * z).sum(-1)

        on_z = [self._constraint(constraint, form) for constraint in constraints]
        return with_costs if callable(fun) else fun, (self.costs, *args), on_z

    def _constraint(self, given: Constraint, form: Form) -> Constraint:
        def fun(z: Tensor, *args: Any) -> Any:
            return given.fun(form(self.joined(z)), *args)

        def jac(z: Tensor, *args: Any) -> Tensor:
            assert given.jac is not None
            J = as_matrix(given.jac(form(self.joined(z)), *args))
            return self.pullback(J if J.is_sparse else J.to_dense().reshape(-1, self.n))

        return replace(given, fun=fun, jac=given.jac and jac)


class SplitEvaluator:
    """f(x) and the penalty, as a function of z."""

    def __init__(self, evaluate: Evaluator, split: Split) -> None:
        self.evaluate, self.split, self.costs = evaluate, split, split.costs.detach()
        self.takes_float64 = getattr(evaluate, "takes_float64", False)
        self.products = getattr(evaluate, "products", None) and self._products

    def __call__(self, z: Tensor) -> Evaluation:
        (f, gradient), costs = self.evaluate(self.split.joined(z)), self.costs.to(z)

        def whole() -> Tensor:
            return self.split.pullback(gradient() if callable(gradient) else gradient) + costs

        return f + costs.dot(z), whole

    def _products(self, z: Tensor) -> Callable[[Tensor], Tensor]:
        times = self.evaluate.products(self.split.joined(z))  # type: ignore[attr-defined]
        return lambda v: self.split.pullback(times(self.split.joined(v)))
