"""``specgrad bench``."""

import argparse
from pathlib import Path

from specgrad.bench.runner import run_study
from specgrad.bench.study import find_study, plan_study
from specgrad.errors import check_count
from specgrad.report.study import report_study


def run(args: argparse.Namespace) -> int:
    if args.workers is not None:
        check_count("--workers", args.workers, 1, 10_000)
    path = find_study(args.study)
    out = args.out or Path("outputs", path.stem)
    run_study(plan_study(path, args.preset), out, args.workers, args.ray)
    print(report_study(out))
    return 0
