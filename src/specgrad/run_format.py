"""The layout of a training run's folder, for those who write it and those who read it."""

from pathlib import Path
from typing import Any

from specgrad.storage import read_record

FORMAT_VERSION = 1
CHECKPOINT = Path("checkpoints", "last.ckpt")
SUMMARY = "summary.json"
METRICS = "metrics.csv"
METRIC_COLUMNS = (
    "epoch",
    "train_risk",
    "train_accuracy",
    "test_loss",
    "test_accuracy",
    "lr",
    "raw_lr",
    "replaced",
)


def read_summary(folder: Path) -> dict[str, Any]:
    return read_record(folder / SUMMARY, FORMAT_VERSION)
