"""What defines a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.files.run_format import TARGET, THESIS_MODEL
from specgrad.training.target import Target, targets_in
from specgrad.user_code import fingerprint

MOMENTUM_READINGS = ("velocity", "damped", "printed", "source")
READINGS_OF = {  # each built-in optimizer
    "sgd": ("velocity", "damped"),
    "bb": MOMENTUM_READINGS,
    "bb_scaled": MOMENTUM_READINGS,
    "adam": ("velocity",),
    "auto": ("velocity",),
}


@dataclass(frozen=True)
class Settings:
    """Everything that decides a run's numbers, the data apart. The names are conf/train.yaml's.

    ``momentum`` and its reading are None for an optimizer by ``_target_``, which has its own.
    """

    optimizer: dict[str, Any]
    momentum: bool | None
    momentum_reading: str | None
    seed: int
    epochs: int
    batch_size: int
    model: dict[str, Any] = field(default_factory=THESIS_MODEL.copy)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Settings":
        """Pick them out of a whole configuration."""
        check_switch("momentum", config["momentum"])
        check_choice("momentum_reading", config["momentum_reading"], MOMENTUM_READINGS)
        values = {key: config[key] for key in cls.__dataclass_fields__}
        if TARGET in config["optimizer"]:
            values.update(momentum=None, momentum_reading=None)
        return cls(**values)

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0, 2**63 - 1)
        check_count("epochs", self.epochs)
        check_count("batch_size", self.batch_size)
        if TARGET in self.optimizer:
            return
        check_choice("optimizer", name := self.optimizer["name"], READINGS_OF)
        check_number("optimizer.velocity", self.optimizer.get("velocity"), "[0, 1)")
        check_number("optimizer.weight_decay", self.optimizer.get("weight_decay"), "[0, 1e38]")
        if "lr" in self.optimizer:
            check_number("optimizer.lr", self.optimizer["lr"], "(0, 1e38]")  # float32's range
        if self.reading and self.reading not in READINGS_OF[name]:
            raise InputError(f"momentum_reading={self.reading} does not apply to optimizer={name}.")

    @property
    def reading(self) -> str | None:
        """What "momentum" means in this run, or None if it has none."""
        return self.momentum_reading if self.momentum else None

    @cached_property
    def code(self) -> dict[str, str]:
        """A fingerprint for each target and rule of the user's, which must have been imported."""
        names = [*targets_in([self.model, self.optimizer])]
        names += [rule] if ":" in (rule := str(self.optimizer.get("rule"))) else []
        paths = {name: name if ":" in name else f"{name}:" for name in names}
        found = {name: fingerprint(path, as_imported=True) for name, path in paths.items()}
        return {name: digest for name, digest in found.items() if digest}

    def steps_per_epoch(self, examples: int) -> int:
        """The last batch may be short."""
        return -(-examples // self.batch_size)

    def may_follow(self, epochs: int) -> bool:
        """Whether the first ``epochs`` of a run of another length are also this one's."""
        is_scheduled = self.optimizer["name"] == "auto" or self.reading == "printed"
        if TARGET in self.optimizer:
            is_scheduled = Target.of_optimizer(self.optimizer).wants("total_steps")
        return not is_scheduled and self.epochs >= epochs


def check_switch(name: str, value: object) -> None:
    """Refuse anything but true and false: YAML would let "no" or 0 through as text or a number."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
