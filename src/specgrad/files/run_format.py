"""The layout of a training run's folder, for those who write it and those who read it.

Format 2 adds the model to the settings, the shape and classes to the data, and the random
generators to the checkpoint. Format 1 knew one network, and one kind of data.
"""

from pathlib import Path
from typing import Any

from specgrad.files.storage import read_record

FORMAT_VERSION = 2
CHECKPOINT = Path("checkpoints", "last.ckpt")
SUMMARY = "summary.json"
METRICS = "metrics.csv"
SCORES = ("train_risk", "train_accuracy", "test_loss", "test_accuracy")
METRIC_COLUMNS = ("epoch", *SCORES, "lr", "raw_lr", "replaced")
THESIS_MODEL: dict[str, Any] = {
    "name": "mlp",
    "hidden": [20],
    "activation": "sigmoid",
    "loss": "squared_error",
    "dropout": 0.0,
}


def migrate(record: dict[str, Any]) -> dict[str, Any]:
    """A summary or a checkpoint of any released format, with today's settings and data."""
    if record["format_version"] > 1:
        return record
    settings = record.get("settings", {}) | {"model": dict(THESIS_MODEL)}
    data = record.get("data", {}) | {"shape": [1, 28, 28], "classes": list(range(10))}
    return record | {"settings": settings, "data": data}


def read_summary(folder: Path) -> dict[str, Any]:
    """A run's ``summary.json``, in today's format."""
    return migrate(read_record(folder / SUMMARY, FORMAT_VERSION))
