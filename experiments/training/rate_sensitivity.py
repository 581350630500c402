"""The final training risk against the initial rate, for the optimizers that take one.

python -m experiments.training.rate_sensitivity [--out DIR] [--epochs N]
"""

import argparse
import math
from pathlib import Path
from statistics import geometric_mean

from experiments.training.runs import train
from specgrad.report.figures import add_legend_below, draw_line, log_ticks, new_figure, save_figure
from specgrad.report.sweep_results import rates_kept
from specgrad.report.table import Table
from specgrad.report.wording import variant_in_words

RATES = [0.001, 0.01, 0.03, 0.1, 0.3, 1]
OPTIMIZERS = ["sgd", "bb", "bb_scaled"]
SEEDS = "0,1,2"


def mean_risk(runs):
    """A run that diverged makes it infinite."""
    if any(run.row["status"] != "finished" for run in runs):
        return math.inf
    return geometric_mean(run.row["train_risk"] for run in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/rate_sensitivity"))
    parser.add_argument("--epochs", type=int, default=20)
    args = parser.parse_args()
    epochs = f"epochs={args.epochs}"
    stack = [f"stack.optimizer=[{','.join(OPTIMIZERS)}]", f"stack.lr={RATES}"]
    grid = train(args.out / "grid", *stack, f"stack.seed=[{SEEDS}]", epochs)

    figure, axes = new_figure("initial rate", f"training risk after {args.epochs} epochs")
    rows = []
    for index, optimizer in enumerate(OPTIMIZERS):
        name = variant_in_words(optimizer, momentum=True)
        own = [run for run in grid if run.row["optimizer"] == optimizer]
        groups = [[run for run in own if run.row["lr"] == rate] for rate in RATES]
        risks = [mean_risk(group) for group in groups]
        draw_line(axes, index, RATES, risks, name, markevery=None)
        rows.append([name, *risks])
        if optimizer != "sgd":
            rows.append(["  BB rates kept", *("{}/{}".format(*rates_kept(g)) for g in groups)])
    axes.set(xscale="log", yscale="log")
    log_ticks(axes.xaxis)
    log_ticks(axes.yaxis)
    add_legend_below(figure)
    for suffix in ("png", "pdf"):
        save_figure(figure, args.out / f"rate_sensitivity.{suffix}")
    print(Table(["initial rate", *map(str, RATES)], rows).as_text())


if __name__ == "__main__":
    main()
