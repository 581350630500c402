"""One look for every figure, and saving them."""

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specgrad.errors import check_choice
from specgrad.storage import write_atomic

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")


def line_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def new_figure(xlabel: str, ylabel: str, title: str = "", columns: int = 1) -> tuple[Figure, Axes]:
    """Return a figure and the axes of its first column."""
    figure = Figure(figsize=(5.6 * columns, 3.8), layout="constrained")
    return figure, style_axes(figure.add_subplot(1, columns, 1), xlabel, ylabel, title)


def style_axes(axes: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel, parse_math=False)
    axes.set_title(title, parse_math=False, fontsize="medium")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def add_legend(axes: Axes, location: Any = "best") -> None:
    """Label the lines with users' names as they are: no mathtext, and no hiding of _names."""
    lines = [line for line in axes.lines if not str(line.get_label()).startswith("_child")]
    if lines:
        legend = axes.legend(lines, ["-"] * len(lines), loc=location, fontsize="small")
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)


def check_figure_path(path: Path) -> None:
    check_choice("figure type", path.suffix.lower(), (".png", ".pdf", ".svg"))


def save_figure(figure: Figure, path: Path) -> None:
    check_figure_path(path)
    write_atomic(path, _render(figure, path.suffix.lower()[1:]))


def data_url(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(_render(figure, "svg")).decode()


def _render(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    # Journals refuse Type 3 fonts; no date and a fixed salt make a rebuild identical.
    undated: Any = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    with (
        matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "specgrad"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=kind, dpi=130, metadata=undated)
    return content.getvalue()
