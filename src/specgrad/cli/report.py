"""``specgrad report``."""

import argparse

from specgrad.errors import InputError
from specgrad.files.study_format import STUDY
from specgrad.report.study import report_study
from specgrad.report.study_results import read_study
from specgrad.report.sweep import report_sweep
from specgrad.report.sweep_results import run_folders


def run(args: argparse.Namespace) -> int:
    """Rebuild a report, of whichever kind the folder holds."""
    if (args.folder / STUDY).is_file():
        print(report_study(read_study(args.folder)))
    elif args.folder.is_dir() and run_folders(args.folder):
        print(report_sweep(args.folder))
    else:
        raise InputError(f"{args.folder} is no folder of a study or of training runs.")
    return 0
