"""Everyday fits at the default stop, in float64 and in float32: evaluations and outcomes.

python -m experiments.solvers.everyday_fits [--method auto] [--seed 0]
"""

import argparse
import statistics

import torch
from torch.nn import functional as F

from specgrad.deterministic import minimize, simplex


def fits(dtype, seed=0):
    """Each fit's name, and its arguments for ``minimize``. The data do not depend on ``dtype``."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(*shape, generator=generator).to(dtype)

    def start(*values):
        return torch.tensor(values, dtype=dtype)

    X, truth, noise, zeros = normal(500, 10), normal(10), normal(500), start(0).repeat(10)
    y, t = X @ truth + noise, torch.linspace(0, 4, 500).to(dtype)
    labels, classes = (y > 0).to(dtype), (X[:, :3] + normal(500, 3)).argmax(1)
    counts = (X @ truth / 4 + noise / 3).exp().round()
    stretched = X * torch.logspace(0, 2, 10).to(dtype)
    decay = 3 * (-1.3 * t).exp() + 0.5 + noise / 20
    peak = 2 * (-((t - 2.2) ** 2) / 0.5).exp() + noise / 20
    blurred = (t > 2).to(dtype)[::5] + noise[:100] / 5
    table = normal(12, 2) @ normal(2, 9) + normal(12, 9) / 10

    def squares(w):
        return (X @ w - y).square().sum()

    def logistic(w):
        return F.binary_cross_entropy_with_logits(X @ w, labels)

    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    def gaussian(p):
        return -torch.distributions.Normal(p[0], p[1]).log_prob(y).sum()

    def smoothed(u):
        return (u - blurred).square().sum() + (u.diff().square() + 0.01).sqrt().sum()

    def factors(p):
        return (p[0] @ p[1] - table).square().sum() + sum(m.square().sum() for m in p) / 10

    free = {
        "least squares": (squares, zeros),
        "mean squares": (lambda w: squares(w) / 500, zeros),
        "exact data": (lambda w: (X @ (w - truth)).square().mean(), zeros),
        "unequal columns": (lambda w: (stretched @ w - y).square().mean(), zeros),
        "ridge": (lambda w: squares(w) + 50 * w.square().sum(), zeros),
        "huber": (lambda w: F.huber_loss(X @ w, y), zeros),
        "logistic": (logistic, zeros),
        "summed logistic": (lambda w: 500 * logistic(w), zeros),
        "softmax": (lambda w: F.cross_entropy(X @ w, classes), zeros.repeat(3).view(10, 3)),
        "poisson": (lambda w: F.poisson_nll_loss(X @ w, counts), zeros),
        "normal likelihood": (gaussian, start(0, 1)),
        "decay": (
            lambda p: (p[0] * (-p[1] * t).exp() + p[2] - decay).square().sum(),
            start(1, 1, 0),
        ),
        "peak": (
            lambda p: (p[0] * (-((t - p[1]) ** 2) / p[2]).exp() - peak).square().mean(),
            start(1, 2, 1),
        ),
        "denoising": (smoothed, blurred),
        "factorisation": (factors, [normal(12, 2), normal(2, 9)]),
        "rosenbrock": (rosenbrock, start(-1.2, 1)),
        "rosenbrock, n = 10": (rosenbrock, zeros),
    }
    yield from ((name, {"fun": fun, "x0": x0}) for name, (fun, x0) in free.items())
    yield "non-negative squares", {"fun": squares, "x0": zeros, "bounds": (0, None)}
    yield "boxed logistic", {"fun": logistic, "x0": zeros, "bounds": (-0.5, 0.5)}
    yield "shares", {"fun": squares, "x0": zeros, "project": simplex(3.0)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    options, ratios, successes = parser.parse_args(), [], 0
    torch.set_num_threads(1)
    both = (fits(dtype, options.seed) for dtype in (torch.float64, torch.float32))
    print(f"{'':22} {'float64':>17} {'float32':>17}  relative excess in f")
    for (name, fine), (_, coarse) in zip(*both, strict=True):
        double, single = (minimize(**fit, method=options.method) for fit in (fine, coarse))
        excess = (single.fun - double.fun) / max(1, abs(double.fun))
        print(f"{name:22}", *(f"{r.nfev:7} {r.status:9}" for r in (double, single)), end="")
        print(f" {excess:8.0e}")
        ratios.append(single.nfev / double.nfev)
        successes += single.success
    print(
        f"float32: {successes} of {len(ratios)} succeed, at {statistics.geometric_mean(ratios):.2f}"
        f"× the evaluations of float64, and at most {max(ratios):.2f}×"
    )


if __name__ == "__main__":
    main()
