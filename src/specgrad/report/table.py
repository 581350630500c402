"""A table that can be shown as text, HTML or LaTeX."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Cell:
    """Text that sorts and aligns as the number ``value``; last, if that is None."""

    text: str
    value: float | None = None
    is_best: bool = False

    def __str__(self) -> str:
        return self.text


@dataclass
class Table:
    """A cell is text, a number, a ``Cell``, or None where there is nothing to say."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def numeric_columns(self) -> list[bool]:
        """Which columns hold no plain text, and so are aligned on the right."""
        return [
            not any(isinstance(row[index], str | bool) for row in self.rows)
            for index in range(len(self.header))
        ]

    def as_text(self) -> str:
        """Aligned columns, for a terminal."""
        lines = [[cell_text(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        layout = "  ".join(
            f"{{:{'>' if numeric else '<'}{width}}}"
            for numeric, width in zip(self.numeric_columns(), widths, strict=True)
        )
        return "\n".join(layout.format(*line).rstrip() for line in lines)


def cell_text(cell: Any) -> str:
    """Four digits of a float, yes or no for a switch, and a dash for nothing."""
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "–"
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)
