"""How each problem of a batch ended."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.core.regions import projected_in_box
from specgrad.solvers.core.result import MESSAGES, OUTCOMES, Finding, Status, Verdict, has_converged
from specgrad.solvers.core.state import State

_STATUSES = [end if isinstance(end, Status) else end.status for end in OUTCOMES]


@dataclass(frozen=True, repr=False)
class BatchResult:
    """The fields of a ``Result``, with an entry for each problem: the batch comes first.

    ``status``, ``finding`` and ``message`` are lists, and the rest are tensors on x's device. After
    ``differentiable=True``, ``differentiable`` says for which problems x has a derivative.
    ``violation`` and ``constraint_multipliers`` are None without constraints.
    """

    x: Tensor
    fun: Tensor
    grad: Tensor
    residual: Tensor
    nit: Tensor
    nfev: Tensor
    seconds: float
    _outcome: Tensor = field(kw_only=True)
    decrement: Tensor = field(kw_only=True)
    noise: Tensor = field(kw_only=True)
    differentiable: Tensor | None = None
    nhev: Tensor | None = field(default=None, kw_only=True)
    violation: Tensor | None = field(default=None, kw_only=True)
    constraint_multipliers: list[Tensor] | None = field(default=None, kw_only=True)

    @cached_property
    def success(self) -> Tensor:
        """For each problem, whether x is the answer."""
        return has_converged(self._outcome)

    @cached_property
    def status(self) -> list[Status]:
        """Why each run ended."""
        return [_STATUSES[end] for end in self._outcome.tolist()]

    @cached_property
    def finding(self) -> list[Finding | None]:
        """What the verdict saw in each problem, if it ended the run."""
        ends = (OUTCOMES[end] for end in self._outcome.tolist())
        return [end if isinstance(end, Finding) else None for end in ends]

    @cached_property
    def message(self) -> list[str]:
        """Why each run ended, and what to try if it failed."""
        verdicts = map(Verdict, self.finding, self.decrement.tolist(), self.noise.tolist())
        return [v.detail or MESSAGES[end] for v, end in zip(verdicts, self.status, strict=True)]

    def __len__(self) -> int:
        return len(self.nit)

    def __repr__(self) -> str:
        lines = [f"BatchResult({len(self):,} problems, {self.nfev.sum():,} evaluations"]
        for end, count in Counter(self._outcome.tolist()).most_common():
            lines.append(f"{count:>11,} {_STATUSES[end]}: {MESSAGES[OUTCOMES[end]]}")
        return "\n".join(lines) + ")"


def batch_fields(state: State, function: BatchFunction) -> dict[str, Any]:
    """Those of a ``BatchResult`` that the state holds."""
    x, g = (
        function.unflatten(rows.clone(memory_format=torch.contiguous_format))
        for rows in (state.x, state.g)
    )
    residual = projected_in_box(state.x.detach(), state.g, state.lower, state.upper).abs().amax(1)
    same = {name: getattr(state, name) for name in ("nit", "nfev", "nhev", "decrement", "noise")}
    return same | {
        "x": x,
        "fun": state.f,
        "grad": g,
        "residual": residual,
        "_outcome": state.outcome,
    }
