"""A run's metrics and hyperparameters as TensorBoard events."""

import io
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from specgrad.files.run_format import dotted


class EventFile:
    """One file for the whole run. It starts afresh once, so that a resume leaves no repeats."""

    def __init__(self, folder: Path, settings: dict[str, Any], data: dict[str, Any]) -> None:
        self.path = folder / "events.out.tfevents.specgrad"
        options = {f"data.{key}": value for key, value in data["options"].items()}
        named = dotted(settings) | {"data": data["source"]} | options
        self._hyperparameters = {key: _plain(value) for key, value in named.items()}
        self._written: int | None = None

    def update(self, history: Sequence[dict[str, Any]]) -> None:
        """Append the epochs that the file lacks."""
        events = []
        if self._written is None:
            events.append(Event(wall_time=time.time(), file_version="brain.Event:2"))
            session = hparams_pb(self._hyperparameters, trial_id="")  # the folder names it
            events.append(Event(wall_time=time.time(), summary=session))
        for row in history[self._written :]:
            tags = [tag for tag in row if tag != "epoch" and row[tag] is not None]
            summary = Summary(value=[Summary.Value(tag=tag, simple_value=row[tag]) for tag in tags])
            events.append(Event(wall_time=time.time(), step=row["epoch"], summary=summary))
        content = io.BytesIO()
        writer = RecordWriter(content)
        for event in events:
            writer.write(event.SerializeToString())
        with self.path.open("wb" if self._written is None else "ab") as file:
            file.write(content.getvalue())
        self._written = len(history)


def _plain(value: Any) -> Any:
    is_number = type(value) is int or (type(value) is float and math.isfinite(value))
    return value if is_number else str(value)
