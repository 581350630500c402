"""The command line of ``train.py`` and ``specgrad-train``."""

import os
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
from specgrad.locations import bundled

_PATH_KEYS = ("data.root", "hydra.run.dir", "hydra.sweep.dir")


class ReportAfterSweep(Callback):
    """Notes where a sweep went. Hydra hides errors raised here, so ``main`` writes the report."""

    folder: Path | None = None

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        ReportAfterSweep.folder = Path(config.hydra.sweep.dir)


def _job(config: DictConfig) -> None:
    from specgrad.training.jobs import run_job  # late, so that --help and typos answer at once

    if HydraConfig.get().mode == RunMode.MULTIRUN:
        run_job(config)  # on an error, Hydra adds which of the jobs it was
    elif status := clean_exit(lambda: run_job(config)):
        sys.exit(status)


def main() -> None:
    sys.argv[1:] = [_prepare(argument) for argument in sys.argv[1:]]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and prints no traceback of its own
    sys.exit(clean_exit(_run))


def _run() -> int:
    ReportAfterSweep.folder = None
    for argument in sys.argv[1:]:
        for extra in ("joblib", "submitit"):
            if argument.startswith(f"hydra/launcher={extra}"):
                import_extra(f"hydra_plugins.hydra_{extra}_launcher", extra)
    try:
        hydra.main(str(bundled("conf")), "train", version_base="1.3")(_job)()
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(_first_paragraph(error)) from None
    if ReportAfterSweep.folder is not None:
        from specgrad.report.sweep import report_sweep

        print(report_sweep(ReportAfterSweep.folder))
    return 0


def _prepare(argument: str) -> str:
    """Quote paths, since Hydra's grammar refuses accents, brackets and the like in bare values."""
    key, _, value = argument.partition("=")
    if key not in _PATH_KEYS or value in ("", "null") or value[0] in "'\"":
        return argument
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def _first_paragraph(error: Exception) -> str:
    """Hydra's message, without its search path and its advice to append a mistyped key."""
    text = str(error).split("Config search path")[0]
    if "To append to your config" in text:
        text = text.split("To append to your config")[0] + "There is no such option: see --help."
    elif isinstance(error.__cause__, OmegaConfBaseException):
        text += ": " + str(error.__cause__).splitlines()[0]
    return " ".join(text.split())
