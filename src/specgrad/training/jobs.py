"""What one Hydra job does: a single run, or a stack of them."""

import sys
from pathlib import Path
from typing import Any

import torch

from specgrad.errors import DivergedError, InputError, check_choice, check_count
from specgrad.files.run_format import read_summary
from specgrad.files.storage import sole_writer
from specgrad.report.sweep_results import read_curves
from specgrad.report.wording import (
    data_in_words,
    model_in_words,
    rate_advice,
    safeguard_notice,
    setback_notice,
)
from specgrad.training import mnist, own_data
from specgrad.training.config import TARGET, Config
from specgrad.training.data import Data
from specgrad.training.grid import stack_configs
from specgrad.training.network import checked_model
from specgrad.training.optimizers import check_optimizer, with_safeguard
from specgrad.training.run_folder import RunFolder
from specgrad.training.settings import Settings, check_switch
from specgrad.training.single import train_single
from specgrad.training.stacked import train_stacked


def run_job(config: Config, folder: Path, in_sweep: bool) -> None:
    """Train into ``folder``, and print how it went."""
    values = config.values
    for name in ("resume", "progress"):
        check_switch(name, values[name])
    check_switch("data.download", values["data"]["download"])
    for name in ("devices", "threads"):
        check_count(f"trainer.{name}", values["trainer"][name])
    torch.set_num_threads(values["trainer"]["threads"])
    with sole_writer(folder):
        if any(axis is not None for axis in values["stack"].values()):
            _run_stack(config, folder)
        else:
            _run_single(values, folder, in_sweep)


def _settings(config: dict[str, Any]) -> Settings:
    model = checked_model(config["model"])
    optimizer = with_safeguard(config["optimizer"], model["loss"])
    settings = Settings.from_config(config | {"model": model, "optimizer": optimizer})
    check_optimizer(settings)
    return settings


def _load(config: dict[str, Any], fall_back: bool) -> Data:
    options = dict(config)
    root, download = options.pop("root"), options.pop("download")
    root = None if root is None else str(root)
    if TARGET in options:
        return own_data.load_target(options, mnist.data_folder(root), download)
    if options["name"] == "npz":
        if (path := options["path"] or root) is None:
            raise InputError("data=npz needs data.path=FILE.npz.")
        return own_data.load_npz(Path(str(path)).expanduser())
    if mnist.data_folder(root).is_file():
        raise InputError(f"data.root must be a folder. For arrays, write data=npz data.path={root}")
    if options["name"] == "idx":
        return mnist.load_idx_folder(root)
    if options["name"] == "mnist":
        return mnist.load_mnist(root, download, fall_back)
    return mnist.load_relative(options["name"], root, download, options.get("split", ""))


def _announce(settings: Settings, data: dict[str, Any]) -> None:
    print(data_in_words(data), model_in_words(settings.model), sep="\n", flush=True)


def _run_single(config: dict[str, Any], folder: Path, in_sweep: bool) -> None:
    settings = _settings(config)
    data = _load(config["data"], fall_back=not in_sweep)
    run = RunFolder(folder, settings, data.describe(), config["resume"])
    _announce(settings, run.data)
    train_single(run, data, progress=config["progress"], **config["trainer"])
    summary = read_summary(folder)  # under DDP, other processes did the work
    if summary["status"] == "diverged":
        message = (
            f"The run diverged after {summary['epochs']} epochs: its weights or its risk are not "
            f"finite. {rate_advice(settings.optimizer)} Earlier epochs are in {folder}."
        )
        if not in_sweep:
            raise DivergedError(message)
        print(message, file=sys.stderr)
        return
    kept, offered = summary["bb_rates_kept"], summary["bb_rates"]
    lines = [
        f"{summary['epochs']} epochs in {summary['seconds']:.1f} s: training risk "
        f"{summary['train_risk']:.4f}, test accuracy {summary['test_accuracy']:.2%}.",
        offered and f"The safeguard kept {kept} of {offered} BB rates.",
        safeguard_notice(settings.optimizer["name"], settings.momentum, kept, offered),
        setback_notice(summary, read_curves(folder)),
        summary["warning"],
        f"Results are in {folder}",
    ]
    print(*filter(None, lines), sep="\n")


def _run_stack(config: Config, folder: Path) -> None:
    from specgrad.report.sweep import report_sweep

    values = config.values
    device = _stack_device(values["trainer"])
    grid = [_settings(combination) for combination in stack_configs(config)]
    if any(settings.optimizer["name"] == "auto" for settings in grid):
        raise InputError("optimizer=auto evaluates its own probes: sweep it with -m instead.")
    model = grid[0].model
    if TARGET in model or model["name"] != "mlp" or model["dropout"]:
        raise InputError("Only model=mlp without dropout stacks: sweep this one with -m instead.")
    data = _load(values["data"], fall_back=False)
    runs = [
        RunFolder(folder / str(index), settings, data.describe(), values["resume"])
        for index, settings in enumerate(grid)
    ]
    _announce(grid[0], runs[0].data)
    train_stacked(runs, data, device, values["progress"])
    print(report_sweep(folder))


def _stack_device(trainer: dict[str, Any]) -> str:
    wanted = trainer["accelerator"]
    check_choice("trainer.accelerator for a stack", wanted, ("cpu", "cuda", "auto"))
    if wanted == "cuda" and not torch.cuda.is_available():
        raise InputError("trainer.accelerator=cuda, but torch finds no CUDA device.")
    if trainer["devices"] > 1:
        raise InputError("A stack runs in one process: leave trainer.devices at 1.")
    return "cuda" if wanted != "cpu" and torch.cuda.is_available() else "cpu"
