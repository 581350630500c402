"""Restore a blurred and noisy picture by total variation, and draw it in deblur.png."""

import sys

import torch
from matplotlib.figure import Figure
from torch.nn.functional import conv2d, pad

from specgrad.deterministic import minimize, total_variation

torch.manual_seed(0)
rows, columns = torch.meshgrid(*[torch.linspace(0, 1, 48)] * 2, indexing="ij")
disc = (rows - 0.35) ** 2 + (columns - 0.65) ** 2 < 0.05
bars = (rows > 0.7) & (rows < 0.9) & ((6 * columns) % 1 > 0.5)
sharp = 0.7 * disc + bars + 0.4 * (((rows - 0.3).abs() < 0.2) & ((columns - 0.3).abs() < 0.2))
bell = torch.exp(-0.5 * (torch.arange(-4, 5) / 1.5) ** 2)
kernel = bell[:, None] * bell / bell.sum() ** 2


def blur(picture):
    return conv2d(pad(picture[None], [4] * 4, "replicate"), kernel[None, None])[0]


seen = blur(sharp) + 0.02 * torch.randn(48, 48)
result = minimize(lambda x: (blur(x) - seen).square().sum(), seen, penalty=total_variation(0.006))
before, after = ((picture - sharp).square().mean().sqrt() for picture in (seen, result.x))
print(f"The error falls from {before:.3f} to {after:.3f}, in {result.nfev} evaluations.")
assert result.success and after < before / 2

figure = Figure(figsize=(7.5, 2.9), layout="constrained")
pictures = {"sharp": sharp, "blurred, with noise": seen, "restored": result.x}
for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
    axes.imshow(picture, "gray", vmin=0, vmax=1.1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig(sys.argv[1] if sys.argv[1:] else "deblur.png")
