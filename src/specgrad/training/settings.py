"""What defines a run, and the optimizer that it asks for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.optim import BB, AutoBB
from specgrad.optim.bb import default_beta

MOMENTUM_READINGS = ("velocity", "damped", "printed", "source")


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run's numbers, the data apart."""

    optimizer: dict[str, Any]
    momentum: bool
    momentum_reading: str
    seed: int
    epochs: int
    batch_size: int

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Settings":
        settings = cls(**{key: config[key] for key in cls.__dataclass_fields__})
        settings.build_optimizer([torch.zeros(1)], images=1)  # refuses bad values now
        return settings

    def __post_init__(self) -> None:
        check_switch("momentum", self.momentum)
        check_choice("momentum_reading", self.momentum_reading, MOMENTUM_READINGS)
        check_count("seed", self.seed, 0, 2**63 - 1)
        check_count("epochs", self.epochs)
        check_count("batch_size", self.batch_size)
        check_choice("optimizer", self.optimizer["name"], ("sgd", "bb", "adam", "auto"))
        check_number("optimizer.velocity", self.optimizer["velocity"], "[0, 1)")
        check_number("optimizer.weight_decay", self.optimizer["weight_decay"], "[0, 1e38]")
        if "lr" in self.optimizer:
            check_number("optimizer.lr", self.optimizer["lr"], "(0, 1e38]")  # float32's range
        readings = {"bb": MOMENTUM_READINGS, "sgd": MOMENTUM_READINGS[:2]}
        if self.reading and self.reading not in readings.get(self.optimizer["name"], ["velocity"]):
            raise InputError(
                f"momentum_reading={self.reading} does not apply to "
                f"optimizer={self.optimizer['name']}."
            )

    @property
    def reading(self) -> str | None:
        return self.momentum_reading if self.momentum else None

    @property
    def depends_on_epochs(self) -> bool:
        """Whether the early epochs would change if the run were longer."""
        return self.optimizer["name"] == "auto" or self.reading == "printed"

    def build_optimizer(self, params: Iterable[Tensor], images: int) -> torch.optim.Optimizer:
        options = dict(self.optimizer)
        name, velocity = options.pop("name"), options.pop("velocity")
        if self.reading not in ("velocity", "damped"):
            velocity = 0.0
        steps_per_epoch = -(-images // self.batch_size)
        if name == "adam":
            return torch.optim.Adam(params, betas=(velocity, 0.999), foreach=True, **options)
        if name == "auto":
            return AutoBB(params, self.epochs * steps_per_epoch, momentum=velocity, **options)
        if name == "sgd":
            options["rule"] = "constant"
        elif options["beta"] is None and not self.momentum:
            options["beta"] = 1.0
        elif options["beta"] is None and self.reading == "printed":
            options["beta"] = default_beta(self.epochs)
        return BB(
            params,
            momentum=velocity,
            dampening=velocity if self.reading == "damped" else 0.0,
            steps_per_epoch=steps_per_epoch,
            **options,
        )


def check_switch(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
