"""The user's step rule inside ``BB``, in a form that a checkpoint can bring back.

Its object is never stored. Its state follows from the secants that it has seen, so those are
stored, a few numbers an epoch, and shown again to a new object. That restores a state of any
kind, and needs nothing imported or unpickled.
"""

import math
import warnings
from typing import Any

import torch

from specgrad import generators
from specgrad.errors import RuleWarning
from specgrad.rules import Rule
from specgrad.steps import Secant, StepRule


class OwnRule:
    """``shared`` is the optimizer's model-wide state, which holds the calls."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self._running: StepRule | None = None

    @property
    def label(self) -> str:
        """For the state. The colon sets it apart from a built-in rule of the same name."""
        return self.rule.name if ":" in self.rule.name else f"own:{self.rule.name}"

    def first_state(self) -> dict[str, Any]:
        """What it adds to that state. A class that cannot start is refused here."""
        self._running = self._start()
        return {"rule_calls": [], "rule_seed": None}

    def step(self, secant: Secant, shared: dict[str, Any]) -> float:
        """The rule's answer, or NaN where it is not asked."""
        if not secant.sy > 0:
            return math.nan
        if shared["rule_seed"] is None:  # processes often have seeds of their own
            is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
            shared["rule_seed"] = 0 if is_shared else torch.initial_seed()
        running, self._running = self._running or self._replayed(shared), None
        step = _ask(running, secant, shared["rule_seed"], shared["epoch"])
        self._running = running  # one that raised may be left in any state
        if self.rule.has_state:
            shared["rule_calls"].append((shared["epoch"], *secant, step))
        return step

    def _start(self) -> StepRule:
        with generators.apart(0):
            return self.rule.start()

    def _replayed(self, shared: dict[str, Any]) -> StepRule:
        running = self._start()
        answers = [
            (_ask(running, Secant(*products), shared["rule_seed"], epoch), step)
            for epoch, *products, step in shared["rule_calls"]
        ]
        if not all(math.isclose(a, b) or (math.isnan(a) and math.isnan(b)) for a, b in answers):
            warnings.warn(
                f"The rule {self.rule.name} now gives other steps than it gave before this state "
                "was saved, so the run does not resume exactly. Its code has changed, or it has "
                "a random generator with no seed.",
                RuleWarning,
                stacklevel=1,
            )
        return running


def _ask(rule: StepRule, secant: Secant, seed: int, epoch: int) -> float:
    """What it draws from the global generators is the same in every process and every replay."""
    with generators.apart(seed, epoch):
        return rule(secant)
