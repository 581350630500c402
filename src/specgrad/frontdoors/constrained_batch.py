"""``minimize_batch`` with general constraints: the interior point, on a chunk at a time."""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.batch.constraints import BatchConstraint
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.result import BatchResult, batch_fields
from specgrad.solvers.core.monitor import kept_on_interrupt
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.problem import Constraint
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import check_has_float64
from specgrad.solvers.implicit.saddle import attach_gradients
from specgrad.solvers.implicit.solution import Settle
from specgrad.solvers.interior.batch import BatchProgram
from specgrad.solvers.sparse.matrix import TooLarge


class ConstrainedBatch:
    """``state`` has the starts, and gets the results."""

    def __init__(
        self,
        function: BatchFunction,
        constraints: list[Constraint],
        state: State,
        tol: float | None,
        budget: Budget,
    ) -> None:
        check_has_float64(state.x.device, "A batch with constraints")
        self.started, self.state, count = time.perf_counter(), state, len(state.f)
        parts = [
            BatchConstraint(c, k, function.layout, count, function.batched)
            for k, c in enumerate(constraints)
        ]
        with torch.inference_mode(False):
            self.program = BatchProgram(function, parts, state, tol, budget)
        self.y = torch.zeros_like(self.program.low)
        self.violation, self.residual = state.f.clone(), state.f.clone()

    def solve(
        self, chunk_size: int | None, settle: Settle | None, report: Callable[[int], object]
    ) -> BatchResult:
        """``report`` hears how many more problems have ended."""
        program, state = self.program, self.state
        piece = chunk_size or min(program.chunk_size, program.function.most_at_once)
        with kept_on_interrupt(self._result, "the chunks that were finished"):
            for chunk in state.problems.tensor_split(-(-len(state.f) // piece)):
                try:
                    end = program.solve(chunk, state.x[chunk])
                except TooLarge:
                    raise InputError(
                        "A problem's derivatives do not fit in memory as matrices, which a batch "
                        "with constraints needs. Use minimize for each."
                    ) from None
                state.store(end)
                residual = program.residual(chunk, end.x, end.c, end.y, end.g + end.Jt_y)
                self.y[chunk], self.residual[chunk] = end.y, residual.to(state.f)
                self.violation[chunk] = end.violation.to(state.f)
                report(len(chunk))
        if settle is None:
            return self._result()
        settle(state)

        def functions(x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
            f, *parts = program.functions(x, problems)
            return f, torch.cat(parts, 1)

        return self._result(
            attach_gradients(functions, program.limits, state, self.y, program.eps, piece)
        )

    def _result(self, steady: Tensor | None = None) -> BatchResult:
        parts = self.program.constraints
        pieces = self.y.to(self.state.g).split([part.size for part in parts], 1)
        return BatchResult(
            **batch_fields(self.state, self.program.function) | {"residual": self.residual},
            seconds=time.perf_counter() - self.started,
            differentiable=steady,
            violation=self.violation,
            constraint_multipliers=[
                part.unflatten_value(y) for part, y in zip(parts, pieces, strict=True)
            ],
        )
