"""What one Hydra job does: a single run, or a stack of them."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from specgrad.errors import DivergedError, InputError, check_choice, check_count, check_number
from specgrad.files.run_format import check_unused, read_summary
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
from specgrad.training.places import Places
from specgrad.training.run_folder import RunFolder
from specgrad.training.settings import Settings, check_switch
from specgrad.training.single import train_single
from specgrad.training.stacked import train_stacked


@dataclass(frozen=True)
class Job:
    """``folder`` is Hydra's choice. With ``take`` it is only a job's number in a sweep."""

    config: Config
    folder: Path
    in_sweep: bool
    record: Callable[[Path], None]  # writes Hydra's account of the command into a folder
    take: Callable[[str], bool] | None = None


def run_job(job: Job) -> None:
    """Train, and print how it went. A job that is refused writes nothing."""
    values = job.config.values
    for name in ("resume", "progress"):
        check_switch(name, values[name])
    check_switch("data.download", values["data"]["download"])
    if values["validation"] is not None:
        check_number("validation", values["validation"], "[0, 1)")
    for name in ("devices", "threads"):
        check_count(f"trainer.{name}", values["trainer"][name])
    torch.set_num_threads(values["trainer"]["threads"])
    is_stack = any(axis is not None for axis in values["stack"].values())
    grid = _stack_grid(job.config) if is_stack else [_settings(values)]
    data = _load(values["data"], fall_back=not (is_stack or job.in_sweep))
    data = data.holding_out(values["validation"]) if values["validation"] else data
    folder = job.folder
    if job.take:
        folder = Places(folder.parent, data.describe(), job.take).find(int(folder.name), grid)
    with sole_writer(folder):
        (_run_stack if is_stack else _run_single)(replace(job, folder=folder), grid, data)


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


def _announce(runs: list[RunFolder], folder: Path, resume: bool) -> None:
    print(data_in_words(runs[0].data), model_in_words([runs[0].settings.model]), sep="\n")
    done = [len(run.history) for run in runs if run.history]
    if resume and not done:
        print(f"There is nothing to resume in {folder}: training starts afresh.")
    elif resume:
        count = f"{len(done)} of {len(runs)} runs in " * (len(runs) > 1)
        print(f"Resuming {count}{folder} after epoch {min(done)}.")
    sys.stdout.flush()


def _run_single(job: Job, grid: list[Settings], data: Data) -> None:
    (settings,), values, folder = grid, job.config.values, job.folder
    run = RunFolder(folder, settings, data.describe(), values["resume"])

    def start() -> None:
        job.record(folder)
        _announce([run], folder, values["resume"])

    train_single(run, data, progress=values["progress"], on_start=start, **values["trainer"])
    summary = read_summary(folder)  # under DDP, other processes did the work
    if summary["status"] == "diverged":
        message = (
            f"The run diverged after {summary['epochs']} epochs: its weights or its risk are not "
            f"finite. {rate_advice(settings.optimizer)} Earlier epochs are in {folder}."
        )
        if not job.in_sweep:
            raise DivergedError(message)
        print(message, file=sys.stderr)
        return
    kept, offered = summary["bb_rates_kept"], summary["bb_rates"]
    held_out = summary["val_accuracy"]
    validation = "" if held_out is None else f"validation accuracy {held_out:.2%}, "
    lines = [
        f"{summary['epochs']} epochs in {summary['seconds']:.1f} s: training risk "
        f"{summary['train_risk']:.4f}, {validation}test accuracy {summary['test_accuracy']:.2%}.",
        offered and f"The safeguard kept {kept} of {offered} BB rates.",
        safeguard_notice(settings.optimizer["name"], settings.momentum, kept, offered),
        setback_notice(summary, read_curves(folder)),
        summary["warning"],
        f"Results are in {folder}",
    ]
    print(*filter(None, lines), sep="\n")


def _stack_grid(config: Config) -> list[Settings]:
    grid = [_settings(combination) for combination in stack_configs(config)]
    model = grid[0].model
    if TARGET in model or model["name"] != "mlp" or model["dropout"]:
        raise InputError("Only model=mlp without dropout stacks: sweep this one with -m instead.")
    return grid


def _run_stack(job: Job, grid: list[Settings], data: Data) -> None:
    from specgrad.report.sweep import report_sweep

    values, folder, facts = job.config.values, job.folder, data.describe()
    device = _stack_device(values["trainer"])
    if not values["resume"]:
        check_unused(folder)
    taken: set[str] = set()
    places = Places(folder, facts, lambda name: name not in taken)
    runs = []
    for number, settings in enumerate(grid):
        runs.append(RunFolder(places.find(number, [settings]), settings, facts, values["resume"]))
        taken.add(runs[-1].path.name)
    job.record(folder)
    _announce(runs, folder, values["resume"])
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
