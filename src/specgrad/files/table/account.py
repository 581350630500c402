"""What the reader skipped and assumed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

_LINES_SHOWN = 5


@dataclass
class Skipped:
    """The lines left out for one reason: how many, and the numbers of the first few."""

    reason: str
    count: int = 0
    lines: list[int] = field(default_factory=list)

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.lines)) + ", ..." * (self.count > len(self.lines))
        many = "s" * (self.count > 1)
        return f"Skipped {self.count} row{many} (line{many} {shown}): {self.reason}."


@dataclass
class Account:
    """Every line that is neither blank, the header nor data ends up in ``skipped``."""

    skipped: dict[str, Skipped] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def skip(self, reason: str, lines: Sequence[int] | np.ndarray) -> None:
        """Count ``lines``, which may be none, under ``reason``."""
        if len(lines):
            entry = self.skipped.setdefault(reason, Skipped(reason))
            entry.count += len(lines)
            entry.lines = sorted([*entry.lines, *map(int, lines[:_LINES_SHOWN])])[:_LINES_SHOWN]
