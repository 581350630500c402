"""What a step rule of one's own costs, as a multiple of the same rule built in.

python -m experiments.solvers.rule_speed
"""

import math
import time
import warnings
from functools import partial

import torch

from experiments.timing import race
from specgrad.deterministic import classic_problem, minimize, minimize_batch
from specgrad.optim import BB
from specgrad.report.table import Table


def function(secant):
    return secant.ss / secant.sy


def on_floats_only(secant):
    return math.fabs(secant.ss) / secant.sy


class WithState:
    def __call__(self, secant):
        return secant.ss / secant.sy


def solve(rule):
    problem = classic_problem("tridia", {"n": 100})
    for _ in range(10):
        minimize(problem, method="spg", rule=rule, tol=1e-6)


def solve_batch(rule):
    generator = torch.Generator().manual_seed(0)
    scales = 1 + 30 * torch.rand(2000, 8, dtype=torch.float64, generator=generator)
    x0 = torch.ones_like(scales)
    minimize_batch(lambda x, a: (a * x.cosh()).sum(), x0, "spg", (scales,), tol=1e-6, rule=rule)


def train(rule):
    """Four epochs of MNIST's length, with as many weights as the thesis's network has."""
    x = torch.ones(15_910)
    optimizer = BB([x], momentum=0.9, steps_per_epoch=469, rule=rule)
    for _ in range(4 * 469):
        x.grad = x - 2
        optimizer.step()


def main():
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The rule on_floats_only does not map")
    rules = {"bb1": "bb1"} | {r.__name__: r for r in (function, on_floats_only, WithState)}
    rows = []
    for name, work in {"minimize": solve, "BB": train, "minimize_batch": solve_batch}.items():
        times = race(
            {key: partial(work, rule) for key, rule in rules.items()}, 9, time.process_time
        )
        rows.append([name, *(round(times[key] / times["bb1"], 2) for key in list(rules)[1:])])
    print(Table(["", *list(rules)[1:]], rows).as_text())


if __name__ == "__main__":
    main()
