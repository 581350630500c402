"""Fit a damped oscillation to noisy readings, with named parameters, bounds and error bars."""

import torch

from specgrad.deterministic import minimize


def model(p, t):
    return p["height"] * torch.exp(-p["damping"] * t) * torch.cos(p["frequency"] * t)


def misfit(p, t, readings):
    return (model(p, t) - readings).square().sum()


torch.manual_seed(0)
truth = {"height": 2e-9, "damping": 0.4, "frequency": 3.0}  # the height is in metres
t = torch.linspace(0, 5, 200, dtype=torch.float64)
readings = model(truth, t) + 5e-11 * torch.randn_like(t)

guess = {"height": 1e-9, "damping": 1.0, "frequency": 2.5}
result = minimize(misfit, guess, args=(t, readings), bounds=(0, None))
print(result)
assert result.success

# The usual error bars of least squares, from the derivatives of the model at the answer.
J = torch.stack(list(torch.func.jacrev(model)(result.x, t).values()), 1)
errors = (result.fun / (len(t) - 3) * torch.linalg.inv(J.T @ J).diagonal()).sqrt()
for (name, value), error in zip(result.x.items(), errors, strict=True):
    print(f"{name} = {value:.4g} ± {error:.1g}, and truly {truth[name]}")
    assert abs(value - truth[name]) < 4 * error
