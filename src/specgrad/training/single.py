"""One run, under Lightning."""

import logging
import multiprocessing
import signal
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing.spawn import ProcessRaisedException
from tqdm import tqdm

from specgrad import generators
from specgrad.errors import InputError, RuleError
from specgrad.files.run_format import SCORES, TARGET
from specgrad.training.data import Data
from specgrad.training.guests import has_modes
from specgrad.training.module import Classifier
from specgrad.training.optimizers import rate_columns, rates_at_end
from specgrad.training.run_folder import RunFolder


def train_single(
    run: RunFolder,
    data: Data,
    accelerator: str = "cpu",
    devices: int = 1,
    threads: int = 1,
    progress: bool = False,
    on_start: Callable[[], None] = lambda: None,
) -> None:
    """Train the epochs that ``run`` lacks, storing each. Several ``devices`` run DDP.

    ``on_start`` is called once nothing can be refused, and nothing is stored before it.
    """
    module = Classifier(run, data)
    if TARGET in run.settings.optimizer and not run.finished:
        Classifier(run, data).configure_optimizers()  # only the real network shows if it fits
    generators.seed_all(run.settings.seed)  # for an optimizer that draws as it is made
    # Spawned ranks do not run the command line again, so they work inside a sweep too. The user's
    # network may leave a layer out of a step.
    ddp = "ddp_spawn" + "_find_unused_parameters_true" * (TARGET in run.settings.model)
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    try:
        trainer = Trainer(
            accelerator=accelerator,
            devices=devices,
            strategy=ddp if devices > 1 else "auto",
            # Inside a Slurm job, Lightning would otherwise take its ranks from the scheduler.
            plugins=[LightningEnvironment()],
            max_epochs=max(1, run.settings.epochs - len(run.history)),
            callbacks=[_Recorder(threads, progress)],
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
            use_distributed_sampler=False,
        )
    except (MisconfigurationException, ValueError) as error:
        raise InputError(f"trainer.accelerator={accelerator}: {error}") from None
    on_start()
    run.begin(accelerator=accelerator, devices=devices, threads=threads)
    if run.finished:
        return
    if devices > 1 and multiprocessing.get_start_method(allow_none=True) == "loky":
        multiprocessing.set_start_method("spawn", force=True)  # joblib's, which no child knows
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            trainer.fit(module)
    except ProcessRaisedException as error:
        cause = str(error).strip().splitlines()[-1]
        if cause.startswith(kind := f"{RuleError.__module__}.{RuleError.__name__}: "):
            raise RuleError(cause.removeprefix(kind)) from None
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
        run, rank = pl_module.run, trainer.global_rank
        generators.seed_all(run.settings.seed, rank, len(run.history))
        if rank < len(run.saved_generators):
            generators.restore(run.saved_generators[rank], pl_module.device)
        self.bar = tqdm(
            total=run.settings.epochs,
            initial=len(run.history),
            unit="epoch",
            disable=not (self.progress and trainer.is_global_zero),
        )

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.started = time.perf_counter()
        optimizer: Any = trainer.optimizers[0]
        self.rates = rate_columns(optimizer)
        if has_modes(optimizer):
            optimizer.train()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        optimizer: Any = trainer.optimizers[0]
        if has_modes(optimizer):  # the scores and the checkpoint are of the weights that it offers
            optimizer.eval()
            pl_module.refresh_statistics()
        row = dict(zip(SCORES, pl_module.scores(), strict=False))
        states = [generators.capture(pl_module.device)] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(states, states[0])
        pl_module.run.record_epoch(
            row | self.rates | rates_at_end(optimizer),
            time.perf_counter() - self.started,
            pl_module.state_dict(),
            optimizer,
            states,
            write=trainer.is_global_zero,
        )
        trainer.should_stop = pl_module.run.diverged
        risk, accuracy = row["train_risk"], row["test_accuracy"]
        self.bar.set_postfix(risk=f"{risk:.4f}", accuracy=f"{accuracy:.2%}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
