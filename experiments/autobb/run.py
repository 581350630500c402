"""AutoBB beside tuning-free optimizers and beside Adam, SOAP and Muon at their best rates.

    python experiments/autobb/run.py [--out DIR] [--methods NAME ...] [--tasks NAME ...]

Each training run is stored in DIR as it ends, so the command can be stopped and run again.
"""

import argparse
import math
from pathlib import Path
from statistics import geometric_mean

import pretrained
import tasks
import torch
from store import fingerprint, stored
from training import PEERS, train

from specgrad.report.table import Table

TASKS = tasks.TASKS | pretrained.TASKS
SEEDS = (0, 1, 2)
TUNED = ("adam", "soap", "muon", "sgd")
FOR_PRETRAINED = ("autobb", "adam", "prodigy")  # the others cost too much there
METHODS = ("autobb", "adam", "soap", "muon", "prodigy", "schedule_free", "dog")


def stored_run(out, task, name, seed, power=None, length=1.0):
    """Rates are 10^(power/2)."""
    code = fingerprint(name not in PEERS, TASKS[task].pretrained)
    rate = None if power is None else 10 ** (power / 2)

    def compute():
        from ablations import variant

        method = name if name in PEERS else variant(name, rate)
        return train(TASKS[task], method, seed, rate, length) | {"rate": rate}

    return stored(out / f"{task}.{name}.{power}.{length}.{seed}.{code}.json", compute)


def mean(runs, key="train_loss"):
    values = [run.get(key, math.inf) for run in runs]
    return geometric_mean(values) if math.inf not in values else math.inf


def tuned_runs(out, task, name):
    """Walk the grid on one seed until both neighbours are worse; try the best two on all seeds."""

    def runs(power, seeds=SEEDS):
        return [stored_run(out, task, name, seed, power) for seed in seeds]

    def ranked(middle):  # among diverged runs, the way down is towards smaller rates
        return sorted(range(middle - 1, middle + 2), key=lambda p: (mean(runs(p, SEEDS[:1])), p))

    middle = -6 if TASKS[task].pretrained else -4
    while (best := ranked(middle)[0]) != middle and -20 < best < 6:
        middle = best
    return min(map(runs, ranked(middle)[:2]), key=mean)


def measure(out, task, name):
    if name in TUNED:
        return tuned_runs(out, task, name)
    return [stored_run(out, task, name, seed) for seed in SEEDS]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/autobb"))
    parser.add_argument("--methods", nargs="+", default=METHODS)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.methods:
        for task in args.tasks:
            if name in FOR_PRETRAINED or not TASKS[task].pretrained:
                runs = measure(args.out, task, name)
                print(name, task, runs[0]["rate"], [round(r["train_loss"], 4) for r in runs], runs[0].get("seconds"), flush=True)


if __name__ == "__main__":
    main()
