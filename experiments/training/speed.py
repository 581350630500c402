"""Seconds per run and epoch on MNIST, evaluation included, on one thread.

The stock way is Lightning with torchvision's dataset and a DataLoader; it scores the test set
after each epoch and writes nothing. Ours also score the training set and write their files.
"""

import logging
import statistics
import struct
import tempfile
import time
import warnings
from pathlib import Path

import lightning
import torch
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from specgrad.training.mnist import load_mnist
from specgrad.training.network import build_network, squared_error
from specgrad.training.run_folder import RunFolder
from specgrad.training.settings import Settings
from specgrad.training.single import train_single
from specgrad.training.stacked import train_stacked

EPOCHS, ROUNDS = 3, 3
SGD = {"name": "sgd", "lr": 0.1, "velocity": 0.9, "weight_decay": 0.0}
BB = SGD | {"name": "bb", "beta": None}


class Stock(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network, self.starts = build_network(0), []

    def training_step(self, batch, index):
        images, labels = batch
        targets = torch.nn.functional.one_hot(labels, 10)
        return squared_error(self.network(images), targets) / len(labels)

    validation_step = training_step

    def on_train_epoch_start(self):
        self.starts.append(time.perf_counter())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1, 0.9)


class TimedRun(RunFolder):
    """Notes when each epoch has been stored."""

    def record_epoch(self, *arguments, **options):
        super().record_epoch(*arguments, **options)
        self.ends = [*getattr(self, "ends", []), time.perf_counter()]


def stock(data, folder):
    raw = folder / "MNIST" / "raw"
    raw.mkdir(parents=True)
    for prefix, split in (("train", data.train), ("t10k", data.test)):
        images = struct.pack(">4I", 0x803, len(split), 28, 28) + split.images.numpy().tobytes()
        labels = struct.pack(">2I", 0x801, len(split)) + split.labels.byte().numpy().tobytes()
        (raw / f"{prefix}-images-idx3-ubyte").write_bytes(images)
        (raw / f"{prefix}-labels-idx1-ubyte").write_bytes(labels)
    loaders = [
        DataLoader(datasets.MNIST(folder, train, transforms.ToTensor()), 128, shuffle=train)
        for train in (True, False)
    ]
    off = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    module = Stock()
    lightning.Trainer(accelerator="cpu", max_epochs=EPOCHS, **dict.fromkeys(off, False)).fit(
        module, *loaders
    )
    return (module.starts[-1] - module.starts[0]) / (EPOCHS - 1)


def ours(data, folder, stacked):
    grid = [(o, m, seed) for seed in range(5) for o in (SGD, BB) for m in (False, True)]
    runs = [
        TimedRun(
            folder / str(i), Settings(o, m, "velocity", seed, EPOCHS, 128), data.describe(), False
        )
        for i, (o, m, seed) in enumerate(grid if stacked else grid[-1:])
    ]
    if stacked:
        train_stacked(runs, data)
    else:
        train_single(runs[0], data)
    return (runs[-1].ends[-1] - runs[-1].ends[0]) / (EPOCHS - 1) / len(runs)


def main():
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="lightning")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    data = load_mnist()
    ways = {
        "stock": stock,
        "train.py": lambda data, folder: ours(data, folder, stacked=False),
        "stacked": lambda data, folder: ours(data, folder, stacked=True),
    }
    times = {name: [] for name in ways}
    for _ in range(ROUNDS):
        for name, way in ways.items():
            with tempfile.TemporaryDirectory() as folder:
                times[name].append(way(data, Path(folder)))
    medians = {name: statistics.median(values) for name, values in times.items()}
    for name, seconds in medians.items():
        print(f"{name}: {seconds:.3f} s, {medians['stock'] / seconds:.1f}× the stock speed")


if __name__ == "__main__":
    main()
