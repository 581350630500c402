"""Whether autograd sees all that g depends on. Its derivative by x is checked as any other is."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node


@torch.enable_grad()
def hides_parameters(
    values: Callable[[Tensor], Tensor], g: Tensor, ahead: Tensor, behind: Tensor, eps: float
) -> bool:
    """Whether the graph of ``g``, between two points, loses ∂g/∂θ for some θ that f reads."""
    first, second = values(ahead), values(behind)
    outside = frozenset(graph_nodes(first)) & frozenset(graph_nodes(second))
    a, b, c = (_slopes(found, outside) for found in (first, second, g * (ahead - behind)))
    for edge in a.keys() & b.keys():
        change, noise = a[edge] - b[edge], 100 * eps * a[edge].abs().max()
        if not (change - c.get(edge, 0)).abs().max() <= eps**0.25 * change.abs().max() + noise:
            return True
    return False


def _slopes(values: Tensor, outside: frozenset[Node]) -> dict[tuple[Node, int], Tensor]:
    """The derivatives of Σ ``values`` by what enters from ``outside``, which all calls share."""
    total = values.sum()
    edges = {edge for node in graph_nodes(total, outside) for edge in node.next_functions}
    entries = [(node, k) for node, k in edges if node is not None and node in outside]
    if not entries:
        return {}
    inputs = [GradientEdge(*edge) for edge in entries]
    found = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
    pairs = zip(entries, found, strict=True)
    return {edge: slope.to_dense() for edge, slope in pairs if slope is not None and slope.numel()}


def graph_nodes(values: Tensor, ends: frozenset[Node] = frozenset()) -> Iterator[Node]:
    """The graph behind ``values``, as far as the ``ends``."""
    seen, waiting = set(), [values.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen and node not in ends:
            seen.add(node)
            yield node
            waiting.extend(parent for parent, _ in node.next_functions)


def coarsest_eps(values: Tensor) -> float:
    """Of the leaves behind ``values``, in whose dtypes their gradients are summed."""
    leaves = (node.variable for node in graph_nodes(values) if hasattr(node, "variable"))
    return max((torch.finfo(leaf.dtype).eps for leaf in leaves), default=0.0)
