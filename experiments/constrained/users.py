"""The problems of problems.py at four sizes, in CPU time on one thread.

python -m experiments.constrained.users [--problems chain ...] [--sizes 499 ...] [--float32]
"""

import argparse

import torch

from experiments.constrained.problems import PROBLEMS
from experiments.timing import timed
from specgrad.deterministic import minimize


def main():
    problems = {problem.__name__: problem for problem in PROBLEMS}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=problems, default=problems)
    parser.add_argument("--sizes", nargs="+", type=int, default=[499, 501, 2000, 20_000])
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--max-time", type=float, default=300)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("problem variables status iterations CPU-seconds violation error")
    for name in args.problems:
        for size in args.sizes:
            task, error = problems[name](size, torch.float32 if args.float32 else torch.float64)
            seconds, r = timed(minimize, **task, max_time=args.max_time)
            figures = f"{seconds:.1f} {r.violation:.0e} {error(r):.0e}"
            print(name, r.x.numel(), r.status, r.finding, r.nit, figures, flush=True)


if __name__ == "__main__":
    main()
