"""The thesis's network, its loss, and the order in which a seed visits the data."""

import numpy as np
import torch
from torch import Tensor, nn

from specgrad.training.mnist import Split

INPUTS, HIDDEN, OUTPUTS = 784, 20, 10
_EVALUATION_CHUNK = 1024


def build_network(seed: int) -> nn.Sequential:
    """784-20-10 with sigmoids, Glorot-uniform weights and zero biases."""
    generator = torch.Generator().manual_seed(seed)
    first, second = nn.Linear(INPUTS, HIDDEN), nn.Linear(HIDDEN, OUTPUTS)
    for layer in (first, second):
        nn.init.xavier_uniform_(layer.weight, generator=generator)
        nn.init.zeros_(layer.bias)
    return nn.Sequential(first, nn.Sigmoid(), second, nn.Sigmoid())


def squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    """Summed over the ten outputs and over the images; leading dimensions are separate runs."""
    return (outputs - targets).square().sum((-2, -1))


def epoch_order(seed: int, epoch: int, size: int) -> Tensor:
    """A function of the seed and the epoch alone, so that resuming needs no generator state."""
    return torch.from_numpy(np.random.default_rng([seed, epoch]).permutation(size))


class Examples:
    """One split, held whole on the device as pixels in [0, 1] and one-hot targets."""

    def __init__(self, split: Split, device: torch.device) -> None:
        self.pixels = split.images.to(device).float().div_(255)
        self.labels = split.labels.to(device)
        self.targets = nn.functional.one_hot(self.labels, OUTPUTS).float()

    def __len__(self) -> int:
        return len(self.labels)

    def select(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return self.pixels.index_select(0, rows), self.targets.index_select(0, rows)

    @torch.no_grad()
    def score(self, model: nn.Module) -> tuple[Tensor, Tensor]:
        """Return the mean loss and the accuracy, for each run that ``model`` holds."""
        losses, hits = [], []
        for start in range(0, len(self), _EVALUATION_CHUNK):
            rows = slice(start, start + _EVALUATION_CHUNK)
            outputs = model(self.pixels[rows])
            losses.append(squared_error(outputs, self.targets[rows]))
            hits.append((outputs.max(-1).indices == self.labels[rows]).sum(-1))
        loss, correct = (torch.stack(part).cpu().double().sum(0) for part in (losses, hits))
        return loss / len(self), correct / len(self)
