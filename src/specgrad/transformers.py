"""Hugging Face's ``Trainer``, with ``AutoBB`` in place of AdamW and its schedule."""

import warnings
from typing import TYPE_CHECKING, Any

from torch.optim import Optimizer

from specgrad.errors import InputError, import_extra
from specgrad.optim import BB, AutoBB

import_extra("transformers", "transformers")
import_extra("accelerate", "transformers")

from transformers import Trainer, TrainerCallback  # noqa: E402
from transformers.training_args import OptimizerNames  # noqa: E402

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
    optimizer_cls_and_kwargs: Any
    _built_optimizer = False

    def create_optimizer(self, *args: Any, **kwargs: Any) -> Optimizer:
        """Let the other bases choose the parameters and their groups, and give those to AutoBB."""
        asked, named = self.optimizer_cls_and_kwargs, self.args.optim
        kind, options = asked or (AutoBB, {})
        if self.optimizer is not None or kind is not AutoBB:
            return super().create_optimizer(*args, **kwargs)
        if self.is_deepspeed_enabled:
            raise InputError("AutoBB does not work under DeepSpeed. Use FSDP2 or DDP.")
        try:
            self.optimizer_cls_and_kwargs, self.args.optim = None, OptimizerNames.ADAMW_TORCH
            super().create_optimizer(*args, **kwargs)
        finally:
            self.optimizer_cls_and_kwargs, self.args.optim = asked, named
        built: Any = self.optimizer
        if not isinstance(built, AutoBB | BB):
            settings: dict[str, Any] = {"decoupled_weight_decay": True} | options
            self.optimizer = built = AutoBB(map(self._group_like, built.param_groups), **settings)
            self._built_optimizer = True
        return built

    def _group_like(self, group: dict[str, Any]) -> dict[str, Any]:
        """A group that was given another rate than ``learning_rate`` keeps the ratio."""
        usual = self.args.learning_rate
        pace = {"lr_scale": group["lr"] / usual} if usual and group["lr"] != usual else {}
        return {"params": group["params"], "weight_decay": group.get("weight_decay", 0.0)} | pace

    def create_scheduler(self, num_training_steps: int, optimizer: Optimizer | None = None) -> Any:
        """Tell AutoBB the run's length, and log its rate in place of a schedule."""
        ours = self._unwrapped_optimizer()
        if isinstance(ours, AutoBB) and self._built_optimizer:
            ours.param_groups[0].update(total_steps=num_training_steps, steps=0)
        if isinstance(ours, BB):
            self.remove_callback(_EndEpochs)
            self.add_callback(_EndEpochs(ours))
        if isinstance(ours, AutoBB | BB):
            self.lr_scheduler = self.lr_scheduler or _Echo(ours)
        else:
            warnings.warn(
                f"This trainer uses {type(ours).__name__}, and not AutoBB. If a class has its own "
                "create_optimizer, list SpectralTrainerMixin before it among the bases.",
                stacklevel=2,
            )
        return super().create_scheduler(num_training_steps, optimizer)

    def _unwrapped_optimizer(self) -> Any:
        optimizer = self.optimizer
        while hasattr(optimizer, "optimizer"):
            optimizer = optimizer.optimizer
        return optimizer


class SpectralTrainer(SpectralTrainerMixin, Trainer):
    """``transformers.Trainer`` with no learning rate to choose. It takes the same arguments."""


class _EndEpochs(TrainerCallback):
    def __init__(self, optimizer: BB) -> None:
        self.optimizer = optimizer

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        # Before the checkpoint of an epoch's last step, which must hold the ended epoch.
        if state.epoch % 1 == 0:
            self.on_epoch_end()

    def on_epoch_end(self, *args: Any, **kwargs: Any) -> None:
        if self.optimizer.defaults["steps_per_epoch"] is None:
            self.optimizer.end_epoch()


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
