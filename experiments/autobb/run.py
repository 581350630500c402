"""AutoBB beside tuning-free optimizers and beside Adam, SOAP and Muon at their best rates.

    python -m experiments.autobb.run [--out DIR] [--parts ...] [--peers ...] [--seeds N] [--afresh]

Each training run is stored in DIR as it ends, so the command can be stopped and run again.
recorded.csv has final losses over three seeds of tuned Adam, SOAP and AdamW, which --afresh
measures again, and of the AutoBB of commit f7f38ac, whose probes took a tenth more gradients.
"""

import argparse
import csv
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import torch

from experiments.autobb import wide, wide_report
from experiments.autobb.store import FINITE, SETS, TUNING, Store, mean
from specgrad.report.table import Table

PEERS = ("soap", "muon", "prodigy", "schedule_free")
TIMED_SEED = 99
EVERY_THIRD = [*SETS["from scratch"], *SETS["unusual"]][2::3]


def recorded(column):
    with Path(__file__).with_name("recorded.csv").open(encoding="utf-8") as file:
        return {row["task"]: float(row[column]) for row in csv.DictReader(file) if row[column]}


def show(title, columns, rows):
    print(f"\n{title}\n{Table(columns, rows).as_text()}", flush=True)


def tuned_loss(store, args, task, name="adam"):
    known = {} if args.afresh else recorded(name)
    return known.get(task) or mean(store.runs(task, name, args.seeds))


def report_losses(store, args, chosen):
    """Final training losses. The probes' are compared at equal steps, which favours them."""
    rows, probes = [], recorded("with_probes")
    for task in SETS[chosen]:
        adam, runs = tuned_loss(store, args, task), store.runs(task, "autobb", args.seeds)
        worst = max(run["train_loss"] for run in runs)
        before = mean(runs) / probes[task] if task in probes else None
        rows.append([task, adam, mean(runs) / adam, worst / adam, before])
    columns = [[row[k] for row in rows if row[k]] for k in (2, 3, 4)]
    rows.append(["geometric mean", None, *(geometric_mean(c) if c else None for c in columns)])
    show(chosen, ["task", "tuned Adam", "AutoBB over it", "worst seed", "over the probes"], rows)


def report_peers(store, args):
    def row(name, loss):
        ratios = [loss(task) / tuned_loss(store, args, task) for task in SETS["from scratch"]]
        return [name, geometric_mean(ratios), max(ratios)]

    def loss(name, task):
        if name == "soap":
            return tuned_loss(store, args, task, name)
        return mean(store.runs(task, name, args.seeds))

    rows = [row(name, partial(loss, name)) for name in (*args.peers, "autobb")]
    show("From scratch, over tuned Adam", ["method", "mean", "worst"], rows)


def report_equal_time(store, args):
    """Adam gets as many steps as fill AutoBB's time, and is tuned anew for that length."""

    def ratios(task):
        # A seed that no other part uses, so that the two runs are timed one after the other.
        power = store.runs(task, "adam", 1)[0]["power"]
        ours, adam = (
            store.run(task, "autobb", TIMED_SEED),
            store.run(task, "adam", TIMED_SEED, power),
        )
        length = round(ours["seconds"] / adam["seconds"], 1)
        return length, mean(store.runs(task, "autobb", 1)) / mean(
            store.runs(task, "adam", 1, length)
        )

    small = [ratios(task) for task in SETS["from scratch"]]
    rows = [["from scratch", *map(geometric_mean, zip(*small, strict=True))]]
    rows += [[task, *ratios(task)] for task in SETS["wide"]]
    show("AutoBB over tuned Adam, one seed", ["tasks", "time", "loss at equal time"], rows)


def report_no_length(store, _):
    rows = []
    for name in ("adam_constant", "adam_defaults"):
        ratios = {
            task: mean(store.runs(task, "no_length", 1)) / mean(store.runs(task, name, 1))
            for task in EVERY_THIRD
        }
        worst = max(ratios, key=ratios.get)
        rows.append([name, geometric_mean(ratios.values()), worst, ratios[worst]])
    show("AutoBB with no length, one seed", ["over", "mean", "worst task", "its ratio"], rows)


def report_held_out(store, args, tasks, names):
    """Held-out losses over AdamW's, which on finite data is tuned in its decay too."""
    rows, known = [], {} if args.afresh else recorded("adamw")
    for task in tasks:
        tune = (
            store.adamw_with_best_decay if "decayed" in names else partial(store.runs, name="adamw")
        )
        adamw = known.get(task) or mean(tune(task, seeds=args.seeds))
        runs = [store.runs(task, name, args.seeds) for name in names]
        warned = sum(run["warned"] for each in runs for run in each)
        rows.append([task, adamw, *(mean(each) / adamw for each in runs), warned])
    _, _, *ratios, warned = zip(*rows, strict=True)
    rows.append(["geometric mean", None, *map(geometric_mean, ratios), sum(warned)])
    show("Held-out loss", ["task", "tuned AdamW", *names, "warnings"], rows)


def report_ablation(store, args):
    """From scratch over tuned Adam, and every third fine-tuning over tuned AdamW; on one seed."""

    def row(title, tasks, name, peer):
        known = {} if args.afresh else recorded(peer)
        ratios = [
            mean(store.runs(task, name, 1))
            / (known.get(task) or mean(store.runs(task, peer, args.seeds)))
            for task in tasks
        ]
        return [title, name, geometric_mean(ratios), max(ratios)]

    names = ("autobb", "unsteered", "diagonal", "neither")
    rows = [row("from scratch", SETS["from scratch"], name, "adam") for name in names]
    rows += [
        row("pretrained", list(TUNING["pretrained"])[::3], name, "adamw") for name in names[:2]
    ]
    show("Ablation, one seed", ["tasks", "method", "mean", "worst"], rows)


def report_blocks(store, _):
    rows = [
        [name, run["test_loss"], run["seconds"]]
        for name in ("autobb", "blocks")
        for run in store.runs("minilm_all", name, 1)
    ]
    show("minilm_all, one seed", ["metric", "held-out loss", "seconds"], rows)


def by_set(sets, **options):
    return {
        title.replace(" ", "_"): partial(report_held_out, tasks=tasks, **options)
        for title, tasks in sets.items()
    }


PARTS = {
    **{s.replace(" ", "_"): partial(report_losses, chosen=s) for s in SETS if s != "wide"},
    "peers": report_peers,
    "equal_time": report_equal_time,
    "no_length": report_no_length,
    **by_set(TUNING, names=["autobb"]),
    **by_set(FINITE, names=["decayed", "autobb"]),
    "ablation": report_ablation,
    "fine_tuning": report_blocks,
    "wide": lambda store, args: wide_report.report(store, show, args.peers),
    "large_batch": lambda store, _: wide_report.report_time(store, show, wide.LARGE_BATCH),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/autobb"))
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--afresh", action="store_true", help="do not use recorded peers' losses")
    parser.add_argument("--seeds", type=int, default=3, help="where a table does not say one")
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=PEERS)
    args = parser.parse_args()
    torch.set_num_threads(1)
    for part in args.parts:
        PARTS[part](Store(args.out), args)


if __name__ == "__main__":
    main()
