"""The thesis's network, its loss, and the order in which a seed visits the data."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from specgrad.training.mnist import Split

INPUTS, HIDDEN, OUTPUTS = 784, 20, 10
_EVALUATION_CHUNK = 512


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


def _pixels(images: Tensor) -> Tensor:
    return images.float().div_(255)


class Examples:
    """One split, held whole on the device. Pixels stay bytes until used, to read less."""

    def __init__(self, split: Split, device: torch.device) -> None:
        self.images = split.images.to(device)
        self.labels = split.labels.to(device)
        self.targets = nn.functional.one_hot(self.labels, OUTPUTS).float()

    def __len__(self) -> int:
        return len(self.labels)

    def select(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        return _pixels(self.images.index_select(0, rows)), self.targets.index_select(0, rows)

    @torch.no_grad()
    def score(self, model: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return the mean loss and the accuracy, for each run that ``model`` holds."""
        losses, hits = [], []
        for start in range(0, len(self), _EVALUATION_CHUNK):
            rows = slice(start, start + _EVALUATION_CHUNK)
            outputs = model(_pixels(self.images[rows]))
            losses.append(squared_error(outputs, self.targets[rows]))
            hits.append((outputs.max(-1).indices == self.labels[rows]).sum(-1))
        loss, correct = (torch.stack(part).cpu().double().sum(0) for part in (losses, hits))
        return loss / len(self), correct / len(self)
