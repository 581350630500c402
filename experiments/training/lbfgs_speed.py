"""specgrad's LBFGS beside torch's: closure calls and CPU time to the same loss, on one thread.

    python -m experiments.training.lbfgs_speed [--seeds 3] [--calls 400]

Both get 100 pairs, 20 iterations a step and no tolerances, and torch's gets its strong Wolfe
search. The loss to reach is the worse of their two best, but no nearer than 1e-5 (relative) to
the better, where rounding would decide. Ratios are geometric means over the seeds.
"""

import argparse
import math
import statistics
import time

import torch
from torch import nn
from torch.nn import functional as F

from specgrad.optim import LBFGS


def physics_informed(dtype):
    """u″ = −π² sin πx − 1.6π² sin 4πx on [−1, 1] with u = 0 at the ends, by a tanh network."""
    layers = [nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 1)]
    network = nn.Sequential(*layers).to(dtype)
    x = torch.linspace(-1, 1, 128, dtype=dtype)[:, None].requires_grad_()
    source = (math.pi**2 * ((math.pi * x).sin() + 1.6 * (4 * math.pi * x).sin())).detach()

    def loss():
        u = network(x)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
        return (bend + source).square().mean() + u[[0, -1]].square().sum()

    return list(network.parameters()), loss


def logistic_regression(dtype):
    """Ten classes, from 2,000 rows of 100 correlated features of unequal scales."""
    mixing = torch.eye(100) + torch.randn(100, 100) / 10
    hidden = torch.randn(2000, 100)
    labels = (hidden[:, :10] + torch.randn(2000, 10)).argmax(1)
    features = (hidden @ mixing * torch.logspace(-0.5, 0.5, 100)).to(dtype)
    model = nn.Linear(100, 10).to(dtype)

    def loss():
        return F.cross_entropy(model(features), labels) + 1e-4 * model.weight.square().sum()

    return list(model.parameters()), loss


def deblurring(dtype):
    """A 96 × 96 image of blocks, from a blurred and noisy copy, under smoothed total variation."""
    truth = torch.rand(8, 8).repeat_interleave(12, 0).repeat_interleave(12, 1).to(dtype)
    pixels = torch.arange(96, dtype=dtype)
    blur = (-((pixels[:, None] - pixels) ** 2) / 8).softmax(1)
    seen = blur @ truth @ blur.T + torch.randn(96, 96).to(dtype) / 100
    image = seen.clone().requires_grad_()

    def loss():
        edges = image.diff(dim=0)[:, 1:].square() + image.diff(dim=1)[1:].square()
        return (blur @ image @ blur.T - seen).square().sum() + (edges + 1e-5).sqrt().sum() / 200

    return [image], loss


def trace(kind, problem, dtype, seed, calls):
    """The loss and the CPU time at each call of the closure."""
    torch.manual_seed(seed)
    params, loss = problem(dtype)
    optimizer = kind(params, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe")
    seen, started = [], time.process_time()

    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        seen.append((value.item(), time.process_time() - started))
        return value.detach()

    while len(seen) < calls:
        optimizer.step(closure)
    return seen[:calls]


def costs(traces):
    """For each trace, its calls and its time to the loss that all of them reach."""
    best = [min(loss for loss, _ in seen) for seen in traces]
    target = max(*best, min(best) * (1 + 1e-5))
    return [
        next((k, seconds) for k, (loss, seconds) in enumerate(seen, 1) if loss <= target)
        for seen in traces
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--calls", type=int, default=400)
    options, rivals = parser.parse_args(), (LBFGS, torch.optim.LBFGS)
    torch.set_num_threads(1)
    for problem in (physics_informed, logistic_regression, deblurring):
        for dtype in (torch.float32, torch.float64):
            for kind in rivals:
                trace(kind, problem, dtype, 0, 3)  # to warm up
            runs = [
                costs([trace(kind, problem, dtype, seed, options.calls) for kind in rivals])
                for seed in range(options.seeds)
            ]
            calls, seconds = (
                statistics.geometric_mean(ours[k] / theirs[k] for ours, theirs in runs)
                for k in (0, 1)
            )
            each = ", ".join(f"{ours[0]}/{theirs[0]}" for ours, theirs in runs)
            print(f"{problem.__name__}, {dtype}: {calls:.2f}× calls ({each}), {seconds:.2f}× time")


if __name__ == "__main__":
    main()
