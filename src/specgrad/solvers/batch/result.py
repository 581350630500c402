"""How each problem of a batch ended."""

import math
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from specgrad.solvers.core.result import MESSAGES, OUTCOMES, Status, has_converged

_STATUSES = [end if isinstance(end, Status) else end.status for end in OUTCOMES]
_TEXTS = [MESSAGES[end] if isinstance(end, Status) else end.value for end in OUTCOMES]


@dataclass(frozen=True, repr=False)
class BatchResult:
    """The fields of a ``Result``, with an entry for each problem: the batch comes first.

    ``status`` and ``message`` are lists, and the rest are tensors on the device of x. After
    ``differentiable=True``, ``differentiable`` says for which problems x has a derivative.
    """

    x: Tensor
    fun: Tensor
    grad: Tensor
    residual: Tensor
    nit: Tensor
    nfev: Tensor
    seconds: float
    _outcome: Tensor = field(kw_only=True)
    _figures: Tensor | None = field(default=None, kw_only=True)  # the verdict's gain and threshold
    differentiable: Tensor | None = None
    nhev: Tensor | None = field(default=None, kw_only=True)

    @cached_property
    def success(self) -> Tensor:
        """For each problem, whether x is the answer."""
        return has_converged(self._outcome)

    @cached_property
    def status(self) -> list[Status]:
        """Why each run ended."""
        return [_STATUSES[end] for end in self._outcome.tolist()]

    @cached_property
    def message(self) -> list[str]:
        """Why each run ended, and what to try if it failed."""
        ends = [OUTCOMES[end] for end in self._outcome.tolist()]
        figures = (
            [(math.nan,) * 2] * len(ends) if self._figures is None else self._figures.T.tolist()
        )
        return [
            MESSAGES[end] if isinstance(end, Status) else end.with_figures(*measured)
            for end, measured in zip(ends, figures, strict=True)
        ]

    def __len__(self) -> int:
        return len(self.nit)

    def __repr__(self) -> str:
        lines = [f"BatchResult({len(self):,} problems, {self.nfev.sum():,} evaluations"]
        for end, count in Counter(self._outcome.tolist()).most_common():
            lines.append(f"{count:>11,} {_STATUSES[end]}: {_TEXTS[end]}")
        return "\n".join(lines) + ")"
