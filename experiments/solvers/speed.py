"""The solvers' speed beside SciPy's L-BFGS-B, in CPU time on one thread.

    python -m experiments.solvers.speed [PART ...]

iterations  A solver's own cost per iteration, the objective's time apart. The objectives are
            the chained Rosenbrock function, and a diagonal quadratic of condition 10⁶.
growth      The same per variable at large n, and the peak memory.
cutest      Whole solves of the CUTEst problems with n ≤ 300. It needs $MASTSIF.
bridge      basinhopping and dual_annealing with scipy_method.
verdict     The share of a small solve that the default stop takes.
first       The first solve of a new process.
threads     The wall time on two threads over that on one. It needs two idle cores.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads

import multiprocessing
import statistics
import sys
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
import scipy.optimize
import torch
import yaml

from experiments.timing import race, repeated
from specgrad.bench import sources
from specgrad.bench.solvers import find_solver
from specgrad.bench.study import find_study
from specgrad.deterministic import Problem, minimize, minimize_batch, scipy_method
from specgrad.errors import check_choice
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.methods.auto import default_memory
from specgrad.solvers.verdict.single import RunOracle

TOL = 1e-6  # past it, a solver would be timed on its fight with rounding
CURVATURES = np.geomspace(1, 1e6, 100)


def rosenbrock(x):
    bend, gap, gradient = x[1:] - x[:-1] ** 2, x[:-1] - 1, np.zeros_like(x)
    gradient[:-1] = 2 * gap - 400 * x[:-1] * bend
    gradient[1:] += 200 * bend
    return float(100 * (bend @ bend) + gap @ gap), gradient


def quadratic(x):
    gradient = CURVATURES * x
    return float(gradient @ x) / 2, gradient


class Timed:
    def __init__(self, function):
        self.function, self.seconds = function, 0.0

    def numpy(self, x):
        started = time.process_time()
        pair = self.function(x)
        self.seconds += time.process_time() - started
        return pair

    def torch(self, x):
        started = time.process_time()
        value, gradient = self.function(x.detach().numpy())
        pair = value, torch.from_numpy(gradient)
        self.seconds += time.process_time() - started
        return pair


class OnArrays(Problem):
    """It gives the solver a function of NumPy arrays, as CUTEst does and as L-BFGS-B gets."""

    def evaluator(self, like):
        evaluate = partial(self._fun)
        evaluate.on_arrays = self.on_arrays
        return evaluate


class Differentiable(torch.autograd.Function):
    """pytorch-minimize takes gradients from autograd alone."""

    @staticmethod
    def forward(context, x, objective):
        value, context.gradient = objective.torch(x)
        return x.new_tensor(value)

    @staticmethod
    def backward(context, outer):
        return outer * context.gradient, None


def ours(method, bounds=None, on_arrays=True, **options):
    def run(objective, x0, count):
        problem = (OnArrays if on_arrays else Problem)(objective.torch, x0, True, bounds)
        problem.on_arrays = objective.numpy
        return lambda: minimize(problem, None, method, tol=TOL, max_iter=count, **options).nit

    return run


def lbfgsb(pairs=None):
    def run(objective, x0, count):
        maxcor = pairs or default_memory(len(x0))
        options = {"maxiter": count, "ftol": 0, "gtol": TOL, "maxcor": maxcor}
        solve = partial(scipy.optimize.minimize, objective.numpy, x0, (), "L-BFGS-B", True)
        return lambda: solve(options=options).nit

    return run


def pytorch_minimize(method):
    def run(objective, x0, count):
        with warnings.catch_warnings(action="ignore"):
            import torchmin

        def fun(x):
            return Differentiable.apply(x, objective)

        start = torch.from_numpy(x0)
        return lambda: torchmin.minimize(fun, start, method, max_iter=count, tol=TOL).nit

    return run


SOLVERS = {
    "spg": ours("spg"),
    "spg with bounds": ours("spg", (-2.0, 2.0)),
    "spg, function of tensors": ours("spg", on_arrays=False),
    "auto": ours("auto"),
    "auto with bounds": ours("auto", (-2.0, 2.0)),
    "auto, function of tensors": ours("auto", on_arrays=False),
    "auto with 10 pairs": ours("auto", memory=10),
    "SciPy L-BFGS-B": lbfgsb(10),
    "SciPy L-BFGS-B with auto's pairs": lbfgsb(),
    "pytorch-minimize CG": pytorch_minimize("cg"),
    "pytorch-minimize L-BFGS": pytorch_minimize("l-bfgs"),
}


def own_cost(solver, n, count, function=rosenbrock):
    objective = Timed(function)
    solve = solver(objective, np.resize([-1.2, 1], n), count)
    started = time.process_time()
    iterations = solve()
    return (time.process_time() - started - objective.seconds) / iterations


def peak_bytes():
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def cost_and_memory(method, n):
    """Runs in a fresh process, so that the peak memory is this solve's."""
    own_cost(ours(method), 1000, 3)
    before = peak_bytes()
    seconds = own_cost(ours(method), n, 25)
    peak = peak_bytes() - before
    return 1e9 * seconds / n, peak / (8 * n)


def iterations():
    sizes = (10, 300), (100, 300), (100_000, 50)
    for case in [*((*size, rosenbrock) for size in sizes), (len(CURVATURES), 300, quadratic)]:
        print(f"{case[2].__name__}, n = {case[0]}")
        rounds = [{name: own_cost(s, *case) for name, s in SOLVERS.items()} for _ in range(5)]
        costs = {name: statistics.median(costs[name] for costs in rounds) for name in SOLVERS}
        for name, cost in costs.items():
            print(f"  {name}: {1e6 * cost:.0f} µs, {cost / costs['SciPy L-BFGS-B']:.2f}×")


def growth():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for method in ("spg", "auto"):
            for n in (10**6, 4 * 10**6):
                nanoseconds, vectors = pool.apply(cost_and_memory, (method, n))
                print(
                    f"{method}, n = {n:.0e}: {nanoseconds:.0f} ns/variable, {vectors:.0f} vectors"
                )


def cpu_race(contenders, rounds=3):
    return race(contenders, rounds, time.process_time)


def bare_lbfgsb(problem):
    """Without the study's counting and stopping around it."""
    evaluate, bounds = problem.evaluator(problem.x0).on_arrays, None
    if problem.bounded:
        bounds = scipy.optimize.Bounds(problem.lower.numpy(), problem.upper.numpy())
    options = {"ftol": 0, "gtol": 1e-6, "maxfun": 10_000}
    x0 = problem.x0.numpy()
    return scipy.optimize.minimize(
        evaluate, x0, (), "L-BFGS-B", True, bounds=bounds, options=options
    )


def cutest(every=1):
    path, ratios = find_study("peers"), {"in the study": [], "bare": []}
    (entry,) = yaml.safe_load(path.read_text())["presets"]["small_without_fits"]["problems"]
    for spec in sources.expand(entry, path.parent)[::every]:
        problem = sources.load(spec)
        settings = problem, Budget(max_eval=10_000), StoppingTest(), False
        runs = {
            "in the study": partial(find_solver("scipy_lbfgsb").solve, *settings),
            "auto": partial(find_solver("auto").solve, *settings),
        }
        if all(run().success for run in runs.values()):
            times = cpu_race(runs | {"bare": partial(bare_lbfgsb, problem)}, 1)
            for name, found in ratios.items():
                found.append(times["auto"] / times[name])
    for name, found in ratios.items():
        mean = statistics.geometric_mean(found)
        print(f"auto over L-BFGS-B {name}, on the {len(found)} that both solve: {mean:.2f}×")


def rastrigin(x):
    return np.sum(x * x + 10 - 10 * np.cos(2 * np.pi * x))


def bridge():
    box = [(-5.12, 5.12)] * 5
    searches = {
        "basinhopping": partial(scipy.optimize.basinhopping, rastrigin, [2.3] * 5, 20, seed=1),
        "dual_annealing": partial(scipy.optimize.dual_annealing, rastrigin, box, (), 100, seed=1),
    }
    local = {
        "L-BFGS-B": {"method": "L-BFGS-B"},
        "the default stop": {"method": scipy_method()},
        "L-BFGS-B's gtol": {"method": scipy_method(gtol=1e-5)},
    }
    for name, search in searches.items():
        times = cpu_race(
            {key: partial(search, minimizer_kwargs=local[key] | {"bounds": box}) for key in local}
        )
        for key in list(local)[1:]:
            print(f"{name}, {key}: {times[key] / times['L-BFGS-B']:.1f}×")


def verdict():
    torch.manual_seed(0)
    A, y = torch.randn(40, 5), torch.rand(40).round()
    functions = {
        "Rosenbrock": lambda x, *_: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(),
        "logistic": lambda x, A, y: torch.nn.functional.binary_cross_entropy_with_logits(A @ x, y),
    }
    judge, spent = RunOracle.judge, []

    def timed(*arguments):
        began, found = time.process_time(), judge(*arguments)
        spent.append(time.process_time() - began)
        return found

    for (name, fun), dtype in product(functions.items(), (torch.float64, torch.float32)):
        solve = partial(minimize, fun, A[0].to(dtype) * 0, args=(A.to(dtype), y.to(dtype)))
        nfev, began = solve().nfev, time.process_time()
        with patch.object(RunOracle, "judge", timed):
            repeated(solve, 50)()
        share = sum(spent) / (time.process_time() - began)
        print(f"{name}, {dtype}: {share:.0%} of the time of {nfev} evaluations")
        spent.clear()


def first_and_second_solve():
    seconds = []
    for _ in range(2):
        started = time.process_time()
        minimize(lambda x: (x[1] - x[0] ** 2) ** 2 * 100 + (1 - x[0]) ** 2, [-1.2, 1], tol=1e-6)
        seconds.append(time.process_time() - started)
    return seconds


def first():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        cold, warm = pool.apply(first_and_second_solve)
    print(f"Rosenbrock's function: {1e3 * cold:.0f} ms at first, then {1e3 * warm:.0f} ms")


def on_threads(count, solve):
    torch.set_num_threads(count)
    solve()
    torch.set_num_threads(1)


def threads():
    diagonal = torch.logspace(0, 6, 10**6, dtype=torch.float64)

    def pair(x):
        gradient = diagonal * x
        return gradient.dot(x) / 2, gradient

    def valley(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    large = partial(minimize, pair, torch.ones_like(diagonal), jac=True, tol=0, max_iter=12)
    starts = torch.rand(100_000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    solves = {
        "torch alone, sums of 10⁶ entries": repeated(lambda: diagonal + diagonal, 200),
        "auto, n = 10⁶": large,
        "spg, n = 10⁶": partial(large, method="spg"),
        "minimize_batch, 10⁵ problems": partial(minimize_batch, valley, starts, max_iter=8),
    }
    for name, solve in solves.items():
        runs = {count: partial(on_threads, count, solve) for count in (1, 2)}
        times = race(runs)
        print(f"{name}: {times[2] / times[1]:.2f}×")


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {
        part.__name__: part
        for part in (iterations, growth, cutest, bridge, verdict, first, threads)
    }
    for name in sys.argv[1:] or parts:
        check_choice("part", name, parts)
        parts[name]()
