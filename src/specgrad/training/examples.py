"""The data as a network takes them: batches in a seed's order, and scores over a whole split."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from specgrad.training.data import Data, Split
from specgrad.training.network import Loss

_EVALUATION_CHUNK = 512


def epoch_order(seed: int, epoch: int, size: int) -> Tensor:
    """A function of the seed and the epoch alone, so that stacked runs and ranks can share it."""
    return torch.from_numpy(np.random.default_rng([seed, epoch]).permutation(size))


class Examples:
    """One split of ``data``, held whole on the device. Bytes stay bytes until used, to read less.

    Other whole numbers become floats too, unless they are ``indices`` into an embedding.
    """

    def __init__(
        self, data: Data, split: Split, device: torch.device, indices: bool = False
    ) -> None:
        self.inputs = split.images.to(device).unflatten(1, data.shape)
        self.labels = split.labels.to(device)
        self._classes = torch.arange(len(data.classes), device=device)
        self._indices = indices and not self.inputs.is_floating_point()

    def __len__(self) -> int:
        return len(self.labels)

    def select(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs and the one-hot targets of these examples."""
        return self._batch(self.inputs.index_select(0, rows), self.labels.index_select(0, rows))

    @torch.no_grad()
    def score(self, model: Callable[[Tensor], Tensor], loss: Loss) -> tuple[Tensor, Tensor]:
        """Return the mean loss and the accuracy, for each run that ``model`` holds."""
        losses, hits = [], []
        for start in range(0, len(self), _EVALUATION_CHUNK):
            rows = slice(start, start + _EVALUATION_CHUNK)
            inputs, targets = self._batch(self.inputs[rows], self.labels[rows])
            outputs = model(inputs)
            losses.append(loss(outputs, targets))
            hits.append((outputs.max(-1).indices == self.labels[rows]).sum(-1))
        total, correct = (torch.stack(part).cpu().double().sum(0) for part in (losses, hits))
        return total / len(self), correct / len(self)

    def _batch(self, inputs: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        if self._indices:
            inputs = inputs.long()
        elif inputs.dtype == torch.uint8:
            inputs = inputs.float().div_(255)
        else:
            inputs = inputs.to(torch.float32, copy=True)  # a user's module may work in place
        return inputs, (labels.unsqueeze(1) == self._classes).float()
