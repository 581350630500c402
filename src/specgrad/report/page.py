"""A self-contained HTML page of figures and sortable tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from specgrad.report.figures import data_url
from specgrad.report.table import Table, cell_text
from specgrad.storage import write_atomic


@dataclass
class Section:
    title: str
    text: str = ""
    figures: dict[str, Figure] = field(default_factory=dict)  # by description
    table: Table | None = None


def write_page(path: Path, title: str, notes: Sequence[str], sections: Sequence[Section]) -> None:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell_text=cell_text, data_url=data_url)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    filled = [section for section in sections if section.figures or section.table]
    write_atomic(path, template.render(title=title, notes=notes, sections=filled))
