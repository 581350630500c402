"""Running a formula on tensors, for all uses of a type at once."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from specgrad.problems.sif.graph import TORCH_OPERATIONS, Formula, constant_tensor


class TorchProgram:
    """A formula as a list of torch calls. ``parameters`` has a row for each use."""

    def __init__(self, formula: Formula, parameters: Tensor) -> None:
        program = formula.program()
        slots = {index: slot for slot, (index, _) in enumerate(program)}
        last_use = {arg: index for index, node in program for arg in node.args}
        self.initial: list[Any] = [None] * len(program)
        self.inputs, self.steps = [], []
        for index, (op, args, value) in program:
            if op == "constant":
                self.initial[slots[index]] = constant_tensor(value, parameters.device)
            elif op == "parameter":
                self.initial[slots[index]] = parameters[:, value].contiguous()
            elif op == "variable":
                self.inputs.append((slots[index], value))
            else:
                # Freed at once, a temporary's memory is used again while it is still in cache.
                dead = [slots[a] for a in args if last_use[a] == index and a not in formula.outputs]
                arguments = [slots[arg] for arg in args]
                self.steps.append((slots[index], TORCH_OPERATIONS[op], arguments, dead))
        self.outputs = [slots[index] for index in formula.outputs]

    def __call__(self, variables: Sequence[Tensor]) -> list[Tensor]:
        """An output that is the same for all uses may come as a 0-d tensor."""
        values = self.initial.copy()
        for slot, position in self.inputs:
            values[slot] = variables[position]
        for slot, operation, arguments, dead in self.steps:
            values[slot] = operation(*[values[argument] for argument in arguments])
            for finished in dead:
                values[finished] = None
        return [values[slot] for slot in self.outputs]
