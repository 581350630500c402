"""Dolan and Moré's performance profiles (2002), and Moré and Wild's data profiles (2009).

An array of costs has a row for each problem and a column for each method. A failure costs infinity.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from specgrad.report.figures import add_legend_below, draw_line, log_ticks, new_figure

Progress = Mapping[str, Sequence[float]]  # falling values "fun", and the "nfev" spent on each


def performance_ratios(costs: np.ndarray, unit: float = 1.0) -> np.ndarray:
    """Each cost over its problem's best.

    Where the best is zero, every cost on that problem rises by one ``unit``. A problem that
    nobody solved keeps infinite ratios, and so still counts in each profile's denominator.
    """
    costs = costs + unit * (costs.min(axis=1, keepdims=True) == 0)
    best = costs.min(axis=1, keepdims=True)
    return np.divide(costs, best, out=np.full(costs.shape, np.inf), where=np.isfinite(costs))


def costs_to_accuracy(runs: Sequence[Progress], accuracy: float) -> list[float]:
    """For each run on one problem, the evaluations until f − f* ≤ accuracy · (f₀ − f*).

    This is Moré and Wild's test (2.2): f* is the least value that any of the runs found.
    """
    started = [run["fun"] for run in runs if run["fun"]]
    if not started:
        return [np.inf] * len(runs)
    first, least = max(values[0] for values in started), min(values[-1] for values in started)
    allowed = accuracy * (first - least)
    return [
        next((n for n, f in zip(r["nfev"], r["fun"], strict=True) if f - least <= allowed), np.inf)
        for r in runs
    ]


def profile(ratios: np.ndarray, taus: np.ndarray) -> np.ndarray:
    """The share of problems whose ratio, or cost, is at most τ, for one method."""
    return np.searchsorted(np.sort(ratios), taus, side="right") / len(ratios)


def profile_figure(values: np.ndarray, methods: Sequence[str], label: str, title: str) -> Figure:
    """A performance profile if ``values`` are ratios, and a data profile if they are costs."""
    figure, axes = new_figure(label, "problems solved", title)
    end = 1.25 * values[np.isfinite(values)].max(initial=2.0)
    regular = np.geomspace(1, end, 100)  # markers can only stand on points
    for index, (name, column) in enumerate(zip(methods, values.T, strict=True)):
        x = np.unique([*regular, *column[np.isfinite(column)]])
        draw_line(axes, index, x, profile(column, x), name, drawstyle="steps-post")
    axes.set(xscale="log", xlim=(1, end), ylim=(-0.02, 1.03))
    log_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    add_legend_below(figure)
    return figure


def ratio_label(cost: str) -> str:
    """The words under a performance profile."""
    return f"{cost}, as a multiple of the best method's"
