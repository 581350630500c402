"""Small, unlike networks trained from scratch."""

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
    scored: int | None = None  # the final losses are of this many rows, or of all
    first_power: int = -4  # a peer's tuning starts at the rate 10^(power/2)
    score: str = "train_loss"  # or "test_loss"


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
def far_from_zero() -> Data:
    generator = torch.Generator().manual_seed(4)
    x = torch.randn(10_000, 6, generator=generator)
    y = 12 * (x[:, 0] * x[:, 1]).tanh() + 6 * x[:, 2] + torch.randn(len(x), generator=generator)
    return split(x, 100 + y[:, None])


@functools.cache
def uneven_noise() -> Data:
    generator = torch.Generator().manual_seed(5)
    x = torch.randn(10_000, 6, generator=generator)
    mean = 3 * (2 * x[:, 0]).sin() + 2 * x[:, 1] * x[:, 2]
    spread = 0.05 + (x[:, 3] - 1).exp()
    return split(x, mean + spread * torch.randn(len(x), generator=generator))


@functools.cache
def picture() -> Data:
    """The brightness of a sheet of nine digits, as a function of position."""
    sheet = digits()[0][:9].view(3, 3, 28, 28).transpose(1, 2).reshape(-1, 1)
    places = torch.cartesian_prod(*[torch.linspace(-1, 1, 84)] * 2)
    order = torch.randperm(len(sheet), generator=torch.Generator().manual_seed(6))
    return split(places[order], sheet[order])


def halves() -> Data:
    train, _, test, _ = digits(pool=2, shape=(2, 98))
    return train, torch.zeros(len(train)), test, torch.zeros(len(test))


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


def attention_block(width, norm_first):
    options = {"dropout": 0.0, "batch_first": True, "norm_first": norm_first}
    return nn.TransformerEncoderLayer(width, 2, 2 * width, **options)


class CharTransformer(nn.Module):
    def __init__(self, width=32, length=16, depth=2, norm_first=True):
        super().__init__()
        self.embed, self.head = nn.Embedding(CHARACTERS, width), nn.Linear(width, CHARACTERS)
        self.position = nn.Parameter(0.02 * torch.randn(length, width))
        self.layers = nn.ModuleList(attention_block(width, norm_first) for _ in range(depth))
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


class PatchTransformer(nn.Module):
    def __init__(self, width=32):
        super().__init__()
        self.patches, self.head = nn.Conv2d(1, width, 7, stride=7), nn.Linear(width, 10)
        self.position = nn.Parameter(torch.zeros(16, width))
        self.layers = nn.Sequential(*(attention_block(width, True) for _ in range(2)))

    def forward(self, images):
        tokens = self.patches(images).flatten(2).mT + self.position
        return self.head(self.layers(tokens).mean(1))


class Denoiser(nn.Module):
    """Predicts the noise in an image, told its level, as a diffusion model does."""

    def __init__(self):
        super().__init__()
        self.layers = mlp(50, 128, 128, 49, activation=nn.SiLU)

    def forward(self, images):
        angle, noise = torch.rand(len(images), 1) * torch.pi / 2, torch.randn_like(images)
        noisy = angle.cos() * (2 * images - 1) + angle.sin() * noise
        return self.layers(torch.cat([noisy, angle], 1)) - noise


class VariationalAutoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode, self.decode = mlp(196, 64, 16), mlp(8, 64, 196)

    def forward(self, images):
        mean, log_variance = self.encode(images).chunk(2, 1)
        code = mean + (log_variance / 2).exp() * torch.randn_like(mean)
        return self.decode(code), (mean**2 + log_variance.exp() - 1 - log_variance).sum() / 2


class Residual(nn.Sequential):
    def forward(self, images):
        return (images + super().forward(images)).relu()


def residual_network(width=12):
    def convolution(inputs=width, stride=1):
        return nn.Conv2d(inputs, width, 3, stride, 1, bias=False), nn.BatchNorm2d(width)

    def block():
        return Residual(*convolution(), nn.ReLU(), *convolution())

    return nn.Sequential(
        *(*convolution(1, 2), nn.ReLU(), block(), *convolution(stride=2), nn.ReLU(), block()),
        *(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 10)),
    )


class Sine(nn.Module):
    def forward(self, x):
        return (8 * x).sin()


class TwoTowers(nn.Module):
    """Matches the top half of each digit with its bottom half, among groups of 50."""

    def __init__(self):
        super().__init__()
        self.top, self.bottom = mlp(98, 64, 16), mlp(98, 64, 16)
        self.log_sharpness = nn.Parameter(torch.tensor(2.0))

    def forward(self, pairs):
        top, bottom = (F.normalize(f(pairs[:, i])) for i, f in enumerate([self.top, self.bottom]))
        return self.log_sharpness.exp() * top.view(-1, 50, 16) @ bottom.view(-1, 50, 16).mT


def matching_loss(scores, _):
    return -scores.log_softmax(2).diagonal(dim1=1, dim2=2).mean()


def evidence_loss(outputs, images):
    logits, divergence = outputs
    misfit = F.binary_cross_entropy_with_logits(logits, images, reduction="sum")
    return (misfit + divergence) / len(images)


def likelihood_loss(outputs, targets):
    mean, log_spread = outputs.unbind(1)
    return (((targets - mean) / log_spread.exp()) ** 2 / 2 + log_spread).mean() + 0.9189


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
    ),
    "conv_short": Task(small_images, lambda: convolutional(False), F.cross_entropy, 256, 150),
    "char_lstm": Task(lambda: text(24), CharLSTM, token_loss, 24, 500),
    "factorisation": Task(ratings, Factorisation, F.mse_loss, 512, 1200),
    "deep_tanh_regression": Task(
        friedman,
        lambda: mlp(10, 24, 24, 24, 24, 1, activation=nn.Tanh),
        F.mse_loss,
        8,
        3000,
    ),
    "post_norm_lm": Task(
        lambda: text(16), lambda: CharTransformer(depth=4, norm_first=False), token_loss, 12, 300
    ),
    "sigmoid_far_targets": Task(
        far_from_zero, lambda: mlp(6, 32, 32, 32, 1, activation=nn.Sigmoid), F.mse_loss, 16, 2000
    ),
    "denoising": Task(
        lambda: reconstruction(pool=4, shape=(49,)),
        Denoiser,
        lambda misses, _: misses.square().mean(),
        128,
        600,
    ),
    "learned_variances": Task(uneven_noise, lambda: mlp(6, 48, 48, 2), likelihood_loss, 64, 1200),
    "vae": Task(
        lambda: reconstruction(pool=2, shape=(196,)), VariationalAutoencoder, evidence_loss, 64, 600
    ),
    "resnet_batchnorm": Task(small_images, residual_network, F.cross_entropy, 32, 300),
    "sine_picture": Task(picture, lambda: mlp(2, 48, 48, 1, activation=Sine), F.mse_loss, 256, 600),
    "contrastive": Task(halves, TwoTowers, matching_loss, 100, 500),
    "vision_transformer": Task(
        lambda: digits(8000, (1, 28, 28)), PatchTransformer, F.cross_entropy, 24, 300
    ),
}
