"""Convergence traces: a log scale against a linear one, on which linear convergence is straight."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specgrad.report.figures import (
    add_legend_below,
    draw_line,
    log_ticks,
    new_figure,
    style_axes,
    whole_ticks,
)

# By method; None for one that has no history, so that the others keep their styles.
Histories = Mapping[str, Mapping[str, Sequence[float]] | None]
_LABELS = {"fun": "gap to the least value found, f − f*", "residual": "projected gradient's norm"}
_MARKS = 6
_TALLEST = 1e6  # times the start; a diverged run would squeeze the others flat
_WIDEST = 5  # times the median run's evaluations; a slow run would squeeze them to the left


def trace_figure(
    histories: Histories,
    title: str = "",
    keys: Sequence[str] = ("fun", "residual"),
    least: float | None = None,
    in_pyplot: bool = False,
) -> Figure:
    """A panel for each of ``keys``. ``least`` is f*, if a value below the histories' is known."""
    figure, axes = new_figure("evaluations", _LABELS[keys[0]], title, len(keys), in_pyplot)
    for column, key in enumerate(keys, 1):
        if column > 1:
            axes = figure.add_subplot(1, len(keys), column)
            style_axes(axes, "evaluations", _LABELS[key], title)
        values = np.array([least, *(y for h in histories.values() if h for y in h[key])], float)
        base = values[np.isfinite(values)].min(initial=np.inf) if key == "fun" else 0.0
        for index, (name, history) in enumerate(histories.items()):
            if history:
                draw_line(axes, index, history["nfev"], np.array(history[key], float) - base, name)
        _frame(axes)
    add_legend_below(figure)
    return figure


def _frame(axes: Axes) -> None:
    """Set the limits. A zero, which a log scale cannot show, is drawn on the lower edge."""
    curves = [np.array(line.get_data(), float) for line in axes.lines]
    heights = np.concatenate([[], *(y for _, y in curves)])
    positive = heights[np.isfinite(heights) & (heights > 0)]
    low, high = (positive.min(), positive.max()) if len(positive) else (1.0, 1.0)
    starts = [y[0] for _, y in curves if 0 < y[0] < np.inf]
    high = min(high, _TALLEST * float(max(starts, default=high)), 1e300)
    low = min(max(low, 1e-30 * high, 1e-300), high)
    axes.set_ylim(low / 6, 3 * high)
    axes.set_yscale("log")
    log_ticks(axes.yaxis)
    ends = sorted(x[-1] for x, _ in curves) or [1.0]
    widest = _WIDEST * max(ends[(len(ends) - 1) // 2], 20)
    if ends[-1] > widest:
        axes.set_xlabel(f"evaluations (the longest run goes on to {ends[-1]:,.0f})")
    axes.set_xlim(0, 1.02 * min(ends[-1], widest))
    whole_ticks(axes.xaxis)
    for index, (line, (x, y)) in enumerate(zip(axes.lines, curves, strict=True)):
        line.set_ydata(np.clip(y, low / 5, 10 * high))
        # Spaced along x: spaced along a jagged line, they would bury it.
        places = (np.arange(_MARKS) + (index + 1) / len(curves)) / _MARKS * min(x[-1], widest)
        line.set_markevery(np.unique(x.searchsorted(places).clip(max=len(x) - 1)).tolist())
