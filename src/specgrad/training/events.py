"""A run's metrics and settings as TensorBoard events.

TensorBoard names a run by the folder of its events. So in a sweep they lie in a folder inside the
run's, which is named by what sets that run apart.
"""

import contextlib
import io
import math
import re
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, metadata, plugin_data_pb2
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from specgrad.files.run_format import SUMMARY, column_name, dotted, read_history
from specgrad.files.storage import write_atomic
from specgrad.report.sweep_results import differences, read_runs, version_in_words

_SCALARS = "events.out.tfevents.specgrad"
_SETTINGS = "events.out.tfevents.hparams"  # TensorBoard reads a folder's files in this order
# HParams shows the first five metrics, and first the settings that are marked as differing.
_METRICS = ("train_risk", "test_accuracy", "val_accuracy", "test_loss", "train_accuracy")
_LATER_METRICS = ("val_loss", "lr")
_USUALLY_VARIED = ("optimizer", "momentum", "lr", "rule", "seed")
# With several sweeps in view, it takes its columns from any one run. So each run lists these.
_USUAL_COLUMNS = {"momentum": "", "optimizer.rule": ""} | {
    f"optimizer.{key}": 0 for key in ("lr", "tau0", "tau_min", "tau_max", "weight_decay")
}
_LONGEST_NAME = 200  # bytes; file systems allow 255


class Events:
    """Those of the run in ``folder``. ``varied`` has the report's names of what varies."""

    def __init__(self, folder: Path, varied: Collection[str] = ()) -> None:
        self._folder, self._varied = folder, varied
        self._written: int | None = None

    def update(self, summary: Mapping[str, Any], history: Sequence[dict[str, Any]]) -> None:
        """Add the epochs that are missing. Those that are there keep their times."""
        if self._written is None:
            settings = _settings(summary)
            self._place = _place(self._folder) or self._folder / _name(settings, self._varied)
            _write_settings(self._place, settings, [settings], self._varied)
            _write_scalars(self._place / _SCALARS, history, summary["epoch_seconds"])
        else:
            with (self._place / _SCALARS).open("ab") as file:
                file.write(_records(_epoch(row, time.time()) for row in history[self._written :]))
        self._written = len(history)


def name_runs(sweep: Path) -> None:
    """Name each run's events by what varies in the whole folder, which may have grown."""
    runs = read_runs(sweep, damaged={})
    settings, own = [_settings(run.summary) for run in runs], differences(runs)
    basic = [
        key for key in ("optimizer", "momentum", "seed") if len({r.row[key] for r in runs}) > 1
    ]
    every = {*basic, *(key for keys in own for key in keys)}
    for run, values, keys in zip(runs, settings, own, strict=True):
        folder = sweep / run.row["run"]
        old, new = _place(folder), folder / _name(values, [*basic, *keys])
        if old and old != new:
            new.mkdir(exist_ok=True)
            (old / _SCALARS).replace(new / _SCALARS)
            (old / _SETTINGS).unlink(missing_ok=True)
            with contextlib.suppress(OSError):  # it may be the run's own folder
                old.rmdir()
        _write_settings(new, values, settings, every)
        _write_scalars(new / _SCALARS, read_history(folder), run.summary["epoch_seconds"])


def _place(folder: Path) -> Path | None:
    found = (*folder.glob(_SCALARS), *folder.glob(f"*/{_SCALARS}"))
    places = (path.parent for path in found)
    return next((p for p in places if p == folder or not (p / SUMMARY).exists()), None)


def _settings(summary: Mapping[str, Any]) -> dict[str, Any]:
    data = summary["data"]
    named = dotted(summary["settings"]) | {"data": data["source"]}
    groups = {"data": data["options"] | {"checksum": str(data["checksum"])}}
    groups["data"]["val_images"] = data["val_images"]
    groups |= {key: summary[key] for key in ("code", "trainer")}
    named |= {f"{group}.{k}": v for group, values in groups.items() for k, v in values.items()}
    return {key: value if _is_number(value) else str(value) for key, value in named.items()}


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _name(settings: Mapping[str, Any], varied: Collection[str]) -> str:
    """Such as ``bb,momentum=true,rule=bb2,seed=0``."""
    values = {column_name(key): value for key, value in settings.items()}
    values |= {key: version_in_words(v) for key, v in values.items() if key.startswith("code.")}
    varied = [*varied, *["rule"] * (bool(varied) and values.get("rule", "bb1") != "bb1")]
    order = {"optimizer": -2, "momentum": -1, "seed": 1}
    keys = sorted(values.keys() & set(varied), key=lambda key: (order.get(key, 0), key))
    switches = {"True": "true", "False": "false"}
    text = ",".join(f"{k.removesuffix('.name')}={switches.get(values[k], values[k])}" for k in keys)
    text = text.removeprefix("optimizer=").replace(" ", "")
    text = re.sub(r'[\x00-\x1f/\\:*?"<>|]|^\.', "_", text)
    return text.encode(errors="replace")[:_LONGEST_NAME].decode(errors="ignore")


def _write_settings(
    place: Path, own: dict[str, Any], every: Sequence[dict[str, Any]], varied: Collection[str]
) -> None:
    is_text: dict[str, bool] = {}
    for settings in (_USUAL_COLUMNS, *every):
        is_text |= {k: is_text.get(k, False) or isinstance(v, str) for k, v in settings.items()}
    has_validation = any(settings["data.val_images"] for settings in every)
    metrics = sorted(_METRICS + _LATER_METRICS, key=lambda m: "val" in m and not has_validation)
    experiment = api_pb2.Experiment(
        hparam_infos=[
            api_pb2.HParamInfo(
                name=key,
                type=api_pb2.DATA_TYPE_STRING if text else api_pb2.DATA_TYPE_FLOAT64,
                differs=column_name(key) in (varied or _USUALLY_VARIED),
            )
            for key, text in is_text.items()
        ],
        metric_infos=[api_pb2.MetricInfo(name=api_pb2.MetricName(tag=tag)) for tag in metrics],
    )
    own = {key: str(value) if is_text[key] else value for key, value in own.items()}
    session = hparams_pb(own, trial_id="")  # the folder names it
    table = Summary.Value()
    table.CopyFrom(session.value[0])
    table.tag = metadata.EXPERIMENT_TAG
    content = plugin_data_pb2.HParamsPluginData(experiment=experiment)
    table.metadata.CopyFrom(metadata.create_summary_metadata(content))
    summaries = (Summary(value=[table]), session)
    events = [Event(wall_time=time.time(), summary=summary) for summary in summaries]
    write_atomic(place / _SETTINGS, _records([_header(time.time()), *events]))


def _write_scalars(path: Path, history: Sequence[dict[str, Any]], seconds: Sequence[float]) -> None:
    start, *ends = _recorded_times(path) or [time.time() - sum(seconds)]
    for length in seconds[len(ends) :]:  # a kill came between a checkpoint and its event
        ends.append((ends[-1] if ends else start) + length)
    content = _records([_header(start), *map(_epoch, history, ends)])
    if path.exists() and content.startswith(before := path.read_bytes()):
        with path.open("ab") as file:  # a running TensorBoard follows the file that it has open
            file.write(content[len(before) :])
    else:
        write_atomic(path, content)


def _recorded_times(path: Path) -> list[float]:
    """The start, and the end of each epoch, as far as the file is sound."""
    times: list[float] = []
    if path.exists():
        from tensorboard.backend.event_processing.event_file_loader import RawEventFileLoader

        for event in map(Event.FromString, RawEventFileLoader(str(path)).Load()):
            if event.file_version or any(v.tag == "train_risk" for v in event.summary.value):
                times.append(event.wall_time)
    return times


def _header(wall_time: float) -> Event:
    return Event(wall_time=wall_time, file_version="brain.Event:2")


def _epoch(row: Mapping[str, Any], wall_time: float) -> Event:
    """Its step counts the epochs that are done, as the report's figures do."""
    tags = sorted(tag for tag in row if tag != "epoch" and row[tag] is not None)
    summary = Summary(value=[Summary.Value(tag=tag, simple_value=row[tag]) for tag in tags])
    return Event(wall_time=wall_time, step=row["epoch"] + 1, summary=summary)


def _records(events: Iterable[Event]) -> bytes:
    content = io.BytesIO()
    writer = RecordWriter(content)
    for event in events:
        writer.write(event.SerializeToString())
    return content.getvalue()
