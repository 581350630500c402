"""Teach a network to tell two spirals apart, with no learning rate to choose."""

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from specgrad.optim import AutoBB

torch.manual_seed(0)
labels, turn = torch.randint(2, (1024,)), 1 + 8 * torch.rand(1024)
angle = turn + torch.pi * labels
points = torch.stack([turn * angle.cos(), turn * angle.sin()], 1) + 0.2 * torch.randn(1024, 2)
loader = DataLoader(TensorDataset(points, labels), batch_size=64, shuffle=True)
model = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 2))

EPOCHS = 20
optimizer = AutoBB(model.parameters(), total_steps=EPOCHS * len(loader))
for epoch in range(EPOCHS):
    for x, y in loader:
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
        optimizer.zero_grad()
    accuracy = (model(points).argmax(1) == labels).float().mean()
    print(f"epoch {epoch}: accuracy {accuracy:.3f}, rate {optimizer.param_groups[0]['lr']:.2g}")
assert accuracy > 0.97
