"""A large constrained problem whose answer is known.

    python -m experiments.constrained.scale [--blocks 10000] [--methods auto spg]

Each block of ten variables lies in a ball, a chain couples all neighbours, and x ≥ 0. The linear
term is chosen to make a drawn point the minimum, with half of the balls active.
"""

import argparse

import torch

from experiments.timing import timed
from specgrad.deterministic import Constraint, minimize


def planted(blocks, dtype):
    """The objective, the constraint, and the answer with its multipliers."""
    torch.manual_seed(0)
    best = torch.randn(blocks, 10, dtype=torch.float64).add(1).clamp(min=0).requires_grad_()
    y = (0.5 + torch.rand(blocks, dtype=torch.float64)) * (torch.arange(blocks) % 2)

    def smooth(x):
        return 5 * x.flatten().diff().square().sum() + (x.square() / 2 + x.pow(4) / 20).sum()

    def lengths(x):
        return x.square().sum(1)

    (slope,) = torch.autograd.grad(smooth(best) + y @ lengths(best), best)
    best = best.detach()
    pull, limits = (slope - 1.0 * (best == 0)).to(dtype), (lengths(best) + (y == 0)).to(dtype)
    return lambda x: smooth(x) - (pull * x).sum(), Constraint(lengths, upper=limits), best, y


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--blocks", type=int, default=10_000)
    parser.add_argument("--methods", nargs="+", default=["auto", "spg"])
    args = parser.parse_args()
    print("method dtype status evaluations CPU-seconds violation x-error multiplier-error")
    for method in args.methods:
        for dtype in (torch.float64, torch.float32):
            fun, balls, best, y = planted(args.blocks, dtype)
            x0 = torch.zeros(best.shape, dtype=dtype)
            seconds, r = timed(minimize, fun, x0, method, bounds=(0, None), constraints=balls)
            errors = (
                r.violation,
                (r.x - best).abs().max(),
                (r.constraint_multipliers[0] - y).abs().max(),
            )
            spent = r.nfev, f"{seconds:.1f}"
            print(method, dtype, r.status, *spent, *(f"{error:.0e}" for error in errors))


if __name__ == "__main__":
    main()
