"""Small networks and loops that AutoBB's tests share."""

import torch
from torch import nn
from torch.nn import functional as F

from specgrad.optim import AutoBB


def train(optimizer, loss, steps):
    """Return the first group's rate at each step."""
    rates = []
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
        rates.append(optimizer.param_groups[0]["lr"])
    return rates


def run(params, loss, steps, **options):
    return train(AutoBB(params, steps, **options), loss, steps)


def regression(model, offset=0, scale=1):
    def loss(step, size=16):
        x = torch.randn(size, 5, generator=torch.Generator().manual_seed(step))
        y = (x[:, :1] * x[:, 1:2]).tanh() + 0.5 * x[:, 2:3]
        return F.mse_loss(model(x), offset + scale * y)

    return loss


def stack(activation=nn.Tanh):
    torch.manual_seed(0)
    hidden = [layer for _ in range(2) for layer in (nn.Linear(32, 32), activation())]
    return nn.Sequential(nn.Linear(5, 32), activation(), *hidden, nn.Linear(32, 1))


def as_if_trained(model):
    """Training leaves a few large singular values."""
    for p in model.parameters():
        if p.ndim == 2:
            p.data += p.data.std() * torch.randn(len(p), 1) * torch.randn(p.shape[1])
    return model
