"""Use ``BB`` in your own LightningModule."""

from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from specgrad.errors import InputError
from specgrad.optim import BB

__all__ = ["BBEpochCallback"]


class BBEpochCallback(Callback):
    """End the epoch of each ``BB`` optimizer when Lightning's training epoch ends.

    ``BB`` counts its own steps, so gradient accumulation needs no setting.
    """

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not any(isinstance(optimizer, BB) for optimizer in trainer.optimizers):
            raise InputError("BBEpochCallback needs configure_optimizers to return a BB.")

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # Before validation, which may save a checkpoint that must hold the ended epoch.
        if trainer.is_last_batch or batch_idx + 1 == trainer.num_training_batches:
            _end_epochs(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # on_train_batch_start may end an epoch early. A run that is stopped may yet resume in it.
        if not (trainer.should_stop or 0 <= trainer.max_steps <= trainer.global_step):
            _end_epochs(trainer)


def _end_epochs(trainer: Trainer) -> None:
    for optimizer in trainer.optimizers:
        if isinstance(optimizer, BB):
            optimizer.end_epoch()
