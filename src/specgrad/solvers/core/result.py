"""How a run ended."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from specgrad.errors import InputError


class Status(StrEnum):
    """Why a run ended. Each compares equal to its text, and only ``CONVERGED`` is a success."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    MAX_TIME = "max_time"
    STALLED = "stalled"
    NON_FINITE = "non_finite"
    DIVERGED = "diverged"
    UNBOUNDED = "unbounded"
    CALLBACK = "callback"
    INTERRUPTED = "interrupted"
    INFEASIBLE = "infeasible"


MESSAGES = {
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
        "The value grew without limit: the steps were too long. Shorten them by the method's "
        "options, or use a method with a line search."
    ),
    Status.UNBOUNDED: "The value fell without limit. Check the objective's sign, or add bounds.",
    Status.CALLBACK: "The callback stopped the run. To go on, start again from x.",
    Status.INTERRUPTED: "Ctrl-C stopped the run. To go on, start again from x, the best so far.",
    Status.INFEASIBLE: "No point near x meets the constraints. Check them, or try another start.",
}


class Finding(StrEnum):
    """What a look at the last point showed, beyond its status. Each value is the message."""

    MINIMUM = "This is the minimum, as nearly as the precision of f can tell."
    NO_GAIN = "This is the minimum: at the precision of f, no step near Newton's lowers it."
    BEYOND_TOL = (
        "This is the minimum, as nearly as the precision of f can tell, but tol is not met. "
        "Loosen tol, leave it out, or use float64."
    )
    WRONG_GRADIENT = (
        "The gradient is wrong: differences of f give another slope. Check jac, or look for a "
        "part of f that leaves autograd, as math.exp, item, detach and NumPy do."
    )
    KINK = (
        "The gradient jumps here, as at the kink of abs, max or relu, so this may not be the "
        "minimum. Smooth the function, or write the kink as a bound."
    )
    NOISE = (
        "f is too noisy to go further: nearby values differ by more than a step would gain. "
        "Fix its random numbers, put the module in eval mode, or use float64."
    )
    PLATEAU = (
        "f has ceased to depend on some variable, as when an exponential saturates, so this may "
        "be a plateau and no minimum. Start nearer to the answer, or give bounds."
    )
    EDGE = (
        "f still falls here, but is NaN or infinite just beyond. "
        "Give bounds that keep x inside the function's domain."
    )
    SLOPE = (
        "f still falls here, but the method cannot follow it. "
        "Rescale the variables, use float64 or try another method."
    )

    @property
    def status(self) -> Status:
        """The status of a run that ends on this finding."""
        if self in (Finding.MINIMUM, Finding.NO_GAIN):
            return Status.CONVERGED
        return Status.NON_FINITE if self is Finding.EDGE else Status.STALLED

    def with_figures(self, gain: float, threshold: float) -> str:
        """The message, with what the verdict measured."""
        if self in (Finding.WRONG_GRADIENT, Finding.PLATEAU) or math.isnan(gain):
            return self.value
        return f"{self} A Newton step promises {gain:.2g}; the noise of f is {threshold:.2g}."


# Each way for a run to end. In a tensor, an outcome is its place in this list.
OUTCOMES: list[Status | Finding] = [*Status, *Finding]
RUNNING = -1


def code(outcome: Status | Finding) -> int:
    """The number that stands for an outcome in a tensor."""
    return OUTCOMES.index(outcome)


def has_converged(outcome: Tensor) -> Tensor:
    """Which of these codes mean success."""
    settled = (outcome == code(Finding.MINIMUM)) | (outcome == code(Finding.NO_GAIN))
    return settled | (outcome == code(Status.CONVERGED))


class Stop(Exception):
    """Raise ``Stop(status)`` inside a method to end the run at its last iterate."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


@contextmanager
def kept_on_interrupt(result: Callable[[], object], what: str) -> Iterator[None]:
    """Give Ctrl-C the ``result``, unless that is None."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if (found := result()) is not None:
            interrupt.result = found  # type: ignore[attr-defined]
            interrupt.add_note(f"Its .result has {what}: sys.last_value.result")
        raise


class InverseHessian:
    """A method's estimate of the inverse Hessian, on x as one flat vector.

    ``H @ v`` and ``H(v)`` multiply a vector, the columns of a matrix, or a tensor of x's shape.
    ``rank`` is the number of secant pairs behind it. It is only good along the directions that
    the run explored, so take error bars from the true Hessian.
    """

    def __init__(
        self,
        times: Callable[[Tensor], Tensor],
        like: Tensor,
        rank: int,
        secants: Callable[[], Tensor],
    ) -> None:
        self._times, self._like, self.rank, self._secants = times, like, rank, secants

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        return self._like.numel(), self._like.numel()

    def matvec(self, v: Tensor | ArrayLike) -> Tensor:
        """Hv, in the shape of ``v``."""
        v, n = torch.as_tensor(v, dtype=self._like.dtype, device=self._like.device), self.shape[0]
        if v.numel() == n:
            return self._times(v.reshape(-1)).view(v.shape)
        if v.dim() != 2 or len(v) != n:
            raise InputError(f"hess_inv has shape {self.shape}, and cannot take {tuple(v.shape)}.")
        return torch.stack([self._times(column) for column in v.T], 1)

    __call__ = __matmul__ = matvec

    def secants(self) -> Tensor:
        """The steps s and the changes y in the gradient, oldest first: shape (2, rank, n)."""
        return self._secants()

    def todense(self) -> Tensor:
        """The whole n × n matrix."""
        return self.matvec(torch.eye(self.shape[0]))

    def __repr__(self) -> str:
        return f"<InverseHessian {self.shape[0]}×{self.shape[1]}, from {self.rank} pairs>"


@dataclass(frozen=True)
class Iterate:
    """What a callback sees. ``residual`` is the norm of P(x − g) − x.

    ``x`` and ``grad`` are tensors, or nests of tensors if ``x0`` was one. ``nit`` counts
    iterations, ``nfev`` the points evaluated, and ``ngev`` those whose gradient was used.
    """

    x: Tensor
    fun: float
    grad: Tensor
    residual: float
    nit: int
    nfev: int
    ngev: int
    seconds: float


@dataclass(frozen=True, repr=False)
class Result(Iterate):
    """The last iterate, and why it is the last.

    ``history`` has the lists ``fun``, ``residual``, ``nfev`` and ``seconds``, from the start on.
    ``multipliers`` has the KKT multipliers of the lower and of the upper bounds. ``hess_inv`` is
    the inverse Hessian of a method that estimates one, as ``auto`` does. ``detail`` is a message
    more exact than the status's own. ``nhev`` counts products with the Hessian, each of which
    costs about one more gradient. With constraints, ``violation`` is the largest violation, and
    ``constraint_multipliers`` has a tensor for each ``Constraint``.
    """

    status: Status
    history: dict[str, list[float]] | None = None
    multipliers: tuple[Tensor, Tensor] | None = None
    hess_inv: InverseHessian | None = None
    detail: str | None = None
    nhev: int = 0
    violation: float = 0.0
    constraint_multipliers: list[Tensor] | None = None

    @property
    def success(self) -> bool:
        """Whether x is the answer: the stopping test holds there."""
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the run ended, and what to try if it failed."""
        return self.detail or MESSAGES[self.status]

    def __repr__(self) -> str:
        return (
            f"Result({self.status}: {self.message}\n"
            f"       fun={self.fun:.8g}, residual={self.residual:.2g}, nit={self.nit}, "
            f"nfev={self.nfev},\n       x={_glimpse(self.x)})"
        )


def _glimpse(x: object, room: int = 6) -> str:
    """The first few entries of a tensor or a nest."""
    if isinstance(x, Tensor):
        shown = [f"{entry:.6g}" for entry in x.detach().reshape(-1)[:room].tolist()]
        rest = f", … of shape {tuple(x.shape)}" if x.numel() > room else ""
        return f"[{', '.join(shown)}{rest}]" if x.dim() else shown[0]
    assert isinstance(x, dict | list | tuple)
    keys = list(x if isinstance(x, dict) else range(len(x)))
    shown = [
        (f"{key!r}: " if isinstance(x, dict) else "") + _glimpse(x[key], room // 2 or 1)
        for key in keys[:room]
    ] + ["…"] * (len(keys) > room)
    return ("{%s}" if isinstance(x, dict) else "[%s]") % ", ".join(shown)
