"""Doing once, at loading, the part of a formula that does not depend on x."""

import numpy as np
import torch

from specgrad.problems.sif.graph import Formula, Graph
from specgrad.problems.sif.torch_program import TorchProgram

_SMALL_INTEGER = 8


def specialise(formula: Formula, parameters: np.ndarray) -> tuple[Formula, np.ndarray]:
    """Return an equal formula, whose parameters are the old one's x-free subexpressions."""
    formula = _fold_exponents(formula, parameters)
    moving: set[int] = set()
    wanted = set(formula.outputs)
    for index, node in formula.program():
        if node.op == "variable" or moving.intersection(node.args):
            moving.add(index)
            wanted.update(node.args)
    hoisted = [i for i in sorted(wanted - moving) if formula.graph.value_of(i) is None]
    graph, given = Graph(), {}
    table = np.empty((len(parameters), len(hoisted)))
    if hoisted:
        program = TorchProgram(Formula(formula.graph, hoisted), torch.from_numpy(parameters))
        for column, (index, values) in enumerate(zip(hoisted, program([]), strict=True)):
            table[:, column] = values.numpy()
            given[index] = graph.leaf("parameter", column)
            if values.dtype is torch.bool:
                given[index] = graph.apply("ne", given[index], graph.constant(0))
    return Formula(graph, formula.graph.copy_into(graph, formula.outputs, given)), table


def _fold_exponents(formula: Formula, parameters: np.ndarray) -> Formula:
    """Make a constant of an exponent that is one small integer for all uses: pow is slow."""
    exponents = [node.args[1] for _, node in formula.program() if node.op == "pow"]
    graph, given = Graph(), {}
    for index in formula.graph.needed_for(exponents) if exponents else ():
        node = formula.graph.nodes[index]
        if node.op == "parameter":
            column = parameters[:, node.value]
            first = float(column[0])
            if first.is_integer() and abs(first) <= _SMALL_INTEGER and (column == first).all():
                given[index] = graph.constant(first)
    return Formula(graph, formula.graph.copy_into(graph, formula.outputs, given))
