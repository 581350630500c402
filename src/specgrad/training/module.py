"""The thesis's network as a LightningModule."""

from collections.abc import Iterator

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from specgrad.errors import InputError
from specgrad.training.mnist import Mnist
from specgrad.training.network import Examples, build_network, epoch_order, squared_error
from specgrad.training.run_folder import RunFolder

Batch = tuple[Tensor, Tensor, float]


class MnistModule(LightningModule):
    """Trains the epochs that ``run`` lacks. Without arguments, it is the bare network."""

    def __init__(self, run: RunFolder | None = None, data: Mnist | None = None) -> None:
        super().__init__()
        self.network = build_network(run.settings.seed if run else 0)
        if run is not None and data is not None:
            self.run, self.data = run, data

    def forward(self, pixels: Tensor) -> Tensor:
        return self.network(pixels)

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        pixels, targets, weight = batch
        return squared_error(self.network(pixels), targets) * weight

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = self.run.settings.build_optimizer(self.parameters(), len(self.data.train))
        self.run.restore(self, optimizer)
        return optimizer

    def train_dataloader(self) -> "_Batches":
        if not hasattr(self, "run"):
            raise InputError("MnistModule trains through train.py, which gives it its data.")
        self.train_examples = Examples(self.data.train, self.device)
        self.test_examples = Examples(self.data.test, self.device)
        return _Batches(self.train_examples, self.run, self.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        return batch  # cut from tensors that are on the device already


class _Batches:
    """Batches cut straight from tensors. Under DDP each rank takes a share of every batch."""

    def __init__(self, examples: Examples, run: RunFolder, rank: int, ranks: int) -> None:
        self.examples, self.run, self.rank, self.ranks = examples, run, rank, ranks

    def __len__(self) -> int:
        return -(-len(self.examples) // self.run.settings.batch_size)

    def __iter__(self) -> Iterator[Batch]:
        settings = self.run.settings
        order = epoch_order(settings.seed, len(self.run.history), len(self.examples))
        for rows in order.to(self.examples.images.device).split(settings.batch_size):
            share = rows if self.ranks == 1 else rows[self.rank :: self.ranks]
            # DDP averages over ranks; this weight makes that the mean over the whole batch.
            yield *self.examples.select(share), self.ranks / len(rows)
