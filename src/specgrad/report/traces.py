"""Convergence traces."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from specgrad.report.figures import add_legend, line_style, new_figure

_LABELS = {"fun": "f", "residual": "‖P(x − g) − x‖"}


def trace_figure(
    histories: Mapping[str, Mapping[str, list[float]]], key: str, title: str
) -> Figure:
    figure, axes = new_figure("evaluations", _LABELS[key], title)
    curves = {name: np.array(history[key], float) for name, history in histories.items()}
    values = np.concatenate([[], *curves.values()])
    values = values[np.isfinite(values)]
    for index, (name, curve) in enumerate(curves.items()):
        # A diverged run would squeeze the others flat.
        shown = np.where(np.abs(curve) <= 1e12 * max(1.0, abs(curve[0])), curve, np.nan)
        marker, style = "o" if len(curve) == 1 else "", line_style(index)
        axes.plot(histories[name]["nfev"], shown, label=name, marker=marker, lw=1, **style)
    axes.set_xscale("log")
    if len(values) and values.min() >= 0 and values.max() > 0:
        axes.set_yscale("log", nonpositive="mask")
    add_legend(axes)
    return figure
