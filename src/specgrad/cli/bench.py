"""``specgrad bench``."""

import argparse
import sys
from pathlib import Path

from specgrad.bench.runner import run_study
from specgrad.bench.study import find_study, plan_study
from specgrad.errors import check_count
from specgrad.exits import NOT_CONVERGED
from specgrad.files.study_format import FAILURES
from specgrad.report.study import report_study
from specgrad.report.study_results import read_study


def run(args: argparse.Namespace) -> int:
    """Run and report the study. The status is 1 if not one run returned a point."""
    if args.workers is not None:
        check_count("--workers", args.workers, 1, 10_000)
    path = find_study(args.study)
    out = args.out or Path("outputs", path.stem)
    run_study(plan_study(path, args.preset), out, args.workers, args.ray)
    study = read_study(out)
    print(report_study(study))
    if failed := [row for row in study.rows if row["status"] in FAILURES]:
        first = "The first is {method} on {problem}: {message}".format_map(failed[0])
        print(f"{len(failed)} of {len(study.rows)} runs failed. {first}", file=sys.stderr)
    if warned := [row for row in study.rows if "warning" in row]:
        first = "The first is {method} on {problem}: {warning}".format_map(warned[0])
        print(f"{len(warned)} of {len(study.rows)} runs gave a warning. {first}", file=sys.stderr)
    if all(row["nit"] is None for row in study.rows):
        print("error: no run returned a result.", file=sys.stderr)
        return NOT_CONVERGED
    return 0
