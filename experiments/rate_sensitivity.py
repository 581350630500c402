"""The final training risk against the initial rate, with AutoBB as a line across it.

python experiments/rate_sensitivity.py [--out DIR] [--epochs N]
"""

import argparse
import csv
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean

from specgrad.report.figures import add_legend, line_style, new_figure, save_figure

RATES = "0.001,0.003,0.01,0.03,0.1,0.3,1,3,10,30"
SEEDS = "0,1,2"


def risks(folder, *options):
    """Train, or go on training; return each variant's mean final risk at each rate."""
    script = Path(__file__).resolve().parents[1] / "train.py"
    subprocess.run([sys.executable, script, *options, "resume=true"], check=True)
    found = defaultdict(lambda: defaultdict(list))
    with (folder / "results.csv").open() as file:
        for row in csv.DictReader(file):
            name = row["optimizer"] + (" + momentum" if row["momentum"] == "true" else "")
            risk = float(row["train_risk"]) if row["status"] == "finished" else float("inf")
            found[name][float(row.get("lr", 0))].append(risk)
    return {
        name: {rate: geometric_mean(values) for rate, values in by_rate.items()}
        for name, by_rate in found.items()
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/rate_sensitivity"))
    parser.add_argument("--epochs", type=int, default=20)
    args = parser.parse_args()
    grid, auto, epochs = args.out / "grid", args.out / "auto", f"epochs={args.epochs}"
    stack = ["experiment=thesis_stacked", f"stack.lr=[{RATES}]", f"stack.seed=[{SEEDS}]"]
    curves = risks(grid, *stack, epochs, f"hydra.run.dir={grid}")
    sweep = ["-m", "optimizer=auto", f"seed={SEEDS}", epochs, f"hydra.sweep.dir={auto}"]
    level = risks(auto, *sweep)["auto + momentum"][0]

    figure, axes = new_figure("initial rate", f"training risk after {args.epochs} epochs")
    for index, (name, curve) in enumerate(curves.items()):
        axes.loglog(list(curve), list(curve.values()), marker="o", label=name, **line_style(index))
        print(f"{name}: from {min(curve.values()):.4f} to {max(curve.values()):.4f}")
    axes.axhline(level, color="black", label="AutoBB (takes no rate)")
    print(f"AutoBB: {level:.4f}")
    axes.set_ylim(top=5)  # room for the legend: the risk saturates at 1
    add_legend(axes, "upper left")
    for suffix in ("png", "pdf"):
        save_figure(figure, args.out / f"rate_sensitivity.{suffix}")


if __name__ == "__main__":
    main()
