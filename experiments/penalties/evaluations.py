"""Count the evaluations of minimize under a penalty, beside FISTA's.

    python -m experiments.penalties.evaluations [--aside] [--method auto] [--only NAME ...]

A count is that after which f + h is within 1e-7 of the least that FISTA finds in a long run. A
whole solve includes the verdict, whose products with the Hessian are shown apart.
"""

import argparse
import json
from pathlib import Path
from statistics import geometric_mean

import torch

from experiments.penalties.fista import evaluations_to, fista
from experiments.penalties.problems import DESIGNED_ON, SET_ASIDE, made
from experiments.timing import timed
from specgrad.deterministic import minimize
from specgrad.files.storage import write_atomic
from specgrad.solvers.penalties.terms import L1


def peer(problem, folder):
    """The least value, and the counts of FISTA as it is and with a growing step. They are kept."""
    if not (path := folder / f"{problem.__name__}.json").exists():
        runs = [fista(made(problem), 30_000, growth) for growth in (1.0, 1.1)]
        least = min(f for run in runs for _, f in run)
        write_atomic(path, json.dumps([least, *(evaluations_to(run, least) for run in runs)]))
    return json.loads(path.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--aside", action="store_true", help="the problems that were set aside")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--out", type=Path, default=Path("outputs/penalties"))
    args = parser.parse_args()
    torch.set_num_threads(1)
    args.out.mkdir(parents=True, exist_ok=True)
    ratios = {"ℓ1": [], "others": []}
    print(f"{'':20}   FISTA growing    ours   whole products   excess seconds")
    for problem in SET_ASIDE if args.aside else DESIGNED_ON:
        if args.only and problem.__name__ not in args.only:
            continue
        (least, plain, growing), task = peer(problem, args.out), made(problem)
        x0 = torch.zeros(task.shape, dtype=torch.float64)
        options = {"penalty": task.penalty, "project": task.project, "history": True}
        seconds, r = timed(minimize, task.fun, x0, args.method, **options)
        ours = evaluations_to(zip(r.history["nfev"], r.history["fun"], strict=True), least)
        counts = "".join(f"{count:8}" for count in (plain, growing, ours, r.nfev, r.nhev))
        excess = (r.fun - least) / abs(least)
        print(f"{problem.__name__:20}{counts}{excess:10.0e}{seconds:8.1f} {r.finding}", flush=True)
        row = ours / plain, ours / growing, r.nfev / plain, (r.nfev + r.nhev) / plain
        ratios["ℓ1" if isinstance(task.penalty, L1) else "others"].append(row)
    for kind, rows in ratios.items():
        if rows:
            means = map(geometric_mean, zip(*rows, strict=True))
            text = "{:.2f} of FISTA's, {:.2f} of the growing; whole {:.2f}, with products {:.2f}"
            print(f"{kind}:", text.format(*means))


if __name__ == "__main__":
    main()
