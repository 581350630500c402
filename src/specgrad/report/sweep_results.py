"""A folder of training runs, grouped into variants that differ in more than their seeds."""

import csv
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, TypeVar

import numpy as np

from specgrad.errors import InputError
from specgrad.files.run_format import (
    FAILURES,
    METRIC_COLUMNS,
    METRICS,
    SUMMARY,
    VAL_SCORES,
    identity,
    read_summary,
)
from specgrad.files.storage import canonical
from specgrad.report.table import Cell, Table
from specgrad.report.wording import model_name, source_in_words, variant_in_words

OUTCOMES = ("status", "epochs", "train_risk", "test_loss", "test_accuracy")
COUNTS = ("bb_rates_kept", "bb_rates", "seconds")
WORDS = {
    "train_risk": "training risk",
    "train_accuracy": "training accuracy (%)",
    "val_loss": "validation loss",
    "val_accuracy": "validation accuracy (%)",
    "test_loss": "test loss",
    "test_accuracy": "test accuracy (%)",
    "bb_rates_kept": "BB rates kept",
    "bb_rates": "BB rates",
    "lr": "learning rate",
}
T = TypeVar("T")


@dataclass
class Run:
    """One run's folder, as read."""

    row: dict[str, Any]  # its line of results.csv
    options: dict[str, Any]  # what may set its variant apart, beside the optimizer and momentum
    summary: dict[str, Any]
    curves: dict[str, np.ndarray]  # the columns of metrics.csv

    def add(self, group: str, options: dict[str, Any]) -> None:
        """Let these too set its variant apart."""
        named = {f"{group}.{key}": value for key, value in options.items()}
        self.options, self.row = self.options | named, self.row | named


Variants = dict[str, list[Run]]


def grouped(items: Iterable[T], key: Callable[[T], Hashable]) -> dict[Any, list[T]]:
    """In the order in which the keys first occur."""
    groups: dict[Any, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def run_folders(folder: Path) -> list[Path]:
    """Those at any depth below ``folder``, in the order of their numbers."""
    found = [path.parent for path in folder.rglob(SUMMARY)]
    return sorted(found, key=lambda path: (str(path.parent), len(path.name), path.name))


def failed_jobs(folder: Path) -> list[str]:
    """The causes that a sweep noted; else the folders of jobs that began, and stored nothing."""
    if (folder / FAILURES).exists():
        return (folder / FAILURES).read_text("utf-8", "replace").splitlines()
    started = sorted(path.parent for path in folder.rglob(".hydra"))
    empty = (job for job in started if not any(job.rglob(SUMMARY)))
    return [f"The job in the folder {job.relative_to(folder)}." for job in empty]


def read_runs(folder: Path) -> list[Run]:
    """Every run below ``folder``; of one that has copies, that which got furthest."""
    if not (paths := run_folders(folder)):
        raise InputError(f"{folder} holds no training run.")
    runs, found = [], [_read_run(path, folder) for path in paths]
    # Older formats kept no arguments of the data: a newer run on the same data tells them.
    known = {r.row["data.checksum"]: o for r in found if (o := r.summary["data"]["options"])}
    for run in (r for r in found if not (r.summary["trainer"] or r.summary["data"]["options"])):
        options = run.summary["data"]["options"] = known.get(run.row["data.checksum"], {})
        run.add("data", options)
    for same in grouped(found, _identity).values():
        placed = [run for run in same if run.summary["trainer"]] or same
        copies = grouped(placed, lambda run: canonical(run.summary["trainer"]))
        runs += [max(group, key=lambda run: run.row["epochs"]) for group in copies.values()]
    if len(set(map(_identity, runs))) < len(runs):  # only where they ran tells some apart
        for run in runs:
            run.add("trainer", run.summary["trainer"])
    return runs


def _identity(run: Run) -> str:
    data = [run.summary["data"][key] for key in ("checksum", "options")]
    return identity(run.summary["settings"]) + canonical(data)


def read_curves(path: Path) -> dict[str, np.ndarray]:
    """The columns of one run's ``metrics.csv``, with NaN for an empty cell."""
    with (path / METRICS).open(newline="", encoding="utf-8-sig") as file:
        lines = [dict.fromkeys(VAL_SCORES, "") | line for line in csv.DictReader(file)]
    keys = (*METRIC_COLUMNS, *VAL_SCORES)
    return {key: np.array([float(line[key] or math.nan) for line in lines]) for key in keys}


def _read_run(path: Path, root: Path) -> Run:
    try:
        summary = read_summary(path)
        settings, data = dict(summary["settings"]), summary["data"]
        optimizer, model = dict(settings.pop("optimizer")), settings.pop("model")
        row = {"optimizer": optimizer.pop("name")}
        row |= {key: settings.pop(key) for key in ("momentum", "seed")}
        validation = VAL_SCORES if data["val_images"] else ()
        row |= {key: summary[key] for key in (*OUTCOMES, *validation, *COUNTS)}
        settings |= {f"model.{key}": value for key, value in model.items()}
        settings |= {"data": data["source"], "data.checksum": data["checksum"]}
        settings |= {f"data.{key}": value for key, value in data["options"].items()}
        curves = read_curves(path)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: {SUMMARY} or {METRICS} is damaged ({error!r}).") from None
    options = optimizer | settings
    row["run"] = str(path.relative_to(root))
    row |= {key: value for key, value in options.items() if key not in row}
    return Run(row, options, summary, curves)


def by_variant(runs: list[Run], apart_from: str = "") -> Variants:
    """Group the seeds, naming a variant by its optimizer and by the options that vary."""
    keys = dict.fromkeys(key for run in runs for key in run.options if key != apart_from)
    words = {id(run): [variant_in_words(run.row["optimizer"], run.row["momentum"])] for run in runs}
    for key in keys:
        for peers in grouped(runs, partial(_peers, key)).values():
            if len({canonical(run.options.get(key)) for run in peers}) > 1:
                for run in (run for run in peers if key in run.options):
                    words[id(run)].append(_option_in_words(key, run.options[key]))
    return grouped(runs, lambda run: ", ".join(words[id(run)]))


def _peers(key: str, run: Run) -> Hashable:
    """An option is named only where it sets apart runs that are alike in what it belongs to."""
    settings, data = run.summary["settings"], run.summary["data"]
    if key in ("data", "model.name", "model._target_", "epochs", "batch_size"):
        return None
    if key.startswith("data."):
        return data["source"], key == "data.checksum" and canonical(data["options"])
    return model_name(settings["model"]) if key.startswith("model.") else run.row["optimizer"]


def _option_in_words(key: str, value: Any) -> str:
    if key in ("data", "model.name", "model._target_"):
        return source_in_words(value) if key == "data" else str(value)
    return f"{key.removeprefix('model.').replace('data.validation', 'validation')}={value}"


def finished(runs: list[Run]) -> list[Run]:
    """Those that trained all their epochs."""
    return [run for run in runs if run.row["status"] == "finished"]


def rates_kept(runs: list[Run]) -> tuple[int, int]:
    """How many BB rates the safeguard kept, and how many it judged."""
    return sum(run.row["bb_rates_kept"] for run in runs), sum(run.row["bb_rates"] for run in runs)


def scale_of(key: str) -> int:
    """Reports show accuracies in percent."""
    return 100 if key.endswith("accuracy") else 1


def deciding_score(variants: Variants) -> str:
    """What variants are chosen by. It is never a test score, nor a loss among different ones."""
    runs = [run for group in variants.values() for run in finished(group)]
    if runs and all(run.row.get("val_accuracy") is not None for run in runs):
        return "val_accuracy"
    return "train_accuracy" if len({r.row["model.loss"] for r in runs}) > 1 else "train_risk"


def demerit(runs: list[Run], key: str) -> tuple[Any, ...]:
    """Least for the best by ``key``. A diverged seed outweighs it, and ties go by the loss."""
    tie = "val_loss" if key == "val_accuracy" else "train_risk"
    score, loss = (fmean(run.curves[k][-1] for run in finished(runs)) for k in (key, tie))
    diverged = any(run.row["status"] == "diverged" for run in runs)
    return diverged, round(-score if key.endswith("accuracy") else score, 12), loss


def ranked(variants: Variants, key: str) -> list[str]:
    """Those that have a finished run, the best first."""
    names = (name for name in variants if finished(variants[name]))
    return sorted(names, key=lambda name: demerit(variants[name], key))


def winners(variants: Variants, key: str) -> list[str]:
    """The best of each set of rivals: those on the same data and, for a risk, the same loss."""

    def contest(name: str) -> Hashable:
        row = variants[name][0].row
        return row["data.checksum"], key == "train_risk" and row["model.loss"]

    scored = {
        n: g for n, g in variants.items() if all(r.row.get(key) is not None for r in finished(g))
    }
    return [names[0] for names in grouped(ranked(scored, key), contest).values() if len(names) > 1]


def variant_table(variants: Variants) -> Table:
    """Each variant's final figures: the mean ± the standard deviation of its finished runs."""
    groups = variants.values()
    columns: dict[str, list[Any]] = {"variant": list(variants)}
    columns["finished"] = [_share(len(finished(group)), len(group)) for group in groups]
    if len(set(losses := [group[0].row["model.loss"] for group in groups])) > 1:
        columns["loss"] = losses
    for key in ("train_risk", "val_accuracy", "test_accuracy"):
        if any(key in run.row for group in groups for run in group):
            best = [] if key == "test_accuracy" else winners(variants, key)
            columns[WORDS[key]] = [spread(g, key, name in best) for name, g in variants.items()]
    if any(shares := [_share(*rates_kept(group)) for group in groups]):
        columns[WORDS["bb_rates_kept"]] = shares
    return Table(list(columns), list(zip(*columns.values(), strict=True)))


def _share(part: int, whole: int) -> Cell | None:
    return Cell(f"{part} of {whole}", part / whole) if whole else None


def spread(runs: list[Run], key: str, is_best: bool = False) -> Cell | None:
    """The mean ± the standard deviation of the finished ones."""
    if not finished(runs) or any(run.row.get(key) is None for run in finished(runs)):
        return None
    values = [scale_of(key) * run.row[key] for run in finished(runs)]
    mean = fmean(values)
    form = ".2f" if scale_of(key) > 1 else ".4f" if 1e-3 <= mean < 1e5 else ".2e"
    deviation = f" ± {np.std(values, ddof=1):{form}}" if len(values) > 1 else ""
    return Cell(f"{mean:{form}}{deviation}", mean, is_best)
