"""How a run ended."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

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


MESSAGES: dict[str, str] = {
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
    """What the verdict saw at the last point. The first four are successes."""

    MINIMUM = "minimum"
    ROUNDED = "rounded"
    NO_GAIN = "no_gain"
    UNSOLVED = "unsolved"
    BEYOND_TOL = "beyond_tol"
    WRONG_GRADIENT = "wrong_gradient"
    KINK = "kink"
    NOISE = "noise"
    PLATEAU = "plateau"
    EDGE = "edge"
    SLOPE = "slope"
    NO_MINIMUM = "no_minimum"

    @property
    def status(self) -> Status:
        """The status of a run that ends on this finding."""
        if self in (Finding.MINIMUM, Finding.ROUNDED, Finding.NO_GAIN, Finding.UNSOLVED):
            return Status.CONVERGED
        return Status.NON_FINITE if self is Finding.EDGE else Status.STALLED


MESSAGES |= {
    Finding.MINIMUM: "This is the minimum, as nearly as the precision of f can tell.",
    Finding.ROUNDED: (
        "x is as near to the minimum as float32 holds it, but at that precision f is over 1 % "
        "above its least. Use float64, or centre and scale the data."
    ),
    Finding.NO_GAIN: "No step that was tried lowers f, at its precision.",
    Finding.UNSOLVED: (
        "No step that was tried lowers f, at its precision. But conjugate gradients did not solve "
        "for Newton's step, so a slow valley may remain."
    ),
    Finding.BEYOND_TOL: (
        "This is the minimum, as nearly as the precision of f can tell, but tol is not met. "
        "Loosen tol, leave it out, or use float64."
    ),
    Finding.WRONG_GRADIENT: (
        "The gradient is wrong: differences of f give another slope. Check jac, or look for a "
        "part of f that leaves autograd, as math.exp, item, detach and NumPy do."
    ),
    Finding.KINK: (
        "The gradient jumps here, as at the kink of abs, max or relu, so this may not be the "
        "minimum. Pass an ℓ1 term or the like as penalty=, smooth the function, or write the kink "
        "as a bound."
    ),
    Finding.NOISE: (
        "f is too noisy to go further: nearby values differ by more than a step would gain. "
        "Fix its random numbers, put the module in eval mode, or use float64."
    ),
    Finding.PLATEAU: (
        "f has ceased to depend on some variable, as when an exponential saturates, so this may "
        "be a plateau and no minimum. Start nearer to the answer, or give bounds."
    ),
    Finding.EDGE: (
        "f still falls here, but is NaN or infinite just beyond. "
        "Give bounds that keep x inside the function's domain."
    ),
    Finding.SLOPE: (
        "f still falls here, but the method cannot follow it. "
        "Rescale the variables, use float64 or try another method."
    ),
    Finding.NO_MINIMUM: (
        "There is no minimum this way: a parameter grows without limit, and f gains ever less, as "
        "in a fit to pure noise. Give bounds, drop that parameter, or try another start."
    ),
}


class Verdict(NamedTuple):
    """The fields of a ``Result`` that the verdict fills."""

    finding: Finding | None = None
    decrement: float = math.nan
    noise: float = math.nan

    @property
    def detail(self) -> str | None:
        """The finding's message, with the figures if they bear on it."""
        if self.finding is None:
            return None
        text, beside = MESSAGES[self.finding], (Finding.WRONG_GRADIENT, Finding.PLATEAU)
        if self.finding in beside or math.isnan(self.decrement):
            return text
        step = "Their step" if self.finding is Finding.UNSOLVED else "A Newton step"
        return f"{text} {step} promises {self.decrement:.2g}; the noise of f is {self.noise:.2g}."


# Each way for a run to end. In a tensor, an outcome is its place in this list.
OUTCOMES: list[Status | Finding] = [*Status, *Finding]
RUNNING = -1


def code(outcome: Status | Finding) -> int:
    """The number that stands for an outcome in a tensor."""
    return OUTCOMES.index(outcome)


def is_any(outcome: Tensor, *ends: Status | Finding) -> Tensor:
    """Which of these codes stand for one of the ``ends``."""
    return torch.isin(outcome, outcome.new_tensor([code(end) for end in ends]))


def has_converged(outcome: Tensor) -> Tensor:
    """Which of these codes mean success."""
    is_found = (outcome >= code(Finding.MINIMUM)) & (outcome <= code(Finding.UNSOLVED))
    return is_found | (outcome == code(Status.CONVERGED))


class Stop(Exception):
    """Raise ``Stop(status)`` inside a method to end the run at its last iterate."""

    def __init__(self, status: Status) -> None:
        super().__init__(status)
        self.status = status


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


@dataclass(frozen=True)
class ConstrainedIterate(Iterate):
    """Under constraints, a callback also sees the largest ``violation``."""

    violation: float


@dataclass(frozen=True, repr=False)
class Result(Iterate):
    """The last iterate, and why it is the last.

    ``history`` has the lists ``fun``, ``residual``, ``nfev`` and ``seconds``, from the start on.
    ``multipliers`` has the KKT multipliers of the lower and of the upper bounds. ``hess_inv`` is
    the inverse Hessian of a method that estimates one, as ``auto`` does. ``detail`` is a message
    more exact than the status's own. ``nhev`` counts products with the Hessian, each of which
    costs about one more gradient. With constraints, ``violation`` is the largest violation, and
    ``constraint_multipliers`` has a tensor for each ``Constraint``.

    ``finding`` is what the verdict saw, or None if it was not asked. ``decrement`` is the decrease
    in f that its last Newton step promised, and ``noise`` the largest that noise explains.
    """

    status: Status
    history: dict[str, list[float]] | None = None
    multipliers: tuple[Tensor, Tensor] | None = None
    hess_inv: InverseHessian | None = None
    detail: str | None = None
    nhev: int = 0
    violation: float = 0.0
    constraint_multipliers: list[Tensor] | None = None
    finding: Finding | None = None
    decrement: float = math.nan
    noise: float = math.nan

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
