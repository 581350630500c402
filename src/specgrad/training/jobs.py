"""What one Hydra job does: a single run, or a stack of them."""

import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from specgrad.errors import DivergedError, InputError, check_choice, check_count
from specgrad.run_format import read_summary
from specgrad.storage import sole_writer
from specgrad.training.mnist import Mnist, load_mnist
from specgrad.training.run_folder import RunFolder
from specgrad.training.settings import Settings, check_switch
from specgrad.training.single import train_single
from specgrad.training.stacked import train_stacked

MAX_STACKED_RUNS = 1000
_TOP_LEVEL_AXES = ("optimizer", "momentum", "seed")


def run_job(dict_config: DictConfig) -> None:
    config = _plain(dict_config)
    for name in ("resume", "progress"):
        check_switch(name, config[name])
    check_switch("data.download", config["data"]["download"])
    for name in ("devices", "threads"):
        check_count(f"trainer.{name}", config["trainer"][name])
    torch.set_num_threads(config["trainer"]["threads"])
    folder = Path(HydraConfig.get().runtime.output_dir)
    with sole_writer(folder):
        if any(values is not None for values in config["stack"].values()):
            _run_stack(config, folder)
        else:
            _run_single(config, folder, in_sweep=HydraConfig.get().mode == RunMode.MULTIRUN)


def _plain(config: DictConfig) -> Any:
    return OmegaConf.to_container(config, resolve=True)


def _load(config: dict[str, Any], fall_back: bool) -> Mnist:
    root = config["data"]["root"]
    return load_mnist(None if root is None else str(root), config["data"]["download"], fall_back)


def _run_single(config: dict[str, Any], folder: Path, in_sweep: bool) -> None:
    settings = Settings.from_config(config)
    data = _load(config, fall_back=not in_sweep)
    run = RunFolder(folder, settings, data.describe(), config["resume"])
    train_single(run, data, progress=config["progress"], **config["trainer"])
    summary = read_summary(folder)  # under DDP, other processes did the work
    if summary["status"] == "diverged":
        message = (
            f"The run diverged in epoch {summary['epochs']}: its weights or its risk are not "
            f"finite. Lower optimizer.lr or optimizer.tau_max. Earlier epochs are in {folder}."
        )
        if not in_sweep:
            raise DivergedError(message)
        print(message, file=sys.stderr)
        return
    lines = [
        f"{summary['epochs']} epochs in {summary['seconds']:.1f} s: training risk "
        f"{summary['train_risk']:.4f}, test accuracy {summary['test_accuracy']:.2%}.",
        summary["bb_rates"]
        and f"The safeguard kept {summary['bb_rates_kept']} of {summary['bb_rates']} BB rates.",
        summary["warning"],
        f"Results are in {folder}",
    ]
    print(*filter(None, lines), sep="\n")


def _run_stack(config: dict[str, Any], folder: Path) -> None:
    from specgrad.report.sweep import report_sweep

    device = config["trainer"]["accelerator"]
    check_choice("trainer.accelerator for a stack", device, ("cpu", "cuda", "auto"))
    if device != "cpu" and not torch.cuda.is_available():
        if device == "cuda":
            raise InputError("trainer.accelerator=cuda, but torch finds no CUDA device.")
        device = "cpu"
    if config["trainer"]["devices"] > 1:
        raise InputError("A stack runs in one process: leave trainer.devices at 1.")
    grid: list[Settings] = []
    for settings in _stack_settings(config):
        if settings.optimizer["name"] == "auto":
            raise InputError("optimizer=auto evaluates its own probes: sweep it with -m instead.")
        if settings not in grid:
            grid.append(settings)
    data = _load(config, fall_back=False)
    described = data.describe()
    runs = [
        RunFolder(folder / str(index), settings, described, config["resume"])
        for index, settings in enumerate(grid)
    ]
    train_stacked(runs, data, "cpu" if device == "cpu" else "cuda", config["progress"])
    print(report_sweep(folder))


def _stack_settings(config: dict[str, Any]) -> Iterator[Settings]:
    """Each combination of the stack's lists, in the order of the matching multirun."""
    axes = {
        name: values if isinstance(values, list) else [values]
        for name, values in config["stack"].items()
        if values is not None
    }
    given = dict(item.partition("=")[::2] for item in HydraConfig.get().overrides.task)
    count = 1
    for name, values in axes.items():
        key = name if name in _TOP_LEVEL_AXES else f"optimizer.{name}"
        if key in given:
            raise InputError(f"The stack varies {name}: write stack.{name}=[{given[key]}].")
        if not values:
            raise InputError(f"stack.{name} is empty.")
        count *= len(values)
    if count > MAX_STACKED_RUNS:
        raise InputError(f"The stack has {count:,} runs; the limit is {MAX_STACKED_RUNS:,}.")

    names = axes.pop("optimizer", None)
    optimizers = [_optimizer_config(name, config, given) for name in names or ()]
    optimizers = optimizers or [config["optimizer"]]
    for name in axes.keys() - set(_TOP_LEVEL_AXES):
        if not any(name in optimizer for optimizer in optimizers):
            raise InputError(f"stack.{name} applies to none of the stack's optimizers.")
    for optimizer, *values in itertools.product(optimizers, *axes.values()):
        chosen = dict(zip(axes, values, strict=True))
        options = {key: chosen.get(key, default) for key, default in optimizer.items()}
        yield Settings.from_config(config | chosen | {"optimizer": options})


def _optimizer_config(name: str, config: dict[str, Any], given: dict[str, str]) -> dict[str, Any]:
    """An optimizer's defaults, with those of the command line's options that it has."""
    check_choice("stack.optimizer", name, ("sgd", "bb", "adam", "auto"))
    defaults = _plain(hydra.compose(f"optimizer/{name}"))["optimizer"]
    return {
        key: config["optimizer"][key] if f"optimizer.{key}" in given else value
        for key, value in defaults.items()
    }
