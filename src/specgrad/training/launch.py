"""Handing the command line to Hydra, and wording what goes wrong there."""

import itertools
import os
import re
import sys
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from specgrad.errors import InputError, import_extra
from specgrad.exits import clean_exit
from specgrad.files.locations import bundled
from specgrad.files.run_format import TARGET
from specgrad.files.storage import write_atomic
from specgrad.training.config import read_config, unknown_key
from specgrad.training.journal import Sweep, SweepJob, SweepPlan, journal_in, remove_unused

_DATA_PATHS = ("data.root", "data.path")
_PATH_KEYS = (*_DATA_PATHS, "hydra.run.dir", "hydra.sweep.dir")
_CHOOSING_THE_OPTIMIZER = ("optimizer", f"optimizer.{TARGET}", "experiment")


@dataclass
class _Command:
    """What every job is told, in whichever process it runs."""

    unlisted: list[str]
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    plan: SweepPlan | None = None


class ReportAfterSweep(Callback):
    """Opens a sweep's journal. Hydra skips the end after a failure, so ``launch`` closes it."""

    command: _Command
    sweep: Sweep | None = None
    new_folders: Sequence[Path] = ()

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Hydra makes the folder before the job can refuse."""
        ReportAfterSweep.new_folders = _missing(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """This comes before Hydra writes anything. It hides any error but an exit."""
        if status := clean_exit(partial(self._open, config)):
            sys.exit(status)

    def _open(self, config: DictConfig) -> None:
        folder, command = Path(config.hydra.sweep.dir), self.command
        command.plan, missing = _plan(config.hydra), _missing(folder)
        resume = config.get("resume") is not False
        ReportAfterSweep.sweep = Sweep(journal_in(folder, command.token), command.plan, resume)
        ReportAfterSweep.new_folders = missing


def launch() -> None:
    """Run the job or the sweep in ``sys.argv``. A sweep reports whatever its jobs left."""
    is_sweep = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(sys.argv[1:])
    sys.argv[1:] = [_quote_path(argument, is_sweep) for argument in sys.argv[1:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and prints no traceback of its own
    for argument in sys.argv[1:]:
        for extra in ("joblib", "submitit"):
            if argument.startswith(f"hydra/launcher={extra}"):
                import_extra(f"hydra_plugins.hydra_{extra}_launcher", extra)
    unlisted: list[str] = []
    while True:
        try:
            return _run(_Command(unlisted))
        except (HydraException, OmegaConfBaseException) as error:
            # Hydra knows only the keys in files, and refuses others before any job starts. An
            # optimizer may have more, or share the sweep with one that has: the jobs can tell.
            key = _refused_key(error) or ""
            typed = [item.startswith(f"{key}=") for item in sys.argv]
            if not (key.startswith(("optimizer.", "stack.")) and any(typed)):
                raise _reworded(error) from None
            sys.argv[:] = ["++" * is_it + item for is_it, item in zip(typed, sys.argv, strict=True)]
            unlisted.append(key)


def _run(command: _Command) -> None:
    ReportAfterSweep.command = command
    ReportAfterSweep.sweep, ReportAfterSweep.new_folders = None, []
    try:
        hydra.main(str(bundled("conf")), "train", "1.3")(lambda config: _job(config, command))()
    except Exception as error:
        failures = _close_sweep()
        if failures and isinstance(error, InputError | OSError | OmegaConfBaseException):
            raise InputError(failures) from None
        print(failures, end="\n" * bool(failures), file=sys.stderr)
        raise
    else:
        _close_sweep()
    finally:
        if ReportAfterSweep.sweep:
            ReportAfterSweep.sweep.release()
        for folder in ReportAfterSweep.new_folders:
            remove_unused(folder)


def _missing(folder: Path) -> list[Path]:
    return [path.absolute() for path in (folder, *folder.parents) if not os.path.lexists(path)]


def _plan(node: Any) -> SweepPlan:
    """``node`` is Hydra's own, of the whole sweep."""
    listed = [f"{key}={value}" for key, value in (node.sweeper.get("params") or {}).items()]
    varied, optimizers = [], []
    choices: dict[str, list[str]] = {}
    try:
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        for item in parser.parse_overrides([*listed, *node.overrides.task]):
            varied += [item.key_or_group] * item.is_sweep_override()
            if item.key_or_group in _CHOOSING_THE_OPTIMIZER and not item.is_delete():
                is_list = item.is_discrete_sweep()
                values = item.sweep_string_iterator() if is_list else [item.get_value_string()]
                choices[item.key_or_group] = [f"{item.get_key_element()}={v}" for v in values]
        paths = [item for item in node.overrides.hydra if "hydra.searchpath" in item]
        for chosen in itertools.product(*choices.values()) if choices.keys() & set(varied) else ():
            group = hydra.compose(node.job.config_name, [*paths, *chosen]).optimizer
            key = "name" if group.get(TARGET) is None else TARGET
            optimizers.append({key: group.get(key)})
    except (HydraException, OmegaConfBaseException):
        pass  # Hydra meets the same fault next, and words it
    is_numbered = OmegaConf.to_container(node.sweep)["subdir"] == "${hydra.job.num}"  # type: ignore
    return SweepPlan(is_numbered, varied, optimizers)


def _job(dict_config: DictConfig, command: _Command) -> None:
    node: Any = HydraConfig.get()

    def run(sweep: SweepJob | None = None) -> None:
        config = read_config(dict_config, node)
        from specgrad.training.jobs import Job, run_job  # late: a mistyped key answers at once

        record = partial(_record, dict_config)
        run_job(Job(config, Path(node.runtime.output_dir), record, sweep, command.unlisted))

    if node.mode != RunMode.MULTIRUN:
        if status := clean_exit(run):
            sys.exit(status)
        return
    journal = journal_in(Path(node.runtime.cwd, node.sweep.dir), command.token)
    sweep = SweepJob(command.plan or _plan(node), journal, node.job.num)
    try:
        run(sweep)
    except Exception as error:
        sweep.note_failure(list(node.overrides.task), error)
        raise


def _record(config: DictConfig, folder: Path) -> None:
    """What Hydra would write before a job, and so also over the record of a run that refuses it."""
    node: Any = HydraConfig.get()
    if not any(item.startswith("hydra.output_subdir=") for item in node.overrides.hydra):
        whole: Any = OmegaConf.to_container(node)
        whole["runtime"]["output_dir"] = str(folder)
        parts = {"config": config, "hydra": {"hydra": whole}, "overrides": node.overrides.task}
        for name, part in parts.items():
            write_atomic(folder / ".hydra" / f"{name}.yaml", OmegaConf.to_yaml(part))


def _close_sweep() -> str:
    return ReportAfterSweep.sweep.close() if ReportAfterSweep.sweep else ""


def _quote_path(argument: str, is_sweep: bool) -> str:
    """Hydra's grammar refuses accents, brackets and the like in bare values."""
    typed, _, value = argument.partition("=")
    key = typed.lstrip("+")
    if key not in _PATH_KEYS or value in ("", "null") or value.startswith(("'", '"', "choice(")):
        return argument
    is_list = is_sweep and key in _DATA_PATHS and not os.path.lexists(Path(value).expanduser())
    paths = value.split(",") if is_list else [value]
    return f"{typed}={','.join(QuotedString(path, Quote.single).with_quotes() for path in paths)}"


def _refused_key(error: Exception) -> str | None:
    refused = re.search(r"To append to your config use \+([^=]+)=", str(error))
    return refused and refused[1]


def _reworded(error: Exception) -> InputError:
    """Hydra's message, without its search path and its advice to append a mistyped key."""
    text = str(error).split("Config search path")[0]
    if key := _refused_key(error):
        if not any(item.startswith(f"{key}=") for item in sys.argv):
            return InputError(
                f"In hydra.sweeper.params, write ++{key}: not every job has that key."
            )
        return unknown_key(key, sys.argv[1:])
    if isinstance(error.__cause__, OmegaConfBaseException):
        text += ": " + str(error.__cause__).splitlines()[0]
    return InputError(" ".join(text.split()))
