"""Fit a damped oscillation to noisy readings, with named parameters, bounds and error bars."""

import torch

from specgrad.deterministic import least_squares


def model(p, t):
    return p["height"] * torch.exp(-p["damping"] * t) * torch.cos(p["frequency"] * t)


def residuals(p, t, readings):
    return model(p, t) - readings


torch.manual_seed(0)
truth = {"height": 2e-9, "damping": 0.4, "frequency": 3.0}  # the height is in metres
t = torch.linspace(0, 5, 200, dtype=torch.float64)
readings = model(truth, t) + 5e-11 * torch.randn_like(t)

guess = {"height": 1e-9, "damping": 1.0, "frequency": 2.5}
result = least_squares(residuals, guess, bounds=(0, None), args=(t, readings))
print(result)
assert result.success
assert all(abs(result.x[name] - truth[name]) < 4 * result.stderr[name] for name in truth)
