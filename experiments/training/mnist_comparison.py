"""The manual's table and figure: the thesis's four variants on MNIST, and ours beside them.

python -m experiments.training.mnist_comparison [--out DIR] [--epochs N]
"""

import argparse
from pathlib import Path

from experiments.training.runs import train
from specgrad.report.figures import add_legend_below, new_figure, save_figure, style_axes
from specgrad.report.sweep_figures import draw_curves
from specgrad.report.sweep_results import by_variant, finished, variant_table
from specgrad.report.table import cell_text

SEEDS = "0,1,2,3,4"
PARTS = {
    "thesis": ["experiment=thesis_stacked"],
    "scaled": ["optimizer=bb_scaled", f"stack.seed=[{SEEDS}]"],
    "auto": ["optimizer=auto", f"stack.seed=[{SEEDS}]"],
    "decayed": ["optimizer=auto", "optimizer.decay_steps=1407", f"stack.seed=[{SEEDS}]"],
}


def as_markdown(table):
    rows = (table.header, ["---"] * len(table.header), *table.rows)
    return "\n".join(f"| {' | '.join(map(cell_text, row))} |" for row in rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs/mnist_comparison"))
    parser.add_argument("--epochs", type=int, default=50)
    args = parser.parse_args()
    runs = []
    for name, options in PARTS.items():
        runs += train(args.out / name, *options, f"epochs={args.epochs}")
    variants = by_variant(runs)

    figure, left = new_figure("epoch", "training risk", columns=2)
    right = style_axes(figure.add_subplot(1, 2, 2), "epoch", "test accuracy (%)")
    good = {name: finished(group) for name, group in variants.items()}
    draw_curves(left, good, "train_risk")
    draw_curves(right, good, "test_accuracy")
    add_legend_below(figure)
    for suffix in ("png", "pdf"):
        save_figure(figure, args.out / f"headline.{suffix}")
    print(as_markdown(variant_table(variants)), f"Figure: {args.out / 'headline.png'}", sep="\n")


if __name__ == "__main__":
    main()
