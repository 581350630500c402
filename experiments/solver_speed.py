"""The solvers' own CPU time per iteration, the objective's time apart, on one thread.

The objective is a diagonal quadratic of condition 10⁶, on which nobody stops early.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads

import multiprocessing
import statistics
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
import torch

from specgrad.deterministic import minimize
from specgrad.solvers.methods.auto import default_memory


class Timed:
    def __init__(self, n):
        self.diagonal, self.seconds = np.geomspace(1, 1e6, n), 0.0

    def numpy(self, x):
        started = time.process_time()
        gradient = self.diagonal * x
        value = gradient @ x / 2
        self.seconds += time.process_time() - started
        return value, gradient

    def torch(self, x):
        started, before = time.process_time(), self.seconds
        value, gradient = self.numpy(x.detach().numpy())
        pair = float(value), torch.from_numpy(gradient)
        self.seconds = before + time.process_time() - started
        return pair


class Differentiable(torch.autograd.Function):
    """pytorch-minimize takes gradients from autograd alone."""

    @staticmethod
    def forward(context, x, objective):
        value, context.gradient = objective.torch(x)
        return x.new_tensor(value)

    @staticmethod
    def backward(context, outer):
        return outer * context.gradient, None


def ours(method, bounds=None, **options):
    def run(objective, x0, count):
        x0 = torch.from_numpy(x0)
        limits = {"tol": 0, "max_iter": count}
        return minimize(objective.torch, x0, method, True, bounds, **limits, **options).nit

    return run


def lbfgsb(pairs=None):
    def run(objective, x0, count):
        maxcor = pairs or default_memory(len(x0))
        options = {"maxiter": count, "ftol": 0, "gtol": 0, "maxcor": maxcor}
        return scipy.optimize.minimize(
            objective.numpy, x0, (), "L-BFGS-B", True, options=options
        ).nit

    return run


def pytorch_minimize(method):
    def run(objective, x0, count):
        with warnings.catch_warnings(action="ignore"):
            import torchmin

        def fun(x):
            return Differentiable.apply(x, objective)

        return torchmin.minimize(fun, torch.from_numpy(x0), method, max_iter=count, tol=0).nit

    return run


SOLVERS = {
    "spg": ours("spg"),
    "spg with bounds": ours("spg", (-2.0, 2.0)),
    "auto": ours("auto"),
    "auto with bounds": ours("auto", (-2.0, 2.0)),
    "auto with 10 pairs": ours("auto", memory=10),
    "SciPy L-BFGS-B": lbfgsb(10),
    "SciPy L-BFGS-B with auto's pairs": lbfgsb(),
    "pytorch-minimize CG": pytorch_minimize("cg"),
    "pytorch-minimize L-BFGS": pytorch_minimize("l-bfgs"),
}


def own_cost(solver, n, count):
    objective, x0 = Timed(n), np.ones(n)
    started = time.process_time()
    iterations = solver(objective, x0, count)
    return (time.process_time() - started - objective.seconds) / iterations


def peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def growth(method, n):
    """Runs in a fresh process, so that the peak memory is this solve's."""
    own_cost(ours(method), 1000, 3)
    before = peak_bytes()
    seconds = own_cost(ours(method), n, 25)
    peak = peak_bytes() - before
    return 1e9 * seconds / n, peak / (8 * n) - 2  # less the diagonal and the caller's x0


def main():
    torch.set_num_threads(1)
    for n, count in ((100, 300), (100_000, 50)):
        rounds = [{name: own_cost(s, n, count) for name, s in SOLVERS.items()} for _ in range(5)]
        costs = {name: statistics.median(costs[name] for costs in rounds) for name in SOLVERS}
        for name, cost in costs.items():
            print(f"n = {n}, {name}: {1e6 * cost:.0f} µs, {cost / costs['SciPy L-BFGS-B']:.2f}×")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for method in ("spg", "auto"):
            for n in (10**5, 10**6, 10**7):
                nanoseconds, vectors = pool.apply(growth, (method, n))
                print(
                    f"{method}, n = {n:.0e}: {nanoseconds:.0f} ns/variable, {vectors:.0f} vectors"
                )


if __name__ == "__main__":
    main()
