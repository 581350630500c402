"""A run's checkpoint: writing it, and reading it back for the same run only."""

import io
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch

from specgrad.errors import InputError, check_format
from specgrad.files.run_format import CHECKPOINT, FORMAT_VERSION, dotted, is_same_data, migrate
from specgrad.files.storage import write_atomic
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


def load_checkpoint(folder: Path) -> dict[str, Any]:
    """Its content, in today's format."""
    path = folder / CHECKPOINT
    content = io.BytesIO(path.read_bytes())
    try:
        saved = torch.load(content, map_location="cpu", weights_only=True)
        version = saved.get("format_version")
    except Exception:  # torch raises half a dozen unrelated types for a bad file
        raise InputError(f"{path} is damaged: torch cannot open it.") from None
    check_format(version, FORMAT_VERSION, path)
    return migrate(saved)


def read_checkpoint(folder: Path, settings: Settings, data: dict[str, Any]) -> dict[str, Any]:
    """Refuse one of other settings or data. Only the number of epochs may grow."""
    saved = load_checkpoint(folder)
    before, now = dotted(saved["settings"]), dotted(asdict(settings))
    if settings.may_follow(len(saved["history"])):
        before["epochs"] = now["epochs"]
    for key in before | now:
        if before.get(key) != now.get(key):
            raise InputError(
                f"Cannot resume {folder}: it ran with {key}={before.get(key)}, not {now.get(key)}."
            )
    if not is_same_data(old := saved["data"], data):
        raise InputError(
            f"Cannot resume {folder}: it ran on other data ({old['source']}, with "
            f"{old['train_images']} training and {old['val_images']} validation examples)."
        )
    return saved
