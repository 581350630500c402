"""The user's own data: an ``.npz`` of arrays, or whatever a ``_target_`` returns."""

import sys
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from specgrad import generators
from specgrad.errors import InputError
from specgrad.files.run_format import TARGET
from specgrad.training.data import Array, Data, Pair, from_arrays
from specgrad.training.target import Target

MAX_BYTES = 4 * 2**30
_TEST_SHARE = 0.2
_ARRAY_NAMES: tuple[tuple[str, ...], ...] = (
    ("x_train", "y_train", "x_test", "y_test"),  # Keras's
    ("train_images", "train_labels", "test_images", "test_labels"),  # MedMNIST's
    ("train_x", "train_y", "test_x", "test_y"),
    ("x", "y"),
    ("images", "labels"),
)
_VALIDATION_NAMES = [
    (x.replace("train", word), y.replace("train", word))
    for x, y, *_ in _ARRAY_NAMES[:3]
    for word in ("val", "valid", "validation", "dev")
]


def load_npz(path: Path) -> Data:
    """Read what ``numpy.savez`` wrote. Nothing in it is unpickled, so it can run no code."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{path} unpacks to over {MAX_BYTES // 2**30} GiB, the limit.")
        with np.load(path, allow_pickle=False) as file:
            held = {name.lower(): name for name in file.files}
            names = next((names for names in _ARRAY_NAMES if held.keys() >= set(names)), None)
            if names is None or (len(names) == 2 and any("test" in name for name in held)):
                raise InputError(
                    f"{path} must hold x_train, y_train, x_test and y_test, or just x and y. "
                    f"It holds: {', '.join(file.files) or 'nothing'}."
                )
            has_test = len(names) == 4
            names += next((pair for pair in _VALIDATION_NAMES if held.keys() >= set(pair)), ())
            if unused := [held[name] for name in held if name not in names]:
                print(f"Not used from {path}: {', '.join(unused)}.", file=sys.stderr)
            arrays = [Array(np.asarray(file[held[n]]), f"{held[n]} in {path}") for n in names]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(f"{path} is not an .npz file of plain arrays: {error}.") from None
    train, *rest = zip(arrays[::2], arrays[1::2], strict=True)
    return _joined(path.name, train, rest.pop(0) if has_test else None, *rest)


def load_target(config: Mapping[str, Any], root: Path, download: bool) -> Data:
    """Read one dataset whole, or (training, test), or (training, validation, test).

    A target with a parameter ``train``, like torchvision's, is called once for each.
    """
    target = Target("data", config)
    generators.seed_all(0)  # every run, and every resume, must see the same random transforms
    if target.wants("train"):
        parts = [target(root=str(root), download=download, train=flag) for flag in (True, False)]
    else:
        found = target(root=str(root), download=download)
        several = isinstance(found, tuple | list) and len(found) in (2, 3) and not _is_arrays(found)
        parts = list(found) if several else [found]
    names = ("training set", "test set", "validation set") if len(parts) > 1 else ("dataset",)
    ordered = zip([parts[0], *parts[:0:-1]], names, strict=False)
    data = _joined(
        str(config[TARGET]), *(_collect(p, f"the {n} of {target.label}") for p, n in ordered)
    )
    return replace(data, options={key: value for key, value in config.items() if key != TARGET})


def _is_arrays(value: Any) -> bool:
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    return is_pair and all(isinstance(part, np.ndarray | torch.Tensor) for part in value)


def _collect(dataset: Any, name: str) -> Pair:
    is_indexed = hasattr(dataset, "__len__") and not hasattr(dataset, "__iter__")
    try:
        if _is_arrays(dataset):
            inputs, labels = map(_as_numpy, dataset)
        else:
            items = map(dataset.__getitem__, range(len(dataset))) if is_indexed else dataset
            examples, size = [], 0
            for example, label in items:
                examples.append((_as_numpy(example), _as_numpy(label)))
                if (size := size + examples[-1][0].nbytes + 256) > MAX_BYTES:
                    raise ValueError(f"they take over {MAX_BYTES // 2**30} GiB, the limit")
            inputs, labels = (np.stack([pair[side] for pair in examples]) for side in (0, 1))
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {name} as pairs of an input and a label: {error}.") from None
    return Array(inputs, name), Array(labels, f"the labels of {name}")


def _as_numpy(value: Any) -> np.ndarray:
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def _joined(source: str, train: Pair, test: Pair | None = None, val: Pair | None = None) -> Data:
    """Where there is no test set, one is held out. Training needs no validation set."""
    data = from_arrays(source, train, test or train)
    if test is None:
        left, held = data.train.divided(_TEST_SHARE, "a test set")
        data = replace(data, train=left, test=held, test_share=_TEST_SHARE)
    try:
        return replace(data, validation=from_arrays(source, train, val).test) if val else data
    except InputError as error:
        print(f"WARNING: the validation set is not used. {error}", file=sys.stderr)
        return data
