"""AutoBB against a plain NumPy version of the manual's formulas, step by step."""

import numpy as np
import pytest
import torch

from helpers import f64
from specgrad.optim import AutoBB

SHAPES = [(5, 7), (6, 2, 3), (4,)]


def rms(x):
    return np.sqrt(np.mean(x * x))


class Moments:
    def __init__(self, shape, turns):
        self.shape, self.turns = shape, turns and len(shape) > 1
        rows, columns = shape[0], int(np.prod(shape[1:]))
        self.m, self.v = np.zeros((rows, columns)), np.zeros((rows, columns))
        self.L, self.R, self.GGt, self.GtG = np.eye(rows), np.eye(columns), 0, 0

    def direction(self, gradient, t, swinging):
        """Return the direction, and mᵀD⁻¹g and mᵀD⁻¹m for the average before this gradient."""
        b1, b2 = 0.9 ** (1 - 0.6 * swinging), 0.99 ** (1 + 3 * swinging)
        G = gradient.reshape(self.m.shape)
        refreshes = t in (1, 2, 4, 8, 16) or t % 32 == 0
        if t == 1 or t % 2 == 0:
            self.GGt, self.GtG = 0.95 * self.GGt + G @ G.T, 0.95 * self.GtG + G.T @ G
        for gram in (self.GGt, self.GtG) if t == 1 else ():
            gram += np.diag(np.linspace(0, 3e-3 * np.sum(G * G), len(gram)))
        if self.turns and refreshes:
            L, R = np.linalg.eigh(self.GGt)[1], np.linalg.eigh(self.GtG)[1]
            self.v = (L.T @ self.L) ** 2 @ self.v @ (self.R.T @ R) ** 2
            self.L, self.R = L, R
        g, m = self.L.T @ G @ self.R, self.L.T @ self.m @ self.R / (1 - b1 ** max(1, t - 1))
        self.m, self.v = b1 * self.m + (1 - b1) * G, b2 * self.v + (1 - b2) * g**2
        if refreshes:
            self.floor = 1e-3 * np.sqrt(self.v).mean()
        D = (np.sqrt(self.v) + self.floor) / np.sqrt(1 - b2**t)
        mean_D = 1e3 * self.floor * np.sqrt(1 - b2**t)
        u = self.L.T @ (b1 * self.m + (1 - b1) * G) @ self.R / (1 - b1 ** (t + 1)) / D
        return (self.L @ u @ self.R.T).reshape(self.shape), np.sum(
            [m * g, m * m] / D, (1, 2)
        ) / mean_D


def reference(xs, gradient, T, turns, decay, decoupled):
    def size(xs):
        return np.sqrt(rms(xs[0]) * rms(xs[1]))

    moments, first, sums, swinging = [Moments(x.shape, turns) for x in xs], size(xs), 0, 0
    peak = 0.25 * first / np.sqrt(max(1, min(T, 4000) / 500))
    for t in range(1, 201):
        rate = peak * min(1, t / min(0.1 * T, 100), (T + 1 - t) / (0.7 * T) if np.inf > T else 1)
        gs = [g + (not decoupled) * decay * x for g, x in zip(gradient(xs, t), xs, strict=True)]
        found = [m.direction(g, t, swinging) for m, g in zip(moments, gs, strict=True)]
        xs = [x - rate * (u + decoupled * decay * x) for (u, _), x in zip(found, xs, strict=True)]
        sums += np.sum([products for _, products in found], 0)
        if t <= 0.4 * T and t % (4 if t <= 64 else 8 if t <= 128 else 16) == 0:
            slope, sums = sums[0] / sums[1], 0
            unit = max(first, np.sqrt(first * size(xs)), 0.2 * size(xs))
            unit /= np.sqrt(max(1, min(T, 4000 + t) / 500))
            too_long = (1 - np.clip(slope, -2, 2)) * peak / max(rate, 0.25 * unit)
            rise = 2 if abs(1 - slope) < 0.03 else np.clip(1 - too_long, -2, 2)
            peak *= np.exp(0.4 * min(1, np.sqrt(64 / t)) * rise)
            peak = min(peak, 0.45 * unit)
            swinging += 0.3 * (1 - swinging) if slope < -2 else -0.05 * swinging
        yield xs, swinging


def climbing(xs, gradient, T):
    moments = [Moments(x.shape, turns=True) for x in xs]
    gain = np.mean([np.linalg.norm(x) / np.sqrt(len(x)) for x in xs[:2]])
    reach, size = sum(np.sqrt(x.size) for x in xs) / gain, np.sqrt(rms(xs[0]) * rms(xs[1]))
    guide = min(6 / reach, 0.1 * size) / np.sqrt(max(1, min(T, 4000) / 500))
    peak, votes, sizes = guide / 10, [], []
    for t in range(1, 201):
        gradients = gradient(xs, t)
        found = [m.direction(g, t, 0) for m, g in zip(moments, gradients, strict=True)]
        rate = peak * (min(1, (T + 1 - t) / (0.7 * T)) if np.inf > T else 1)
        xs = [x - rate * u for (u, _), x in zip(found, xs, strict=True)]
        if 1 < t <= max(49, 0.4 * T):
            with_next, with_itself = np.sum([products for _, products in found], 0)
            k = t - 1
            if is_read := k % (1 if k <= 48 else 4 if k <= 64 else 8 if k <= 128 else 16) == 0:
                sizes.append(sum(map(np.linalg.norm, gradients)))
            recent = first = np.mean(sizes[:8])
            for later in sizes[8:]:
                recent = 0.75 * recent + 0.25 * later
            allowance = min(1, k / 48) * np.clip((2 - recent / first) / 0.6, 0, 1)
            votes.append(np.clip(with_next / with_itself / 0.15 + allowance, -1, 1))
            if is_read:
                gap = np.log(guide / peak)
                rise = min(1, np.mean(votes) + min(0.2 * gap, 0.5 * gap))
                peak, votes = peak * np.exp(0.4 * min(1, 15 / k) * len(votes) * rise), []
                peak = min(peak, 2.5 * guide * max(1, k / 48))
        yield xs, 0


@pytest.mark.filterwarnings("error:The network")
@pytest.mark.parametrize(
    ("metric", "total", "noise", "decay", "decoupled"),
    [
        ("matrix", 200, 0.5, 0, False),
        ("diagonal", np.inf, 0.5, 0, False),
        ("auto", 1000, 0.5, 0.3, False),
        ("auto", 200, 0.5, 0.3, True),
        ("diagonal", 200, 0, 0, False),
        ("pretrained", 200, 0.5, 0, False),
        ("pretrained", np.inf, 0.5, 0, False),
    ],
)
def test_follows_its_formulas(metric, total, noise, decay, decoupled):
    rng = np.random.default_rng(0)
    start = [0.3 * rng.uniform(-1, 1, shape) for shape in SHAPES]
    curvatures = [rng.uniform(0.5, 9, shape) for shape in SHAPES]
    noises = [0.3 * rng.normal(0, noise, (201, *shape)) for shape in SHAPES]

    def gradient(xs, t):
        swing = 0 if noise else (-1) ** t
        return [c * x + swing + n[t] for c, x, n in zip(curvatures, xs, noises, strict=True)]

    params = [f64(x) for x in start]
    options = {"metric": metric, "weight_decay": decay, "decoupled_weight_decay": decoupled}
    expected = reference(start, gradient, total, metric != "diagonal", decay, decoupled)
    if metric == "pretrained":
        options, expected = {"pretrained": True}, climbing(start, gradient, total)
    optimizer = AutoBB(params, total, **options)
    for t, (xs, swinging) in enumerate(expected, 1):  # noqa: B007
        for p, g in zip(params, gradient([p.numpy() for p in params], t), strict=True):
            p.grad = f64(g)
        optimizer.step()
        for p, x in zip(params, xs, strict=True):
            torch.testing.assert_close(p, f64(x), rtol=0, atol=1e-5, msg=f"step {t}")
    assert noise or swinging > 0.5
