"""One run's folder: its checkpoint, and the metrics, summary and events derived from that."""

import io
import math
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch import Tensor

from specgrad import __version__, run_format
from specgrad.errors import InputError, check_format
from specgrad.optim import BB
from specgrad.run_format import CHECKPOINT, FORMAT_VERSION, METRIC_COLUMNS
from specgrad.storage import to_json, write_atomic, write_csv
from specgrad.training.mnist import SAMPLE_WARNING
from specgrad.training.settings import Settings

_EVENTS = "events.out.tfevents.specgrad"


def rate_columns(optimizer: torch.optim.Optimizer) -> dict[str, Any]:
    """The rate of the epoch that is about to start, and how it came about."""
    columns = {"lr": optimizer.param_groups[0]["lr"], "raw_lr": None, "replaced": None}
    if isinstance(optimizer, BB) and (optimizer.replaced or optimizer.raw_rate is not None):
        columns.update(raw_lr=optimizer.raw_rate, replaced=int(optimizer.replaced))
    return columns


class RunFolder:
    """The checkpoint is the one source of truth; every other file can be written from it."""

    def __init__(self, path: Path, settings: Settings, data: dict[str, Any], resume: bool) -> None:
        self.path, self.settings, self.data = path, settings, data
        self.history: list[dict[str, Any]] = []
        self.diverged = False
        self._seconds = 0.0
        self._events_written: int | None = None
        self._saved: dict[str, Any] | None = None
        if (path / CHECKPOINT).exists():
            if not resume:
                raise InputError(
                    f"{path} already holds a run. Add resume=true to go on with it, "
                    "or name another folder."
                )
            self._saved = self._read_checkpoint()
            self.history = self._saved["history"]
            self._seconds = self._saved["seconds"]

    @property
    def finished(self) -> bool:
        return self.diverged or len(self.history) >= self.settings.epochs

    def restore(self, model: torch.nn.Module, optimizer: torch.optim.Optimizer) -> None:
        if self._saved is not None:
            model.load_state_dict(self._saved["state_dict"])
            optimizer.load_state_dict(self._saved["optimizer_states"][0])

    def record_epoch(
        self,
        row: dict[str, Any],
        seconds: float,
        weights: dict[str, Tensor],
        optimizer: torch.optim.Optimizer,
        write: bool = True,
    ) -> None:
        """Store an epoch. One that diverged leaves the last good checkpoint in place."""
        finite = all(bool(w.isfinite().all()) for w in weights.values())
        self.diverged = not (finite and math.isfinite(row["train_risk"]))
        if not self.diverged:
            self.history.append({"epoch": len(self.history), **row})
            self._seconds += seconds
            if write:
                self._write_checkpoint(weights, optimizer)
        if write:
            self.publish()

    def publish(self) -> None:
        write_csv(self.path / run_format.METRICS, METRIC_COLUMNS, self.history)
        write_atomic(self.path / run_format.SUMMARY, to_json(self.summary()))
        self._write_events()

    def summary(self) -> dict[str, Any]:
        judged = [row["replaced"] for row in self.history if row["replaced"] is not None]
        last = self.history[-1] if self.history else {}
        unfinished = "diverged" if self.diverged else "unfinished"
        return {
            "format_version": FORMAT_VERSION,
            "status": "finished" if len(self.history) >= self.settings.epochs else unfinished,
            "warning": SAMPLE_WARNING if self.data["source"] == "sample" else None,
            "data": self.data,
            "settings": asdict(self.settings),
            "epochs": len(self.history),
            **{key: last.get(key) for key in ("train_risk", "test_loss", "test_accuracy")},
            "bb_rates": len(judged),
            "bb_rates_kept": len(judged) - sum(judged),
            "seconds": self._seconds,
            "versions": {"specgrad": __version__, "torch": str(torch.__version__)},
        }

    def _write_checkpoint(
        self, weights: dict[str, Tensor], optimizer: torch.optim.Optimizer
    ) -> None:
        checkpoint = {
            "format_version": FORMAT_VERSION,
            "pytorch-lightning_version": lightning.__version__,
            "epoch": len(self.history) - 1,
            # A view would bring its whole storage, which in a stack is every run's.
            "state_dict": {key: value.detach().clone() for key, value in weights.items()},
            "optimizer_states": [optimizer.state_dict()],
            "settings": asdict(self.settings),
            "data": self.data,
            "history": self.history,
            "seconds": self._seconds,
        }
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomic(self.path / CHECKPOINT, content.getvalue())

    def _write_events(self) -> None:
        """Append the new epochs, after starting afresh once so that a resume leaves no repeats."""
        written = self._events_written
        content = io.BytesIO()
        writer = RecordWriter(content)
        if written is None:
            header = Event(wall_time=time.time(), file_version="brain.Event:2")
            writer.write(header.SerializeToString())
        for row in self.history[written:]:
            values = [
                Summary.Value(tag=tag, simple_value=row[tag])
                for tag in METRIC_COLUMNS[1:]
                if row[tag] is not None
            ]
            event = Event(wall_time=time.time(), step=row["epoch"], summary=Summary(value=values))
            writer.write(event.SerializeToString())
        with (self.path / _EVENTS).open("wb" if written is None else "ab") as file:
            file.write(content.getvalue())
        self._events_written = len(self.history)

    def _read_checkpoint(self) -> dict[str, Any]:
        path = self.path / CHECKPOINT
        content = io.BytesIO(path.read_bytes())
        try:
            saved = torch.load(content, map_location="cpu", weights_only=True)
            version = saved.get("format_version")
        except Exception:  # torch raises half a dozen unrelated types for a bad file
            raise InputError(f"{path} is damaged: torch cannot open it.") from None
        check_format(version, FORMAT_VERSION, path)
        before, now = _flat(saved["settings"]), _flat(asdict(self.settings))
        if not self.settings.depends_on_epochs and now["epochs"] >= len(saved["history"]):
            del before["epochs"]
        for key, value in before.items():
            if now.get(key) != value:
                raise InputError(
                    f"Cannot resume {self.path}: it ran with {key}={value}, not {now.get(key)}."
                )
        if saved["data"]["checksum"] != self.data["checksum"]:
            raise InputError(
                f"Cannot resume {self.path}: it ran on other data "
                f"({saved['data']['source']}, {saved['data']['train_images']} training images)."
            )
        return saved


def _flat(settings: dict[str, Any]) -> dict[str, Any]:
    optimizer = {f"optimizer.{key}": value for key, value in settings["optimizer"].items()}
    return optimizer | {key: value for key, value in settings.items() if key != "optimizer"}
