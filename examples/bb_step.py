"""Gradient descent on a narrow valley, with the best fixed step and with Barzilai–Borwein steps.

python examples/bb_step.py [PICTURE.png]
"""

import sys

import torch
from matplotlib.figure import Figure

curvatures = torch.tensor([1.0, 12.0], dtype=torch.float64)


def descend(uses_bb):
    x, step = torch.tensor([-9.0, 1.5], dtype=torch.float64), 2 / curvatures.sum()
    path = [x]
    while x.norm() > 1e-3:
        s = -step * curvatures * x  # the gradient is curvatures * x
        y = curvatures * s  # so this is its change
        if uses_bb:
            step = (s @ s) / (s @ y)
        path.append(x := x + s)
    return torch.stack(path)


fixed, spectral = descend(uses_bb=False), descend(uses_bb=True)
assert len(spectral) < len(fixed) / 3

figure = Figure(figsize=(9, 2.6), layout="constrained")
across, up = torch.meshgrid(torch.linspace(-10, 3, 99), torch.linspace(-3, 5, 99), indexing="xy")
for axes, path, name in zip(
    figure.subplots(1, 2, sharey=True),
    (fixed, spectral),
    ("the best fixed step", "BB steps"),
    strict=True,
):
    axes.contour(across, up, (across**2 + curvatures[1] * up**2).sqrt(), colors="0.8")
    axes.plot(*path.T, marker="o", markersize=3)
    axes.set(title=f"{name}: {len(path) - 1} steps", xticks=[], yticks=[])
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "bb_step.png", dpi=110)
