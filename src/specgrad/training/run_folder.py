"""One run's progress, and the folder that mirrors it."""

import contextlib
import math
import platform
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from specgrad import __version__
from specgrad.errors import InputError
from specgrad.files import run_format
from specgrad.files.run_format import CHECKPOINT, FORMAT_VERSION, METRIC_COLUMNS, SCORES, VAL_SCORES
from specgrad.files.storage import to_json, write_atomic, write_csv
from specgrad.training.checkpoint import read_checkpoint, write_checkpoint
from specgrad.training.data import SAMPLE_WARNING
from specgrad.training.events import EventFile
from specgrad.training.settings import Settings


class RunFolder:
    """The checkpoint is the one source of truth; every other file can be written from it."""

    def __init__(self, path: Path, settings: Settings, data: dict[str, Any], resume: bool) -> None:
        self.path, self.settings, self.data = path, settings, data
        self.diverged = False
        self._origin: dict[str, Any] = {}
        self._events = EventFile(path, asdict(settings), data)
        self._saved: dict[str, Any] = {}
        if (path / CHECKPOINT).exists():
            if not resume:
                raise InputError(
                    f"{path} already holds a run. Add resume=true to go on with it, "
                    "or name another folder."
                )
            self._saved = read_checkpoint(path, settings, data)
        self.history: list[dict[str, Any]] = self._saved.get("history", [])
        self._seconds: list[float] = self._saved.get("epoch_seconds", [])
        self.saved_generators: list[dict[str, Any]] = self._saved.get("generators", [])

    @property
    def finished(self) -> bool:
        """Whether nothing is left to train, also because the run diverged."""
        return self.diverged or len(self.history) >= self.settings.epochs

    def begin(self, **trainer: Any) -> None:
        """Publish what is known. A finished run keeps the ``trainer`` and versions that made it."""
        versions = {
            "specgrad": __version__,
            "torch": str(torch.__version__),
            "lightning": lightning.__version__,
            "python": platform.python_version(),
        }
        self._origin = {"trainer": trainer, "versions": versions}
        with contextlib.suppress(InputError, OSError, KeyError):
            if self.finished:
                stored = run_format.read_summary(self.path)
                self._origin = {key: stored[key] for key in self._origin}
        self.publish()

    def restore_weights(self, model: torch.nn.Module) -> None:
        """Give ``model`` the checkpoint's, if the run is resumed."""
        try:
            if self._saved:
                model.load_state_dict(self._saved["state_dict"])
        except RuntimeError as error:  # the user's module has changed since
            raise InputError(f"Cannot resume {self.path}: {' '.join(str(error).split())}") from None

    def restore_optimizer(self, optimizer: torch.optim.Optimizer) -> None:
        """Give ``optimizer`` the checkpoint's state, if the run is resumed."""
        if self._saved:
            optimizer.load_state_dict(self._saved["optimizer_states"][0])

    def record_epoch(
        self,
        row: dict[str, Any],
        seconds: float,
        weights: dict[str, Tensor],
        optimizer: torch.optim.Optimizer,
        generators: Sequence[dict[str, Any]] = (),
        write: bool = True,
    ) -> None:
        """Store an epoch. One that diverged leaves the last good checkpoint in place.

        ``generators`` has one entry for each process; a stack draws nothing, and has none.
        """
        trained = (p for group in optimizer.param_groups for p in group["params"])
        finite = all(bool(p.isfinite().all()) for p in trained)
        self.diverged = not (finite and math.isfinite(row["train_risk"]))
        if not self.diverged:
            self.history.append({"epoch": len(self.history), **row})
            self._seconds.append(seconds)
        if write and not self.diverged:
            content = {
                "epoch": len(self.history) - 1,
                # A view would bring its whole storage, which in a stack is every run's.
                "state_dict": {
                    key: value.clone() if isinstance(value, Tensor) else value
                    for key, value in weights.items()
                },
                "optimizer_states": [optimizer.state_dict()],
                "generators": list(generators),
                "settings": asdict(self.settings),
                "data": self.data,
                "history": self.history,
                "seconds": sum(self._seconds),
                "epoch_seconds": self._seconds,
            }
            write_checkpoint(self.path, content)
        if write:
            self.publish()

    def publish(self) -> None:
        """Bring the metrics, the summary and the events up to date."""
        columns = METRIC_COLUMNS + VAL_SCORES * bool(self.data["val_images"])
        write_csv(self.path / run_format.METRICS, columns, self.history)
        write_atomic(self.path / run_format.SUMMARY, to_json(self.summary()))
        self._events.update(self.history)

    def summary(self) -> dict[str, Any]:
        """The content of ``summary.json``."""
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
            **{key: last.get(key) for key in SCORES},
            "bb_rates": len(judged),
            "bb_rates_kept": len(judged) - sum(judged),
            "seconds": sum(self._seconds),
            "epoch_seconds": self._seconds,
            **self._origin,
        }
