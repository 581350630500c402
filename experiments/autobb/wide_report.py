"""The wide tasks, on one seed: final losses, the time to reach tuned Adam's, and a figure."""

import numpy as np

from experiments.autobb import wide
from specgrad.report.figures import new_figure, style_axes

NAMES = {
    "adam": "tuned Adam",
    "muon": "tuned Muon",
    "soap": "tuned SOAP",
    "prodigy": "Prodigy",
    "schedule_free": "Schedule-Free",
    "autobb": "AutoBB",
}
SMOOTHED = 10  # steps


def smoothed(run):
    """The steps, the seconds up to each, and the mean loss of the last few batches."""
    curve = np.convolve(run["curve"], np.ones(SMOOTHED) / SMOOTHED, "valid")
    steps = np.arange(len(curve)) + SMOOTHED
    return steps, steps * run["seconds"] / steps[-1], curve


def report_time(store, show, tasks):
    rows = []
    for task in tasks:
        (adam,), (ours,) = (store.runs(task, name, 1) for name in ("adam", "autobb"))
        steps, seconds, curve = smoothed(ours)
        reached = np.flatnonzero(curve <= smoothed(adam)[2][-1])
        found = [steps[reached[0]] / steps[-1], seconds[reached[0]]] if len(reached) else [None] * 2
        rows.append([task, adam["seconds"], *found])
    columns = ["task", "Adam's seconds", "share of its steps", "AutoBB's seconds"]
    show("To reach tuned Adam's final loss", columns, rows)


def draw(runs, path):
    figure, by_step = new_figure("step", f"loss, mean of {SMOOTHED} batches", columns=2)
    by_time = style_axes(figure.add_subplot(1, 2, 2, sharey=by_step), "CPU seconds", "")
    for name, run in runs.items():
        steps, seconds, curve = smoothed(run)
        style = {"color": "black", "linewidth": 2} if name == "autobb" else {"linewidth": 1}
        by_step.plot(steps, curve, label=NAMES[name], **style)
        by_time.plot(seconds, curve, **style)
    by_step.set_ylim(top=3.2)
    by_step.legend()
    figure.savefig(path, dpi=110)


def report(store, show, peers):
    for task in wide.TASKS:
        runs = {name: store.runs(task, name, 1)[0] for name in ("adam", *peers, "autobb")}
        adam = runs["adam"]["train_loss"]
        gain = adam - min(runs[name]["train_loss"] for name in peers)
        keys = ("train_loss", "test_loss", "seconds")
        rows = [
            [NAMES[name], *map(run.get, keys), (adam - run["train_loss"]) / gain]
            for name, run in runs.items()
        ]
        show(task, ["method", *keys, "share of the best peer's gain"], rows)
        if task == "wide_transformer":
            draw(runs, store.folder / "autobb-wide.png")
    report_time(store, show, wide.TASKS)
