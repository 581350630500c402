"""``results.csv``, ``report.html``, PDF figures and a LaTeX table for a folder of training runs.

Epochs count from 1 throughout, where ``metrics.csv`` and the thesis's k count from 0.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from specgrad.files.storage import write_csv
from specgrad.report.figures import (
    add_legend_below,
    draw_line,
    line_style,
    log_ticks,
    new_figure,
    whole_ticks,
)
from specgrad.report.page import Section, write_report
from specgrad.report.sweep_results import (
    COUNTS,
    OUTCOMES,
    Run,
    Variants,
    by_variant,
    failed_jobs,
    finished,
    rates_kept,
    read_runs,
    variant_table,
)
from specgrad.report.table import Cell, Table
from specgrad.report.wording import (
    data_in_words,
    model_in_words,
    safeguard_notice,
    source_in_words,
)
from specgrad.steps import tau_band

_WORDS = {
    "train_risk": "training risk",
    "test_accuracy": "test accuracy (%)",
    "bb_rates_kept": "BB rates kept",
    "bb_rates": "BB rates",
    "test_loss": "test loss",
}
_CURVES = ("train_risk", "test_accuracy")
_MOST_RATE_FIGURES = 12


def report_sweep(folder: Path) -> str:
    """Write the report, and return its table and its warnings as text."""
    runs = read_runs(folder)
    columns = list(dict.fromkeys(key for run in runs for key in run.row))
    write_csv(folder / "results.csv", columns, [run.row for run in runs])

    variants = by_variant(runs)
    good = {name: finished(group) for name, group in variants.items()}
    best = {name: sorted(group, key=_final_risk)[:1] for name, group in good.items()}
    spectral = [name for name, group in variants.items() if "tau_max" in group[0].options]
    table = variant_table(variants)
    sections = [
        Section(
            "Final results",
            "Mean ± standard deviation over finished runs, the best in bold. The training risk is "
            "the mean loss on the whole training set.",
            tables={"variants": table},
        ),
        Section(
            "Mean and spread",
            "At the end of each epoch, counted from 1. Bands span the least to the greatest run.",
            {f"{key}_mean": _curves(good, key) for key in _CURVES if any(good.values())},
        ),
        Section(
            "Each variant's best run",
            "As in the thesis's Figures 10 and 11. Best means the least final training risk.",
            {f"{key}_best": _curves(best, key) for key in _CURVES if any(good.values())},
        ),
        Section(
            "Rates and the safeguard",
            "BB proposes a rate from epoch 3 on. The safeguard keeps it inside the grey band, "
            "τmin / epoch to τmax / epoch, and otherwise uses τ₀ / epoch.",
            {
                f"rates_{number}": _rates(name, variants[name])
                for number, name in enumerate(spectral[:_MOST_RATE_FIGURES], 1)
            },
        ),
        Section("All runs", tables={"runs": _runs(variants)}),
    ]
    sources = dict.fromkeys(source_in_words(run.row["data"]) for run in runs)
    warnings = _warnings(folder, variants)
    facts = [data_in_words(run.summary["data"]) for run in runs]
    facts += [model_in_words(run.summary["settings"]["model"]) for run in runs]
    notes = [*dict.fromkeys(facts), *warnings]
    page = write_report(folder, f"Training on {' and '.join(sources)}", notes, sections)
    return "\n".join([table.as_text(), *warnings, f"Report: {page}"])


def draw_curves(axes: Axes, variants: Variants, key: str) -> None:
    """Draw a column of ``metrics.csv`` by epoch: each variant's mean, in a band of its runs."""
    scale, means = 100 if key == "test_accuracy" else 1, []
    for index, (name, group) in enumerate(variants.items()):
        if group:
            values = scale * np.stack([run.curves[key] for run in group])
            epochs, colour = 1 + group[0].curves["epoch"], line_style(index)["color"]
            lone: dict[str, Any] = {"markevery": None} if len(epochs) == 1 else {}
            draw_line(axes, index, epochs, values.mean(0), name, **lone)
            axes.fill_between(epochs, values.min(0), values.max(0), color=colour, alpha=0.15, lw=0)
            means.append(values.mean(0))
    whole_ticks(axes.xaxis)
    if key == "test_accuracy":
        # The first epochs would squeeze together the ends, which are what readers compare.
        low, top = min(mean[len(mean) // 10 :].min() for mean in means), max(map(max, means))
        axes.set_ylim(low - 0.1 * (top - low) - 0.1, top + 0.1 * (top - low) + 0.1)
    elif any(mean.max() > 0 for mean in means):
        axes.set_yscale("log")
        log_ticks(axes.yaxis)


def _final_risk(run: Run) -> float:
    return run.row["train_risk"]


def _curves(variants: Variants, key: str) -> Figure:
    figure, axes = new_figure("epoch", _WORDS[key])
    draw_curves(axes, variants, key)
    add_legend_below(figure)
    return figure


def _rates(name: str, group: list[Run]) -> Figure:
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


def _runs(variants: Variants) -> Table:
    keys = ("seed", *OUTCOMES, *COUNTS)
    rows = []
    for name, group in variants.items():
        for run in group:
            row = dict(run.row)
            if (accuracy := row["test_accuracy"]) is not None:
                row["test_accuracy"] = Cell(f"{100 * accuracy:.2f}", accuracy)
            rows.append([row["run"], name, *(row[key] for key in keys)])
    return Table(["folder", "variant", *(_WORDS.get(key, key) for key in keys)], rows)


def _warnings(folder: Path, variants: Variants) -> list[str]:
    warnings = [run.summary["warning"] for group in variants.values() for run in group]
    affected: dict[str, list[str]] = {}
    for name, group in variants.items():
        row = group[0].row
        if notice := safeguard_notice(row["optimizer"], row["momentum"], *rates_kept(group)):
            affected.setdefault(notice, []).append(name)
    warnings += [f"{'; '.join(names)}: {notice}" for notice, names in affected.items()]
    if failed := failed_jobs(folder):
        warnings.append(f"FAILED, and left out: the jobs in the folders {', '.join(failed)}.")
    return list(dict.fromkeys(filter(None, warnings)))
