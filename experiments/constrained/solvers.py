"""The interior point alone, and first derivatives alone, on the study `constrained`.

    MASTSIF=folder python -m experiments.constrained.solvers [--ways interior ...] [--out FILE]

It keeps a line for each run in the file, and goes on from there when it is run again.
"""

import argparse
import csv
import json
import statistics
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch

from experiments.timing import timed
from specgrad.deterministic import load_sif, minimize
from specgrad.errors import InputError
from specgrad.frontdoors import constrained_auto as auto
from specgrad.report.study_results import NEAR_BEST
from specgrad.solvers.constrained.run import Run

FIRST_DERIVATIVES, INTERIOR = (Run, "has_curvature", False), (auto, "DENSE_VARIABLES", 0)
WAYS = {
    "interior": [INTERIOR],
    "interior_first_derivatives": [INTERIOR, FIRST_DERIVATIVES],
    "auto_first_derivatives": [FIRST_DERIVATIVES],
}


def run(way, name, best):
    try:
        problem = load_sif(name, evaluator="torch")
    except InputError:  # it needs Fortran
        return None
    with ExitStack() as patches:
        for change in WAYS[way]:
            patches.enter_context(patch.object(*change))
        seconds, r = timed(minimize, problem, max_eval=5000, max_time=15)
    solved = r.violation <= 1e-6 and r.fun <= best + NEAR_BEST * max(1, abs(best))
    return {"solved": solved, "status": r.status, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=WAYS)
    parser.add_argument("--out", type=Path, default=Path("outputs/constrained_solvers.jsonl"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    text = (Path(__file__).parents[1] / "studies" / "constrained_best.csv").read_text()
    best = {row["problem"]: float(row["best_f"]) for row in csv.DictReader(text.splitlines())}
    with args.out.open("a+") as file:
        file.seek(0)
        runs = {(way, name): found for way, name, found in map(json.loads, file)}
        for way in args.ways:
            for name in (name for name in best if (way, name) not in runs):
                runs[way, name] = run(way, name, best[name])
                print(json.dumps([way, name, runs[way, name]]), file=file, flush=True)
            own = [runs[way, name] for name in best if runs[way, name]]
            higher = sum(r["status"] == "converged" and not r["solved"] for r in own)
            print(
                f"{way}: {sum(r['solved'] for r in own)} of {len(own)} solved, {higher} at a "
                f"higher minimum, median {statistics.median(r['seconds'] for r in own):.2f} s"
            )


if __name__ == "__main__":
    main()
