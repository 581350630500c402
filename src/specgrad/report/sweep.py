"""``results.csv`` and ``report.html`` for a folder of training runs."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from specgrad.errors import InputError
from specgrad.report.figures import add_legend, line_style, new_figure, save_figure
from specgrad.report.page import Section, write_page
from specgrad.report.table import Table
from specgrad.run_format import METRIC_COLUMNS, METRICS, SUMMARY, read_summary
from specgrad.steps import tau_band
from specgrad.storage import write_csv

_OUTCOMES = ("status", "epochs", "train_risk", "test_loss", "test_accuracy")
_COUNTS = ("bb_rates_kept", "bb_rates", "seconds")
_AXIS_NAMES = {"test_accuracy": "test accuracy", "train_risk": "training risk"}
_MOST_RATE_FIGURES = 12


@dataclass
class Run:
    row: dict[str, Any]  # its line of results.csv
    options: dict[str, Any]  # what sets its variant apart, beside the optimizer and momentum
    summary: dict[str, Any]
    curves: dict[str, np.ndarray]


Variants = dict[str, list[Run]]


def run_folders(folder: Path) -> list[Path]:
    found = [path.parent for path in folder.rglob(SUMMARY)]
    return sorted(found, key=lambda path: (len(str(path)), str(path)))


def report_sweep(folder: Path) -> str:
    """Write the report, and return its table as text."""
    runs = [_read_run(path, folder) for path in run_folders(folder)]
    if not runs:
        raise InputError(f"{folder} holds no training run.")
    columns = list(dict.fromkeys(key for run in runs for key in run.row))
    write_csv(folder / "results.csv", columns, [run.row for run in runs])

    variants = _by_variant(runs)
    finished = {name: good for name, group in variants.items() if (good := _finished(group))}
    best = {name: [min(group, key=_final_risk)] for name, group in finished.items()}
    figures = {
        f"{key}_{kind}": _curves(groups, key)
        for kind, groups in (("best", best), ("mean", finished))
        for key in _AXIS_NAMES
    }
    for name, figure in figures.items():
        save_figure(figure, folder / "figures" / f"{name}.pdf")
    pairs = list(figures.items())
    spectral = [name for name, group in variants.items() if group[0].row["optimizer"] == "bb"]
    table = _variant_table(variants)
    shown = ("run", "optimizer", "momentum", "seed", *_OUTCOMES, *_COUNTS)
    sections = [
        Section("Final results", "Mean ± standard deviation over finished runs.", table=table),
        Section(
            "Each variant's best run",
            "The thesis's Figures 10 and 11. Best means the least final training risk.",
            dict(pairs[:2]),
        ),
        Section("Mean and spread", "Bands span the least to the greatest run.", dict(pairs[2:])),
        Section(
            "Rates and the safeguard",
            "A raw BB rate outside the grey band is replaced by τ₀/(k+1).",
            {name: _rates(name, variants[name]) for name in spectral[:_MOST_RATE_FIGURES]},
        ),
        Section("All runs", table=Table(shown, [[run.row[key] for key in shown] for run in runs])),
    ]
    notes = {
        run.summary["warning"]
        or "Data: {train_images:,} training and {test_images:,} test images.".format(
            **run.summary["data"]
        )
        for run in runs
    }
    write_page(folder / "report.html", "Training on MNIST", sorted(notes), sections)
    return f"{table.as_text()}\nReport: {folder / 'report.html'}"


def _read_run(path: Path, root: Path) -> Run:
    summary = read_summary(path)
    try:
        settings = dict(summary["settings"])
        optimizer = dict(settings.pop("optimizer"))
        row = {"optimizer": optimizer.pop("name")}
        row |= {key: settings.pop(key) for key in ("momentum", "seed")}
        row |= {key: summary[key] for key in (*_OUTCOMES, *_COUNTS)}
        with (path / METRICS).open(newline="", encoding="utf-8-sig") as file:
            lines = list(csv.DictReader(file))
        curves = {
            key: np.array([float(line[key] or math.nan) for line in lines])
            for key in METRIC_COLUMNS
        }
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: {SUMMARY} or {METRICS} is damaged ({error!r}).") from None
    options = optimizer | settings
    row["run"] = str(path.relative_to(root))
    row |= {key: value for key, value in options.items() if key not in row}
    return Run(row, options, summary, curves)


def _by_variant(runs: list[Run]) -> Variants:
    """Group the seeds, naming a variant by the options that vary for its optimizer."""
    variants: Variants = {}
    for run in runs:
        peers = [other for other in runs if other.row["optimizer"] == run.row["optimizer"]]
        varied = [
            f"{key}={value}"
            for key, value in run.options.items()
            if any(other.options.get(key) != value for other in peers)
        ]
        name = run.row["optimizer"] + (" + momentum" if run.row["momentum"] else "")
        variants.setdefault(", ".join([name, *varied]), []).append(run)
    return variants


def _finished(runs: list[Run]) -> list[Run]:
    return [run for run in runs if run.row["status"] == "finished"]


def _final_risk(run: Run) -> float:
    return run.row["train_risk"]


def _variant_table(variants: Variants) -> Table:
    def spread(values: list[float], digits: int) -> str | None:
        if not values:
            return None
        deviation = f" ± {np.std(values, ddof=1):.{digits}f}" if len(values) > 1 else ""
        return f"{np.mean(values):.{digits}f}{deviation}"

    rows = []
    for name, group in variants.items():
        good = _finished(group)
        kept, offered = (sum(run.row[key] for run in group) for key in _COUNTS[:2])
        rows.append(
            [
                name,
                f"{len(good)} of {len(group)}",
                spread([_final_risk(run) for run in good], 4),
                spread([100 * run.row["test_accuracy"] for run in good], 2),
                f"{kept} of {offered}" if offered else None,
            ]
        )
    header = ("variant", "finished", "training risk", "test accuracy (%)", "BB rates kept")
    return Table(header, rows)


def _curves(variants: Variants, key: str) -> Figure:
    figure, axes = new_figure("epochs completed", _AXIS_NAMES[key])
    for index, (name, group) in enumerate(variants.items()):
        length = min(len(run.curves[key]) for run in group)
        values = np.stack([run.curves[key][:length] for run in group])
        epochs, style = np.arange(1, length + 1), line_style(index)
        axes.plot(epochs, values.mean(0), label=name, marker="o" if length == 1 else "", **style)
        axes.fill_between(epochs, values.min(0), values.max(0), color=style["color"], alpha=0.18)
    if key == "train_risk" and variants:
        axes.set_yscale("log")
    add_legend(axes)
    return figure


def _rates(name: str, group: list[Run]) -> Figure:
    figure, axes = new_figure("epoch k", "rate", name)
    options = group[0].options
    epochs = np.arange(2, max(3, options["epochs"]))
    tau_max = options["tau_max"] or 1e6  # an infinite one is stored as null
    low, high = np.transpose([tau_band(k, options["tau_min"], tau_max) for k in epochs.tolist()])
    for index, run in enumerate(group):
        for key, label, style in (
            ("lr", "rate in use", {"color": "#0072B2", "linewidth": 1}),
            ("raw_lr", "raw BB rate", {"color": "#D55E00", "linestyle": "", "marker": "."}),
        ):
            label_once: dict[str, Any] = {"label": label} if index == 0 else {}
            axes.plot(run.curves["epoch"], run.curves[key], alpha=0.7, **style, **label_once)
    axes.fill_between(epochs, low, high, color="grey", alpha=0.18)
    axes.set_yscale("log")
    add_legend(axes)
    return figure
