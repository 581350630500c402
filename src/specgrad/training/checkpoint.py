"""A run's checkpoint: writing it, and reading it back for the same run only."""

import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from torch.utils import _pytree as pytree

from specgrad.errors import check_format
from specgrad.files.run_format import CHECKPOINT, FORMAT_VERSION, dotted, is_same_data, migrate
from specgrad.files.storage import DamagedError, OccupiedError, write_atomic
from specgrad.training.settings import Settings


def write_checkpoint(folder: Path, content: dict[str, Any]) -> None:
    """Store ``content`` atomically, in a form that Lightning's ``load_from_checkpoint`` opens."""
    versions = {
        "format_version": FORMAT_VERSION,
        "pytorch-lightning_version": lightning.__version__,
    }
    file = io.BytesIO()
    torch.save(versions | content, file)
    write_atomic(folder / CHECKPOINT, file.getvalue())


def storable(state: dict[str, Any]) -> dict[str, Any] | None:
    """Somebody else's state in a form that opens with ``weights_only=True``, if it has one."""
    try:
        plain, file = pytree.tree_map_only(np.generic, np.generic.item, state), io.BytesIO()
        torch.save(plain, file)
        torch.load(io.BytesIO(file.getvalue()), map_location="cpu", weights_only=True)
    except Exception:  # pickling an object may raise anything
        return None
    return plain


def load_checkpoint(folder: Path) -> dict[str, Any]:
    """Its content, in today's format."""
    path = folder / CHECKPOINT
    content = io.BytesIO(path.read_bytes())
    try:
        saved = torch.load(content, map_location="cpu", weights_only=True)
        version = saved.get("format_version")
    except Exception:  # torch raises half a dozen unrelated types for a bad file
        raise DamagedError(f"{path} is damaged: torch cannot open it.") from None
    check_format(version, FORMAT_VERSION, path)
    return migrate(saved)


def check_same_run(
    folder: Path, saved: dict[str, Any], settings: Settings, data: dict[str, Any]
) -> None:
    """Refuse a checkpoint or a summary of other settings or data. Only the epochs may grow."""
    before, now = dotted(saved["settings"]), dotted(asdict(settings))
    if settings.may_follow(len(saved["epoch_seconds"])):
        before["epochs"] = now["epochs"]
    for key in before | now:
        if before.get(key) != now.get(key):
            raise OccupiedError(
                f"Cannot resume {folder}: it ran with {key}={before.get(key)}, not {now.get(key)}."
            )
    if not is_same_data(old := saved["data"], data):
        raise OccupiedError(
            f"Cannot resume {folder}: it ran on other data ({old['source']}, with "
            f"{old['train_images']} training and {old['val_images']} validation examples)."
        )
