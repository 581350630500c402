"""Which numbered folder of a sweep or a stack a run has: the one that holds its settings."""

import contextlib
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from specgrad.files import run_format
from specgrad.files.run_format import CHECKPOINT, SUMMARY, changed_code, identity, is_same_data
from specgrad.files.storage import DamagedError
from specgrad.training.checkpoint import load_checkpoint
from specgrad.training.settings import Settings


class Places:
    """``take`` reserves a folder's name for the caller, and is false if another job has it."""

    def __init__(self, root: Path, data: dict[str, Any], take: Callable[[str], bool]) -> None:
        self._root, self._data, self._take, self._used = root, data, take, set()
        self._stored = defaultdict(list)
        for folder in run_format.numbered_folders(root):
            name, record = folder.relative_to(root).parts[0], _record(folder)
            if record or run_format.holds_epochs(folder):
                self._used.add(name)
            if record and is_same_data(record["data"], data):
                entry = name, record, (folder / CHECKPOINT).exists()
                self._stored[identity(record["settings"] | {"epochs": None})].append(entry)

    def find(self, number: int, grid: Sequence[Settings]) -> Path:
        """The folder with a run of ``grid``, or else with its first epochs, or else a free one.

        A run of other code is another run. It stays as it is, and the report sets it apart.
        """
        found: list[tuple[Any, ...]] = sorted(
            (*rank, name != str(number), name)
            for settings in grid
            for *rank, name in self._matches(settings)
        )
        numbers = map(str, itertools.chain([number], itertools.count()))
        free = (name for name in numbers if name not in self._used)
        names = itertools.chain((entry[-1] for entry in found), free)
        return self._root / next(filter(self._take, names))

    def _matches(self, settings: Settings) -> Iterator[tuple[bool, bool, int, str]]:
        key = identity(asdict(settings) | {"epochs": None})
        for name, record, has_checkpoint in self._stored[key]:
            is_as_long = record["settings"]["epochs"] == settings.epochs
            done = len(record["epoch_seconds"])
            fits = is_as_long or ((has_checkpoint or not done) and settings.may_follow(done))
            if fits and not (done and changed_code(record["code"], settings.code)):
                is_renamed = record["data"]["options"] != self._data["options"]
                yield not is_as_long, is_renamed, -done, name


def _record(folder: Path) -> dict[str, Any] | None:
    """A damaged summary is written again from the checkpoint."""
    for name, read in ((SUMMARY, run_format.read_summary), (CHECKPOINT, load_checkpoint)):
        if (folder / name).exists():
            with contextlib.suppress(DamagedError):
                return read(folder)
    return None
