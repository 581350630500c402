"""The way into the verdict. A run descends in its own dtype, and is judged in float64."""

import math
from contextlib import suppress
from typing import Any, Protocol

import torch
from torch import Tensor

from specgrad.solvers.core import float64
from specgrad.solvers.core.regions import Proximal
from specgrad.solvers.core.result import Finding, Stop, code
from specgrad.solvers.core.rows import is_finite, largest
from specgrad.solvers.core.stall import SMALL_N
from specgrad.solvers.core.state import State
from specgrad.solvers.local.neighbourhood import MEASURABLE, Oracle, VerdictState
from specgrad.solvers.verdict.regular import confirm
from specgrad.solvers.verdict.rounds import examine

_LARGEST = torch.finfo(torch.float32).max


class BudgetedOracle(Oracle, Protocol):
    """An oracle that leaves ``reserve`` evaluations of its budget unspent."""

    reserve: int
    takes_float64: bool


def affordable_decreases(state: State) -> Any:
    """Newton's steps may cost as much as the run has, before the method gets its turn again."""
    return 2 + state.nfev // (state.x.shape[1] + 10)


def judge(
    oracle: BudgetedOracle,
    state: State,
    most_decreases: Any,
    term: Proximal | None = None,
    caller_eps: float = 0,
) -> Tensor | None:
    """Give each problem an outcome, or move it to a lower point to go on from.

    It goes on by itself until f has fallen in ``most_decreases`` rounds. Where the first problem
    ends at a regular minimum, it returns a W with H⁻¹ = WᵀW on the free variables.
    ``term`` and ``caller_eps`` are as in ``VerdictState``.
    """
    rest, rows = torch.arange(len(state.f), device=state.f.device), None
    most_decreases = torch.zeros_like(rest) + most_decreases
    if oracle.takes_float64 and float64.can_widen(state.x):
        with suppress(float64.NoFloat64):
            wide, is_same = _widened(oracle, state)
            if len(index := rest[is_same]):
                with state.part(index) as part:
                    rows = _judge_in_float64(
                        oracle, part, wide.take(index), most_decreases[index], term
                    )
                rest = rest[~is_same]
    if len(rest):
        with state.part(rest) as part:
            rows = _judge(oracle, part, most_decreases[rest], term, caller_eps)
    return rows


def is_rounded(f: Any, least: Any, noise: Any) -> Any:
    """Whether float32, which gave f, cannot hold a minimum whose value in float64 is ``least``."""
    return (f - least > abs(least) / 100) & (abs(least) > MEASURABLE * noise)


def mark_rounded(state: State, least: Tensor) -> None:
    """Give that finding to a state that has been rounded."""
    is_minimum = (state.outcome == code(Finding.MINIMUM)) | (state.outcome == code(Finding.NO_GAIN))
    state.set_outcome(is_minimum & is_rounded(state.f, least, state.noise), Finding.ROUNDED)


def _judge(
    oracle: Oracle, state: State, most_decreases: Any, term: Proximal | None, caller_eps: float
) -> Tensor | None:
    count, n = state.x.shape
    is_usual = count == 1 and n <= SMALL_N and term is None and oracle.eps < 1e-10
    if is_usual and not state.effort and (rows := confirm(oracle, state)) is not None:
        return rows
    at = VerdictState(state, term, caller_eps)
    try:
        model = examine(oracle, at, most_decreases)
    finally:
        for name in ("x", "f", "g", "extent", "effort", "outcome", "decrement", "noise"):
            setattr(state, name, getattr(at, name))
    return model.inverse_root[0] if model and model.is_inverse() else None


class _InFloat64:
    """What float32 cannot hold counts as outside the domain."""

    eps = float64.EPS

    def __init__(self, oracle: Oracle) -> None:
        self.oracle, self.curvature = oracle, oracle.curvature

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        f, g = self.oracle.evaluate(x, problems)
        return f.where(largest(x).maximum(f.abs()) < _LARGEST, math.nan), g


def _widened(oracle: BudgetedOracle, state: State) -> tuple[State, Tensor]:
    """The state in float64, and the problems whose function is the same there."""

    def values(x: Tensor, index: Tensor) -> Tensor:
        within = x.clamp(state.lower[index], state.upper[index])
        return oracle.evaluate(within, state.problems[index])[0][:, None]

    wide = state.map(float64.widened)
    try:
        wide.f, wide.g = oracle.evaluate(wide.x, wide.problems)
    except float64.REFUSALS as error:
        raise float64.NoFloat64 from error
    is_same = float64.is_same(state.f[:, None], wide.f[:, None], values, state.x)
    return wide, is_same & is_finite(wide.g)


def _judge_in_float64(
    oracle: BudgetedOracle, state: State, wide: State, most_decreases: Tensor, term: Proximal | None
) -> Tensor | None:
    stop, rows, oracle.reserve = None, None, 1  # for the rounded x
    try:
        rows = _judge(_InFloat64(oracle), wide, most_decreases, term, float64.FLOAT32_EPS)
    except Stop as spent:
        stop = spent
    finally:
        oracle.reserve = 0
    narrow = wide.map(lambda t: t.float() if t.is_floating_point() else t)
    is_moved = (narrow.x != state.x).any(1)
    part = narrow.take(index := is_moved.nonzero().view(-1))
    if len(index):
        part.x = part.x if term is None else term.project(part.x[0])[None]
        f, g = oracle.evaluate(part.x, part.problems)
        has_values = f.isfinite() & is_finite(g)  # a term may overflow in float32 alone
        part.f, part.g = f.where(has_values, part.f), g.where(has_values[:, None], part.g)
    narrow.f, narrow.g = state.f, state.g
    narrow.put(index, part)
    vars(state).update(vars(narrow))
    mark_rounded(state, wide.f)
    if stop is not None:
        raise stop
    return None if rows is None else rows.float()
