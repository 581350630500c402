"""Many runs as one batched model.

Each run keeps an ordinary optimizer, whose parameters are views of the stack's tensors. So the
update rule is the one that single runs use, and only the matrix products are shared.
"""

import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from specgrad.errors import InputError
from specgrad.training.mnist import Mnist
from specgrad.training.module import MnistModule
from specgrad.training.network import HIDDEN, INPUTS, OUTPUTS, Examples, epoch_order, squared_error
from specgrad.training.run_folder import RunFolder, rate_columns


class StackedNetworks:
    """Takes over the weights of ``members``, which come as equal blocks, one for each seed."""

    def __init__(self, members: Sequence[nn.Module]) -> None:
        layers = list(zip(*(member.parameters() for member in members), strict=True))
        self.weights: list[Any] = [torch.stack(layer).detach().requires_grad_() for layer in layers]
        for stack, layer in zip(self.weights, layers, strict=True):
            stack.grad = torch.zeros_like(stack)
            for index, parameter in enumerate(layer):
                parameter.data, parameter.grad = stack.data[index], stack.grad[index]

    def __call__(self, pixels: Tensor) -> Tensor:
        """Map (images, 784) to (runs, images, 10)."""
        return self._rest(self._first_layer(pixels.unsqueeze(0)))

    def _first_layer(self, pixels: Tensor) -> Tensor:
        """Runs that share a seed share their batch, so their first layers are one product."""
        return self.weights[0].view(len(pixels), -1, INPUTS).bmm(pixels.mT)

    def _rest(self, product: Tensor) -> Tensor:
        _, b1, w2, b2 = self.weights
        hidden = (product.view(len(b1), HIDDEN, -1) + b1.unsqueeze(-1)).sigmoid_()
        return torch.baddbmm(b2.unsqueeze(-1), w2, hidden).sigmoid_().mT

    def compute_gradients(self, pixels: Tensor, targets: Tensor) -> None:
        """``pixels`` and ``targets`` hold one batch for each seed."""
        seeds, images = pixels.shape[:2]
        with torch.no_grad():
            product = self._first_layer(pixels)
        outputs = self._rest(product.requires_grad_()).view(seeds, -1, images, OUTPUTS)
        # Laid out like the outputs, the targets are subtracted in one vectorised pass.
        loss = squared_error(outputs, targets.mT.contiguous().mT.unsqueeze(1)).sum() / images
        first, *small = self.weights
        by_product, *gradients = torch.autograd.grad(loss, [product, *small])
        # The large gradient goes straight to where the optimizers read it.
        torch.bmm(by_product, pixels, out=first.grad.view(seeds, -1, INPUTS))
        torch._foreach_copy_([stack.grad for stack in small], gradients)


def train_stacked(
    runs: Sequence[RunFolder], data: Mnist, device: str = "cpu", progress: bool = False
) -> None:
    runs = sorted(runs, key=lambda run: run.settings.seed)
    per_seed = Counter(run.settings.seed for run in runs)
    if len(set(per_seed.values())) > 1:
        raise InputError("stack.seed lists a seed twice.")
    members = [MnistModule(run, data).to(device) for run in runs]
    optimizers = [member.configure_optimizers() for member in members]
    # torch wraps step in a profiler marker and hooks, a third of its cost on a network this small.
    steps = [getattr(type(o).step, "__wrapped__", type(o).step) for o in optimizers]
    stack = StackedNetworks(members)
    train, test = (Examples(split, torch.device(device)) for split in (data.train, data.test))
    for run in runs:
        run.publish()

    settings = runs[0].settings
    first = min(len(run.history) for run in runs)
    epochs = range(first, settings.epochs)
    for epoch in tqdm(epochs, initial=first, total=epochs.stop, unit="epoch", disable=not progress):
        started = time.perf_counter()
        # After a kill some runs are an epoch ahead; they wait, and diverged ones drop out.
        active = [i for i, run in enumerate(runs) if len(run.history) == epoch and not run.finished]
        if not active:
            continue
        rates = {i: rate_columns(optimizers[i]) for i in active}
        orders = torch.stack([epoch_order(seed, epoch, len(train)) for seed in per_seed])
        for rows in orders.to(device).split(settings.batch_size, dim=1):
            pixels, targets = (part.unflatten(0, rows.shape) for part in train.select(rows.ravel()))
            stack.compute_gradients(pixels, targets)
            for i in active:
                steps[i](optimizers[i])
        scores = torch.stack([*train.score(stack), *test.score(stack)], dim=1).tolist()
        seconds = (time.perf_counter() - started) / len(active)
        for i in active:
            names = ("train_risk", "train_accuracy", "test_loss", "test_accuracy")
            row = dict(zip(names, scores[i], strict=True)) | rates[i]
            runs[i].record_epoch(row, seconds, members[i].state_dict(), optimizers[i])
