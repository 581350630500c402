"""The layout of a training run's folder, for those who write it and those who read it.

Format 3 adds each epoch's time, the ``trainer``, the scores on a validation set, and the data's
arguments, validation set and commonest class.
Format 2 adds the model to the settings, the shape and classes to the data, and the random
generators to the checkpoint. Format 1 knew one network, and one kind of data.
"""

from pathlib import Path
from typing import Any

from specgrad.errors import InputError
from specgrad.files.storage import canonical, read_record

FORMAT_VERSION = 3
CHECKPOINT = Path("checkpoints", "last.ckpt")
SUMMARY = "summary.json"
METRICS = "metrics.csv"
FAILURES = "failures.txt"  # of a sweep's last command
VAL_SCORES = ("val_loss", "val_accuracy")  # only where there is a validation set
SCORES = ("train_risk", "train_accuracy", "test_loss", "test_accuracy", *VAL_SCORES)
METRIC_COLUMNS = ("epoch", *SCORES[:4], "lr", "raw_lr", "replaced")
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
    return record


def dotted(settings: dict[str, Any]) -> dict[str, Any]:
    """The settings by their names on the command line, less those that are null."""
    groups = ("optimizer", "model")
    flat = {f"{group}.{key}": value for group in groups for key, value in settings[group].items()}
    flat |= {key: value for key, value in settings.items() if key not in groups}
    return {key: value for key, value in flat.items() if value is not None}


def identity(settings: dict[str, Any]) -> str:
    """What a run on given data is known by, wherever it lies."""
    return canonical(dotted(settings))


def is_same_data(stored: dict[str, Any], data: dict[str, Any]) -> bool:
    """A run that had no validation set may gain one: training does not see it."""
    return all(stored[key] in (None, data[key]) for key in ("checksum", "val_checksum"))


def read_summary(folder: Path) -> dict[str, Any]:
    """A run's ``summary.json``, in today's format."""
    record = read_record(folder / SUMMARY, FORMAT_VERSION)
    try:
        return migrate(record)
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / SUMMARY} is damaged ({error!r}).") from None


def check_unused(folder: Path) -> None:
    """Refuse the folder of a sweep or a stack that has begun."""
    if any(folder.glob(f"[0-9]*/{CHECKPOINT.as_posix()}")):
        raise InputError(
            f"{folder} already holds runs. Add resume=true to go on with them or add to them, "
            "or name another folder."
        )
