"""The figures of a sweep, and which variants each shows. Epochs count from 1."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specgrad.report import figures
from specgrad.report import sweep_results as results
from specgrad.report.page import Section
from specgrad.report.sweep_results import WORDS, Run, Variants, finished, grouped, ranked, scale_of
from specgrad.steps import tau_band

_MOST_LINES = 7  # as many as there are colours
_MOST_PANELS = 12


def figure_sections(runs: list[Run], variants: Variants) -> Iterator[Section]:
    """A family is the variants that differ in their rates alone, or else share an optimizer."""
    score, good = results.deciding_score(variants), {n: finished(g) for n, g in variants.items()}
    judged = ["train_risk", *["val_accuracy"] * (score == "val_accuracy"), "test_accuracy"]
    by_rate = results.by_variant(runs, apart_from="lr")
    rate_varies = len(by_rate) < len(variants)
    family_of = {id(run): name for name, group in by_rate.items() for run in group}
    order, measure = ranked(variants, score), WORDS[score].removesuffix(" (%)")
    families = grouped(
        order, lambda name: family_of[id(good[name][0])] if rate_varies else name.partition(",")[0]
    )
    is_large = len(variants) > _MOST_LINES
    if is_large:
        order = [names[0] for names in families.values()] if len(families) > 1 else order
    shown = {name: group for name, group in good.items() if name in order[:_MOST_LINES]}
    note = f" Shown: {len(shown)} of {len(variants)} variants, each family's best by {measure}."

    yield Section(
        "By initial rate",
        "The mean at the last epoch. A line has a gap where a run diverged. An optimizer that has "
        "no rate is a level line.",
        _panels(by_rate, judged[:2] * rate_varies, "by_rate", _draw_by_rate),
    )
    yield Section(
        "Mean and spread",
        f"At the end of each epoch. Bands span the least to the greatest run.{note * is_large}",
        _panels(shown, [*judged, "test_loss"], "mean"),
        {"best": results.variant_table({n: variants[n] for n in shown})}
        if is_large and shown
        else {},
    )
    yield Section(
        "Against wall time",
        "The time includes each epoch's scoring. A stack's is shared evenly among its runs, so "
        "compare speeds in a sweep (-m).",
        _panels(shown, judged[:2], "by_time", partial(draw_curves, by_time=True)),
    )
    best = {name: [min(g, key=lambda r: results.demerit([r], score))] for name, g in shown.items()}
    yield Section(
        "Each variant's best run",
        f"As in the thesis's Figures 10 and 11. Best is by the final {measure}.",
        _panels(best, ["train_risk", "test_accuracy"] * (best != shown), "best"),
    )
    others: dict[str, Figure] = {}
    for index, names in enumerate([f for f in families.values() if set(f) - set(shown)], 1):
        family = {name: group for name, group in good.items() if name in names}
        others |= _panels(family, ["train_risk"] * (len(others) < _MOST_PANELS), f"family_{index}")
    yield Section("The other variants", "Family by family, the best first.", others)
    spectral = [
        name
        for name in (shown if is_large else good)
        if variants[name][0].row["optimizer"] in ("bb", "bb_scaled")
    ]
    yield Section(
        "Rates and the safeguard",
        "BB proposes a rate from epoch 3 on. The safeguard keeps it inside the grey band, "
        "τmin / epoch to τmax / epoch, and otherwise uses τ₀ / epoch.",
        {f"rates_{i}": _safeguard_figure(n, variants[n]) for i, n in enumerate(spectral, 1)},
    )
    auto = {name: g for name, g in good.items() if g and g[0].row["optimizer"] == "auto"}
    yield Section(
        "AutoBB's rate",
        "At the end of each epoch, with its schedule. AutoBB rescales the gradient, so this rate "
        "is not on the scale of SGD's.",
        _panels(auto, ["lr"], "auto"),
    )


def _panels(
    lines: Variants, keys: list[str], kind: str, draw: Callable[..., None] | None = None
) -> dict[str, Figure]:
    """Figures of a few lines each, by their files' names. Different losses never share an axis."""
    found = {}
    for key in keys:
        is_loss = key.endswith(("risk", "loss"))
        losses = {name: runs[0].row["model.loss"] * is_loss for name, runs in lines.items()}
        groups = grouped(lines, losses.get).values()
        parts = [g[i : i + _MOST_LINES] for g in groups for i in range(0, len(g), _MOST_LINES)]
        for number, names in enumerate(parts[:_MOST_PANELS], 1):
            figure, axes = figures.new_figure("", WORDS[key], losses[names[0]] * (len(groups) > 1))
            slots = lines if len(lines) <= _MOST_LINES else names  # a line keeps its colour
            (draw or draw_curves)(axes, {n: lines[n] * (n in names) for n in slots}, key)
            figures.add_legend_below(figure)
            found[f"{key}_{kind}" + f"_{number}" * (number > 1)] = figure
    return found


def draw_curves(axes: Axes, variants: Variants, key: str, by_time: bool = False) -> None:
    """Draw a column of ``metrics.csv``: each variant's mean, in a band of its runs."""
    means = []
    for index, (name, group) in enumerate(variants.items()):
        if group:
            values = scale_of(key) * np.stack([run.curves[key] for run in group])
            x, colour = 1 + group[0].curves["epoch"], figures.line_style(index)["color"]
            if by_time:
                x = np.mean([run.summary["epoch_seconds"] for run in group], 0).cumsum()
            lone: dict[str, Any] = {"markevery": None} if len(x) == 1 else {}
            figures.draw_line(axes, index, x, values.mean(0), name, **lone)
            axes.fill_between(x, values.min(0), values.max(0), color=colour, alpha=0.15, lw=0)
            means.append(values.mean(0))
    axes.set_xlabel("wall time (s)" if by_time else "epoch")
    if not by_time:
        figures.whole_ticks(axes.xaxis)
    if key.endswith("accuracy"):
        # The first epochs would squeeze together the ends, which are what readers compare.
        ends = np.concatenate([mean[len(mean) // 10 :] for mean in means])
        margin = 0.1 * (np.nanmax(ends) - np.nanmin(ends)) + 0.1
        axes.set_ylim(np.nanmin(ends) - margin, np.nanmax(np.concatenate(means)) + margin)
    elif key != "lr" and any((mean > 0).any() for mean in means):
        axes.set_yscale("log")
        figures.log_ticks(axes.yaxis)


def _draw_by_rate(axes: Axes, families: Variants, key: str) -> None:
    """The last ``key`` against the initial rate. A family that has no rate is a level line."""
    rates = [run.row["lr"] for runs in families.values() for run in runs if run.row.get("lr")]
    for index, (name, runs) in enumerate(families.items()):
        groups = grouped(runs, lambda run: run.row.get("lr"))
        is_level = list(groups) == [None]
        groups.pop(None, None)  # a target's own default, which has no place on the axis
        if is_level:
            groups = dict.fromkeys([min(rates, default=1), max(rates, default=1)], runs)
        if runs:
            x, style = sorted(groups), {"marker": ""} if is_level else {}
            y = [_final(groups[rate], key) for rate in x]
            figures.draw_line(axes, index, x, y, name, markevery=None, **style)
    axes.set(xscale="log", xlabel="initial rate")
    figures.log_ticks(axes.xaxis)
    if key == "train_risk" and axes.dataLim.y1 > 0:
        axes.set_yscale("log")
        figures.log_ticks(axes.yaxis)


def _final(runs: list[Run], key: str) -> float:
    values = [run.curves[key][-1] for run in finished(runs)]
    is_sound = values and not any(run.row["status"] == "diverged" for run in runs)
    return scale_of(key) * float(np.mean(values)) if is_sound else np.nan


def _safeguard_figure(name: str, group: list[Run]) -> Figure:
    """A BB variant's rates, those that it proposed, and the safeguard's band."""
    figure, axes = figures.new_figure("epoch", "learning rate", name)
    for index, run in enumerate(group):
        epochs = 1 + run.curves["epoch"]
        raw, replaced = run.curves["raw_lr"], run.curves["replaced"]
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
    figures.whole_ticks(axes.xaxis)
    figures.log_ticks(axes.yaxis)
    figures.add_legend_below(figure)
    return figure
