"""Arithmetic as a list of nodes, each made from earlier ones. Equal nodes are made once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_LARGEST_EXPANDED_POWER = 16
# An operation is named as in torch. "guard" is (condition, value), and gives the value.
TORCH_OPERATIONS: dict[str, Callable[..., Any]] = {
    name: getattr(torch, name)
    for name in (
        *("add", "sub", "mul", "div", "neg", "pow", "fmod", "abs", "copysign", "trunc"),
        *("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("asin", "acos", "atan", "atan2", "maximum", "minimum", "where"),
        *("lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "logical_not"),
    )
}
_LEAVES = ("constant", "variable", "parameter", "undefined")


def _guard(condition: Tensor, value: Tensor) -> Tensor:
    """Keep autograd out of a branch where it is not taken: there it may be NaN."""
    return torch.where(condition, value, value.detach()) if value.requires_grad else value


TORCH_OPERATIONS["guard"] = _guard


class Node(NamedTuple):
    """One operation on earlier nodes, given by their numbers; or a leaf, which has a value."""

    op: str
    args: tuple[int, ...] = ()
    value: Any = None  # a constant's number, an input's position, or an undefined name's error


def constant_tensor(value: float | bool, device: torch.device | str = "cpu") -> Tensor:
    """A 0-d tensor, of float64 unless the value is logical."""
    dtype = torch.bool if isinstance(value, bool) else torch.float64
    return torch.tensor(value, dtype=dtype, device=device)


class Graph:
    """Each method that makes a node returns its number."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], int] = {}

    def leaf(self, op: str, value: Any) -> int:
        """A node without arguments: a constant, a variable, a parameter or an undefined name."""
        return self._add(Node(op, (), value))

    def constant(self, value: float | bool) -> int:
        """A number or a logical value."""
        return self.leaf("constant", value if isinstance(value, bool) else float(value))

    def value_of(self, node: int) -> Any:
        """A constant's value, or None."""
        return self.nodes[node].value if self.nodes[node].op == "constant" else None

    def apply(self, op: str, *args: int) -> int:
        """The operation ``op`` on nodes, with constants folded and the like of x·1 left out."""
        values = [self.value_of(arg) for arg in args]
        if None not in values:
            return self.constant(TORCH_OPERATIONS[op](*map(constant_tensor, values)).item())
        simpler = self._simplify(op, args, values)
        if op in ("add", "mul"):
            args = tuple(sorted(args))
        return self._add(Node(op, args)) if simpler is None else simpler

    def weighted_sum(self, terms: Sequence[tuple[float, int]]) -> int:
        """Σ weight · node, without the terms of weight zero."""
        total = self.constant(0)
        for weight, node in terms:
            term = self.apply("mul", self.constant(abs(weight)), node)
            total = self.apply("add" if weight > 0 else "sub", total, term) if weight else total
        return total

    def needed_for(self, outputs: Sequence[int]) -> list[int]:
        """The nodes that ``outputs`` depend on, in an order fit to evaluate them."""
        needed = set(outputs)
        for index in range(max(outputs), -1, -1):
            if index in needed:
                needed.update(self.nodes[index].args)
        return sorted(needed)

    def copy_into(self, other: "Graph", outputs: Sequence[int], given: dict[int, int]) -> list[int]:
        """Rebuild ``outputs`` in another graph, with the ``given`` nodes replaced."""
        images = dict(given)
        for index in self.needed_for(outputs):
            op, args, value = self.nodes[index]
            if index not in images:
                arguments = (images[arg] for arg in args)
                images[index] = (
                    other.leaf(op, value) if op in _LEAVES else other.apply(op, *arguments)
                )
        return [images[index] for index in outputs]

    def _add(self, node: Node) -> int:
        key = (node.op, node.args, repr(node.value))  # repr tells 0.0 from -0.0 and from False
        if key not in self._known:
            self._known[key] = len(self.nodes)
            self.nodes.append(node)
        return self._known[key]

    def _simplify(self, op: str, args: tuple[int, ...], values: list[Any]) -> int | None:
        if op == "where" and values[0] is not None:
            return args[1] if values[0] else args[2]
        if op == "guard" and values != [None, None]:
            return args[1]
        identity = {"add": 0, "sub": 0, "mul": 1, "div": 1}.get(op)
        if identity is not None and values[1] == identity:
            return args[0]
        if op in ("add", "mul") and values[0] == identity:
            return args[1]
        if op == "sub" and values[0] == 0:
            return self.apply("neg", args[1])
        if op == "pow" and values[1] is not None and math.isfinite(power := values[1]):
            if power == int(power) and abs(power) <= _LARGEST_EXPANDED_POWER:
                return self._integer_power(args[0], int(power))
            if power == 0.5:
                return self.apply("sqrt", args[0])
        return None

    def _integer_power(self, base: int, power: int) -> int:
        if power < 0:
            return self.apply("div", self.constant(1), self._integer_power(base, -power))
        if power <= 1:
            return base if power else self.constant(1)
        half = self._integer_power(base, power // 2)
        square = self.apply("mul", half, half)
        return self.apply("mul", square, base) if power % 2 else square


class Formula(NamedTuple):
    """``outputs`` is a function's value, then its derivative in each of its variables."""

    graph: Graph
    outputs: list[int]

    def program(self) -> list[tuple[int, Node]]:
        """The nodes to evaluate, in order, each with its number."""
        return [(index, self.graph.nodes[index]) for index in self.graph.needed_for(self.outputs)]
