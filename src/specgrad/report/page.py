"""A self-contained HTML page of figures and sortable tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from specgrad.report.figures import data_url
from specgrad.storage import write_atomic


@dataclass
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def as_text(self) -> str:
        lines = [[cell_text(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


@dataclass
class Section:
    title: str
    text: str = ""
    figures: dict[str, Figure] = field(default_factory=dict)  # by description
    table: Table | None = None


def cell_text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "–"
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)


def write_page(path: Path, title: str, notes: Sequence[str], sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell_text=cell_text, data_url=data_url)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    write_atomic(path, template.render(title=title, notes=notes, sections=sections))
