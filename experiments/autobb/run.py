"""AutoBB beside tuning-free optimizers and beside Adam, SOAP and Muon at their best rates.

    python experiments/autobb/run.py [--out DIR] [--parts ...] [--methods ...] [--tasks ...]

Each training run is stored in DIR as it ends, so the command can be stopped and run again.
Everything takes about two hours on one core.
"""

import argparse
import math
from pathlib import Path
from statistics import geometric_mean

import pretrained
import tasks
import torch
from ablations import variant
from store import fingerprint, stored
from training import PEERS, train

from specgrad.report.table import Table

TASKS = tasks.TASKS | pretrained.TASKS
SEEDS = (0, 1, 2)
TUNED = ("adam", "soap", "muon", "sgd")
FOR_PRETRAINED = ("autobb", "adam", "prodigy")  # the others cost too much there
METHODS = ("autobb", "soap", "muon", "prodigy")
LONGER = 10
FIXED_POWERS = (-5, -4, -3, -2)
SETS = {
    "from scratch": lambda task: not task.pretrained,
    "pretrained": lambda task: task.pretrained,
    "for development": lambda task: not task.held_out,
    "set aside": lambda task: task.held_out,
    "all": lambda task: True,
}


def stored_run(out, task, name, seed, power=None, length=1):
    """Rates are 10^(power/2), and ``length`` multiplies the task's steps."""
    code = fingerprint(name not in PEERS, TASKS[task].pretrained)
    rate = None if power is None else 10 ** (power / 2)

    def compute():
        method = name if name in PEERS else variant(name, rate)
        return train(TASKS[task], method, seed, rate, length) | {"rate": rate}

    return stored(out / f"{task}.{name}.{power}.{seed}.{length}.{code}.json", compute)


def mean(runs, key="train_loss"):
    values = [run.get(key, math.inf) for run in runs]
    return geometric_mean(values) if math.inf not in values else math.inf


def tuned_runs(out, task, name, seeds=SEEDS, length=1):
    """Walk the grid on one seed until both neighbours are worse; try the best two on all seeds."""

    def runs(power, seeds=seeds):
        return [stored_run(out, task, name, seed, power, length) for seed in seeds]

    def ranked(middle):  # among diverged runs, the way down is towards smaller rates
        return sorted(range(middle - 1, middle + 2), key=lambda p: (mean(runs(p, seeds[:1])), p))

    middle = -6 if TASKS[task].pretrained else -4
    while (best := ranked(middle)[0]) != middle and -20 < best < 6:
        middle = best
    return min(map(runs, ranked(middle)[:2]), key=mean)


def measure(out, task, name):
    if name in TUNED:
        return tuned_runs(out, task, name)
    return [stored_run(out, task, name, seed) for seed in SEEDS]


def show(title, columns, rows):
    print(f"\n{title}\n{Table(columns, rows).as_text()}", flush=True)


def by_set(ratios):
    """The geometric mean over each set of tasks, where all of the set have a figure."""
    for belongs in SETS.values():
        values = [ratio for task, ratio in ratios.items() if belongs(TASKS[task])]
        yield geometric_mean(values) if values and None not in values else None


def report_losses(out, chosen, methods):
    runs = {
        (task, name): measure(out, task, name)
        for name in {"adam": 0} | dict.fromkeys(methods)
        for task in chosen
        if name in FOR_PRETRAINED or not TASKS[task].pretrained
    }

    def over_adam(task, name, key="train_loss"):
        if (task, name) not in runs:
            return None
        return mean(runs[task, name], key) / mean(runs[task, "adam"], key)

    def worst_seed(task):
        pairs = zip(runs[task, methods[0]], runs[task, "adam"], strict=True)
        return max(ours["train_loss"] / adam["train_loss"] for ours, adam in pairs)

    rows = [
        [
            task,
            mean(runs[task, "adam"]),
            *(over_adam(task, name) for name in methods),
            worst_seed(task) if (task, methods[0]) in runs else None,
        ]
        for task in chosen
    ]
    columns = ["task", "Adam's loss", *methods, f"{methods[0]}, worst seed"]
    show("Final training loss over tuned Adam's", columns, rows)
    for key in ("train_loss", "test_loss"):
        rows = [[name, *by_set({t: over_adam(t, name, key) for t in chosen})] for name in methods]
        show(f"{key} over tuned Adam's", ["method", *SETS], rows)


def race(out, task):
    """AutoBB and Adam in turn, and then Adam for as long as AutoBB took. One seed."""
    rate = measure(out, task, "adam")[0]["rate"]

    def compute():
        adam, ours = (
            train(TASKS[task], each, 0, rate) for each in ("adam", variant("autobb", None))
        )
        time = ours["seconds"] / adam["seconds"]
        longer = train(TASKS[task], "adam", 0, rate, length=time)
        loss = ours["train_loss"] / longer["train_loss"]
        return {"time": time, "gradients": ours["evaluations"], "loss at equal time": loss}

    return stored(out / f"{task}.race.{fingerprint(True, TASKS[task].pretrained)}.json", compute)


def report_time(out, chosen, _):
    races = {task: race(out, task) for task in chosen}
    rows = [[key, *by_set({t: races[t][key] for t in chosen})] for key in races[chosen[0]]]
    show("AutoBB over tuned Adam", ["figure", *SETS], rows)


def report_ablation(out, chosen, _):
    def row(label, name, power=None):
        ratios = {
            task: stored_run(out, task, name, 0, power)["train_loss"]
            / measure(out, task, "adam")[0]["train_loss"]
            for task in chosen
        }
        return [
            label,
            *by_set(ratios),
            max(ratios.values()),
            sum(r > 1.15 for r in ratios.values()),
        ]

    rows = [row("AutoBB", "autobb")]
    rows += [row(f"fixed at {10 ** (p / 2):.1g}", "fixed_rate", p) for p in FIXED_POWERS]
    show(
        "Training loss over tuned Adam's, one seed", ["variant", *SETS, "worst", "over 1.15"], rows
    )


def report_long(out, chosen, _):
    """The tasks from scratch for ten times the steps, with Adam tuned anew. One seed."""
    ratios = {"train_loss": {}, "test_loss": {}}
    for task in [task for task in chosen if not TASKS[task].pretrained]:
        adam = tuned_runs(out, task, "adam", SEEDS[:1], LONGER)[0]
        ours = stored_run(out, task, "autobb", 0, length=LONGER)
        for key, found in ratios.items():
            found[task] = ours[key] / adam[key]
    title = f"AutoBB over tuned Adam, in {LONGER} times the steps"
    rows = [[task, *(found[task] for found in ratios.values())] for task in ratios["train_loss"]]
    show(title, ["task", *ratios], rows)
    show(title, ["figure", *SETS], [[key, *by_set(found)] for key, found in ratios.items()])


PARTS = {
    "losses": report_losses,
    "time": report_time,
    "ablation": report_ablation,
    "long": report_long,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/autobb"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--methods", nargs="+", choices=["autobb", *PEERS], default=METHODS)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    args = parser.parse_args()
    torch.set_num_threads(1)
    for part in args.parts:
        PARTS[part](args.out, args.tasks, args.methods)


if __name__ == "__main__":
    main()
