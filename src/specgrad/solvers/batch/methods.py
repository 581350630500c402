"""The methods on a batch. Each proposes one trial point for each problem, and judges it.

There is no inner loop: while one problem shortens its step, the others take their next ones.
"""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from specgrad import steps
from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.rules import RuleLike, find_rule
from specgrad.solvers.batch import rules
from specgrad.solvers.batch.columns import Columns, Ring, dots, largest
from specgrad.solvers.batch.inverse import BoxInverse, FullInverse, Inverse, LimitedInverse
from specgrad.solvers.batch.runs import Chord, Runs
from specgrad.solvers.methods.auto import MOST_MEMORY, SHORT_MEMORY
from specgrad.solvers.parts.projected_wolfe import DELTA, SIGMA

_SMALL_N = 32
_FIRST_MOVE, _GROWTH, _WIDENING = 0.3, 4.0, 1.5


class Method(Columns, ABC):
    """A method for a batch: each round, it proposes a point for each problem and judges it."""

    @abstractmethod
    def propose(self, runs: Runs) -> Tensor:
        """The next point to try, before its projection."""

    @abstractmethod
    def judge(self, runs: Runs, trial: Chord, level: Tensor, eps: float) -> Tensor:
        """Learn from the ``trial``, and say which problems move there.

        ``level`` is f at the last gain.
        """


class QuasiNewton(Method):
    """``auto``: BFGS on the variables that no bound holds, from a spectral initial matrix.

    The initial matrix is BB2 times the diagonal √(Σ s² / Σ y²). Any sufficient decrease is taken,
    and if the slope is still steep there, the next step is longer. No step moves a variable by a
    much larger share of its size than any before, lest it leap onto a plateau of the model.
    """

    def __init__(self, runs: Runs, *, memory: int | None = None) -> None:
        self.inverse: Inverse
        if memory is None and len(runs.x) <= _SMALL_N:
            is_bounded = (runs.lower.isfinite() | runs.upper.isfinite()).any()
            self.inverse = (BoxInverse if is_bounded else FullInverse)(runs.x)
        else:
            memory = SHORT_MEMORY if memory is None else memory
            check_count("memory", memory, 1, MOST_MEMORY)
            self.inverse = LimitedInverse(runs.x, memory)
        self.step, self.squares = torch.ones_like(runs.f), runs.x.new_zeros(2, *runs.x.shape)
        self.size = size = _first_sizes(runs)
        self.radius = torch.full_like(runs.f, _FIRST_MOVE)
        self.diagonal = size * (_FIRST_MOVE / largest(size * runs.free_gradient())) * size

    def propose(self, runs: Runs) -> Tensor:
        direction, self.free = self.inverse.direction(runs, self.diagonal)
        self.reach = largest(direction / runs.x.abs().maximum(self.size))
        self.step = self.step.minimum(self.radius / self.reach)
        return runs.x.addcmul(direction, self.step, value=-1)

    def judge(self, runs: Runs, trial: Chord, level: Tensor, eps: float) -> Tensor:
        # Where the values drown in rounding, the slopes judge the decrease (Hager and Zhang).
        level = level.add(level.abs(), alpha=max(1e-10, 100 * eps))
        flat = (trial.f <= level) & (trial.after <= (2 * DELTA - 1) * trial.before)
        accepted = (flat | (trial.rise <= DELTA * trial.before)) & (trial.before < 0)
        accepted &= trial.finite
        self._learn(trial, accepted & (trial.curvature > 0))
        self.radius = self.radius.maximum(_WIDENING * self.step * self.reach * accepted)
        shorter = trial.parabola_minimiser().nan_to_num_(0.1).clamp_(0.1, 0.5)
        longer = torch.where(trial.after < SIGMA * trial.before, self.step * _GROWTH, 1.0)
        self.step = torch.where(accepted, longer, self.step * shorter)
        return accepted

    def _learn(self, trial: Chord, useful: Tensor) -> None:
        rho = (useful / trial.curvature).nan_to_num_(0, 0, 0)
        weight = rho.sign()
        # The secant leaves out the variables that rested on a bound.
        y = trial.s.sign().abs_().maximum(self.free).mul_(trial.y)
        pair = torch.stack([trial.s, y]).mul_(weight).nan_to_num_(0, 0, 0)
        s, y = pair
        whole = isinstance(self.inverse, BoxInverse)  # it eliminates those variables itself
        self.inverse.update(s, (trial.y * weight).nan_to_num_(0, 0, 0) if whole else y, rho)
        roots = self.squares.addcmul_(pair, pair * rho).sqrt()
        shape = _or_else(roots[0] / roots[1], self.diagonal)
        secant: Any = steps.Secant(math.nan, trial.curvature, dots(y * shape, y))  # type: ignore[arg-type]
        self.diagonal = _or_else(shape * steps.bb2(secant), self.diagonal)


def _or_else(values: Tensor, fallback: Tensor) -> Tensor:
    """``values`` where they are positive and finite. On a CPU this is faster than ``where``."""
    values = values.nan_to_num_(0, 0, 0).clamp_(min=0)
    return values.addcmul_(fallback, 1 - values.sign())


def _first_sizes(runs: Runs) -> Tensor:
    """|x|, raised to a tenth of the largest unless the slopes confirm that it shows the units.

    A start of 1e-9 may be a length in metres, or just a number near zero. In the first case the
    slope is large in proportion, so that |gᵢxᵢ| varies much less than |gᵢ|.
    """
    size = runs.x.abs()
    size = size.where(size > 0, (runs.upper - runs.lower).nan_to_num(posinf=0))
    usual = size.amax(0)
    usual = usual.where(usual > 0, 1.0)
    size = size.where(size > 0, usual)
    slopes = runs.g.abs().log_().nan_to_num_(math.nan, neginf=math.nan)
    logs = torch.stack([slopes, slopes + size.log()])
    plain, scaled = (logs - logs.nanmean(1, keepdim=True)).square_().nansum(1)
    return size.where(scaled < plain / 2, size.maximum(usual / 10))


class Spectral(Method):
    """SPG and its relatives, with the iterates that ``minimize`` gives them."""

    def __init__(
        self,
        runs: Runs,
        rule: rules.BatchRule,
        *,
        memory: int = 100,
        sufficient_decrease: float = 1e-4,
        lambda_min: float = 1e-30,
        lambda_max: float = 1e30,
    ) -> None:
        check_count("memory", memory, 1, MOST_MEMORY)
        check_number("sufficient_decrease", sufficient_decrease, "(0, 1)")
        check_number("lambda_min", lambda_min, "(0, inf)")
        check_number("lambda_max", lambda_max, f"[{lambda_min}, inf)")
        self.sufficient_decrease = sufficient_decrease
        self.huge = torch.finfo(runs.x.dtype).max / 16
        self.limits = float(lambda_min), min(float(lambda_max), self.huge)
        self.rule, self.values = rule, Ring(runs.f, memory)
        self.step, self.spectral = torch.ones_like(runs.f), 1 / runs.residual()

    def propose(self, runs: Runs) -> Tensor:
        most = self.huge / largest(runs.g).clamp_(min=1)  # λg must not overflow
        spectral = self.spectral.clamp(*self.limits).minimum(most)
        return runs.x + self.step * (runs.project(runs.x - spectral * runs.g) - runs.x)

    def judge(self, runs: Runs, trial: Chord, level: Tensor, eps: float) -> Tensor:
        reference = self.values.entries.amax(0) + self.sufficient_decrease * trial.before
        accepted = (trial.f <= reference) & trial.finite
        self.values.push(trial.f, accepted)
        products: Any = dots(trial.s, trial.s), trial.curvature, dots(trial.y, trial.y)
        convex = trial.curvature > 0
        spectral = self.rule(steps.Secant(*products), accepted & convex, runs)
        spectral = spectral.where(convex, math.inf)
        self.spectral = spectral.nan_to_num_(math.inf).where(accepted, self.spectral)
        share = trial.parabola_minimiser()
        share = share.where((share >= 0.1) & (share <= 0.9), 0.5)
        self.step = torch.where(accepted, 1.0, self.step * share)
        return accepted


class SPG(Spectral):
    """``spg``: λ from ``rule``."""

    def __init__(self, runs: Runs, *, rule: RuleLike = "bb1", **options: Any) -> None:
        super().__init__(runs, rules.start_rule(find_rule(rule), runs), **options)


class ABB(Spectral):
    """``abb``: λ = BB2 if BB2/BB1 < ``threshold``, else BB1."""

    def __init__(self, runs: Runs, *, threshold: float = steps.ABB_THRESHOLD, **options: Any):
        super().__init__(runs, rules.Formula(steps.ABB(threshold)), **options)


class ABBmin(Spectral):
    """``abbmin``: in place of BB2, the least of its last ``window`` values."""

    def __init__(
        self,
        runs: Runs,
        *,
        threshold: float = steps.ABBMIN_THRESHOLD,
        window: int = steps.ABBMIN_WINDOW,
        **options: Any,
    ) -> None:
        super().__init__(runs, rules.ABBmin(runs, threshold, window), **options)


METHODS: dict[str, type[Method]] = {"auto": QuasiNewton, "spg": SPG, "abb": ABB, "abbmin": ABBmin}


def find_method(name: str, options: dict[str, Any]) -> Callable[[Runs], Method]:
    """What starts the method of that ``name``, with the caller's ``options``."""
    check_choice("method of minimize_batch", name, METHODS)
    kind = METHODS[name]
    inits = (vars(base)["__init__"] for base in kind.__mro__[:-1] if "__init__" in vars(base))
    known = {key for init in inits for key in inspect.getfullargspec(init).kwonlyargs}
    if "rule" in options.keys() - known:
        raise InputError(f'{name} has no option rule. On a batch, method="spg" takes one.')
    for key in options:
        check_choice(f"option of {name} on a batch", key, sorted(known))
    return partial(kind, **options)
