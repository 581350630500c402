"""Runs the data part: its loops, and each card inside them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from specgrad.problems.sif import limits, parameters
from specgrad.problems.sif.cards import Card
from specgrad.problems.sif.declarations import Declarations
from specgrad.problems.sif.parameters import Action, Parameters
from specgrad.problems.sif.sections import Sections


@dataclass
class _Loop:
    card: Card
    stride: str | None = None
    declares: bool = False  # whether each of its nested passes names something new
    body: list[tuple[Card, Action]] = field(default_factory=list)


def run_data(cards: list[Card], overrides: Mapping[str, float]) -> Declarations:
    """Run the cards in order. ``overrides`` replace the values marked ``$-PARAMETER``."""
    interpreter = _Interpreter(overrides)
    for card in cards:
        interpreter.feed(card)
    if interpreter.open:
        raise interpreter.open[-1].card.error("this loop is never closed by OD or ND")
    return interpreter.declared


class _Interpreter:
    def __init__(self, overrides: Mapping[str, float]) -> None:
        self.parameters = Parameters(overrides)
        self.declared = Declarations()
        self.sections = Sections(self.parameters, self.declared)
        self.open: list[_Loop] = []
        self.nested_passes = 1
        self.cards_run = 0

    def feed(self, card: Card) -> None:
        if self.open and card.section != self.open[-1].card.section:
            raise self.open[-1].card.error("this loop is not closed before its section ends")
        if card.code == "DO":
            if len(self.open) == limits.LOOP_DEPTH:
                raise card.error(f"loops nest deeper than the limit of {limits.LOOP_DEPTH}")
            self.open.append(_Loop(card))
        elif card.code == "DI":
            loop = next((loop for loop in self.open[::-1] if loop.card.f2 == card.f2), None)
            if loop is None:
                raise card.error(f"DI names {card.f2!r}, which is no open loop's index")
            loop.stride = card.f3
        elif card.code in ("OD", "ND"):
            if card.code == "OD" and not self.open:
                raise card.error("OD closes no loop")
            # Files of CUTEst misname the index on OD, so it always closes the innermost loop.
            for _ in range(1 if card.code == "OD" else len(self.open)):
                loop = self.open.pop()
                self._emit(loop.card, self._loop_action(loop))
        elif card.code in parameters.CODES:
            self._emit(card, self.parameters.assignment(card))
        else:
            if self.open and card.section in ("VARIABLES", "GROUPS", "ELEMENT USES"):
                indices = set(re.split(r"[(,)]", card.f2)[1:])
                self.open[-1].declares |= indices >= {loop.card.f2 for loop in self.open}
            for action in self.sections.actions(card):
                self._emit(card, action)

    def _emit(self, card: Card, action: Action) -> None:
        if self.open:
            self.open[-1].body.append((card, action))
        else:
            self._run([(card, action)], range(1), None)

    def _loop_action(self, loop: _Loop) -> Action:
        card, integers = loop.card, self.parameters.integers

        def run() -> None:
            stride = 1 if loop.stride is None else integers[loop.stride]
            if stride == 0:
                raise card.error("the loop's increment is zero")
            values = range(integers[card.f3], integers[card.f5] + (1 if stride > 0 else -1), stride)
            outer = self.nested_passes
            self._charge(loop, len(values))
            self._run(loop.body, values, card.f2)
            self.nested_passes = outer

        return run

    def _charge(self, loop: _Loop, passes: int) -> None:
        """Refuse a loop before its first pass, not after its millionth."""
        declared, length = self.declared, len(loop.body) + 1
        self.nested_passes = nested = self.nested_passes * passes
        self.cards_run += passes * length
        names = max(len(declared.variables), len(declared.groups), len(declared.elements))
        for what, count, limit in (
            ("passes of one loop", passes, limits.LOOP_PASSES),
            ("passes of nested loops", nested, limits.NESTED_PASSES),
            ("cards to run", max(self.cards_run, nested * length), limits.CARDS_RUN),
            ("variables, groups or elements", max(names, nested * loop.declares), limits.NAMES),
        ):
            if count > limit:
                raise loop.card.error(f"{count:,} {what} exceed the limit of {limit:,}")

    def _run(self, body: list[tuple[Card, Action]], values: range, index: str | None) -> None:
        integers, actions = self.parameters.integers, [action for _, action in body]
        try:
            for value in values:
                if index is not None:
                    integers[index] = value
                for action in actions:
                    action()
        except (KeyError, ArithmeticError, ValueError) as error:
            causes = {
                KeyError: f"{error} is used but not defined",
                ZeroDivisionError: "a division by zero",
                OverflowError: "a number overflows",
            }
            cause = causes.get(type(error), "a number is outside its function's domain")
            raise body[actions.index(action)][0].error(cause) from None
