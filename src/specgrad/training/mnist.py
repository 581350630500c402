"""Finding, checking and, if need be, downloading MNIST."""

import http.client
import os
import socket
import sys
import tempfile
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.locations import cache_folder
from specgrad.training.idx import read_idx

SAMPLE = Path(__file__).parent / "mnist_sample"
_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_SILENCE_LIMIT_SECONDS = 20


@dataclass(frozen=True)
class Split:
    images: Tensor  # one row of 784 bytes per image
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class Mnist:
    train: Split
    test: Split
    is_sample: bool

    def describe(self) -> dict[str, object]:
        checksum = 0
        for split in (self.train, self.test):
            for tensor in (split.images, split.labels):
                checksum = zlib.crc32(tensor.numpy().data, checksum)
        return {
            "source": "sample" if self.is_sample else "mnist",
            "train_images": len(self.train),
            "test_images": len(self.test),
            "checksum": checksum,
        }


class _UnavailableError(InputError):
    """MNIST is neither on the disk nor to be had."""


def load_mnist(root: str | None = None, download: bool = True, fall_back: bool = False) -> Mnist:
    """Load from ``root``, else $SPECGRAD_DATA, else the cache.

    With ``fall_back``, and no folder named, the bundled sample stands in for missing data.
    """
    named = root or os.environ.get("SPECGRAD_DATA")
    folder = Path(named).expanduser() if named else cache_folder()
    try:
        missing = [name for name in _FILES if _find(folder, name) is None]
        if missing and not download:
            raise _UnavailableError(
                f"MNIST's {missing[0]} is not in {folder}, and data.download=false. "
                "Set data.root to a folder with the four IDX files."
            )
        for name in missing:
            _download(f"{name}.gz", folder / "MNIST" / "raw")
    except _UnavailableError as error:
        if named or not fall_back:
            raise
        rule = "!" * 79
        print(rule, error, SAMPLE_WARNING, rule, sep="\n", file=sys.stderr)
        return _read(SAMPLE)
    return _read(folder)


SAMPLE_WARNING = (
    "WARNING: this run uses the bundled SAMPLE of MNIST (5,000 training and 1,000 test images). "
    "Its numbers are not those of the full data set."
)


def _find(folder: Path, name: str) -> Path | None:
    spellings = (name, name.replace("-idx", ".idx"))  # the second is how archivers unpack them
    candidates = (
        place / f"{spelling}{suffix}"
        for place in (folder, folder / "MNIST" / "raw")
        for spelling in spellings
        for suffix in ("", ".gz")
    )
    return next((path for path in candidates if path.is_file()), None)


def _read(folder: Path) -> Mnist:
    paths = [_find(folder, name) or folder / name for name in _FILES]
    return Mnist(_read_split(*paths[:2]), _read_split(*paths[2:]), is_sample=folder == SAMPLE)


def _read_split(image_path: Path, label_path: Path) -> Split:
    images, labels = read_idx(image_path, 3), read_idx(label_path, 1)
    if images.shape[1:] != (28, 28) or not len(images):
        raise InputError(f"{image_path} holds images of shape {images.shape}, not (N, 28, 28).")
    if len(images) != len(labels):
        raise InputError(
            f"{image_path} holds {len(images)} images, but {label_path} {len(labels)} labels."
        )
    if labels.max() > 9:
        raise InputError(f"{label_path} is damaged: it holds the label {labels.max()}.")
    return Split(torch.from_numpy(images).flatten(1), torch.from_numpy(labels.astype(np.int64)))


def _download(name: str, folder: Path) -> None:
    """Fetch one file through torchvision, and give it its name only when its checksum holds."""
    from torchvision.datasets import MNIST
    from torchvision.datasets.utils import download_url

    cause: Exception | None = None
    timeout = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SILENCE_LIMIT_SECONDS)  # torchvision would wait for ever
    try:
        for mirror in MNIST.mirrors:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryDirectory(dir=folder) as scratch:
                    download_url(mirror + name, scratch, name, md5=dict(MNIST.resources)[name])
                    (Path(scratch) / name).replace(folder / name)
                return
            except (OSError, RuntimeError, http.client.HTTPException) as error:
                cause = error
    finally:
        socket.setdefaulttimeout(timeout)
    raise _UnavailableError(
        f"Could not download MNIST's {name} to {folder}: {cause}. "
        "Set data.root to a folder with the four IDX files."
    )
