"""How often the default stop is wrong, on generated problems whose answers are known.

    python -m experiments.solvers.verdicts [--seed 0] [--every 1] [--containing TEXT] [--verbose]

A false success is "converged" at a point that is no minimum. A false failure is any other status
at a minimum. A batch takes no projection, so it has fewer problems.
"""

import argparse
import statistics
from collections import Counter, defaultdict

import torch

from experiments.solvers.problems import problems
from specgrad.deterministic import minimize, minimize_batch

KINDS = {
    (True, True): "right",
    (True, False): "false success",
    (False, True): "false failure",
    (False, False): "true failure",
}


def alone(problem, method):
    result = minimize(
        problem.fun,
        problem.x0,
        method,
        args=problem.args,
        bounds=problem.bounds,
        project=problem.project,
    )
    return result.x, result.success, result.message, result.nfev


def in_a_batch(problem, method):
    """The problem comes second, beside a copy that starts at the answer."""
    starts = torch.stack([torch.tensor(problem.answer, dtype=problem.dtype), problem.x0])
    args = tuple(values.expand(2, *values.shape) for values in problem.args)
    bounds = problem.bounds and tuple(side.expand_as(starts) for side in problem.bounds)
    result = minimize_batch(problem.fun, starts, method, args, bounds)
    return result.x[1], bool(result.success[1]), result.message[1], int(result.nfev[1])


def verdicts(chosen, methods=("auto", "spg"), doors=(alone, in_a_batch)):
    """For each run: its setting, its kind, its evaluations, and a line about it."""
    for problem in chosen:
        for method in methods:
            for door in doors if problem.project is None else {alone} & set(doors):
                x, success, message, nfev = door(problem, method)
                excess = problem.excess(x) / problem.tolerance
                line = f"{problem.name}: {excess:.2g} tolerances, {nfev} evaluations. {message}"
                yield (method, door.__name__), KINDS[success, problem.is_right(x)], nfev, line


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, help="an odd number takes a slice")
    parser.add_argument("--containing", default="", help="only problems with this in their name")
    parser.add_argument("--methods", nargs="+", default=["auto", "spg"])
    parser.add_argument("--alone", action="store_true", help="leave out the batches")
    parser.add_argument("--verbose", action="store_true", help="also list the true failures")
    options, counts, costs = parser.parse_args(), defaultdict(Counter), defaultdict(list)
    torch.set_num_threads(1)
    chosen = problems(options.seed, options.every, options.containing)
    doors = (alone,) if options.alone else (alone, in_a_batch)
    for setting, kind, nfev, line in verdicts(chosen, options.methods, doors):
        counts[setting][kind] += 1
        costs[setting].append(nfev)
        if kind.startswith("false") or (options.verbose and kind != "right"):
            print(f"{kind}, {', '.join(setting)}: {line}", flush=True)
    print(f"{'':18}", *(f"{kind:>14}" for kind in (*KINDS.values(), "evaluations")))
    for setting, count in counts.items():
        cells = *(count[kind] for kind in KINDS.values()), statistics.geometric_mean(costs[setting])
        print(f"{', '.join(setting):18}", *(f"{cell:14.0f}" for cell in cells))


if __name__ == "__main__":
    main()
