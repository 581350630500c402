"""A physics-informed network: solve u″ = −π² sin πx with u(0) = u(1) = 0, by LBFGS."""

import torch
from torch import nn

from specgrad.optim import LBFGS  # in place of torch.optim.LBFGS

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 1))
x = torch.linspace(0, 1, 64)[:, None].requires_grad_()
exact = torch.sin(torch.pi * x).detach()
optimizer = LBFGS(network.parameters(), max_iter=50)


def closure():
    optimizer.zero_grad()
    u = network(x)
    (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
    loss = (bend + torch.pi**2 * exact).square().mean() + u[[0, -1]].square().sum()
    loss.backward()
    return loss


for step in range(4):
    print(f"loss before step {step}: {optimizer.step(closure).item():.2e}")
error = (network(x) - exact).abs().max().item()
print(f"largest error: {error:.1e}")
assert error < 0.01
