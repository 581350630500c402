"""One look for every figure, and saving them."""

import base64
import importlib
import io
import math
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from numpy.typing import ArrayLike

from specgrad.errors import check_choice
from specgrad.files.storage import write_atomic

# Okabe and Ito's colours, which readers with a colour deficiency can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":", (0, (7, 1.5)), (0, (4, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv*PX"
_MARKER_GAP = 0.14  # of the axes' diagonal
_PANEL_INCHES = (5.0, 3.5)
_LEGEND_CHARACTERS = 76  # that fit across a panel
_TITLE_CHARACTERS = 56
_LEGEND_ROW_INCHES = 0.19
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def line_style(index: int) -> dict[str, Any]:
    """The colour and the dashes of a figure's line number ``index``."""
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def draw_line(axes: Axes, index: int, x: ArrayLike, y: ArrayLike, label: str, **style: Any) -> None:
    """Draw a line that its dashes and markers tell apart without colour.

    The markers are staggered by ``index``, so that lines which coincide all show.
    """
    marked: dict[str, Any] = {
        "marker": _MARKERS[index % len(_MARKERS)],
        "markevery": (_MARKER_GAP * (index % 5) / 5, _MARKER_GAP),
        "markersize": 5,
        "markerfacecolor": "white",
        "linewidth": 1.3,
    }
    axes.plot(x, y, label=label, **line_style(index) | marked | style)


def new_figure(
    xlabel: str, ylabel: str, title: str = "", columns: int = 1, in_pyplot: bool = False
) -> tuple[Figure, Axes]:
    """Return a figure and the axes of its first column. Only one ``in_pyplot`` can be shown."""
    width, height = _PANEL_INCHES
    make = importlib.import_module("matplotlib.pyplot").figure if in_pyplot else Figure
    figure = make(figsize=(width * columns, height), layout="constrained")
    return figure, style_axes(figure.add_subplot(1, columns, 1), xlabel, ylabel, title)


def style_axes(axes: Axes, xlabel: str, ylabel: str, title: str = "") -> Axes:
    """Label ``axes``, taking the texts as they are, and give them a light grid."""
    axes.set_xlabel(xlabel, parse_math=False)
    axes.set_ylabel(ylabel, parse_math=False)
    # matplotlib's own wrapping would read dollars as mathematics, whatever parse_math says.
    axes.set_title(textwrap.fill(title, _TITLE_CHARACTERS), parse_math=False, fontsize="medium")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def whole_ticks(axis: Axis) -> None:
    """For counts: no tick between two whole numbers."""
    axis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5], min_n_ticks=1))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:,.0f}"))


def log_ticks(axis: Axis) -> None:
    """For a log axis whose limits are set: round numbers, written as 0.05 and not as 5 × 10⁻²."""
    low, high = axis.get_view_interval()
    decades = math.log10(high) - math.log10(low)
    if decades < 0.5:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5]))
    else:
        multiples = (1, 1.5, 2, 3, 5, 7) if decades < 1.3 else (1, 2, 5) if decades < 3 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=9))
    axis.set_minor_locator(ticker.NullLocator())
    is_plain = low >= 1e-5 and high < 1e6
    axis.set_major_formatter(lambda x, _: f"{x:,g}" if is_plain else scientific(x))


def scientific(number: float) -> str:
    """A positive number as 10⁻³ or 2·10⁻³."""
    mantissa, exponent = f"{number:e}".split("e")
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):g}·"
    return f"{factor}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def add_legend(axes: Axes, location: Any = "best") -> None:
    """Name the lines inside the axes."""
    if lines := _labelled(axes):
        _name(axes.legend(lines, ["-"] * len(lines), loc=location, fontsize="small"), lines)


def add_legend_below(figure: Figure) -> None:
    """Name the first axes' lines where the names cover nothing. The figure grows to hold them."""
    if lines := _labelled(figure.axes[0]):
        widest = max(len(line.get_label()) for line in lines) + 8
        rows = math.ceil(len(lines) / max(1, _LEGEND_CHARACTERS // widest))
        legend = figure.legend(
            lines,
            ["-"] * len(lines),
            loc="outside lower center",
            ncols=math.ceil(len(lines) / rows),
            fontsize="small",
            frameon=False,
            handlelength=3.2,
            columnspacing=1.2,
        )
        _name(legend, lines)
        figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_INCHES * rows)


def _labelled(axes: Axes) -> list[Any]:
    return [line for line in axes.lines if not str(line.get_label()).startswith("_child")]


def _name(legend: Legend, lines: list[Any]) -> None:
    """Users' names go in as they are: no mathtext, and no hiding of _names."""
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False)


def check_figure_path(path: Path) -> None:
    """Refuse an unknown suffix, before the work that the figure would show."""
    check_choice("figure type", path.suffix.lower(), (".png", ".pdf", ".svg"))


def save_figure(figure: Figure, path: Path) -> None:
    """Write a PNG, PDF or SVG, atomically. The same figure gives the same bytes."""
    check_figure_path(path)
    write_atomic(path, _render(figure, path.suffix.lower()[1:]))


def data_url(figure: Figure) -> str:
    """The figure as an SVG that a page can hold within itself."""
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
        figure.savefig(content, format=kind, dpi=150, metadata=undated)
    return content.getvalue()
