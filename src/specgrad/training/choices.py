"""The optimizers that a command chooses, ours or anybody's, and which options each of them gets."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import OmegaConf

from specgrad.errors import InputError, check_choice
from specgrad.files.run_format import TARGET
from specgrad.report.wording import BUILT_IN_NAMES
from specgrad.training.config import Config, group_defaults
from specgrad.training.optimizers import reads
from specgrad.training.settings import READINGS_OF

Options = dict[str, Any]  # the ``optimizer`` group of one run


def chosen_optimizer(config: Config) -> Options:
    """The one that the configuration has, with what the command line sets in it."""
    options, file = config.values["optimizer"], config.job.runtime.choices.get("optimizer")
    _warn_if_hidden(file, config)
    is_replaced = f"optimizer.{TARGET}" in config.given
    if options[TARGET] is not None and file in READINGS_OF and options.get("name") == file:
        # A target inherits no default of the built-in choice that it replaces.
        options = _composed(config, "~optimizer") | given_options(config)
        return _completed(options, None)
    if is_replaced and options[TARGET] is not None and "optimizer.name" not in config.given:
        return _completed(options | {"name": None}, None)
    return _completed(options, file)


def named_optimizer(name: Any, config: Config) -> Options:
    """The one in ``optimizer/NAME.yaml``, with what the command line sets for optimizers."""
    if f"optimizer.{TARGET}" in config.given:
        raise InputError(
            f"optimizer.{TARGET} would replace each of stack.optimizer: sweep with -m."
        )
    _warn_if_hidden(name, config)
    if str(name) in READINGS_OF:
        return group_defaults("optimizer", name) | given_options(config)
    loader = GlobalHydra.instance().config_loader()
    check_choice("optimizer", name, sorted(set(loader.get_group_options("optimizer"))))
    return _completed(_composed(config, f"optimizer={name}") | given_options(config), name)


def given_options(config: Config) -> Options:
    """Those of the ``optimizer`` group that the command line sets, or sets a part of."""
    parts = (key.split(".") for key in config.given)
    names = {rest[0] for group, *rest in parts if group == "optimizer" and rest}
    return {key: value for key, value in config.values["optimizer"].items() if key in names}


def narrowed(values: dict[str, Any], offered: Sequence[str], rivals: Sequence[Options]) -> Any:
    """A run's configuration, less what its command offers only for the sake of its ``rivals``."""
    own = values["optimizer"]
    spare = [
        name
        for name in offered
        if name not in (TARGET, "name") and not reads(own, name) and is_read(name, rivals)
    ]
    values = values | {"optimizer": {key: own[key] for key in own if key not in spare}}
    reading = values["momentum_reading"]
    has_it = [reading in READINGS_OF.get(other.get("name", ""), ()) for other in (own, *rivals)]
    if any(has_it) and not has_it[0]:
        values |= {"momentum_reading": "velocity"}
    return values


def is_read(option: str, optimizers: Sequence[Mapping[str, Any]]) -> bool:
    """Whether any of them has it. One that cannot be loaded is left to fail in its own job."""

    def has_it(optimizer: Mapping[str, Any]) -> bool:
        try:
            return reads(optimizer, option)
        except InputError:
            return False

    return any(map(has_it, optimizers))


def _warn_if_hidden(name: Any, config: Config) -> None:
    """Hydra takes the first file of a name that it finds, and looks at ours first."""
    folders = (
        source.path for source in config.job.runtime.config_sources if source.schema == "file"
    )
    paths = (Path(folder, "optimizer", f"{name}.yaml") for folder in folders)
    first, *hidden = [path for path in paths if path.is_file()] or [Path()]
    for path in (path for path in hidden if path.read_bytes() != first.read_bytes()):
        print(
            f"WARNING: {path} is not read, since {first} comes first. Rename it.", file=sys.stderr
        )


def _composed(config: Config, choice: str) -> Options:
    """The group under another ``choice``, and without the command line's options for it."""
    kept = [item for item in config.job.overrides.hydra if "hydra.searchpath" in item]
    for item in config.job.overrides.task:
        if item.lstrip("+~").replace("=", ".").partition(".")[0] != "optimizer":
            kept.append(item)
    group: Any = hydra.compose(config.job.job.config_name, [*kept, choice]).optimizer
    return OmegaConf.to_container(group, resolve=True)  # type: ignore[return-value]


def _completed(options: Options, file: str | None) -> Options:
    """A file of the user's may name one of ours and change some of its options, or any target."""
    options = {key: value for key, value in options.items() if key != "_partial_"}
    if options[TARGET] is not None:
        name = str(options.get("name") or file or options[TARGET])
        return options | {"name": str(options[TARGET]) if name in BUILT_IN_NAMES else name}
    del options[TARGET]
    if (name := str(options.get("name"))) not in READINGS_OF:
        raise InputError(
            f"optimizer={file} needs a {TARGET}, or a name among {', '.join(READINGS_OF)}."
        )
    return group_defaults("optimizer", name) | options
