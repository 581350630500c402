"""Tasks with little noise, no hidden layer, weights that start near zero, or an opponent."""

import functools

import torch
from torch import nn
from torch.nn import functional as F

from experiments.autobb.tasks import Data, Task, digits, likelihood_loss, mlp, picture, split


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def unlabelled(rows) -> Data:
    return split(rows, torch.zeros(len(rows)))


def mean_of(losses, _):
    return losses.mean()


class Oscillator(nn.Module):
    """The squared residuals of u'' + 2u' + 64u = 0 with u(0) = 1 and u'(0) = 0."""

    def __init__(self):
        super().__init__()
        self.layers = mlp(1, 32, 32, 1, activation=nn.Tanh)

    @torch.enable_grad()
    def forward(self, times):
        t = F.pad(times, (0, 0, 1, 0)).requires_grad_()
        u = self.layers(4 * t - 2)
        (speed,) = torch.autograd.grad(u.sum(), t, create_graph=True)
        (push,) = torch.autograd.grad(speed.sum(), t, create_graph=True)
        return ((push + 2 * speed) / 64 + u) ** 2 + (u[0] - 1) ** 2 + (speed[0] / 8) ** 2


def one_picture() -> Data:
    places = torch.cartesian_prod(*[torch.linspace(-1, 1, 28)] * 2)
    return (places, digits()[0][0]) * 2


class Blobs(nn.Module):
    def __init__(self, count=24):
        super().__init__()
        self.centres = nn.Parameter(1.6 * torch.rand(count, 2) - 0.8)
        self.log_widths = nn.Parameter(torch.full((count,), -1.5))
        self.heights = nn.Parameter(torch.full((count,), 0.1))

    def forward(self, places):
        across, down = (places[:, [k]] - self.centres[:, k] for k in (0, 1))
        exponent = (across**2 + down**2) / (2 * self.log_widths).exp()
        return (-exponent.clamp(max=30)).exp() @ self.heights


@functools.cache
def clusters() -> Data:
    centres = torch.tensor([-6.0, -2, 1, 7])[torch.randint(4, (2000,), generator=seeded(7))]
    return unlabelled(centres + 0.5 * torch.randn(2000, generator=seeded(8)))


def mixture_loss(x, means, log_scales, logits):
    z = (x[:, None] - means) / log_scales.exp()
    return 0.9189 - (logits.log_softmax(-1) - log_scales - z.square() / 2).logsumexp(1)


class Mixture(nn.Module):
    def __init__(self):
        super().__init__()
        self.parts = nn.ParameterList([torch.linspace(-2, 2, 4), torch.zeros(4), torch.zeros(4)])

    def forward(self, x):
        return mixture_loss(x, *self.parts)


@functools.cache
def line() -> Data:
    x, noise = torch.randn(4000, 6, generator=seeded(9)).split([5, 1], 1)
    return split(x, x @ torch.tensor([3.0, -2, 0.5, 0, 8]) + 5 + 0.3 * noise[:, 0])


class NoisyLine(nn.Module):
    def __init__(self):
        super().__init__()
        self.line, self.log_spread = nn.Linear(5, 1), nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return torch.cat([self.line(x), self.log_spread.expand(len(x), 1)], 1)


@functools.cache
def folded_curve() -> Data:
    y, noise = torch.rand(2, 5000, generator=seeded(10))
    return split((y + 0.3 * (6.28 * y).sin() + 0.2 * noise)[:, None], 10 * y)


class HashGrid(nn.Module):
    def __init__(self):
        super().__init__()
        self.sides, self.head = (6, 12, 24, 48), mlp(8, 32, 1)
        self.tables = nn.ParameterList(1e-4 * (2 * torch.rand(n * n, 2) - 1) for n in self.sides)

    def forward(self, places):
        cells = [(n * (places + 1) / 2.001).long() @ torch.tensor([n, 1]) for n in self.sides]
        return self.head(torch.cat([t[c] for t, c in zip(self.tables, cells, strict=True)], 1))


@functools.cache
def ring() -> Data:
    angle = torch.randint(8, (5000, 1), generator=seeded(11)) * torch.pi / 4
    centres = 2 * torch.cat([angle.cos(), angle.sin()], 1)
    return unlabelled(centres + 0.15 * torch.randn(5000, 2, generator=seeded(12)))


class Adversaries(nn.Module):
    """A GAN. Each of its ``players`` has an optimizer, and it is scored by the energy distance."""

    def __init__(self):
        super().__init__()
        self.critic, self.maker = mlp(2, 48, 48, 1), mlp(4, 48, 48, 2)
        self.players = {self.critic: self.critic_loss, self.maker: self.maker_loss}

    def fakes(self, real):
        return self.maker(torch.randn(len(real), 4))

    def critic_loss(self, real, _):
        fake = self.fakes(real).detach()
        return (F.softplus(-self.critic(real)) + F.softplus(self.critic(fake))).mean()

    def maker_loss(self, real, _):
        return F.softplus(-self.critic(self.fakes(real))).mean()

    def forward(self, real):
        fake = self.fakes(real)
        return 2 * torch.cdist(real, fake) - torch.cdist(real, real) - torch.cdist(fake, fake)


TASKS = {
    "physics_informed": Task(
        lambda: unlabelled(torch.rand(2000, 1, generator=seeded(13))), Oscillator, mean_of, 128, 800
    ),
    "blobs_full_batch": Task(one_picture, Blobs, F.mse_loss, 784, 500, first_power=-2),
    "gaussian_mixture": Task(clusters, Mixture, mean_of, 32, 600, first_power=-2),
    "learned_noise": Task(line, NoisyLine, likelihood_loss, 32, 800, first_power=-2),
    "mixture_density": Task(
        folded_curve,
        lambda: mlp(1, 32, 9, activation=nn.Tanh),
        lambda outputs, y: mixture_loss(y, *outputs.chunk(3, 1)).mean(),
        64,
        600,
    ),
    "hash_grid": Task(picture, HashGrid, F.mse_loss, 256, 500),
    "gan": Task(ring, Adversaries, mean_of, 128, 800, scored=1000, first_power=-6),
}
