"""AutoBB beside tuning-free optimizers and grid-tuned Adam and SGD.

    python experiments/autobb/run.py [--out DIR] [--methods NAME ...] [--ablation]

Each training run is stored in DIR as it ends, so the command can be stopped and run again.
"""

import argparse
import json
import math
from pathlib import Path
from statistics import geometric_mean

import torch
from tasks import TASKS
from training import train

from specgrad.report.table import Table
from specgrad.storage import write_atomic

SEEDS = (0, 1, 2)
METHODS = ("autobb", "prodigy", "schedule_free", "dog", "adam", "adam_tuned", "sgd_tuned")
# Rates are 10^(k/3). The grid grows until its best rate has two worse ones on either side.
GRID_STARTS = {"adam_tuned": -6, "sgd_tuned": -3}
GRID_RANGE = range(-33, 10)


def stored_run(out, task, name, seed, method=None, power=None):
    path = out / f"{task}.{name}.{power}.{seed}.json"
    if not path.exists():
        rate = None if power is None else 10 ** (power / 3)
        result = train(TASKS[task], method or name, seed, rate) | {"rate": rate}
        write_atomic(path, json.dumps(result))
    return json.loads(path.read_text())


def mean(runs, key):
    values = [run[key] for run in runs]
    return geometric_mean(values) if math.inf not in values else math.inf


def tuned_runs(out, task, name):
    """Scan decades on one seed, then search the fine grid on all seeds."""

    def runs(power, seeds=SEEDS):
        return [stored_run(out, task, name, seed, power=power) for seed in seeds]

    def descend(start, stride, seeds):
        def loss(power):  # among diverged runs, the way down is towards smaller rates
            return mean(runs(power, seeds), "train_loss"), power

        while True:
            nearby = [start + stride * offset for offset in (-2, -1, 0, 1, 2)]
            best = min((power for power in nearby if power in GRID_RANGE), key=loss)
            if best == start:
                return best
            start = best

    return runs(descend(descend(GRID_STARTS[name], 3, SEEDS[:1]), 1, SEEDS))


def measure(out, task, name, method=None):
    if name in GRID_STARTS:
        return tuned_runs(out, task, name)
    return [stored_run(out, task, name, seed, method) for seed in SEEDS]


def show(results, names, key):
    """One row per task; then, per set of tasks, the geometric mean over the best tuned run."""
    rows = []
    for held_out, label in ((False, "development"), (True, "held out"), (None, "all")):
        tasks = [task for task in results if held_out in (None, TASKS[task].held_out)]
        ratios = []
        for task in tasks:
            tuned = min(
                (results[task][name] for name in GRID_STARTS),
                key=lambda runs: mean(runs, "train_loss"),
            )
            values = [mean(results[task][name], key) for name in names]
            ratios.append([{key: value / mean(tuned, key)} for value in values])
            if held_out is not None:
                rows.append([task, *values])
        if tasks:
            rows.append([f"= {label} / tuned", *(mean(c, key) for c in zip(*ratios, strict=True))])
    print(Table([key, *names], rows).as_text(), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/autobb"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--ablation", action="store_true", help="AutoBB less one part at a time")
    args = parser.parse_args()
    torch.set_num_threads(1)
    methods = dict.fromkeys([*args.methods, *GRID_STARTS])
    if args.ablation:
        from ablations import ABLATIONS

        methods = {"autobb": None, **ABLATIONS, **dict.fromkeys(GRID_STARTS)}
    results = {}
    for task in args.tasks:
        results[task] = {name: measure(args.out, task, name, m) for name, m in methods.items()}
        rates = ", ".join(f"{name} at {results[task][name][0]['rate']:.2g}" for name in GRID_STARTS)
        print(f"{task}: {rates}", flush=True)
    for key in ("train_loss", "test_loss", "seconds", "evaluations"):
        show(results, list(methods), key)


if __name__ == "__main__":
    main()
