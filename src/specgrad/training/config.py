"""From Hydra's configuration to a plain one, in which every key is one that something reads."""

import copy
import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from specgrad.errors import InputError, check_choice
from specgrad.files.locations import bundled
from specgrad.files.run_format import TARGET

_GROUPS = ("optimizer", "model", "data")
# Names that other programs use, and which spelling alone would not lead back to ours.
_SYNONYMS = {
    "learning_rate": "optimizer.lr",
    "step_size": "optimizer.lr",
    "optimizer.momentum": "optimizer.velocity",
    "dataset": "data",
    "network": "model",
    "layers": "model.hidden",
    "device": "trainer.accelerator",
    "ckpt_path": "resume",
    "val_split": "validation",
}
_LEAST_LIKENESS = 0.7
_OPTIONAL = (f"optimizer.{TARGET}", "stack.rule")  # a stored configuration may be older than these


@dataclass(frozen=True)
class Config:
    """``values`` is the whole configuration, and ``given`` what the command line set in it."""

    values: dict[str, Any]
    given: dict[str, str]
    job: Any  # Hydra's own node


def read_config(config: DictConfig, job: Any) -> Config:
    """Resolve ``config``, and refuse a key that is missing or that nothing reads.

    ``job`` is Hydra's own node. A key that an interpolation quotes, there too, counts as read.
    The further keys of an optimizer or a ``_target_`` are checked where that is built.
    """
    values: Any = OmegaConf.to_container(config, resolve=True)
    overrides = list(job.overrides.task)
    required = set(_keys(_defaults("train")))
    if missing := required - {*_keys(values), *_OPTIONAL}:
        raise InputError(f"The option {min(missing)} is missing, or is not a single value.")
    if not isinstance(values.get("optimizer"), dict):
        raise InputError("The option optimizer is missing, or is not a group of options.")
    values["optimizer"].setdefault(TARGET, None)
    known, open_ended = set(required), ["optimizer", "stack"]
    given = _assignments(overrides)
    for group in ("model", "data"):
        if values[group][TARGET] is None:
            del values[group][TARGET]
            defaults = group_defaults(group, values[group].get("name"))
            values[group] = defaults | values[group]
            known |= set(_keys({group: defaults}))
        else:
            values[group] = _without_built_in(group, values[group], given)
            open_ended.append(group)
    quoted = re.findall(r"\$\{([\w.]+)\}", str(config) + str(job))
    for key in _keys(values):
        if key not in known and key not in quoted and key.partition(".")[0] not in open_ended:
            raise unknown_key(key, overrides)
    return Config(values, given, job)


def group_defaults(group: str, name: Any) -> dict[str, Any]:
    """The content of ``conf/GROUP/NAME.yaml``."""
    check_choice(group, name, _choices(group))
    return _defaults(f"{group}/{name}")


def unknown_key(key: str, overrides: Sequence[str]) -> InputError:
    """The error for a key that nothing reads. It names the nearest that something does."""
    tree, given = _defaults("train"), _assignments(overrides)
    chosen = (
        dict(item for entry in _file("train")["defaults"][1:] for item in entry.items()) | given
    )
    for group in _GROUPS:
        for name in set(chosen[group].split(",")) & set(_choices(group)):
            tree[group] = tree.get(group, {}) | group_defaults(group, name)
    keys = [known for known in (*_GROUPS, *_keys(tree)) if known != key]
    group, _, leaf = key.rpartition(".")
    names = _choices(group) if group in _GROUPS and key not in _keys(tree) else ()
    if owners := [name for name in names if leaf in group_defaults(group, name)]:
        where = f"{group}={' or '.join(owners)}"
        return InputError(f"Nothing reads the option {key} here. It belongs to {where}.")
    # A name is also tried without its group, and the stack's only repeat others.
    meanings = {known.rpartition(".")[2]: known for known in keys if not known.startswith("stack.")}
    meanings |= {known: known for known in keys}
    meanings |= {other: ours for other, ours in _SYNONYMS.items() if ours in keys}

    def likeness(name: str) -> tuple[float, bool]:
        """A shared group settles ties only: its letters would outweigh those of the name."""
        own = name.removeprefix(f"{group}.")
        return difflib.SequenceMatcher(None, key if "." in own else leaf, own).ratio(), own != name

    nearest = max(meanings, key=likeness)
    is_near = likeness(nearest)[0] >= _LEAST_LIKENESS or nearest.startswith(f"{leaf}_")
    hint = f" Did you mean {meanings[nearest]}?" * is_near
    return InputError(f"Nothing reads the option {key}.{hint} See --help.")


def _without_built_in(group: str, values: dict[str, Any], given: Mapping[str, str]) -> Any:
    """A ``_target_`` inherits none of the defaults of the built-in choice that it replaces."""
    if values.get("name") not in _choices(group):
        return values
    defaults = group_defaults(group, values["name"])
    return {
        key: value
        for key, value in values.items()
        if f"{group}.{key}" in given or key not in defaults or value != defaults[key]
    }


def _assignments(overrides: Sequence[str]) -> dict[str, str]:
    return dict(item.lstrip("+").partition("=")[::2] for item in overrides)


def _choices(group: str) -> list[str]:
    return sorted(path.stem for path in (bundled("conf") / group).glob("*.yaml"))


def _file(name: str) -> dict[str, Any]:
    return copy.deepcopy(_parsed((bundled("conf") / f"{name}.yaml").read_text("utf-8")))


_parsed = cache(yaml.safe_load)  # a stack asks again for each of its runs


def _defaults(name: str) -> dict[str, Any]:
    return {key: value for key, value in _file(name).items() if key not in ("defaults", "hydra")}


def _keys(tree: Mapping[str, Any]) -> Iterator[str]:
    """Dotted names, two levels deep: what lies deeper is a value."""
    for key, value in tree.items():
        if isinstance(value, Mapping) and value:
            yield from (f"{key}.{inner}" for inner in value)
        else:
            yield key
