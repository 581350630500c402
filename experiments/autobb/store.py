"""Runs that are made once and kept. AutoBB's are made again when its code changes."""

import ast
import functools
import hashlib
import json
import math
import warnings
from collections import ChainMap
from importlib.metadata import version
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

from experiments.autobb import (
    finite,
    pretrained,
    pretrained_aside,
    pretrained_more,
    set_aside,
    tasks,
    unusual,
    wide,
)
from experiments.autobb.peers import PEERS, TUNED
from experiments.autobb.training import train
from specgrad import optim
from specgrad.files.storage import write_atomic
from specgrad.optim import climb, rate

SETS = {
    "from scratch": tasks.TASKS,
    "unusual": unusual.TASKS,
    "set aside": set_aside.TASKS,
    "wide": wide.TASKS,
}
TUNING = {
    "pretrained": pretrained.TASKS | pretrained_more.TASKS,
    "pretrained aside": pretrained_aside.TASKS,
}
FINITE = {"finite": finite.TASKS, "finite aside": finite.ASIDE}
TASKS = ChainMap(*(SETS | TUNING | FINITE).values(), wide.LARGE_BATCH)
DECAYS = (0.01, 0.1, 0.3, 1, 3, 10)
OURS = {
    "autobb": lambda params, steps: optim.AutoBB(params, steps),
    "no_length": lambda params, _: optim.AutoBB(params),
    "blocks": lambda params, steps: optim.AutoBB(params, steps, metric="matrix"),
    "diagonal": lambda params, steps: optim.AutoBB(params, steps, metric="diagonal"),
    "unsteered": lambda params, steps: Unsteered(params, steps),
    "neither": lambda params, steps: Unsteered(params, steps, metric="diagonal"),
}
DECAY_EPOCHS = 3


class Unsteered(optim.AutoBB):
    """With no BB quotient, a fresh network keeps its first peak, and a climb ends at its guide."""

    def _step(self):
        with patch.object(rate, "steer"), patch.object(climb, "SURE", math.inf):
            super()._step()


def method(task, name):
    if name != "decayed":
        return OURS.get(name, name)
    epoch = len(task.data()[0]) // task.batch_size
    return functools.partial(optim.AutoBB, decay_steps=DECAY_EPOCHS * epoch)


def without_remarks(path):
    tree = ast.parse(path.read_bytes())
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value.value = None
    return ast.dump(tree)


@functools.cache
def fingerprint(is_ours):
    paths = sorted(Path(optim.__file__).parent.glob("*.py")) if is_ours else ()
    code = list(map(without_remarks, paths))
    return hashlib.sha256(repr([*code, version("torch")]).encode()).hexdigest()[:10]


def mean(runs):
    values = [run["loss"] for run in runs]
    return geometric_mean(values) if math.inf not in values else math.inf


class Store:
    """A file for each run. After changing a task or a peer, delete the files that name it."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)

    def run(self, task, name, seed=0, power=None, length=1, decay=None):
        """Rates are 10^(power/2), and ``length`` multiplies the task's steps."""
        code, label = fingerprint(name not in PEERS), f"{name}{decay or ''}"
        path = self.folder / f"{task}.{label}.{power}.{seed}.{length}.{code}.json"
        if not path.exists():
            setting = [None if power is None else 10 ** (power / 2), *[decay] * bool(decay)]
            with warnings.catch_warnings(record=True) as caught:
                warnings.filterwarnings("always", "The network seems")
                found = train(TASKS[task], method(TASKS[task], name), seed, setting, length)
            warned = any("The network seems" in str(each.message) for each in caught)
            write_atomic(path, json.dumps(found | {"power": power, "warned": warned}))
        found = json.loads(path.read_text())
        return found | {"loss": found[TASKS[task].score], "decay": decay}

    def runs(self, task, name, seeds, length=1, decay=None):
        """A tuned peer walks its grid on one seed until both neighbours are worse.

        The best two rates then run on all seeds, and the better one counts.
        """

        def at(power, seeds=seeds):
            return [self.run(task, name, seed, power, length, decay) for seed in range(seeds)]

        def ranked(middle):  # among diverged runs, the way down is towards smaller rates
            return sorted(range(middle - 1, middle + 2), key=lambda p: (mean(at(p, 1)), p))

        if name not in TUNED:
            return at(None)
        middle = TASKS[task].first_power
        while (best := ranked(middle)[0]) != middle and -20 < best < 6:
            middle = best
        return min(map(at, ranked(middle)[:2]), key=mean)

    def adamw_with_best_decay(self, task, seeds):
        """Each decay has its rate tuned on one seed, and the best two run on all."""
        ranked = sorted(DECAYS, key=lambda decay: mean(self.runs(task, "adamw", 1, decay=decay)))
        return min((self.runs(task, "adamw", seeds, decay=decay) for decay in ranked[:2]), key=mean)
