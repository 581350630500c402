"""Hugging Face's ``Trainer``, with ``AutoBB`` in place of AdamW and its schedule."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch import Tensor, nn
from torch.optim import Optimizer

from specgrad.errors import InputError, import_extra
from specgrad.optim import BB, AutoBB

import_extra("transformers", "transformers")
import_extra("accelerate", "transformers")

from transformers import Trainer, TrainerCallback  # noqa: E402

__all__ = ["SpectralTrainer", "SpectralTrainerMixin"]

if TYPE_CHECKING:
    _Base = Trainer
else:
    _Base = object


class SpectralTrainerMixin(_Base):
    """Makes any subclass of ``Trainer`` train with ``AutoBB``. List it first among the bases.

    The run's length, ``weight_decay`` (decoupled), accumulation and clipping come from the
    training arguments. ``learning_rate``, ``optim``, the warm-up and the scheduler are not used.
    ``optimizer_cls_and_kwargs=(AutoBB, {...})`` sets AutoBB's other options. An ``AutoBB`` or a
    ``BB`` that you built goes in ``optimizers=(optimizer, None)``.
    """

    optimizer: Any
    lr_scheduler: Any
    _window: list[Any] | None = None
    _passes: Iterator[Any] = iter(())
    _built_optimizer = False

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Optimizer:
        if self.optimizer is None:
            kind, options = self.optimizer_cls_and_kwargs or (AutoBB, {})
            if self.is_deepspeed_enabled:
                raise InputError("AutoBB does not work under DeepSpeed. Use FSDP2 or DDP.")
            if kind is AutoBB:  # create_scheduler is the first to be told the run's length
                options = {"total_steps": 1, "decoupled_weight_decay": True} | options
                self.optimizer_cls_and_kwargs, self._built_optimizer = (kind, options), True
        return super().create_optimizer(*args, **kwargs)

    def create_scheduler(self, num_training_steps: int, optimizer: Optimizer | None = None) -> Any:
        ours = self._unwrapped_optimizer()
        if isinstance(ours, AutoBB) and self._built_optimizer:
            ours.param_groups[0].update(total_steps=num_training_steps, steps=0, probes=0)
        if isinstance(ours, AutoBB | BB):
            self.remove_callback(_AfterStep)
            self.add_callback(_AfterStep(self))
            self.lr_scheduler = self.lr_scheduler or _Echo(ours)
        return super().create_scheduler(num_training_steps, optimizer)

    def get_batch_samples(self, *args: Any, **kwargs: Any) -> Any:
        found = super().get_batch_samples(*args, **kwargs)
        self._window = found[0]
        return found

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Tensor:
        # Here and not on fetching, since a resumed run sets its generators between the two.
        window, self._window, ours = self._window, None, self._unwrapped_optimizer()
        if window and isinstance(ours, AutoBB):
            self._call = model, args, kwargs
            self._passes = ours.batches([window])
            next(self._passes)
        return super().training_step(model, inputs, *args, **kwargs)

    def _repeat_if_asked(self) -> None:
        """Go through the step's batches again, unseen by the logs and the step count."""
        for window in self._passes:
            model, args, kwargs = self._call
            model.zero_grad()
            for inputs in window:
                super().training_step(model, inputs, *args, **kwargs)
            if self.args.max_grad_norm:
                self.accelerator.clip_grad_norm_(model.parameters(), self.args.max_grad_norm)
            self.optimizer.step()

    def _unwrapped_optimizer(self) -> Any:
        optimizer = self.optimizer
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        return optimizer


class SpectralTrainer(SpectralTrainerMixin, Trainer):
    """``transformers.Trainer`` with no learning rate to choose. It takes the same arguments."""


class _AfterStep(TrainerCallback):
    def __init__(self, trainer: SpectralTrainerMixin) -> None:
        self.trainer = trainer

    def on_optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        self.trainer._repeat_if_asked()

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # Before the checkpoint of an epoch's last step, which must hold the ended epoch.
        if state.epoch % 1 == 0:
            self.on_epoch_end()

    def on_epoch_end(self, *args: Any, **kwargs: Any) -> None:
        optimizer = self.trainer._unwrapped_optimizer()
        if isinstance(optimizer, BB) and optimizer.defaults["steps_per_epoch"] is None:
            optimizer.end_epoch()


class _Echo:
    """A scheduler that sets nothing, and reports the rate in use."""

    def __init__(self, optimizer: Optimizer) -> None:
        self.optimizer = optimizer

    def get_last_lr(self) -> list[float]:
        return [group["lr"] for group in self.optimizer.param_groups]

    def step(self) -> None:
        pass

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
