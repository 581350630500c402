"""One run, under Lightning."""

import logging
import signal
import time
import warnings
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessRaisedException
from tqdm import tqdm

from specgrad.errors import InputError
from specgrad.optim import AutoBB
from specgrad.training.mnist import Mnist
from specgrad.training.module import MnistModule
from specgrad.training.run_folder import RunFolder, rate_columns


def train_single(
    run: RunFolder,
    data: Mnist,
    accelerator: str = "cpu",
    devices: int = 1,
    threads: int = 1,
    progress: bool = False,
) -> None:
    run.publish()
    if run.finished:
        return
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    try:
        trainer = Trainer(
            accelerator=accelerator,
            devices=devices,
            # Spawned ranks do not run the command line again, so they work inside a sweep too.
            strategy="ddp_spawn" if devices > 1 else "auto",
            # Inside a Slurm job, Lightning would otherwise take its ranks from the scheduler.
            plugins=[LightningEnvironment()],
            max_epochs=run.settings.epochs - len(run.history),
            callbacks=[_Recorder(threads, progress)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer.accelerator={accelerator}: {error}") from None
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(MnistModule(run, data))
    except ProcessRaisedException as error:
        cause = str(error).strip().splitlines()[-1]
        if not cause.startswith(("OSError", "PermissionError")):
            raise
        raise OSError(cause) from None
    except SystemExit:
        if trainer.received_sigterm:  # Lightning would exit with 0, as if the run had finished
            raise SystemExit(128 + signal.SIGTERM) from None
        if trainer.interrupted:  # and with 1 after Ctrl-C
            raise KeyboardInterrupt from None
        raise


class _Recorder(Callback):
    """Scores and stores each epoch. One bar step per epoch: one per batch costs real time."""

    def __init__(self, threads: int, progress: bool) -> None:
        self.threads, self.progress = threads, progress

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        torch.set_num_threads(self.threads)
        self.bar = tqdm(
            total=pl_module.run.settings.epochs,
            initial=len(pl_module.run.history),
            unit="epoch",
            disable=not (self.progress and trainer.is_global_zero),
        )

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.started = time.perf_counter()
        self.rates = rate_columns(trainer.optimizers[0])

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        risk, train_accuracy = map(float, pl_module.train_examples.score(pl_module.network))
        test_loss, accuracy = map(float, pl_module.test_examples.score(pl_module.network))
        row = {
            "train_risk": risk,
            "train_accuracy": train_accuracy,
            "test_loss": test_loss,
            "test_accuracy": accuracy,
        }
        if isinstance(trainer.optimizers[0], AutoBB):  # its rate moves within an epoch
            self.rates = rate_columns(trainer.optimizers[0])
        pl_module.run.record_epoch(
            row | self.rates,
            time.perf_counter() - self.started,
            pl_module.state_dict(),
            trainer.optimizers[0],
            write=trainer.is_global_zero,
        )
        trainer.should_stop = pl_module.run.diverged
        self.bar.set_postfix(risk=f"{risk:.4f}", accuracy=f"{accuracy:.2%}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
