"""A run's network as a LightningModule."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from specgrad.errors import InputError
from specgrad.files.run_format import TARGET, migrate
from specgrad.training.batch_norm import has_batch_norm, whole_batches
from specgrad.training.data import Data, Split
from specgrad.training.examples import Examples, epoch_order
from specgrad.training.guests import Stepper, build_guest
from specgrad.training.network import LOSSES, build_network, describe
from specgrad.training.optimizers import build_optimizer
from specgrad.training.run_folder import RunFolder

Batch = tuple[Tensor, Tensor, float, bool]  # its weight, and whether ranks hold other parts of it
_BATCHES_FOR_STATISTICS = 50  # as Schedule-Free's authors advise


class Classifier(LightningModule):
    """Trains the epochs that ``run`` lacks.

    ``load_from_checkpoint`` rebuilds a built-in network. A checkpoint is never asked which code
    to run, so for the user's own it needs ``network=``.
    """

    def __init__(
        self,
        run: RunFolder | None = None,
        data: Data | None = None,
        network: nn.Module | None = None,
    ) -> None:
        super().__init__()
        self._is_given = network is not None
        self._stepper: Stepper | None = None
        if run is None or data is None:
            self.network = build_network(0) if network is None else network
            return
        self.run, self.data, settings = run, data, run.settings
        self.network = build_network(settings.seed, settings.model, data.shape, len(data.classes))
        self.loss = LOSSES[settings.model["loss"]]
        if TARGET in settings.model:
            self._try_network(f"model.{TARGET}={settings.model[TARGET]}")
            run.network = describe(self.network, settings.model)
        run.restore_weights(self)

    def forward(self, inputs: Tensor) -> Tensor:
        """One output for each example and class."""
        return self.network(inputs)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Take the form of the network that the checkpoint's weights belong to."""
        if self._is_given:
            return
        record = migrate(checkpoint)
        model, data = record["settings"]["model"], record["data"]
        if TARGET in model:
            raise InputError(f"This checkpoint is of {model[TARGET]}: pass one as network=.")
        self.network = build_network(0, model, data["shape"], len(data["classes"]))

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        """The batch's mean loss; under DDP, this rank's part of it."""
        inputs, targets, weight, is_shared = batch
        with whole_batches(self.network, len(inputs), is_shared):
            loss = self.loss(self.network(inputs), targets) * weight
        if self._stepper and is_shared:  # one that reads the loss must decide alike on every rank
            loss = loss - loss.detach() + self.trainer.strategy.reduce(loss.detach().clone())
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """The run's optimizer, in the state that its checkpoint has."""
        settings, examples = self.run.settings, len(self.data.train)
        if TARGET in settings.optimizer:
            steps = settings.steps_per_epoch(examples)
            lengths = {"steps_per_epoch": steps, "total_steps": settings.epochs * steps}
            optimizer = build_guest(settings.optimizer, self.network, **lengths)
        else:
            optimizer = build_optimizer(settings, self.parameters(), examples)
        self.run.restore_optimizer(optimizer)
        return optimizer

    def on_train_start(self) -> None:
        """Lightning's own step would refuse an optimizer that does not call its closure."""
        if TARGET in self.run.settings.optimizer:
            self._stepper = Stepper(self.trainer.optimizers[0])

    def optimizer_step(
        self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None
    ) -> None:
        """One step on the present batch."""
        if self._stepper:
            self._stepper.step(optimizer_closure)
            for parameter in self.parameters() if self.trainer.world_size > 1 else ():
                torch.distributed.broadcast(parameter.detach(), 0)  # each rank draws other noise
        else:
            optimizer.step(closure=optimizer_closure)

    @torch.no_grad()
    def refresh_statistics(self) -> None:
        """Fit batch normalisation's running statistics to weights that took no step themselves."""
        if has_batch_norm(self.network):
            batches = _Batches(self._splits[0], self.run, rank=0, ranks=1)
            for inputs, *_ in itertools.islice(itertools.cycle(batches), _BATCHES_FOR_STATISTICS):
                self._outputs(inputs)

    def train_dataloader(self) -> "_Batches":
        """Moves the data to the device, once."""
        if not hasattr(self, "run"):
            raise InputError("A Classifier trains through train.py, which gives it its data.")
        self._splits = [self._examples(split) for split in self.data.splits]
        return _Batches(self._splits[0], self.run, self.global_rank, self.trainer.world_size)

    def transfer_batch_to_device(
        self, batch: Batch, device: torch.device, dataloader_idx: int
    ) -> Batch:
        """Nothing to do: a batch is cut from tensors that are on the device already."""
        return batch

    def scores(self) -> list[float]:
        """Those of ``run_format.SCORES``, with dropout off and batch statistics frozen."""
        with _evaluating(self.network):
            return [float(s) for part in self._splits for s in part.score(self._outputs, self.loss)]

    def _outputs(self, inputs: Tensor) -> Tensor:
        with whole_batches(self.network, len(inputs), is_shared=False):
            return self.network(inputs)

    def _examples(self, split: Split) -> Examples:
        embeds = any(isinstance(m, nn.Embedding | nn.EmbeddingBag) for m in self.network.modules())
        return Examples(self.data, split, self.device, indices=embeds)

    def _try_network(self, label: str) -> None:
        """One batch finds a misfit before anything is stored, and sizes lazy layers."""
        inputs, targets = self._examples(self.data.train).select(torch.arange(2))
        try:
            with torch.no_grad(), _evaluating(self.network):
                outputs = self.network(inputs)
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            cause = " ".join(str(error).split())
            raise InputError(
                f"{label} fails on a batch of shape {tuple(inputs.shape)}: {cause}"
            ) from None
        if (found := getattr(outputs, "shape", type(outputs).__name__)) != targets.shape:
            raise InputError(
                f"{label} gives {found} for 2 examples, and the data have {targets.shape[1]} "
                "classes. It needs one output for each."
            )
        if self.run.settings.batch_size == 1 and nn.BatchNorm1d in map(type, self.modules()):
            print("WARNING: batch_size=1 may leave BatchNorm1d no statistics.", file=sys.stderr)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise InputError(f"{label} has no weights to train.")


MnistModule = Classifier  # its name in programs written for format 1


@contextmanager
def _evaluating(network: nn.Module) -> Iterator[None]:
    """Afterwards each part has the mode it had: the user may have frozen some."""
    modes = [(module, module.training) for module in network.modules()]
    network.eval()
    yield
    for module, training in modes:
        module.train(training)


class _Batches:
    """Batches cut straight from tensors. Under DDP each rank takes a share of every batch."""

    def __init__(self, examples: Examples, run: RunFolder, rank: int, ranks: int) -> None:
        self.examples, self.run, self.rank, self.ranks = examples, run, rank, ranks

    def __len__(self) -> int:
        return self.run.settings.steps_per_epoch(len(self.examples))

    def __iter__(self) -> Iterator[Batch]:
        settings = self.run.settings
        order = epoch_order(settings.seed, len(self.run.history), len(self.examples))
        for rows in order.to(self.examples.labels.device).split(settings.batch_size):
            # A batch too small to give each rank an example goes whole to all of them.
            parts = self.ranks if len(rows) >= self.ranks else 1
            share = rows if parts == 1 else rows[self.rank :: parts]
            # DDP averages over ranks; this weight makes that the mean over the whole batch.
            yield *self.examples.select(share), parts / len(rows), parts > 1
