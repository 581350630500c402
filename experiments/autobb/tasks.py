"""Small, unlike training tasks. Those marked ``held_out`` took no part in setting the defaults."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from specgrad.training.mnist import load_mnist
from specgrad.training.network import build_network, squared_error

Data = tuple[Tensor, Tensor, Tensor, Tensor]  # training inputs and targets, then held-out ones
CHARACTERS = 96


@dataclass(frozen=True)
class Task:
    data: Callable[[], Data]
    model: Callable[[], nn.Module]
    loss: Callable[[Tensor, Tensor], Tensor]
    batch_size: int
    steps: int
    held_out: bool = False


@functools.cache
def digits(size=20_000, shape=(784,), pool=1, scale=255) -> Data:
    mnist = load_mnist()

    def pixels(images):
        images = images.view(-1, 1, 28, 28).float() / scale
        return F.avg_pool2d(images, pool).view(-1, *shape)

    train, test = mnist.train, mnist.test
    return (
        pixels(train.images[:size]),
        train.labels[:size],
        pixels(test.images[:4000]),
        test.labels[:4000],
    )


def reconstruction(**options) -> Data:
    train, _, test, _ = digits(**options)
    return train, train, test, test


def split(inputs: Tensor, targets: Tensor) -> Data:
    cut = len(inputs) * 4 // 5
    return inputs[:cut], targets[:cut], inputs[cut:], targets[cut:]


@functools.cache
def text(length: int) -> Data:
    """Next-character prediction on the language reference that ships with Python."""
    corpus = " ".join(" ".join(topics[key] for key in sorted(topics)).split())
    codes = (torch.tensor(list(corpus.encode("ascii", "ignore"))) - 32).clamp(0, CHARACTERS - 1)
    windows = codes.unfold(0, length + 1, length)
    order = torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))
    windows = windows[order[:8000]]
    return split(windows[:, :-1], windows[:, 1:])


@functools.cache
def unscaled_table() -> Data:
    """Columns whose scales run from 0.01 to 1000 and whose means are not zero."""
    generator = torch.Generator().manual_seed(1)
    latent = torch.randn(10_000, 12, generator=generator)
    noise = torch.randn(10_000, 1, generator=generator)
    targets = latent @ torch.randn(12, 1, generator=generator) + 0.3 * noise
    return split((latent + 1) * torch.logspace(-2, 3, 12), 10 * targets + 50)


@functools.cache
def friedman() -> Data:
    generator = torch.Generator().manual_seed(2)
    x = torch.rand(10_000, 10, generator=generator)
    y = 10 * torch.sin(torch.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2
    y += 10 * x[:, 3] + 5 * x[:, 4] + 0.5 * torch.randn(len(x), generator=generator)
    return split(x, y[:, None])


@functools.cache
def ratings() -> Data:
    generator = torch.Generator().manual_seed(3)
    users, items = (torch.randn(size, 6, generator=generator) for size in (400, 300))
    pairs = torch.stack([torch.randint(n, (40_000,), generator=generator) for n in (400, 300)], 1)
    scores = (users[pairs[:, 0]] * items[pairs[:, 1]]).sum(1)
    return split(pairs, scores + 0.3 * torch.randn(len(pairs), generator=generator))


def mlp(*sizes, activation=nn.ReLU, dropout=0.0) -> nn.Sequential:
    layers = []
    for inputs, outputs in itertools.pairwise(sizes[:-1]):
        layers += [nn.Linear(inputs, outputs), activation()]
        layers += [nn.Dropout(dropout)] if dropout else []
    return nn.Sequential(*layers, nn.Linear(*sizes[-2:]))


def convolutional(normalise: bool) -> nn.Module:
    def block(inputs, outputs):
        norm = nn.BatchNorm2d(outputs) if normalise else nn.Identity()
        return nn.Conv2d(inputs, outputs, 3, stride=2, padding=1), norm, nn.ReLU()

    return nn.Sequential(*block(1, 8), *block(8, 16), nn.Flatten(), nn.Linear(16 * 16, 10))


class RowReader(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru, self.head = nn.GRU(14, 32, batch_first=True), nn.Linear(32, 10)

    def forward(self, rows):
        return self.head(self.gru(rows)[1][0])


class CharLSTM(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(CHARACTERS, 16), nn.Linear(48, CHARACTERS)
        self.lstm = nn.LSTM(16, 48, batch_first=True)

    def forward(self, codes):
        return self.head(self.lstm(self.embed(codes))[0])


class CharTransformer(nn.Module):
    def __init__(self, width=32, length=16):
        super().__init__()
        self.embed, self.head = nn.Embedding(CHARACTERS, width), nn.Linear(width, CHARACTERS)
        self.position = nn.Parameter(0.02 * torch.randn(length, width))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(length))

    def forward(self, codes):
        hidden = self.embed(codes) + self.position
        for layer in self.layers:
            hidden = layer(hidden, self.mask, is_causal=True)
        return self.head(hidden)


class Factorisation(nn.Module):
    def __init__(self):
        super().__init__()
        self.users, self.items = nn.Embedding(400, 8), nn.Embedding(300, 8)

    def forward(self, pairs):
        return (self.users(pairs[:, 0]) * self.items(pairs[:, 1])).sum(1)


def thesis_loss(outputs, labels):
    return squared_error(outputs, F.one_hot(labels, 10).float()) / len(labels)


def token_loss(logits, codes):
    return F.cross_entropy(logits.flatten(0, 1), codes.flatten())


small_digits = functools.partial(digits, pool=2, shape=(196,))
small_images = functools.partial(digits, pool=2, shape=(1, 14, 14))

TASKS = {
    "thesis": Task(
        lambda: digits(60_000), lambda: build_network(torch.initial_seed()), thesis_loss, 128, 2345
    ),
    "relu": Task(small_digits, lambda: mlp(196, 64, 32, 10), F.cross_entropy, 32, 1500),
    "conv_batchnorm": Task(small_images, lambda: convolutional(True), F.cross_entropy, 64, 500),
    "autoencoder": Task(
        lambda: reconstruction(pool=2, shape=(196,)),
        lambda: mlp(196, 64, 12, 64, 196, activation=nn.Tanh),
        F.mse_loss,
        64,
        1000,
    ),
    "gru": Task(lambda: digits(pool=2, shape=(14, 14)), RowReader, F.cross_entropy, 32, 400),
    "transformer": Task(lambda: text(16), CharTransformer, token_loss, 16, 400),
    "logistic": Task(digits, lambda: nn.Linear(784, 10), F.cross_entropy, 256, 600),
    "unscaled_regression": Task(unscaled_table, lambda: mlp(12, 32, 1), F.mse_loss, 16, 2000),
    "dropout_raw_pixels": Task(
        lambda: digits(pool=2, shape=(196,), scale=1),
        lambda: mlp(196, 96, 48, 10, dropout=0.2),
        F.cross_entropy,
        128,
        700,
        held_out=True,
    ),
    "conv_short": Task(
        small_images, lambda: convolutional(False), F.cross_entropy, 256, 150, held_out=True
    ),
    "char_lstm": Task(lambda: text(24), CharLSTM, token_loss, 24, 500, held_out=True),
    "factorisation": Task(ratings, Factorisation, F.mse_loss, 512, 1200, held_out=True),
    "deep_tanh_regression": Task(
        friedman,
        lambda: mlp(10, 24, 24, 24, 24, 1, activation=nn.Tanh),
        F.mse_loss,
        8,
        3000,
        held_out=True,
    ),
}
