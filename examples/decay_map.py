"""Fit a decay a·exp(−kt) at each pixel of a series of images, and map k and its error.

python examples/decay_map.py [PICTURE.png]
"""

import sys

import torch
from matplotlib.figure import Figure

from specgrad.deterministic import least_squares_batch

torch.manual_seed(0)
SIDE, times = 64, torch.linspace(0, 1, 16)

# A phantom: a smooth background and two discs, seen 16 times through noise. One pixel is dead.
row, column = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
true_rates = 2.5 + column
true_rates[(row + 0.35).hypot(column + 0.35) < 0.35] = 5.0
true_rates[(row - 0.45).hypot(column - 0.4) < 0.25] = 0.5
images = torch.exp(-true_rates[..., None] * times) + 0.04 * torch.randn(SIDE, SIDE, len(times))
images[10, 50] = torch.nan


def residuals(parameters, signal):
    """Written for one pixel."""
    amplitude, rate = parameters
    return amplitude * torch.exp(-rate * times) - signal


signals = images.flatten(0, 1)
result = least_squares_batch(residuals, torch.ones(len(signals), 2), (0, 20), args=(signals,))
print(result)

rates = result.x[:, 1].where(result.success, torch.nan).view(SIDE, SIDE)
errors = result.stderr[:, 1].view(SIDE, SIDE)
covered = ((rates - true_rates).abs() < errors).float().mean()
print(f"{covered:.0%} of the rates are within one standard error of the truth.")
assert result.success.sum() == SIDE**2 - 1 and 0.62 < covered < 0.72

figure = Figure(figsize=(12, 2.8), layout="constrained")
panels = figure.subplots(1, 4, subplot_kw={"xticks": [], "yticks": []})
pictures = (
    ("One of the 16 images", images[..., 5], "signal", {"cmap": "gray"}),
    ("True rates", true_rates, "rate k", {"vmin": 0, "vmax": 6}),
    ("Fitted rates", rates, "rate k", {"vmin": 0, "vmax": 6}),
    ("Their standard errors", errors, "error of k", {"cmap": "magma", "vmin": 0, "vmax": 0.5}),
)
for panel, (title, values, label, style) in zip(panels, pictures, strict=True):
    panel.set_title(title)
    figure.colorbar(panel.imshow(values.numpy(), **style), label=label)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "decay_map.png", dpi=100)
