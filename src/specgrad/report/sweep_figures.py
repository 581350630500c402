"""The figures of a sweep. Epochs count from 1, where ``metrics.csv`` counts from 0."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specgrad.report.figures import (
    add_legend_below,
    draw_line,
    line_style,
    log_ticks,
    new_figure,
    whole_ticks,
)
from specgrad.report.sweep_results import WORDS, Run, Variants, finished, grouped, scale_of
from specgrad.steps import tau_band


def draw_curves(axes: Axes, variants: Variants, key: str, by_time: bool = False) -> None:
    """Draw a column of ``metrics.csv``: each variant's mean, in a band of its runs."""
    means = []
    for index, (name, group) in enumerate(variants.items()):
        if group:
            values = scale_of(key) * np.stack([run.curves[key] for run in group])
            x, colour = 1 + group[0].curves["epoch"], line_style(index)["color"]
            if by_time:
                x = np.mean([run.summary["epoch_seconds"] for run in group], 0).cumsum()
            lone: dict[str, Any] = {"markevery": None} if len(x) == 1 else {}
            draw_line(axes, index, x, values.mean(0), name, **lone)
            axes.fill_between(x, values.min(0), values.max(0), color=colour, alpha=0.15, lw=0)
            means.append(values.mean(0))
    if not by_time:
        whole_ticks(axes.xaxis)
    if key.endswith("accuracy"):
        # The first epochs would squeeze together the ends, which are what readers compare.
        ends = np.concatenate([mean[len(mean) // 10 :] for mean in means])
        margin = 0.1 * (np.nanmax(ends) - np.nanmin(ends)) + 0.1
        axes.set_ylim(np.nanmin(ends) - margin, np.nanmax(np.concatenate(means)) + margin)
    elif key != "lr" and any((mean > 0).any() for mean in means):
        axes.set_yscale("log")
        log_ticks(axes.yaxis)


def curves_figure(variants: Variants, key: str, title: str, by_time: bool = False) -> Figure:
    """``draw_curves``, with its labels."""
    figure, axes = new_figure("wall time (s)" if by_time else "epoch", WORDS[key], title)
    draw_curves(axes, variants, key, by_time)
    add_legend_below(figure)
    return figure


def by_rate_figure(families: Variants, key: str, title: str) -> Figure:
    """The last ``key`` against the initial rate. A family that has no rate is a level line."""
    figure, axes = new_figure("initial rate", WORDS[key], title)
    rates = [run.row["lr"] for runs in families.values() for run in runs if "lr" in run.row]
    for index, (name, runs) in enumerate(families.items()):
        groups = grouped(runs, lambda run: run.row.get("lr"))
        if None in groups:
            groups = dict.fromkeys([min(rates, default=1), max(rates, default=1)], runs)
        if runs:
            x, style = sorted(groups), {} if "lr" in runs[0].row else {"marker": ""}
            y = [_final(groups[rate], key) for rate in x]
            draw_line(axes, index, x, y, name, markevery=None, **style)
    axes.set_xscale("log")
    log_ticks(axes.xaxis)
    if key == "train_risk" and axes.dataLim.y1 > 0:
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
    add_legend_below(figure)
    return figure


def _final(runs: list[Run], key: str) -> float:
    values = [run.curves[key][-1] for run in finished(runs)]
    is_sound = values and not any(run.row["status"] == "diverged" for run in runs)
    return scale_of(key) * float(np.mean(values)) if is_sound else np.nan


def safeguard_figure(name: str, group: list[Run]) -> Figure:
    """A BB variant's rates, those that it proposed, and the safeguard's band."""
    figure, axes = new_figure("epoch", "learning rate", name)
    for index, run in enumerate(group):
        epochs, raw, replaced = (
            1 + run.curves["epoch"],
            run.curves["raw_lr"],
            run.curves["replaced"],
        )
        for values, label, style, colour in (
            (run.curves["lr"], "rate in use", "-", "#0072B2"),
            (np.where(replaced == 0, raw, np.nan), "BB rate, kept", ".", "#0072B2"),
            (np.where(replaced == 1, raw, np.nan), "BB rate, replaced", "x", "#D55E00"),
        ):
            once: dict[str, Any] = {"label": label} if index == 0 else {}
            axes.plot(epochs, values, style, color=colour, lw=0.8, ms=4, alpha=0.8, **once)
    options = group[0].options
    tau_max = options["tau_max"] or 1e30  # an infinite one is stored as null
    ks = range(2, max(3, options["epochs"]))
    low, high = np.transpose([tau_band(k, options["tau_min"], tau_max) for k in ks])
    axes.update_datalim([(1, options["lr"])])  # a run may have stored no epoch
    axes.set_yscale("log")
    axes.set_ylim(axes.get_ylim())  # the rates set the limits, and not the band
    axes.fill_between(np.add(ks, 1), low, high, color="grey", alpha=0.18, lw=0)
    whole_ticks(axes.xaxis)
    log_ticks(axes.yaxis)
    add_legend_below(figure)
    return figure
