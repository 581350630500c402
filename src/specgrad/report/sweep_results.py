"""A folder of training runs, grouped into variants that differ in more than their seeds."""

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
    SUMMARY,
    TARGET,
    UNRECORDED,
    VAL_SCORES,
    column_name,
    identity,
    read_history,
    read_summary,
)
from specgrad.files.storage import DamagedError, canonical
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


def read_runs(folder: Path, damaged: dict[str, str] | None = None) -> list[Run]:
    """Every run below ``folder``; of one that has copies, that which got furthest.

    With ``damaged``, a run that cannot be read is noted there, and stops no other.
    """
    runs, found = [], []
    for path in run_folders(folder):
        try:
            found.append(_read_run(path, folder))
        except DamagedError as error:
            if damaged is None:
                raise
            damaged[str(path.relative_to(folder))] = str(error)
    if not found:
        raise InputError(next(iter((damaged or {}).values()), f"{folder} holds no training run."))
    versions = code_versions(found)
    for run in found:  # one of an older format joins the others, if they are all of one version
        for name, digest in run.summary["code"].items():
            recorded = versions[name].keys() - {UNRECORDED}
            is_adopted = digest == UNRECORDED and len(recorded) == 1
            run.add("code", {name: min(recorded) if is_adopted else digest})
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


def code_versions(runs: list[Run]) -> dict[str, dict[str, list[str]]]:
    """For each target and rule of the user's: its fingerprints, and the folders that ran them."""
    versions: dict[str, dict[str, list[str]]] = {}
    for run in runs:
        for name, digest in run.summary["code"].items():
            versions.setdefault(name, {}).setdefault(digest, []).append(run.row["run"])
    return versions


def _identity(run: Run) -> str:
    data = [run.summary["data"][key] for key in ("checksum", "options")]
    code = {key: value for key, value in run.options.items() if key.startswith("code.")}
    return identity(run.summary["settings"]) + canonical([data, code])


def read_curves(path: Path) -> dict[str, np.ndarray]:
    """The columns of one run's ``metrics.csv``, with NaN for an empty cell."""
    rows, keys = read_history(path), (*METRIC_COLUMNS, *VAL_SCORES)
    return {key: np.array([row.get(key) for row in rows], float) for key in keys}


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
        curves, _ = read_curves(path), summary["code"].items()
        if len(curves["epoch"]) < summary["epochs"]:
            raise DamagedError(f"{path}: its metrics lack some of its epochs.")
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DamagedError(f"{path / SUMMARY} is damaged ({error!r}).") from None
    options = {
        column_name(f"optimizer.{key}"): value for key, value in optimizer.items()
    } | settings
    row["run"] = str(path.relative_to(root))
    row |= {key: value for key, value in options.items() if key not in row}
    return Run(row, options, summary, curves)


def differences(runs: list[Run], apart_from: str = "") -> list[list[str]]:
    """For each run, the options that set it apart from others."""
    keys = dict.fromkeys(key for run in runs for key in run.options if key != apart_from)
    found: dict[int, list[str]] = {id(run): [] for run in runs}
    for key in keys:
        for peers in grouped(runs, partial(_peers, key)).values():
            if len({canonical(run.options.get(key)) for run in peers}) > 1:
                for run in (run for run in peers if key in run.options):
                    found[id(run)].append(key)
    return list(found.values())


def by_variant(runs: list[Run], apart_from: str = "") -> Variants:
    """Group the seeds, naming a variant by its optimizer and by the options that vary.

    BB alone would read as the thesis's, so any other rule is named even if all runs share it.
    """
    variants: Variants = {}
    for run, keys in zip(runs, differences(runs, apart_from), strict=True):
        named = dict.fromkeys(["rule"] * (run.options.get("rule", "bb1") != "bb1") + keys)
        words = [variant_in_words(run.row["optimizer"], run.row["momentum"])]
        words += [_option_in_words(key, run.options[key]) for key in named]
        variants.setdefault(", ".join(words), []).append(run)
    return variants


def _peers(key: str, run: Run) -> Hashable:
    """An option is named only where it sets apart runs that are alike in what it belongs to."""
    settings, data = run.summary["settings"], run.summary["data"]
    if key in ("data", "model.name", f"model.{TARGET}", "epochs", "batch_size"):
        return None
    if key.startswith("code."):
        return key in run.options
    if key.startswith("data."):
        return data["source"], key == "data.checksum" and canonical(data["options"])
    return model_name(settings["model"]) if key.startswith("model.") else run.row["optimizer"]


def _option_in_words(key: str, value: Any) -> str:
    if key in ("data", "model.name", f"model.{TARGET}", TARGET):
        return source_in_words(value) if key == "data" else str(value)
    if key.startswith("code."):
        return f"{key.removeprefix('code.')}@{version_in_words(value)}"
    name = key.removeprefix("model.").removeprefix("optimizer.")
    return f"{name.replace('data.validation', 'validation')}={value}"


def version_in_words(digest: str) -> str:
    """A fingerprint, short enough for a legend."""
    return digest if digest == UNRECORDED else "+".join(part[:6] for part in digest.split("+"))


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
