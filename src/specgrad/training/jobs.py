"""What one Hydra job does: a single run, or a stack of them."""

import hashlib
import sys
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from specgrad.errors import DivergedError, InputError, check_choice, check_count, check_number
from specgrad.files.run_format import TARGET, check_unused, column_name, identity, read_summary
from specgrad.files.storage import canonical, sole_writer
from specgrad.report import wording
from specgrad.report.sweep_results import read_curves
from specgrad.training import mnist, own_data
from specgrad.training.config import Config
from specgrad.training.data import Data
from specgrad.training.grid import axis_key, runs_of, stack_axes
from specgrad.training.journal import SweepJob, conclude
from specgrad.training.places import Places
from specgrad.training.run_folder import RunFolder
from specgrad.training.settings import Settings, check_switch
from specgrad.training.single import train_single
from specgrad.training.stacked import train_stacked

# Keys of the command line, by the names that their settings have in a run's record.
_RECORDED_AS = {
    f"optimizer.{TARGET}": "optimizer",
    "model": "model.name",
    "data.path": "data",
    "validation": "data.validation",
}


@dataclass(frozen=True)
class Job:
    """``folder`` is Hydra's choice. In a numbered sweep it is only the job's number."""

    config: Config
    folder: Path
    record: Callable[[Path], None]  # writes Hydra's account of the command into a folder
    sweep: SweepJob | None = None
    unlisted: Collection[str] = ()  # see runs_of

    @property
    def varied(self) -> set[str]:
        """What varies among the runs of its command."""
        keys = [axis_key(name) for name, axis in stack_axes(self.config).items() if len(axis) > 1]
        keys += self.sweep.plan.varied if self.sweep else []
        return {column_name(_RECORDED_AS.get(key, key)) for key in keys}


def run_job(job: Job) -> None:
    """Train, and print how it went. A job that is refused writes nothing."""
    values, sweep = job.config.values, job.sweep
    for name in ("resume", "progress"):
        check_switch(name, values[name])
    check_switch("data.download", values["data"]["download"])
    if values["validation"] is not None:
        check_number("validation", values["validation"], "[0, 1)")
    for name in ("devices", "threads"):
        check_count(f"trainer.{name}", values["trainer"][name])
    torch.set_num_threads(values["trainer"]["threads"])
    is_stack = bool(stack_axes(job.config))
    grid = runs_of(job.config, sweep.plan.optimizers if sweep else (), job.unlisted)
    if sweep and not sweep.take(_digest(grid, values)):
        print(f"Skipped: for {_names(grid)}, this job is the same run as another.")
        return
    data = _load(values["data"], fall_back=not (is_stack or sweep))
    data = data.holding_out(values["validation"]) if values["validation"] else data
    folder = job.folder
    if sweep and sweep.plan.is_numbered:
        folder = Places(folder.parent, data.describe(), sweep.take).find(int(folder.name), grid)
    is_held = sweep and folder.resolve() == sweep.journal.parent.resolve()
    with nullcontext() if is_held else sole_writer(folder):
        (_run_stack if is_stack else _run_single)(replace(job, folder=folder), grid, data)


def _digest(grid: list[Settings], values: dict[str, Any]) -> str:
    """The same for two jobs that would do the same."""
    rest = {k: v for k, v in values.items() if k not in (*Settings.__dataclass_fields__, "stack")}
    text = canonical([[identity(asdict(settings)) for settings in grid], rest])
    return f"run-{hashlib.sha256(text.encode()).hexdigest()}"


def _names(grid: list[Settings]) -> str:
    return " or ".join(dict.fromkeys(settings.optimizer["name"] for settings in grid))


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


def _announce(job: Job, runs: list[RunFolder]) -> None:
    job.record(folder := job.folder)
    print(wording.data_in_words(runs[0].data))
    print(wording.model_in_words([runs[0].settings.model]))
    done, resume = [len(run.history) for run in runs if run.history], job.config.values["resume"]
    if resume and not done:
        print(f"There is nothing to resume in {folder}: training starts afresh.")
    elif resume:
        count = f"{len(done)} of {len(runs)} runs in " * (len(runs) > 1)
        print(f"Resuming {count}{folder} after epoch {min(done)}.")
    for key in job.config.given:
        group, name, *_ = *key.split("."), ""
        if key == "momentum":
            lacking = [run.settings for run in runs if run.settings.momentum is None]
        else:
            is_option = group == "optimizer" and name not in ("", TARGET)
            lacking = [r.settings for r in runs if is_option and name not in r.settings.optimizer]
        if lacking:
            hint = " Ours call that optimizer.velocity." * (name == "momentum")
            print(f"{key} does not apply to {_names(lacking)}.{hint}")
    sys.stdout.flush()
    for run in (run for run in runs if run.changed_code):
        outcome = "Its results are of the earlier code"
        if not run.finished:
            outcome = "It goes on with today's, and is recorded as a run of both"
        print(
            f"WARNING: the code of {', '.join(run.changed_code)} has changed since the run in "
            f"{run.path} began. {outcome}. For a run of today's code, name another folder.",
            file=sys.stderr,
        )


def _run_single(job: Job, grid: list[Settings], data: Data) -> None:
    (settings,), values, folder = grid, job.config.values, job.folder
    run = RunFolder(folder, settings, data.describe(), values["resume"], job.varied)
    train_single(
        run,
        data,
        progress=values["progress"],
        on_start=lambda: _announce(job, [run]),
        **values["trainer"],
    )
    summary = read_summary(folder)  # under DDP, other processes did the work
    if summary["status"] == "diverged":
        message = (
            f"The run diverged after {summary['epochs']} epochs: its weights or its risk are not "
            f"finite. {wording.rate_advice(settings.optimizer)} Earlier epochs are in {folder}."
        )
        if not job.sweep:
            raise DivergedError(message)
        print(message, file=sys.stderr)
        return
    kept, offered = summary["bb_rates_kept"], summary["bb_rates"]
    held_out, curves = summary["val_accuracy"], read_curves(folder)
    steps_per_epoch = settings.steps_per_epoch(summary["data"]["train_images"])
    validation = "" if held_out is None else f"validation accuracy {held_out:.2%}, "
    lines = [
        f"{summary['epochs']} epochs in {summary['seconds']:.1f} s: training risk "
        f"{summary['train_risk']:.4f}, {validation}test accuracy {summary['test_accuracy']:.2%}.",
        offered and f"The safeguard kept {kept} of {offered} BB rates.",
        wording.safeguard_notice(settings.optimizer["name"], settings.momentum, [curves]),
        wording.setback_notice(summary, curves)
        or wording.overfitting_notice(settings.optimizer, curves, steps_per_epoch),
        summary["warning"],
        f"Results are in {folder}",
    ]
    print(*filter(None, lines), sep="\n")


def _run_stack(job: Job, grid: list[Settings], data: Data) -> None:
    values, folder, facts, varied = job.config.values, job.folder, data.describe(), job.varied
    device = _stack_device(values["trainer"])
    if not values["resume"]:
        check_unused(folder)
    taken: set[str] = set()
    places = Places(folder, facts, lambda name: name not in taken)
    runs = []
    for number, settings in enumerate(grid):
        place = places.find(number, [settings])
        runs.append(RunFolder(place, settings, facts, values["resume"], varied))
        taken.add(place.name)
    _announce(job, runs)
    guests = [run for run in runs if TARGET in run.settings.optimizer]
    ours = [run for run in runs if run not in guests]
    failures: dict[RunFolder, InputError] = {
        **train_stacked(ours, data, device, values["progress"])
    }
    for run in guests:  # alone, since it may evaluate where it likes, or replace its tensors
        try:
            train_single(run, data, device, 1, values["trainer"]["threads"], values["progress"])
        except InputError as error:
            failures[run] = error
    causes = wording.failures_in_words("Run", [(r.path.name, str(e)) for r, e in failures.items()])
    conclude(folder, causes)
    if causes:
        raise InputError(causes)


def _stack_device(trainer: dict[str, Any]) -> str:
    wanted = trainer["accelerator"]
    check_choice("trainer.accelerator for a stack", wanted, ("cpu", "cuda", "auto"))
    if wanted == "cuda" and not torch.cuda.is_available():
        raise InputError("trainer.accelerator=cuda, but torch finds no CUDA device.")
    if trainer["devices"] > 1:
        raise InputError("A stack runs in one process: leave trainer.devices at 1.")
    return "cuda" if wanted != "cpu" and torch.cuda.is_available() else "cpu"
