"""The layout of a training run's folder, for those who write it and those who read it.

Format 4 adds fingerprints of the user's ``code``, the optimizer's settings ``in_effect``, the
``machine``, the user's ``network``, and the share of the data that was held out as a test set. An
optimizer may be a ``_target_``, and then ``momentum`` is null.
Format 3 adds each epoch's time, the ``trainer``, the scores on a validation set, and the data's
arguments, validation set and commonest class.
Format 2 adds the model to the settings, the shape and classes to the data, and the random
generators to the checkpoint. Format 1 knew one network, and one kind of data.
"""

import csv
from pathlib import Path
from typing import Any

from specgrad.files.storage import DamagedError, OccupiedError, canonical, read_record

FORMAT_VERSION = 4
TARGET = "_target_"
CHECKPOINT = Path("checkpoints", "last.ckpt")
SUMMARY = "summary.json"
METRICS = "metrics.csv"
FAILURES = "failures.txt"  # of a sweep's last command
UNRECORDED = "unrecorded"  # in place of a fingerprint, in a run of an older format
VAL_SCORES = ("val_loss", "val_accuracy")  # only where there is a validation set
SCORES = ("train_risk", "train_accuracy", "test_loss", "test_accuracy", *VAL_SCORES)
METRIC_COLUMNS = ("epoch", *SCORES[:4], "lr", "raw_lr", "replaced")
_NOT_THE_OPTIMIZERS = (
    *("optimizer", "momentum", "momentum_reading", "seed", "epochs", "batch_size", "data"),
    *("run", "status", "seconds", *SCORES),
)
THESIS_MODEL: dict[str, Any] = {
    "name": "mlp",
    "hidden": [20],
    "activation": "sigmoid",
    "loss": "squared_error",
    "dropout": 0.0,
}


def migrate(record: dict[str, Any]) -> dict[str, Any]:
    """A summary or a checkpoint of any released format, with today's settings and data."""
    if record["format_version"] < 2:
        settings = record.get("settings", {}) | {"model": dict(THESIS_MODEL)}
        data = record.get("data", {}) | {"shape": [1, 28, 28], "classes": list(range(10))}
        record = record | {"settings": settings, "data": data}
    if record["format_version"] < 3:
        epochs = len(record["history"]) if "history" in record else record["epochs"]
        times = [record["seconds"] / epochs for _ in range(epochs)]  # only their sum was kept
        unknown = {"options": {}, "val_images": 0, "val_checksum": None, "commonest_share": 0.0}
        record = record | {"epoch_seconds": times, "trainer": {}, "data": record["data"] | unknown}
    if record["format_version"] < 4:
        targets = filter(None, [record["settings"]["model"].get(TARGET)])
        record = record | {
            "code": dict.fromkeys(targets, UNRECORDED),
            "in_effect": {},
            "machine": {},
        }
    return record


def dotted(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings by their names on the command line, less those that are null."""
    groups = ("optimizer", "model")
    flat = {f"{group}.{key}": value for group in groups for key, value in settings[group].items()}
    flat |= {key: value for key, value in settings.items() if key not in groups}
    return {key: value for key, value in flat.items() if value is not None}


def column_name(key: str) -> str:
    """What reports call a setting. An optimizer's go without their group, where that is clear."""
    group, _, option = key.partition(".")
    if group != "optimizer" or option in _NOT_THE_OPTIMIZERS:
        return key
    return group if option in ("", "name") else option


def identity(settings: dict[str, Any]) -> str:
    """What a run on given data is known by, wherever it lies."""
    return canonical(dotted(settings))


def is_same_data(stored: dict[str, Any], data: dict[str, Any]) -> bool:
    """A run that had no validation set may gain one: training does not see it."""
    return all(stored[key] in (None, data[key]) for key in ("checksum", "val_checksum"))


def changed_code(stored: dict[str, str], code: dict[str, str]) -> list[str]:
    """The targets and rules whose fingerprints are known to differ."""
    return [name for name in code if stored.get(name, UNRECORDED) not in (UNRECORDED, code[name])]


def read_summary(folder: Path) -> dict[str, Any]:
    """A run's ``summary.json``, in today's format."""
    record = read_record(folder / SUMMARY, FORMAT_VERSION)
    try:
        summary = migrate(record)
        identity(summary["settings"]), summary["data"]["options"], len(summary["epoch_seconds"])
    except (AttributeError, KeyError, TypeError) as error:
        raise DamagedError(f"{folder / SUMMARY} is damaged ({error!r}).") from None
    return summary


def read_history(folder: Path) -> list[dict[str, Any]]:
    """The rows of a run's ``metrics.csv``, as its checkpoint has them."""

    def value(column: str, text: str) -> float | None:
        return (int if column in ("epoch", "replaced") else float)(text) if text else None

    try:
        with (folder / METRICS).open(newline="", encoding="utf-8-sig") as file:
            lines = list(csv.DictReader(file))
        columns = METRIC_COLUMNS + VAL_SCORES * any(VAL_SCORES[0] in line for line in lines)
        return [{key: value(key, line[key]) for key in columns} for line in lines]
    except (FileNotFoundError, KeyError, ValueError, csv.Error) as error:
        raise DamagedError(f"{folder / METRICS} is missing or damaged ({error!r}).") from None


def holds_epochs(folder: Path) -> bool:
    """Whether any file there tells of an epoch. People delete checkpoints to save room."""
    if (folder / CHECKPOINT).exists():
        return True
    try:
        return bool(
            ((folder / METRICS).exists() and read_history(folder))
            or ((folder / SUMMARY).exists() and read_summary(folder)["epoch_seconds"])
        )
    except DamagedError:
        return True


def numbered_folders(root: Path) -> list[Path]:
    """Where the runs of a sweep or a stack may lie. A sweep's job may be a stack."""
    found = (*root.glob("[0-9]*"), *root.glob("[0-9]*/[0-9]*"))
    return [path for path in found if path.relative_to(root).parts[0].isdecimal()]


def check_unused(folder: Path) -> None:
    """Refuse the folder of a sweep or a stack that has begun."""
    if any(map(holds_epochs, numbered_folders(folder))):
        raise OccupiedError(
            f"{folder} already holds runs. Add resume=true to go on with them or add to them, "
            "or name another folder."
        )
