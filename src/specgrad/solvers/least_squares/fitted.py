"""What a result keeps of its problem, so that it can evaluate and fit again."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.jacobians import JacobianFunction
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import suppressing_domain_errors
from specgrad.solvers.core.result import Status
from specgrad.solvers.core.rows import random_signs
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import uncompiled
from specgrad.solvers.least_squares.intervals import Refitted
from specgrad.solvers.least_squares.losses import Loss


class Refitters(NamedTuple):
    """The front doors that solve its kind of problem, alone and as a batch."""

    single: Callable[..., Any]
    batch: Callable[..., Any]


@dataclass(frozen=True)
class FitProblem:
    """``function.values`` gives the residuals before the ``loss``; with none, a likelihood's f."""

    function: BatchFunction
    loss: Loss | None
    refitters: Refitters

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # the caller's function need not be one that pickle takes

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def evaluate(self, state: State) -> tuple[State, Tensor]:
        """The state, in float64 if the function allows it; and the function's values there."""
        found, at, eps = None, copy.copy(state), self.function.layout.eps
        if float64.can_widen(state.x):
            with suppress(*float64.REFUSALS):
                found = self.values(state.x.double(), state.problems)
                at = state.map(float64.widened)
        found = self.values(at.x, at.problems) if found is None else found
        at.f = self._total(found).to(at.x)
        # Rounding is measured by moving x a few ulps.
        if (doubted := (at.f - state.f).abs() > math.sqrt(eps) * state.f.abs()).any():
            moved = state.x * (1 + 8 * eps * random_signs(state.x))
            moved = moved.clamp(state.lower, state.upper)
            noise = (self._total(self.values(moved, at.problems)) - at.f).abs()
            if (doubted & ((at.f - state.f).abs() > 100 * noise + state.f.abs() / 1000)).any():
                raise InputError(
                    "Your function no longer has the value that it had at x: its data have changed "
                    "since the fit, as a loop's variable does. Give them in args."
                )
        return at, found

    def steepness(self, values: Tensor, at: State) -> Tensor | float:
        """The rise in f, in units of s², that one standard error brings."""
        if self.loss is None or not self.loss.is_robust:
            return 0.5 if self.loss is None else 1.0
        _, weight, bend = self.loss.moments(values.double(), values != 0, at.x.shape[1])
        return bend / weight

    def unflatten(self, values: Tensor) -> Any:
        """Residuals, in the form that the function gives them."""
        assert isinstance(self.function, JacobianFunction)
        return self.function.vector.unflatten(values)

    def _total(self, values: Tensor) -> Tensor:
        return values if self.loss is None else self.loss(values).double().square().sum(1)

    def values(self, x: Tensor, problems: Tensor) -> Tensor:
        """The function's, at the rows ``x``."""
        pieces = zip(*(t.split(self.function.piece or 1) for t in (x, problems)), strict=True)
        with torch.inference_mode(False), uncompiled():
            return torch.cat([self.function.values(*piece).detach() for piece in pieces])

    def refit(self, x: Tensor, lower: Tensor, upper: Tensor, problems: Tensor) -> Refitted:
        """From x, within these bounds."""
        function, loss = self.function, self.loss
        options: dict[str, Any] = {"verbose": False}
        options |= {} if loss is None else {"loss": loss.name, "f_scale": loss.scale}
        found, status = (x, x[:, 0] * torch.nan, x), [Status.NON_FINITE] * len(x)
        with suppressing_domain_errors():
            if function.is_single:
                one = lambda x: function.values(x[None], problems)[0]  # noqa: E731
                fit = self.refitters.single(one, x[0], bounds=(lower[0], upper[0]), **options)
                found, status = (fit.x[None], x.new_tensor([fit.fun]), fit.grad[None]), [fit.status]
            else:
                options |= {"bounds": (lower, upper), "args": (problems,), "batched": True}
                fit = self.refitters.batch(function.values, x, **options)
                found, status = (fit.x, fit.fun, fit.grad), fit.status
        has_ended = [end in (Status.CONVERGED, Status.STALLED) for end in status]
        return Refitted(*found, torch.tensor(has_ended, device=x.device))
