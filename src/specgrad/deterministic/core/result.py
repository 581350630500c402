"""How a run ended."""

from dataclasses import dataclass, field
from enum import StrEnum

from torch import Tensor


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    MAX_TIME = "max_time"
    STALLED = "stalled"
    NON_FINITE = "non_finite"
    DIVERGED = "diverged"
    UNBOUNDED = "unbounded"
    CALLBACK = "callback"


_MESSAGES = {
    Status.CONVERGED: "The stopping test holds.",
    Status.MAX_ITER: "The iterations are spent. Raise max_iter, loosen tol or try another method.",
    Status.MAX_EVAL: "The evaluations are spent. Raise max_eval, loosen tol or try another method.",
    Status.MAX_TIME: "The time is spent. Raise max_time, loosen tol or try another method.",
    Status.STALLED: (
        "No step makes progress at this precision. "
        "Check the gradient, rescale the problem, use float64 or loosen tol."
    ),
    Status.NON_FINITE: (
        "The value or the gradient is NaN or infinite, at the start or however short the step. "
        "Start inside the function's domain, or give bounds that keep x there."
    ),
    Status.DIVERGED: (
        "The value grew without limit. Raise L, lower the step, or use a method with a line search."
    ),
    Status.UNBOUNDED: "The value fell without limit. Check the objective's sign, or add bounds.",
    Status.CALLBACK: "The callback stopped the run. To go on, start again from x.",
}


class Stop(Exception):
    """Raised inside a method to end the run at its last iterate."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@dataclass(frozen=True)
class Iterate:
    """What a callback sees. ``residual`` is the norm of P(x − g) − x."""

    x: Tensor
    fun: float
    grad: Tensor
    residual: float
    nit: int
    nfev: int
    ngev: int
    seconds: float


@dataclass(frozen=True)
class Result(Iterate):
    """The last iterate, and why it is the last.

    ``history`` has the lists ``fun``, ``residual``, ``nfev`` and ``seconds``, from the start on.
    ``multipliers`` has the KKT multipliers of the lower and of the upper bounds.
    """

    status: Status
    history: dict[str, list[float]] | None = field(default=None, repr=False)
    multipliers: tuple[Tensor, Tensor] | None = field(default=None, repr=False)

    @property
    def success(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        return _MESSAGES[self.status]
