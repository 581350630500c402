"""Dolan–Moré performance profiles."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from specgrad.report.figures import add_legend, line_style, new_figure


def performance_ratios(costs: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Each cost over its problem's best; a row is a problem, and a failure costs infinity.

    Where the best is zero, every cost on that problem rises by one ``unit``. A problem that
    nobody solved keeps infinite ratios, and so still counts in each profile's denominator.
    """
    costs = costs + unit * (costs.min(axis=1, keepdims=True) == 0)
    best = costs.min(axis=1, keepdims=True)
    return np.divide(costs, best, out=np.full(costs.shape, np.inf), where=np.isfinite(costs))


def profile(ratios: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The share of problems whose ratio is at most τ, for one method."""
    return np.searchsorted(np.sort(ratios), taus, side="right") / len(ratios)


def profile_figure(ratios: np.ndarray, methods: Sequence[str], cost: str) -> Figure:
    figure, axes = new_figure(f"τ: {cost} over the best method's", "share of problems within τ")
    end = 1.5 * ratios[np.isfinite(ratios)].max(initial=2.0)
    for index, (name, column) in enumerate(zip(methods, ratios.T, strict=True)):
        taus = np.unique([1.0, *column[np.isfinite(column)], end])
        axes.step(taus, profile(column, taus), where="post", label=name, **line_style(index))
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1, end), ylim=(0, 1.02))
    add_legend(axes, "lower right")
    return figure
