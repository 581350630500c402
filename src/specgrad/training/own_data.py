"""The user's own data: an ``.npz`` of arrays, or whatever a ``_target_`` returns."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from specgrad.errors import InputError
from specgrad.training import generators
from specgrad.training.config import TARGET
from specgrad.training.data import Array, Data, Pair, from_arrays
from specgrad.training.target import Target

MAX_BYTES = 4 * 2**30
_TEST_ONE_IN = 5
_ARRAY_NAMES = (
    ("x_train", "y_train", "x_test", "y_test"),  # Keras's
    ("train_images", "train_labels", "test_images", "test_labels"),  # MedMNIST's
    ("train_x", "train_y", "test_x", "test_y"),
    ("x", "y"),
    ("images", "labels"),
)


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
            arrays = [Array(np.asarray(file[held[n]]), f"{held[n]} in {path}") for n in names]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError) as error:
        raise InputError(f"{path} is not an .npz file of plain arrays: {error}.") from None
    return _with_test_set(path.name, list(zip(arrays[::2], arrays[1::2], strict=True)))


def load_target(config: Mapping[str, Any], root: Path, download: bool) -> Data:
    """Read the user's dataset, or pair of a training and a test dataset, whole.

    A target with a parameter ``train``, like torchvision's, is called once for each.
    """
    target = Target("data", config)
    generators.seed_all(0)  # every run, and every resume, must see the same random transforms
    if target.wants("train"):
        parts = [target(root=str(root), download=download, train=flag) for flag in (True, False)]
    else:
        found = target(root=str(root), download=download)
        is_two = isinstance(found, tuple | list) and len(found) == 2 and not _is_arrays(found)
        parts = list(found) if is_two else [found]
    names = ("the training set", "the test set") if len(parts) == 2 else ("the dataset",)
    pairs = [_collect(p, f"{name} of {target.label}") for p, name in zip(parts, names, strict=True)]
    return _with_test_set(str(config[TARGET]), pairs)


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


def _with_test_set(source: str, pairs: list[Pair]) -> Data:
    """Where there is no test set, hold out a fifth of each class, the same for every run."""
    if len(pairs) == 2:
        return from_arrays(source, *pairs)
    whole = from_arrays(source, pairs[0], pairs[0])
    order = torch.from_numpy(np.random.default_rng(0).permutation(len(whole.train)))
    by_class = order[whole.train.labels[order].argsort(stable=True)]
    rank = torch.cat([torch.arange(count) for count in whole.train.labels.bincount().tolist()])
    is_test = np.zeros(len(order), bool)
    is_test[by_class[rank % _TEST_ONE_IN == _TEST_ONE_IN - 1].numpy()] = True
    if not is_test.any():
        raise InputError(f"{pairs[0][0].name} has too few examples to hold out a test set.")
    inputs, labels = pairs[0]
    halves = [
        (Array(inputs.values[rows], inputs.name), Array(labels.values[rows], labels.name))
        for rows in (~is_test, is_test)
    ]
    return from_arrays(source, *halves)
