"""Many epochs of a small data set, scored on held-out data. The tables are scikit-learn's."""

import functools
from dataclasses import replace

import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional as F

from experiments.autobb.tasks import (
    CharLSTM,
    CharTransformer,
    Factorisation,
    PatchTransformer,
    RowReader,
    Task,
    convolutional,
    digits,
    friedman,
    mlp,
    ratings,
    reconstruction,
    residual_network,
    small_digits,
    small_images,
    text,
    token_loss,
)


@functools.cache
def table(name):
    """Standardised, in two halves."""
    x, y = map(torch.tensor, getattr(datasets, f"load_{name}")(return_X_y=True))
    x = ((x - x.mean(0)) / x.std(0).clamp(min=x.std(0).median() / 1e3)).float()
    y = ((y - y.mean()) / y.std()).float()[:, None] if y.is_floating_point() else y
    train, test = torch.randperm(len(x), generator=torch.Generator().manual_seed(0)).chunk(2)
    return x[train], y[train], x[test], y[test]


def first(count, data, *args, **options):
    def fewer():
        train, targets, test, test_targets = data(*args, **options)
        return train[:count], targets[:count], test[:2000], test_targets[:2000]

    return fewer


def noisy_friedman():
    train, targets, test, test_targets = first(400, friedman)()
    noise = 2 * torch.randn(targets.shape, generator=torch.Generator().manual_seed(0))
    return train, (targets + noise - 14) / 5, test, (test_targets - 14) / 5


def held_out(tasks):
    return {name: replace(task, score="test_loss") for name, task in tasks.items()}


entropy, squares = F.cross_entropy, F.mse_loss
TASKS = held_out(
    {
        "diabetes": Task(lambda: table("diabetes"), lambda: mlp(10, 64, 64, 1), squares, 32, 400),
        "few_digits": Task(
            first(1000, small_digits), lambda: mlp(196, 64, 32, 10), entropy, 32, 900
        ),
        "few_images": Task(
            first(1000, small_images), lambda: convolutional(False), entropy, 32, 900
        ),
        "few_rows": Task(first(1000, digits, pool=2, shape=(14, 14)), RowReader, entropy, 32, 600),
        "little_text": Task(first(400, text, 16), CharTransformer, token_loss, 16, 500),
        "few_ratings": Task(first(12_000, ratings), Factorisation, squares, 256, 1200, None, -3),
        "noisy_friedman": Task(
            noisy_friedman, lambda: mlp(10, 48, 48, 1, activation=nn.GELU), squares, 32, 1000
        ),
    }
)
# These had no part in choosing the decay's formula. Keep it so.
ASIDE = held_out(
    {
        "breast_cancer": Task(
            lambda: table("breast_cancer"), lambda: mlp(30, 32, 32, 2), entropy, 32, 400
        ),
        "optical_digits": Task(
            lambda: table("digits"), lambda: mlp(64, 96, 10, activation=nn.Tanh), entropy, 64, 800
        ),
        "few_patches": Task(
            first(800, digits, 8000, (1, 28, 28)), PatchTransformer, entropy, 32, 500
        ),
        "few_residual": Task(first(600, small_images), residual_network, entropy, 32, 400),
        "little_lstm": Task(first(300, text, 24), CharLSTM, token_loss, 16, 600),
        "few_reconstructions": Task(
            first(300, reconstruction, pool=2, shape=(196,)),
            lambda: mlp(196, 96, 16, 96, 196),
            squares,
            32,
            1000,
        ),
    }
)
