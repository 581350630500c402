"""A report from its sections: one self-contained HTML page, and the same parts for a paper."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from specgrad.files.storage import write_atomic
from specgrad.report.figures import data_url, save_figure
from specgrad.report.latex import write_latex
from specgrad.report.table import Table, cell_text


@dataclass
class Section:
    """Figures and tables go by the names of their files. A section with neither is left out."""

    title: str
    text: str = ""
    figures: dict[str, Figure] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    for_paper: bool = True  # whether its tables are also written as LaTeX

    def __post_init__(self) -> None:
        self.tables = {name: table for name, table in self.tables.items() if table.rows}


def write_report(
    folder: Path, title: str, notes: Sequence[str], sections: Sequence[Section]
) -> Path:
    """Write ``figures/``, ``tables/``, ``report.tex`` and ``report.html``; return the last."""
    sections = [section for section in sections if section.figures or section.tables]
    figures = {name: figure for section in sections for name, figure in section.figures.items()}
    with contextlib.suppress(FileNotFoundError):  # an outdated figure must not reach a paper
        for name in re.findall(
            r"{figures/([\w-]+)\.pdf}", (folder / "report.tex").read_text("latin-1")
        ):
            (folder / "figures" / f"{name}.pdf").unlink(missing_ok=True)
    for name, figure in figures.items():
        save_figure(figure, folder / "figures" / f"{name}.pdf")
        figure.set_layout_engine(None)  # laid out now, which is half of a rendering's cost
    tables = {name: table for s in sections if s.for_paper for name, table in s.tables.items()}
    write_latex(folder, tables, figures)
    page = folder / "report.html"
    write_atomic(page, _template().render(title=title, notes=notes, sections=sections))
    return page


def _template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(cell_text=cell_text, data_url=data_url, describe=_describe)
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))


def _describe(figure: Figure) -> str:
    axes = figure.axes[0]
    return f"{axes.get_ylabel()} against {axes.get_xlabel()}. {axes.get_title()}".strip()
