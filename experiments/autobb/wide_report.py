"""The wide tasks, on one seed: final losses, the time to reach tuned Adam's, and a figure."""

import numpy as np
import wide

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
SHARES = (0.3, 0.4, 0.5, 0.6, 0.8, 1)


def time_to_reach(store, task):
    """The shortest whole run of AutoBB that ends at tuned Adam's loss or below."""
    (adam,) = store.runs(task, "adam", 1)
    for share in SHARES:
        run = store.run(task, "autobb", length=share)
        if run["train_loss"] <= adam["train_loss"]:
            return [task, adam["seconds"], share, run["seconds"], run["seconds"] / adam["seconds"]]
    return [task, adam["seconds"], None, None, None]


def draw(runs, path):
    figure, by_step = new_figure("step", f"loss, mean of {SMOOTHED} batches", columns=2)
    by_time = style_axes(figure.add_subplot(1, 2, 2, sharey=by_step), "CPU seconds", "")
    for name, run in runs.items():
        curve = np.convolve(run["curve"], np.ones(SMOOTHED) / SMOOTHED, "valid")
        steps = np.arange(len(curve)) + SMOOTHED
        style = {"color": "black", "linewidth": 2} if name == "autobb" else {"linewidth": 1}
        by_step.plot(steps, curve, label=NAMES[name], **style)
        by_time.plot(steps * run["seconds"] / steps[-1], curve, **style)
    by_step.set_ylim(top=3.2)
    by_step.legend()
    figure.savefig(path, dpi=110)


def report(store, show):
    for task in wide.TASKS:
        runs = {name: store.runs(task, name, 1)[0] for name in NAMES}
        adam = runs["adam"]["train_loss"]
        gain = adam - min(runs[name]["train_loss"] for name in ("muon", "soap"))
        keys = ("train_loss", "test_loss", "seconds")
        rows = [
            [NAMES[name], *map(run.get, keys), (adam - run["train_loss"]) / gain]
            for name, run in runs.items()
        ]
        show(task, ["method", *keys, "share of the best peer's gain"], rows)
        if task == "wide_transformer":
            draw(runs, store.folder / "autobb-wide.png")
    rows = [time_to_reach(store, task) for task in wide.TASKS | wide.LARGE_BATCH]
    columns = ["task", "Adam's seconds", "share of its steps", "AutoBB's seconds", "ratio"]
    show("To reach tuned Adam's final loss", columns, rows)
