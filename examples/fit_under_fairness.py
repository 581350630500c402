"""Fit a classifier whose mean score may differ between two groups by at most 0.05."""

import torch
from torch import nn
from torch.func import functional_call

from specgrad.deterministic import Constraint, minimize

torch.manual_seed(0)
group = torch.rand(2000) < 0.4
X = torch.randn(2000, 6) + group[:, None] * torch.tensor([1.0, 0.5, 0, 0, 0, 0])
y = (X @ torch.tensor([1.5, 1.0, -1.0, 0.5, 0, 0]) + torch.randn(2000) > 0.5).float()
model = nn.Linear(6, 1)


def logits(params):
    return functional_call(model, params, X).squeeze(1)


def loss(params):
    return nn.functional.binary_cross_entropy_with_logits(logits(params), y)


def gap(params):
    scores = logits(params).sigmoid()
    return scores[group].mean() - scores[~group].mean()


start = dict(model.named_parameters())
free = minimize(loss, start)
fair = minimize(loss, start, constraints=Constraint(gap, -0.05, 0.05, name="parity"))
model.load_state_dict(fair.x)
print(f"free: loss {free.fun:.4f}, gap {gap(free.x):.3f}")
print(f"fair: loss {fair.fun:.4f}, gap {gap(fair.x):.3f}. {fair.message}")

# The multiplier is the constraint's price: the loss saved for each unit of gap allowed.
(price,) = fair.constraint_multipliers
looser = minimize(loss, fair.x, constraints=Constraint(gap, -0.055, 0.055))
saved = fair.fun - looser.fun
print(f"A gap of 0.055 should save {0.005 * price:.5f}, and saves {saved:.5f}.")
assert fair.success and abs(gap(fair.x) - 0.05) < 1e-5 and abs(0.005 * price / saved - 1) < 0.05
