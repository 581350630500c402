"""``specgrad report``."""

import argparse
import re
import zlib
from pathlib import Path

from specgrad.errors import InputError
from specgrad.files.study_format import STUDY
from specgrad.report.study import report_study
from specgrad.report.study_results import read_study
from specgrad.report.sweep import report_sweep
from specgrad.report.sweep_results import run_folders


def run(args: argparse.Namespace) -> int:
    """Rebuild a report, of whichever kind the folder holds."""
    if (args.folder / STUDY).is_file():
        study = read_study(args.folder, args.methods or ())
        out = args.out or (args.folder / _subset(study.methods) if args.methods else args.folder)
        if out.resolve() != args.folder.resolve() and ((out / STUDY).exists() or run_folders(out)):
            raise InputError(f"{out} holds other results. Name another folder.")
        if args.methods and out.resolve() == args.folder.resolve():
            raise InputError("That would replace the whole study's report. Name another --out.")
        print(report_study(study, out))
    elif not (args.folder.is_dir() and run_folders(args.folder)):
        raise InputError(f"{args.folder} is no folder of a study or of training runs.")
    elif args.methods or args.out:
        raise InputError(
            f"--methods and --out are for a study, and {args.folder} holds training runs."
        )
    else:
        print(report_sweep(args.folder))
    return 0


def _subset(methods: list[str]) -> Path:
    """A folder for these methods alone, so that the whole study's report stays."""
    plain = "+".join(re.sub(r"[^\w=.-]+", "_", name, flags=re.ASCII) for name in methods)
    is_exact = plain == "+".join(methods) and len(plain) <= 60 and plain.strip(".")
    mark = zlib.crc32(repr(methods).encode())
    return Path("subsets", plain if is_exact else f"{plain[:60]}-{mark:08x}")
