"""Many runs of a fully connected network as one batched model.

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

from specgrad.errors import RuleError
from specgrad.files.run_format import SCORES
from specgrad.training.data import Data
from specgrad.training.examples import Examples, epoch_order
from specgrad.training.module import Classifier
from specgrad.training.network import Loss
from specgrad.training.optimizers import rate_columns, rates_at_end
from specgrad.training.run_folder import RunFolder


class StackedNetworks:
    """Takes over the weights of ``members``, which come as equal blocks, one for each seed."""

    def __init__(self, members: Sequence[nn.Module], loss: Loss) -> None:
        layers = list(zip(*(member.parameters() for member in members), strict=True))
        self.weights: list[Any] = [torch.stack(layer).detach().requires_grad_() for layer in layers]
        for stack, layer in zip(self.weights, layers, strict=True):
            stack.grad = torch.zeros_like(stack)
            for index, parameter in enumerate(layer):
                parameter.data, parameter.grad = stack.data[index], stack.grad[index]
        _, *self._later_layers = members[0].children()
        self._loss = loss

    def __call__(self, inputs: Tensor) -> Tensor:
        """Map (examples, ...) to (runs, examples, classes)."""
        return self._rest(self._first_layer(inputs.flatten(1).unsqueeze(0)))

    def _first_layer(self, inputs: Tensor) -> Tensor:
        """Runs that share a seed share their batch, so their first layers are one product."""
        return self.weights[0].view(len(inputs), -1, inputs.shape[-1]).bmm(inputs.mT)

    def _rest(self, product: Tensor) -> Tensor:
        weights = iter(self.weights[1:])
        bias = next(weights).unsqueeze(-1)
        values = product.view(*bias.shape[:2], -1) + bias  # (runs, features, examples)
        for layer in self._later_layers:
            if isinstance(layer, nn.Linear):
                matrix, bias = next(weights), next(weights).unsqueeze(-1)
                values = torch.baddbmm(bias, matrix, values)
            else:
                values = layer(values)
        return values.mT

    def compute_gradients(self, inputs: Tensor, targets: Tensor) -> None:
        """``inputs`` and ``targets`` hold one batch for each seed."""
        inputs = inputs.flatten(2)
        seeds, examples, features = inputs.shape
        with torch.no_grad():
            product = self._first_layer(inputs)
        outputs = self._rest(product.requires_grad_()).unflatten(0, (seeds, -1))
        # Laid out like the outputs, the targets are subtracted in one vectorised pass.
        loss = self._loss(outputs, targets.mT.contiguous().mT.unsqueeze(1)).sum() / examples
        first, *small = self.weights
        by_product, *gradients = torch.autograd.grad(loss, [product, *small])
        # The large gradient goes straight to where the optimizers read it.
        torch.bmm(by_product, inputs, out=first.grad.view(seeds, -1, features))
        torch._foreach_copy_([stack.grad for stack in small], gradients)


def train_stacked(
    runs: Sequence[RunFolder], data: Data, device: str = "cpu", progress: bool = False
) -> dict[RunFolder, RuleError]:
    """Train what ``runs`` lack, and return those whose rule failed, which stops no other.

    They may differ in their seeds and their built-in optimizers only.
    """
    failures: dict[RunFolder, RuleError] = {}
    for run in runs:
        run.begin(accelerator=device, devices=1, threads=torch.get_num_threads())
    left = sorted((run for run in runs if not run.finished), key=lambda run: run.settings.seed)
    per_seed = Counter(run.settings.seed for run in left)
    for size in sorted(set(per_seed.values())):  # several, if the grid has grown in two ways
        alike = [run for run in left if per_seed[run.settings.seed] == size]
        failures |= _train(alike, data, device, progress)
    return failures


def _train(
    runs: Sequence[RunFolder], data: Data, device: str, progress: bool
) -> dict[RunFolder, RuleError]:
    failures: dict[RunFolder, RuleError] = {}
    seeds = dict.fromkeys(run.settings.seed for run in runs)
    members = [Classifier(run, data).to(device) for run in runs]
    optimizers = [member.configure_optimizers() for member in members]
    # torch wraps step in a profiler marker and hooks, a third of its cost on a network this small.
    steps = [getattr(type(o).step, "__wrapped__", type(o).step) for o in optimizers]
    loss = members[0].loss
    stack = StackedNetworks([member.network for member in members], loss)
    splits = [Examples(data, split, torch.device(device)) for split in data.splits]
    train, settings = splits[0], runs[0].settings
    first = min(len(run.history) for run in runs)
    epochs = range(first, settings.epochs)
    for epoch in tqdm(epochs, initial=first, total=epochs.stop, unit="epoch", disable=not progress):
        started = time.perf_counter()
        # After a kill some runs are an epoch ahead; they wait, and diverged ones drop out.
        active = [i for i, run in enumerate(runs) if len(run.history) == epoch and not run.finished]
        if not (active := [i for i in active if runs[i] not in failures]):
            continue
        rates = {i: rate_columns(optimizers[i]) for i in active}
        orders = torch.stack([epoch_order(seed, epoch, len(train)) for seed in seeds])
        for rows in orders.to(device).split(settings.batch_size, dim=1):
            inputs, targets = (part.unflatten(0, rows.shape) for part in train.select(rows.ravel()))
            stack.compute_gradients(inputs, targets)
            for i in active:
                try:
                    steps[i](optimizers[i])
                except RuleError as error:  # only an epoch's last step asks the rule
                    failures[runs[i]] = error
        scores = torch.stack([s for part in splits for s in part.score(stack, loss)], 1).tolist()
        seconds = (time.perf_counter() - started) / len(active)
        for i in (i for i in active if runs[i] not in failures):
            row = (
                dict(zip(SCORES, scores[i], strict=False)) | rates[i] | rates_at_end(optimizers[i])
            )
            runs[i].record_epoch(row, seconds, members[i].state_dict(), optimizers[i])
    return failures
