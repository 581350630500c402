"""Running ``train.py`` from a script."""

import subprocess
import sys
from pathlib import Path

from specgrad.report.sweep_results import read_runs

SCRIPT = Path(__file__).resolve().parents[2] / "train.py"


def train(folder, *options):
    """Train into ``folder``, or go on training there, and return its runs."""
    key = "hydra.sweep.dir" if "-m" in options else "hydra.run.dir"
    subprocess.run([sys.executable, SCRIPT, *options, f"{key}={folder}", "resume=true"], check=True)
    return read_runs(folder)
