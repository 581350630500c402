"""One run's progress, and the folder that mirrors it."""

import contextlib
import math
import sys
from collections.abc import Collection, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from specgrad import __version__, environment
from specgrad.errors import InputError
from specgrad.files import run_format
from specgrad.files.run_format import (
    CHECKPOINT,
    FORMAT_VERSION,
    METRIC_COLUMNS,
    SCORES,
    TARGET,
    VAL_SCORES,
)
from specgrad.files.storage import DamagedError, OccupiedError, to_json, write_atomic, write_csv
from specgrad.training.checkpoint import check_same_run, load_checkpoint, storable, write_checkpoint
from specgrad.training.data import SAMPLE_WARNING
from specgrad.training.events import Events
from specgrad.training.guests import counters
from specgrad.training.optimizers import settings_in_effect
from specgrad.training.settings import Settings


class RunFolder:
    """The checkpoint is the source of truth; without one, a finished run stays as it is.

    ``varied`` names the settings that vary among the runs of this one's command.
    """

    def __init__(
        self,
        path: Path,
        settings: Settings,
        data: dict[str, Any],
        resume: bool,
        varied: Collection[str] = (),
    ) -> None:
        self.path, self.settings, self.data = path, settings, data
        self.diverged = self._has_warned = False
        self._origin: dict[str, Any] = {}
        self.network: dict[str, Any] = {}  # facts about the user's own
        self._events = Events(path, varied)
        self._saved = self._read(resume) if run_format.holds_epochs(path) else {}
        self.history: list[dict[str, Any]] = self._saved.get("history", [])
        self._seconds: list[float] = self._saved.get("epoch_seconds", [])
        self.saved_generators: list[dict[str, Any]] = self._saved.get("generators", [])
        self._code: dict[str, str] = self._saved.get("code", settings.code)
        self._in_effect: dict[str, Any] = self._saved.get("in_effect", {})
        self.changed_code = run_format.changed_code(self._code, settings.code)

    def _read(self, resume: bool) -> dict[str, Any]:
        path = self.path
        if not resume:
            raise OccupiedError(
                f"{path} already holds a run. Add resume=true to go on with it, "
                "or name another folder."
            )
        try:
            saved = load_checkpoint(path) if (path / CHECKPOINT).exists() else self._from_results()
        except DamagedError as error:
            saved = self._from_results() if (path / run_format.SUMMARY).exists() else {}
            if len(saved.get("history", ())) < self.settings.epochs:
                raise DamagedError(
                    f"{error} To train this run afresh, delete its folder."
                ) from None
            print(f"WARNING: {error} The run is finished, and its results stay.", file=sys.stderr)
        check_same_run(path, saved, self.settings, self.data)
        if saved.get("optimizer_states") or len(saved["history"]) >= self.settings.epochs:
            return saved
        if len(saved["epoch_seconds"]) >= saved["settings"]["epochs"]:
            raise OccupiedError(
                f"The run in {path} is finished, and has no checkpoint from which to go on. "
                "Name another folder."
            )
        return {}  # its seed will bring back the epochs that it had

    def _from_results(self) -> dict[str, Any]:
        if not (self.path / run_format.SUMMARY).exists():
            raise OccupiedError(f"{self.path} holds a run's metrics alone. Name another folder.")
        return run_format.read_summary(self.path) | {"history": run_format.read_history(self.path)}

    @property
    def finished(self) -> bool:
        """Whether nothing is left to train, also because the run diverged."""
        return self.diverged or len(self.history) >= self.settings.epochs

    def begin(self, **trainer: Any) -> None:
        """Publish what is known. A finished run keeps the ``trainer`` and versions that made it."""
        guest = self.settings.optimizer.get(TARGET)
        versions = environment.versions(environment.distributions_of(guest) if guest else ()) | {
            "specgrad": __version__,
            "torch": str(torch.__version__),
            "lightning": lightning.__version__,
        }
        self._origin = {"trainer": trainer, "versions": versions, "machine": environment.machine()}
        self._origin["network"] = self.network
        with contextlib.suppress(InputError, OSError, KeyError):
            if self.finished:
                stored = run_format.read_summary(self.path)
                self._origin = {key: stored.get(key, {}) for key in self._origin}
        self.publish()

    def restore_weights(self, model: torch.nn.Module) -> None:
        """Give ``model`` the checkpoint's, if the run is resumed."""
        try:
            if "state_dict" in self._saved:
                model.load_state_dict(self._saved["state_dict"])
        except RuntimeError as error:  # the user's module has changed since
            raise InputError(f"Cannot resume {self.path}: {' '.join(str(error).split())}") from None

    def restore_optimizer(self, optimizer: torch.optim.Optimizer) -> None:
        """Give ``optimizer`` the checkpoint's state, if the run is resumed."""
        if self._saved.get("optimizer_states"):
            optimizer.load_state_dict(self._saved["optimizer_states"][0])
            vars(optimizer).update(self._saved.get("optimizer_counters", {}))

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
            self._code = self._joined_code()
        self._in_effect = self._in_effect or settings_in_effect(self.settings, optimizer)
        if write and not self.diverged:
            content = {
                "epoch": len(self.history) - 1,
                # A view would bring its whole storage, which in a stack is every run's.
                "state_dict": {
                    key: value.clone() if isinstance(value, Tensor) else value
                    for key, value in weights.items()
                },
                **self._stored_state(optimizer),
                "generators": list(generators),
                "settings": asdict(self.settings),
                "in_effect": self._in_effect,
                "code": self._code,
                "data": self.data,
                "history": self.history,
                "seconds": sum(self._seconds),
                "epoch_seconds": self._seconds,
            }
            write_checkpoint(self.path, content)
        if write:
            self.publish()

    def _joined_code(self) -> dict[str, str]:
        """A run that went on under changed code is of neither version, but of both."""
        joined = {}
        for name, digest in self.settings.code.items():
            before = self._code.get(name, run_format.UNRECORDED)
            is_new = before != run_format.UNRECORDED and not before.endswith(digest)
            joined[name] = f"{before}+{digest}" if is_new else before
        return joined

    def _stored_state(self, optimizer: torch.optim.Optimizer) -> dict[str, Any]:
        state: dict[str, Any] = {"optimizer_states": [optimizer.state_dict()]}
        if TARGET not in self.settings.optimizer:
            return state
        if plain := storable(state | {"optimizer_counters": counters(optimizer)}):
            return plain
        if not self._has_warned:
            self._has_warned = True
            print(
                f"WARNING: the state of {self.settings.optimizer[TARGET]} holds objects that "
                "cannot be loaded safely, and is not stored. If this run stops, it starts afresh.",
                file=sys.stderr,
            )
        return {"optimizer_states": []}

    def publish(self) -> None:
        """Bring the metrics, the summary and the events up to date."""
        columns = METRIC_COLUMNS + VAL_SCORES * bool(self.data["val_images"])
        write_csv(self.path / run_format.METRICS, columns, self.history)
        write_atomic(self.path / run_format.SUMMARY, to_json(summary := self.summary()))
        self._events.update(summary, self.history)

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
            "in_effect": self._in_effect,
            "code": self._code,
            "epochs": len(self.history),
            **{key: last.get(key) for key in SCORES},
            "bb_rates": len(judged),
            "bb_rates_kept": len(judged) - sum(judged),
            "seconds": sum(self._seconds),
            "epoch_seconds": self._seconds,
            **self._origin,
        }
