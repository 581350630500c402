"""Autograd's second derivatives can be silently wrong, so they are held to differences."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node

from specgrad.solvers.implicit.hessian import Hessian
from specgrad.solvers.parts.jacobian import graph_nodes, has_custom_node

Map = Callable[[Tensor], Tensor]


@torch.enable_grad()
def value_and_gradient(values: Map, x: Tensor) -> tuple[Tensor, Tensor]:
    """f, with its graph, and g."""
    f = values(leaf := x.detach().requires_grad_())
    return f, torch.autograd.grad(f.sum(), leaf, retain_graph=True)[0]


def matches_differences(hessian: Hessian, values: Map, project: Map, f: Tensor) -> Tensor:
    """For each problem, whether H foretells the change in g on both sides of x."""
    x, g, eps = hessian.x.detach(), hessian.g.detach(), hessian.eps
    size, matches = hessian.size(f), torch.ones_like(hessian.free[:, 0])
    direction = math.sqrt(eps) * hessian.probe() * hessian.scale
    for side in (direction, -direction):
        is_blocked = (project(x + size * side) == x).all(1)
        wrong = hessian.free.any(1) & ~is_blocked
        for length in (size, size * 30, size / 30, torch.ones_like(size), size / 1000):
            s = project(x + length * side) - x
            y, expected = value_and_gradient(values, x + s)[1] - g, hessian.times(s)
            error, whole = ((v * hessian.scale).abs().amax(1) for v in (y - expected, expected))
            if not (wrong := wrong & ~(error < eps**0.25 * whole)).any():
                break
        matches = matches & ~wrong
    return matches


@torch.enable_grad()
def hides_parameters(hessian: Hessian, values: Map, project: Map, f: Tensor) -> bool:
    """Whether a custom Function loses ∂g/∂θ, for some θ that f reads from outside."""
    x, eps = hessian.x.detach(), hessian.eps
    if not has_custom_node(here := values(x)):
        return False
    step = eps ** (1 / 3) * hessian.size(f) * hessian.probe() * hessian.scale
    ahead, behind = project(x + step), project(x - step)
    outside = frozenset(graph_nodes(here))
    a, b, c = (
        _slopes(found, outside)
        for found in (values(ahead), values(behind), hessian.g * (ahead - behind))
    )
    for edge in a.keys() & b.keys():
        change, noise = a[edge] - b[edge], 100 * eps * a[edge].abs().max()
        if not (change - c.get(edge, 0)).abs().max() <= eps**0.25 * change.abs().max() + noise:
            return True
    return False


def _slopes(values: Tensor, outside: frozenset[Node]) -> dict[tuple[Node, int], Tensor]:
    """The derivatives of Σ ``values`` by what enters from ``outside``, another call's graph."""
    total = values.sum()
    edges = {edge for node in graph_nodes(total, outside) for edge in node.next_functions}
    entries = [(node, k) for node, k in edges if node is not None and node in outside]
    if not entries:
        return {}
    inputs = [GradientEdge(*edge) for edge in entries]
    found = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
    return {edge: slope for edge, slope in zip(entries, found, strict=True) if slope is not None}
