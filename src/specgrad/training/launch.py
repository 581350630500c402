"""Handing the command line to Hydra, and wording what goes wrong there."""

import os
import re
import sys
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from specgrad.errors import InputError, import_extra
from specgrad.exits import clean_exit
from specgrad.files.locations import bundled
from specgrad.files.run_format import SUMMARY
from specgrad.training.config import read_config, unknown_key

_PATH_KEYS = ("data.root", "data.path", "hydra.run.dir", "hydra.sweep.dir")


class ReportAfterSweep(Callback):
    """Notes where a sweep goes. Hydra hides errors raised here, so ``launch`` writes the report."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Not at the end, which Hydra skips when a job has failed."""
        ReportAfterSweep.folder = Path(config.hydra.sweep.dir)


def launch() -> None:
    """Run the job or the sweep in ``sys.argv``. A sweep reports whatever its jobs left."""
    sys.argv[1:] = [_quote_path(argument) for argument in sys.argv[1:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and prints no traceback of its own
    ReportAfterSweep.folder = None
    for argument in sys.argv[1:]:
        for extra in ("joblib", "submitit"):
            if argument.startswith(f"hydra/launcher={extra}"):
                import_extra(f"hydra_plugins.hydra_{extra}_launcher", extra)
    try:
        hydra.main(str(bundled("conf")), "train", version_base="1.3")(_job)()
    except Exception as error:
        _report_sweep()
        if isinstance(error, HydraException | OmegaConfBaseException):
            raise _reworded(error) from None
        raise
    _report_sweep()


def _job(dict_config: DictConfig) -> None:
    job = HydraConfig.get()
    in_sweep = job.mode == RunMode.MULTIRUN

    def run() -> None:
        config = read_config(dict_config, job)
        from specgrad.training.jobs import run_job  # late, so that a mistyped key answers at once

        run_job(config, Path(job.runtime.output_dir), in_sweep)

    if in_sweep:
        run()  # on an error, Hydra adds which of the jobs it was
    elif status := clean_exit(run):
        sys.exit(status)


def _report_sweep() -> None:
    folder = ReportAfterSweep.folder
    if folder is not None and any(folder.rglob(SUMMARY)):
        from specgrad.report.sweep import report_sweep

        print(report_sweep(folder))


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
