"""Which numbered folder of a sweep or a stack a run has: the one that holds its settings."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from specgrad.errors import InputError
from specgrad.files.run_format import CHECKPOINT, SUMMARY, identity, is_same_data, read_summary
from specgrad.training.checkpoint import load_checkpoint
from specgrad.training.settings import Settings


class Places:
    """``take`` reserves a folder's name for the caller, and is false if another job has it."""

    def __init__(self, root: Path, data: dict[str, Any], take: Callable[[str], bool]) -> None:
        self._root, self._take, self._used = root, take, set()
        self._stored = defaultdict(list)
        for folder in (*root.glob("[0-9]*"), *root.glob("[0-9]*/[0-9]*")):  # a job may be a stack
            name = folder.relative_to(root).parts[0]
            if name.isdecimal() and (record := _record(folder)):
                self._used.add(name)
                if is_same_data(record["data"], data):
                    settings, done = record["settings"], len(record["epoch_seconds"])
                    is_renamed = record["data"]["options"] != data["options"]
                    entry = name, settings["epochs"], done, is_renamed
                    self._stored[identity(settings | {"epochs": None})].append(entry)

    def find(self, number: int, grid: Sequence[Settings]) -> Path:
        """The folder with a run of ``grid``, or else with its first epochs, or else a free one."""
        found = sorted(
            (epochs != settings.epochs, is_renamed, -done, name != str(number), name)
            for settings in grid
            for name, epochs, done, is_renamed in self._stored[
                identity(asdict(settings) | {"epochs": None})
            ]
            if epochs == settings.epochs or settings.may_follow(done)
        )
        numbers = map(str, itertools.chain([number], itertools.count()))
        free = (name for name in numbers if name not in self._used)
        names = itertools.chain((entry[-1] for entry in found), free)
        return self._root / next(filter(self._take, names))


def _record(folder: Path) -> dict[str, Any] | None:
    try:
        return read_summary(folder) if (folder / SUMMARY).exists() else load_checkpoint(folder)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except InputError:
        if not (folder / CHECKPOINT).exists():
            raise
        return load_checkpoint(folder)  # from which a damaged summary is written again
