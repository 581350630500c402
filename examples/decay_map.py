"""Fit a decay a·exp(−kt) at each pixel of a series of images, and draw the map of the rates k.

python examples/decay_map.py [PICTURE.png]
"""

import sys

import torch
from matplotlib.figure import Figure

from specgrad.deterministic import minimize_batch

torch.manual_seed(0)
SIDE, times = 64, torch.linspace(0, 1, 16)

# A phantom: a smooth background and two discs, seen 16 times through noise. One pixel is dead.
row, column = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 2, indexing="ij")
true_rates = 2.5 + column
true_rates[(row + 0.35).hypot(column + 0.35) < 0.35] = 5.0
true_rates[(row - 0.45).hypot(column - 0.4) < 0.25] = 0.5
images = torch.exp(-true_rates[..., None] * times) + 0.04 * torch.randn(SIDE, SIDE, len(times))
images[10, 50] = torch.nan


def misfit(parameters, signal):
    """Written for one pixel."""
    amplitude, rate = parameters
    return (amplitude * torch.exp(-rate * times) - signal).square().sum()


signals = images.flatten(0, 1)
result = minimize_batch(misfit, torch.ones(len(signals), 2), args=(signals,), bounds=(0, 20))
print(result)

rates = result.x[:, 1].where(result.success, torch.nan).view(SIDE, SIDE)
error = (rates / true_rates - 1).abs().nanmedian()
print(f"The median error of a rate is {error:.1%}.")
assert result.success.sum() == SIDE**2 - 1 and error < 0.05

figure = Figure(figsize=(9, 3), layout="constrained")
panels = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
panels[0].set_title("One of the 16 images")
figure.colorbar(panels[0].imshow(images[..., 5].numpy(), cmap="gray"), label="signal")
for panel, values, title in ((panels[1], true_rates, "True rates"), (panels[2], rates, "Fitted")):
    panel.set_title(title)
    shown = panel.imshow(values.numpy(), vmin=0, vmax=6)
figure.colorbar(shown, label="rate k")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "decay_map.png", dpi=110)
