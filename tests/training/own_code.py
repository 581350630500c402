"""What a user might keep in mine.py."""

import random
from pathlib import Path

import numpy as np
import torch
from torch import nn


def rings(size=120):
    x = torch.randn(size, 2)
    return x, (x.norm(dim=1) > 1).long()


def network(in_features, num_classes, width=8):
    return nn.Sequential(nn.Linear(in_features, width), nn.Tanh(), nn.Linear(width, num_classes))


def normed(in_features, num_classes):
    first = nn.Linear(in_features, 8, bias=False)
    return nn.Sequential(first, nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, num_classes))


def short(secant):
    return secant.sy / secant.yy


def backwards(secant):
    return -1.0


def broken(secant):
    return secant.sz


class Drifting:
    total = 0.0

    def __call__(self, secant):
        self.total += random.random()
        return 0.1 + self.total / 100


class Plain(torch.optim.Optimizer):
    """Takes no closure, and counts in NumPy's numbers."""

    def __init__(self, params, lr=0.1, **unused):
        super().__init__(params, {"lr": lr, "count": np.float64(0)})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            group["count"] += 1
            for p in group["params"]:
                p.data = p - group["lr"] * p.grad


class Ignoring(Plain):
    def step(self, closure=None):
        super().step()


class Sharp(Plain):
    """Uses the gradient that is there, and then that of a point further uphill."""

    @torch.no_grad()
    def step(self, closure):
        moves = [(p, p.grad / 2) for p in self.param_groups[0]["params"]]
        for p, move in moves:
            p += move
        closure()
        for p, move in moves:
            p -= move
        super().step()


class Counting(Plain):
    """Keeps its state in an attribute."""

    def step(self):
        self.steps = getattr(self, "steps", 0) + 1
        self.param_groups[0]["lr"] = 1 / self.steps
        super().step()


class Noisy(Plain):
    def step(self):
        weights = self.param_groups[0]["params"][0]
        Path(f"rank{torch.distributed.get_rank()}").write_text(str(weights.tolist()))
        weights.grad += torch.randn_like(weights)
        super().step()


class Hoarding(Plain):
    def __init__(self, params, lr=0.1):
        super().__init__(params, lr)
        self.param_groups[0]["generator"] = random.Random(0)


def by_layer(model, total_steps):
    groups = [{"params": [p], "lr": 1 / total_steps} for p in model.parameters()]
    return torch.optim.SGD(groups)
