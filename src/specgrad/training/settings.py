"""What defines a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.files.run_format import THESIS_MODEL

MOMENTUM_READINGS = ("velocity", "damped", "printed", "source")
_READINGS_OF = {
    "sgd": ("velocity", "damped"),
    "bb": MOMENTUM_READINGS,
    "bb_scaled": MOMENTUM_READINGS,
    "adam": ("velocity",),
    "auto": ("velocity",),
}


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run's numbers, the data apart. The names are conf/train.yaml's."""

    optimizer: dict[str, Any]
    momentum: bool
    momentum_reading: str
    seed: int
    epochs: int
    batch_size: int
    model: dict[str, Any] = field(default_factory=THESIS_MODEL.copy)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Settings":
        """Pick them out of a whole configuration."""
        return cls(**{key: config[key] for key in cls.__dataclass_fields__})

    def __post_init__(self) -> None:
        check_switch("momentum", self.momentum)
        check_choice("momentum_reading", self.momentum_reading, MOMENTUM_READINGS)
        check_count("seed", self.seed, 0, 2**63 - 1)
        check_count("epochs", self.epochs)
        check_count("batch_size", self.batch_size)
        check_choice("optimizer", name := self.optimizer["name"], _READINGS_OF)
        check_number("optimizer.velocity", self.optimizer.get("velocity"), "[0, 1)")
        check_number("optimizer.weight_decay", self.optimizer.get("weight_decay"), "[0, 1e38]")
        if "lr" in self.optimizer:
            check_number("optimizer.lr", self.optimizer["lr"], "(0, 1e38]")  # float32's range
        if self.reading and self.reading not in _READINGS_OF[name]:
            raise InputError(f"momentum_reading={self.reading} does not apply to optimizer={name}.")

    @property
    def reading(self) -> str | None:
        """What "momentum" means in this run, or None if it has none."""
        return self.momentum_reading if self.momentum else None

    def may_follow(self, epochs: int) -> bool:
        """Whether the first ``epochs`` of a run of another length are also this one's."""
        is_scheduled = self.optimizer["name"] == "auto" or self.reading == "printed"
        return not is_scheduled and self.epochs >= epochs


def check_switch(name: str, value: object) -> None:
    """Refuse anything but true and false: YAML would let "no" or 0 through as text or a number."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
