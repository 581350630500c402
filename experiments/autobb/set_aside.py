"""Tasks that had no part in choosing AutoBB's constants. Keep it so: never tune on them."""

import functools

import torch
from torch import nn
from torch.nn import functional as F

from experiments.autobb.tasks import CHARACTERS, Data, Task, digits, mlp, split, text, token_loss
from experiments.autobb.unusual import mean_of, ring, seeded, unlabelled


class Flow(nn.Module):
    """Affine couplings. Returns each point's negative log likelihood."""

    def __init__(self):
        super().__init__()
        self.couplings = nn.ModuleList(mlp(1, 32, 2, activation=nn.GELU) for _ in range(4))

    def forward(self, points):
        (a, b), log_volume = points.chunk(2, 1), 0
        for coupling in self.couplings:
            shift, stretch = coupling(a).chunk(2, 1)
            a, b = b * stretch.tanh().exp() + shift, a
            log_volume = log_volume + stretch.tanh()
        return (a**2 + b**2) / 2 + 1.8379 - log_volume


@functools.cache
def answers() -> Data:
    skill, difficulty = (torch.randn(n, generator=seeded(n)) for n in (300, 60))
    pairs = torch.stack([torch.randint(n, (15_000,), generator=seeded(n)) for n in (300, 60)], 1)
    chances = (2 * (skill[pairs[:, 0]] - difficulty[pairs[:, 1]])).sigmoid()
    return split(pairs, torch.bernoulli(chances, generator=seeded(20)))


class ItemResponse(nn.Module):
    def __init__(self):
        super().__init__()
        self.parts = nn.ParameterList(torch.zeros(n) for n in (300, 60, 60))

    def forward(self, pairs):
        (skill, difficulty, log_slope), (who, what) = self.parts, pairs.T
        return log_slope[what].exp() * (skill[who] - difficulty[what])


def swing(field, state):
    states = [state := state + 0.2 * field(state) for _ in range(8)]
    return torch.stack(states, 1)


@functools.cache
def swings() -> Data:
    starts = 1.5 * torch.randn(3000, 2, generator=seeded(21))
    paths = swing(lambda s: torch.stack([s[:, 1], -s[:, 0].sin() - 0.2 * s[:, 1]], 1), starts)
    return split(starts, paths + 0.02 * torch.randn(paths.shape, generator=seeded(22)))


class LearnedDynamics(nn.Module):
    def __init__(self):
        super().__init__()
        self.field = mlp(2, 48, 2, activation=nn.Softplus)

    def forward(self, starts):
        return swing(self.field, starts)


class CharVectors(nn.Module):
    """Two tables, begun as word2vec's are: one small and one zero."""

    def __init__(self):
        super().__init__()
        self.inner = nn.Parameter((torch.rand(CHARACTERS, 16) - 0.5) / 16)
        self.outer = nn.Parameter(torch.zeros(CHARACTERS, 16))

    def forward(self, codes):
        return self.inner[codes] @ self.outer.T


def speckled() -> Data:
    clean = digits(4000, (1, 14, 14), 2)[0]
    return split(clean + 0.4 * torch.randn(clean.shape, generator=seeded(23)), clean)


def restorer():
    down = nn.Conv2d(1, 16, 4, 2, 1), nn.GroupNorm(4, 16), nn.SiLU()
    middle = nn.Conv2d(16, 16, 3, 1, 1), nn.GroupNorm(4, 16), nn.SiLU()
    return nn.Sequential(*down, *middle, nn.ConvTranspose2d(16, 1, 4, 2, 1))


class GatedStack(nn.Module):
    """Residual gated blocks, begun at a spread of 0.02 as language models are."""

    def __init__(self, width=48):
        super().__init__()
        self.first, self.head = nn.Linear(49, width), nn.Linear(width, 10)
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.GLU(), nn.Linear(width, width)
            )
            for _ in range(3)
        )
        for p in self.parameters():
            if p.ndim == 2:
                nn.init.normal_(p, std=0.02)

    def forward(self, pixels):
        hidden = self.first(pixels)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        return self.head(hidden)


@functools.cache
def counts() -> Data:
    x = torch.randn(6000, 20, generator=seeded(24)).cumsum(1) / 3
    rates = (3 + x @ torch.randn(20, 1, generator=seeded(25)) / 5).exp()
    return split(x, torch.poisson(rates, generator=seeded(26)))


def poisson_loss(log_rates, seen):
    return (log_rates.exp() - seen * log_rates + (seen + 1).lgamma()).mean()


TASKS = {
    "flow": Task(lambda: unlabelled(ring()[0]), Flow, mean_of, 128, 500),
    "item_response": Task(
        answers, ItemResponse, F.binary_cross_entropy_with_logits, 256, 500, first_power=-2
    ),
    "learned_dynamics": Task(swings, LearnedDynamics, F.mse_loss, 64, 500),
    "char_vectors": Task(lambda: text(16), CharVectors, token_loss, 16, 500, first_power=-3),
    "restorer": Task(speckled, restorer, F.l1_loss, 16, 400),
    "gated_stack": Task(lambda: digits(pool=4, shape=(49,)), GatedStack, F.cross_entropy, 64, 600),
    "poisson": Task(counts, lambda: nn.Linear(20, 1), poisson_loss, 64, 800, first_power=-3),
}
