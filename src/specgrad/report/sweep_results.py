"""A folder of training runs, grouped into variants that differ in more than their seeds."""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from specgrad.errors import InputError
from specgrad.files.run_format import METRIC_COLUMNS, METRICS, SUMMARY, read_summary
from specgrad.report.table import Cell, Table
from specgrad.report.wording import source_in_words, variant_in_words

OUTCOMES = ("status", "epochs", "train_risk", "test_loss", "test_accuracy")
COUNTS = ("bb_rates_kept", "bb_rates", "seconds")


@dataclass
class Run:
    """One run's folder, as read."""

    row: dict[str, Any]  # its line of results.csv
    options: dict[str, Any]  # what may set its variant apart, beside the optimizer and momentum
    summary: dict[str, Any]
    curves: dict[str, np.ndarray]  # the columns of metrics.csv


Variants = dict[str, list[Run]]


def run_folders(folder: Path) -> list[Path]:
    """Those at any depth below ``folder``, in the order of their numbers."""
    found = [path.parent for path in folder.rglob(SUMMARY)]
    return sorted(found, key=lambda path: (str(path.parent), len(path.name), path.name))


def failed_jobs(folder: Path) -> list[str]:
    """The folders of jobs that Hydra started, and that ended before they stored anything."""
    started = (path.parent for path in folder.rglob(".hydra"))
    return sorted(str(job.relative_to(folder)) for job in started if not any(job.rglob(SUMMARY)))


def read_runs(folder: Path) -> list[Run]:
    """Every run below ``folder``. There must be one."""
    if not (paths := run_folders(folder)):
        raise InputError(f"{folder} holds no training run.")
    return [_read_run(path, folder) for path in paths]


def read_curves(path: Path) -> dict[str, np.ndarray]:
    """The columns of one run's ``metrics.csv``, with NaN for an empty cell."""
    with (path / METRICS).open(newline="", encoding="utf-8-sig") as file:
        lines = list(csv.DictReader(file))
    return {
        key: np.array([float(line[key] or math.nan) for line in lines]) for key in METRIC_COLUMNS
    }


def _read_run(path: Path, root: Path) -> Run:
    try:
        summary = read_summary(path)
        settings, data = dict(summary["settings"]), summary["data"]
        optimizer, model = dict(settings.pop("optimizer")), settings.pop("model")
        row = {"optimizer": optimizer.pop("name")}
        row |= {key: settings.pop(key) for key in ("momentum", "seed")}
        row |= {key: summary[key] for key in (*OUTCOMES, *COUNTS)}
        settings |= {f"model.{key}": value for key, value in model.items()}
        settings |= {"data": data["source"], "data.checksum": data["checksum"]}
        curves = read_curves(path)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: {SUMMARY} or {METRICS} is damaged ({error!r}).") from None
    options = optimizer | settings
    row["run"] = str(path.relative_to(root))
    row |= {key: value for key, value in options.items() if key not in row}
    return Run(row, options, summary, curves)


def by_variant(runs: list[Run]) -> Variants:
    """Group the seeds, naming a variant by its optimizer and by the options that vary."""
    variants: Variants = {}
    for run in runs:
        peers = [other for other in runs if other.row["optimizer"] == run.row["optimizer"]]
        own = run.summary["settings"]["optimizer"]
        varied = {
            key: value
            for key, value in run.options.items()
            if any(
                other.options.get(key) != value
                for other in (peers if key in own or key == "momentum_reading" else runs)
            )
        }
        words = [variant_in_words(run.row["optimizer"], run.row["momentum"])]
        if "data" in varied:
            words.append(source_in_words(varied.pop("data")))
            twins = [other for other in runs if other.row["data"] == run.row["data"]]
            if len({other.row["data.checksum"] for other in twins}) == 1:
                varied.pop("data.checksum", None)
        words += [f"{key.removeprefix('model.')}={value}" for key, value in varied.items()]
        variants.setdefault(", ".join(words), []).append(run)
    return variants


def finished(runs: list[Run]) -> list[Run]:
    """Those that trained all their epochs."""
    return [run for run in runs if run.row["status"] == "finished"]


def rates_kept(runs: list[Run]) -> tuple[int, int]:
    """How many BB rates the safeguard kept, and how many it judged."""
    return sum(run.row["bb_rates_kept"] for run in runs), sum(run.row["bb_rates"] for run in runs)


def variant_table(variants: Variants) -> Table:
    """Each variant's final figures: the mean ± the standard deviation of its finished runs."""
    good = [finished(group) for group in variants.values()]
    risks = _spreads([[run.row["train_risk"] for run in group] for group in good], 4, min)
    hits = _spreads([[100 * run.row["test_accuracy"] for run in group] for group in good], 2, max)
    rows = []
    for (name, group), risk, accuracy in zip(variants.items(), risks, hits, strict=True):
        shares = [_share(len(finished(group)), len(group)), _share(*rates_kept(group))]
        rows.append([name, shares[0], risk, accuracy, shares[1]])
    header = ("variant", "finished", "training risk", "test accuracy (%)", "BB rates kept")
    return Table(header, rows)


def _share(part: int, whole: int) -> Cell | None:
    return Cell(f"{part} of {whole}", part / whole) if whole else None


def _spreads(groups: list[list[float]], digits: int, pick_best: Any) -> list[Cell | None]:
    best = pick_best((np.mean(values) for values in groups if values), default=None)

    def spread(values: list[float]) -> Cell:
        mean = float(np.mean(values))
        form = f".{digits}f" if 1e-3 <= mean < 1e5 else ".2e"
        deviation = f" ± {np.std(values, ddof=1):{form}}" if len(values) > 1 else ""
        return Cell(f"{mean:{form}}{deviation}", mean, len(groups) > 1 and mean == best)

    return [spread(values) if values else None for values in groups]
