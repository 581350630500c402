"""``differentiable=True`` for ``minimize``: its problem, as a batch of one."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.result import Result
from specgrad.solvers.core.state import State
from specgrad.solvers.implicit.saddle import attach_gradients
from specgrad.solvers.implicit.solution import ImplicitGradient, Settle, check_setting
from specgrad.solvers.loop import Loop


def check_differentiable(fun: object, jac: object, bounds: object, project: object) -> None:
    """Refuse, before the solve, what autograd cannot see through."""
    if isinstance(fun, Problem) or jac:
        raise InputError(
            "differentiable=True takes all derivatives by autograd, so it needs a function of "
            "torch operations: neither jac nor a Problem."
        )
    if project is not None:
        raise InputError("differentiable=True works with bounds, but not with project.")
    check_setting(bounds)


def with_gradients(
    result: Result, fun: Any, args: tuple[object, ...], loop: Loop, settle: Settle
) -> Result:
    """The ``result`` of ``loop``, with an x and a fun that carry gradients."""
    layout, region, point = loop.layout, loop.objective.region, loop.point

    def values(rows: Tensor, _: Tensor) -> Tensor:
        f = fun(layout.unflatten(rows[0].clone()), *args)
        return torch.as_tensor(f).reshape(1)

    state = loop.oracle.state_at(point)
    state.set_outcome(torch.ones_like(state.problems, dtype=torch.bool), result.status)
    settle(state)
    ImplicitGradient(values, state, loop.objective.eps).attach(1)
    (x,), (f,), (g,) = state.x, state.f, state.g
    refined = Point(x.detach(), point.f, g)
    return replace(
        result,
        x=layout.unflatten(x.clone()),
        fun=f,
        grad=layout.unflatten(g),
        residual=loop.test.residual(region, refined),
    )


def with_kkt_gradients(
    result: Result, fun: Any, args: tuple[object, ...], run: Run, settle: Settle
) -> Result:
    """The same, for a ``run`` with constraints."""
    constraints, layout = run.constraints, run.constraints.layout

    def functions(x: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
        f = layout.call(fun, x[0].clone(), *args)
        return torch.as_tensor(f).reshape(1), torch.cat(constraints.parts(x[0]))[None]

    x, g = (t.to(layout.start) for t in (run.point.x, run.point.g))
    lower, upper = (side[None] for side in run.objective.region.sides(x))
    state = State(x.new_zeros(1).long(), x[None], x.new_tensor([result.fun]), g[None], lower, upper)
    state.extent = run.extent.to(x)[None]
    state.set_outcome(state.problems == 0, result.status)
    settle(state)
    attach_gradients(
        functions, [side[None] for side in constraints.limits], state, run.y[None], run.eps, 1
    )
    (x,), (f,) = state.x, state.f
    return replace(result, x=layout.unflatten(x.clone()), fun=f)
