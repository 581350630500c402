"""Labelled examples, held whole in memory, wherever they came from."""

import zlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError

MAX_CLASSES = 10_000
SAMPLE_WARNING = (
    "WARNING: this run uses the bundled SAMPLE of MNIST (5,000 training and 1,000 test images). "
    "Its numbers are not those of the full data set."
)


@dataclass(frozen=True)
class Split:
    """``images`` has one flat row for each example, and ``labels`` its class, counted from 0."""

    images: Tensor  # bytes stand for 0 to 1; they need not be pictures
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def checksum(self, start: int = 0) -> int:
        """Of every example and label, so that a run resumes on the same data only."""
        return zlib.crc32(self.labels.numpy().data, zlib.crc32(self.images.numpy().data, start))

    def divided(self, share: float, what: str) -> "tuple[Split, Split]":
        """What is left, and ``share`` of each class, rounded down. It is the same for every run."""
        order = torch.from_numpy(np.random.default_rng(0).permutation(len(self)))
        by_class = order[self.labels[order].argsort(stable=True)]
        rank = np.concatenate([np.arange(count) for count in self.labels.bincount().tolist()])
        due, was_due = (np.floor(count * share + 1e-9) for count in (rank + 1, rank))
        is_held = torch.zeros(len(self), dtype=torch.bool)
        is_held[by_class] = torch.from_numpy((due > was_due) & (rank > 0))
        if not is_held.any():
            raise InputError(f"The data have too few examples of each class to hold out {what}.")
        left, held = (Split(self.images[rows], self.labels[rows]) for rows in (~is_held, is_held))
        return left, held


@dataclass(frozen=True)
class Data:
    """``shape`` is one example's. ``classes`` has the files' own label for each class."""

    train: Split
    test: Split
    source: str
    shape: tuple[int, ...]
    classes: list[Any]
    validation: Split | None = None
    options: dict[str, Any] = field(default_factory=dict)  # the arguments that made it
    test_share: float = 0.0  # of each class, if the data came with no test set

    @property
    def splits(self) -> list[Split]:
        """In the order of ``run_format.SCORES``."""
        return [self.train, self.test, *filter(None, [self.validation])]

    @cached_property
    def checksum(self) -> int:
        """Of the training and the test set."""
        return self.test.checksum(self.train.checksum())

    def holding_out(self, share: float) -> "Data":
        """With ``share`` of the training set as the validation set."""
        if self.validation:
            raise InputError(f"{self.source} has a validation set already: leave out validation=.")
        train, held = self.train.divided(share, f"validation={share}")
        options = self.options | {"validation": share}
        return replace(self, train=train, validation=held, options=options)

    def describe(self) -> dict[str, Any]:
        """What a run's summary and checkpoint record."""
        return {
            "source": self.source,
            "train_images": len(self.train),
            "test_images": len(self.test),
            "test_share": self.test_share,
            "shape": list(self.shape),
            "classes": self.classes,
            "checksum": self.checksum,
            "options": self.options,
            "val_images": len(self.validation or ()),
            "val_checksum": self.validation and self.validation.checksum(),
            "commonest_share": int(self.train.labels.bincount().max()) / len(self.train),
        }


@dataclass(frozen=True)
class Array:
    """An array as it was read, and what to call it in a message."""

    values: np.ndarray
    name: str


Pair = tuple[Array, Array]  # inputs and labels


def from_arrays(source: str, train: Pair, test: Pair) -> Data:
    """Check the arrays. The classes are the training labels that occur, in their order."""
    for inputs, labels in (train, test):
        if inputs.values.ndim == 0 or not inputs.values.size:
            raise InputError(f"{inputs.name} holds no examples.")
        if labels.values.shape[:1] != inputs.values.shape[:1]:
            raise InputError(
                f"{inputs.name} holds {len(inputs.values)} examples, but {labels.name} has the "
                f"shape {labels.values.shape}."
            )
    shape, other = (inputs.values.shape[1:] or (1,) for inputs, _ in (train, test))
    if shape != other:
        raise InputError(
            f"The examples of {train[0].name} have the shape {shape}, and those of "
            f"{test[0].name} {other}."
        )
    train_labels, test_labels = _labels(train[1]), _labels(test[1])
    classes = np.unique(train_labels)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise InputError(
            f"{train[1].name} holds {len(classes):,} different label(s), and a classifier needs "
            f"from 2 to {MAX_CLASSES:,}."
        )
    if unseen := set(np.unique(test_labels).tolist()) - set(classes.tolist()):
        raise InputError(
            f"{test[1].name} holds the label {min(unseen)!r}, which {train[1].name} lacks."
        )
    splits = (
        Split(_rows(inputs), torch.from_numpy(classes.searchsorted(labels).astype(np.int64)))
        for inputs, labels in ((train[0], train_labels), (test[0], test_labels))
    )
    data = Data(next(splits), next(splits), source, shape, classes.tolist())
    if (data.train.images.dtype == torch.uint8) != (data.test.images.dtype == torch.uint8):
        raise InputError(
            f"Only one of {train[0].name} and {test[0].name} holds bytes, which are divided by "
            "255. Give both one type."
        )
    return data


def _rows(inputs: Array) -> Tensor:
    values = inputs.values
    if values.dtype.kind not in "buif":
        raise InputError(f"{inputs.name} holds {values.dtype} values, not real numbers.")
    if values.dtype != np.uint8:
        with np.errstate(over="ignore"):
            values = values.astype(
                np.int64 if values.dtype.kind in "ui" else np.float32, copy=False
            )
        if not (finite := np.isfinite(values)).all():
            row = np.unravel_index(finite.argmin(), finite.shape)[0]
            raise InputError(f"{inputs.name} holds NaN or infinity, first in example {row}.")
    return torch.from_numpy(np.require(values.reshape(len(values), -1), requirements=["C", "W"]))


def _labels(labels: Array) -> np.ndarray:
    """One whole number or name for each example, also from a column or from one-hot rows."""
    values = labels.values
    if values.size == len(values):
        values = values.ravel()
    elif values.ndim == 2 and np.isin(values, (0, 1)).all() and (values.sum(1) == 1).all():
        return values.argmax(1)
    if values.ndim == 1 and values.dtype.kind in "SU":
        return values if values.dtype.kind == "U" else np.char.decode(values, errors="replace")
    if values.ndim == 1 and values.dtype.kind in "buif":
        with np.errstate(invalid="ignore"):
            if ((whole := values.astype(np.int64)) == values).all():
                return whole
    raise InputError(
        f"{labels.name} must hold one class for each example: a whole number, a name or a "
        "one-hot row."
    )
