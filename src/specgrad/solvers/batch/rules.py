"""Step rules on a batch, where each problem moves at its own pace and keeps its own state."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from specgrad import steps
from specgrad.errors import RuleWarning, check_count
from specgrad.rules import Rule
from specgrad.solvers.batch.columns import Columns, Ring
from specgrad.solvers.batch.runs import Runs
from specgrad.steps import Secant, StepRule


class BatchRule(Columns, ABC):
    """A rule for the problems of one chunk."""

    @abstractmethod
    def __call__(self, secant: Any, asked: Tensor, runs: Runs) -> Tensor:
        """λ from a ``Secant`` of tensors. Only the entries that are ``asked`` for count."""


class Formula(BatchRule):
    """A built-in rule with no state, which takes tensors as it takes floats."""

    def __init__(self, formula: Callable[[Any], Any]) -> None:
        self.formula = formula

    def __call__(self, secant: Any, asked: Tensor, runs: Runs) -> Tensor:
        return self.formula(secant)


class ABBmin(BatchRule):
    """``steps.ABBmin``, with a window for each problem."""

    def __init__(
        self,
        runs: Runs,
        threshold: float = steps.ABBMIN_THRESHOLD,
        window: int = steps.ABBMIN_WINDOW,
    ) -> None:
        check_count("window", window, 1, 10_000)
        self.threshold = steps.ABB(threshold).threshold
        self.recent = Ring(torch.full_like(runs.f, math.inf), window)

    def __call__(self, secant: Any, asked: Tensor, runs: Runs) -> Tensor:
        short: Any = steps.bb2(secant)
        self.recent.push(short, asked & (short > 0) & (short < math.inf))
        is_short = steps.prefers_short(secant, self.threshold)
        return steps.where(is_short, self.recent.entries.amin(0), steps.bb1(secant))


class OneByOne(BatchRule):
    """The user's rule, started for each problem, and shown that problem's secants alone.

    One object for all could not tell that some problems are still searching while others step.
    """

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.running: dict[int, StepRule] = {}

    def __call__(self, secant: Any, asked: Tensor, runs: Runs) -> Tensor:
        columns, found = torch.stack(secant)[:, asked].cpu(), []
        for problem, *products in zip(runs.problems[asked].tolist(), *columns, strict=True):
            if problem not in self.running:
                self.running[problem] = self.rule.start()
            found.append(self.running[problem](Secant(*products)))
        return torch.ones_like(runs.f).masked_scatter_(asked, runs.f.new_tensor(found))


class AllAtOnce(OneByOne):
    """The user's function, in one call for all problems if it gives a step for each."""

    takes_all = True

    def __call__(self, secant: Any, asked: Tensor, runs: Runs) -> Tensor:
        if self.takes_all:
            products = torch.stack(secant).where(asked, 1.0)  # it never sees sᵀy ≤ 0
            if (step := self._for_all(products)) is not None:
                is_usable = (step > 0) & (step < math.inf)
                is_sound = asked & ((products > 0) & (products < math.inf)).all(0)
                if (is_sound & ~is_usable).any():
                    self.rule.warn_of_bad_step()
                return step.where(is_usable | (~is_sound & (step >= 0)), math.nan)
            self.takes_all = False
        step = super().__call__(secant, asked, runs)  # which words any fault that is the rule's
        if len(self.running) > 1:
            warnings.warn(
                f"The rule {self.rule.name} does not map vectors to a vector, so it is called for "
                "one problem at a time, which is slow. Write ** 0.5 for math.sqrt, and "
                "specgrad.steps.where for an if, a min or a max.",
                RuleWarning,
                stacklevel=1,
            )
        return step

    def _for_all(self, products: Tensor) -> Tensor | None:
        try:
            step = torch.as_tensor(self.rule.source(Secant(*products.clone())))
        except Exception:
            return None
        # A single number may be a mean or a least value over problems that should never meet.
        is_whole = step.shape == products[0].shape and step.is_floating_point()
        return step.detach().to(products) if is_whole else None


def start_rule(rule: Rule, runs: Runs) -> BatchRule:
    """The form that ``rule`` takes on a batch."""
    if rule.is_own:
        return OneByOne(rule) if rule.has_state else AllAtOnce(rule)
    return ABBmin(runs) if rule.source is steps.ABBmin else Formula(rule.fresh())
