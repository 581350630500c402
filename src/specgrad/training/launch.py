"""Handing the command line to Hydra, and wording what goes wrong there."""

import os
import re
import sys
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from specgrad.errors import InputError, import_extra
from specgrad.exits import clean_exit
from specgrad.files.locations import bundled
from specgrad.files.run_format import check_unused
from specgrad.files.storage import write_atomic
from specgrad.training.config import read_config, unknown_key
from specgrad.training.journal import Journal, Sweep, remove_unused

_PATH_KEYS = ("data.root", "data.path", "hydra.run.dir", "hydra.sweep.dir")


class ReportAfterSweep(Callback):
    """Opens a sweep's journal. Hydra skips the end after a failure, so ``launch`` closes it."""

    token = ""
    sweep: Sweep | None = None
    new_folders: Sequence[Path] = ()

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Hydra makes the folder before the job can refuse."""
        ReportAfterSweep.new_folders = _missing(Path(config.hydra.run.dir))

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """This comes before Hydra writes anything. It hides any error but an exit."""
        folder = Path(config.hydra.sweep.dir)
        is_new = _is_numbered(config.hydra) and config.get("resume") is False
        if is_new and (status := clean_exit(lambda: check_unused(folder))):
            sys.exit(status)
        ReportAfterSweep.new_folders = _missing(folder)
        ReportAfterSweep.sweep = Sweep(Journal(folder, self.token), config.hydra.overrides.task)


def launch() -> None:
    """Run the job or the sweep in ``sys.argv``. A sweep reports whatever its jobs left."""
    sys.argv[1:] = [_quote_path(argument) for argument in sys.argv[1:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and prints no traceback of its own
    token = ReportAfterSweep.token = uuid.uuid4().hex
    ReportAfterSweep.sweep, ReportAfterSweep.new_folders = None, []
    for argument in sys.argv[1:]:
        for extra in ("joblib", "submitit"):
            if argument.startswith(f"hydra/launcher={extra}"):
                import_extra(f"hydra_plugins.hydra_{extra}_launcher", extra)
    try:
        hydra.main(str(bundled("conf")), "train", "1.3")(lambda config: _job(config, token))()
    except Exception as error:
        failures = _close_sweep()
        if failures and isinstance(error, InputError | OSError | OmegaConfBaseException):
            raise InputError(failures) from None
        print(failures, end="\n" * bool(failures), file=sys.stderr)
        if isinstance(error, HydraException | OmegaConfBaseException):
            raise _reworded(error) from None
        raise
    else:
        _close_sweep()
    finally:
        if ReportAfterSweep.sweep:
            ReportAfterSweep.sweep.journal.remove()
        for folder in ReportAfterSweep.new_folders:
            remove_unused(folder)


def _missing(folder: Path) -> list[Path]:
    return [path.absolute() for path in (folder, *folder.parents) if not os.path.lexists(path)]


def _job(dict_config: DictConfig, token: str) -> None:
    node: Any = HydraConfig.get()
    in_sweep = node.mode == RunMode.MULTIRUN

    def run(take: Callable[[str], bool] | None = None) -> None:
        config = read_config(dict_config, node)
        from specgrad.training.jobs import Job, run_job  # late: a mistyped key answers at once

        record = partial(_record, dict_config)
        run_job(Job(config, Path(node.runtime.output_dir), in_sweep, record, take))

    if not in_sweep:
        if status := clean_exit(run):
            sys.exit(status)
        return
    journal = Journal(Path(node.runtime.cwd, node.sweep.dir), token)
    try:
        run(partial(journal.take, node.job.num) if _is_numbered(node) else None)
    except Exception as error:
        journal.note_failure(node.job.num, list(node.overrides.task), error)
        raise


def _is_numbered(node: Any) -> bool:
    """Whether the jobs' folders have Hydra's numbers, and not names of the user's choice."""
    return OmegaConf.to_container(node.sweep)["subdir"] == "${hydra.job.num}"  # type: ignore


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


def _quote_path(argument: str) -> str:
    """Hydra's grammar refuses accents, brackets and the like in bare values."""
    key, _, value = argument.partition("=")
    if key not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"":
        return argument
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def _reworded(error: Exception) -> InputError:
    """Hydra's message, without its search path and its advice to append a mistyped key."""
    text = str(error).split("Config search path")[0]
    if refused := re.search(r"To append to your config use \+([^=]+)=", text):
        return unknown_key(refused[1], sys.argv[1:])
    if isinstance(error.__cause__, OmegaConfBaseException):
        text += ": " + str(error.__cause__).splitlines()[0]
    return InputError(" ".join(text.split()))
