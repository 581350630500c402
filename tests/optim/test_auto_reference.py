"""AutoBB against a plain NumPy version of the manual's formulas, step by step."""

import numpy as np
import pytest
import torch

from helpers import f64
from specgrad.optim import AutoBB

SHAPES = [(3, 5), (6, 2, 2), (5,)]


def rms(x):
    return np.sqrt(np.mean(x * x))


class Moments:
    def __init__(self, shape, turns):
        self.shape, self.turns = shape, turns and len(shape) > 1
        rows, columns = shape[0], int(np.prod(shape[1:]))
        self.m, self.v = np.zeros((rows, columns)), np.zeros((rows, columns))
        self.L, self.R, self.GGt, self.GtG = np.eye(rows), np.eye(columns), 0, 0

    def direction(self, gradient, t):
        """Return u = D⁻¹m, and uᵀDu."""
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
        self.m = 0.9 * self.m + 0.1 * G
        self.v = 0.99 * self.v + 0.01 * (self.L.T @ G @ self.R) ** 2
        if refreshes:
            self.floor = 1e-3 * np.sqrt(self.v).mean()
        D = (np.sqrt(self.v) + self.floor) / np.sqrt(1 - 0.99**t)
        u = self.L.T @ (0.9 * self.m + 0.1 * G) @ self.R / (1 - 0.9 ** (t + 1)) / D
        return (self.L @ u @ self.R.T).reshape(self.shape), np.sum(u * D * u)


def reference(xs, gradient, T, turns, decay, decoupled):
    moments = [Moments(x.shape, turns) for x in xs]
    peak, probes, samples = 1e-3, 0, 0
    first_size = np.median([rms(x) for x in xs[:2]])

    def gradients(xs, t):
        return [g + (not decoupled) * decay * x for g, x in zip(gradient(xs, t), xs, strict=True)]

    for t in range(1, T + 1):
        rate = peak * min(1, t / (0.1 * T), (T + 1 - t) / (0.7 * T))
        gs = gradients(xs, t)
        us, uDu = zip(*(m.direction(g, t) for m, g in zip(moments, gs, strict=True)), strict=True)
        ss = [-rate * (u + decoupled * decay * x) for u, x in zip(us, xs, strict=True)]
        is_probe = probes < min(T // 10, int(3 * T**0.5)) * (t / T) ** 0.4
        probes += is_probe
        if is_probe and probes % 16 != 2:
            after = gradients([x + s for x, s in zip(xs, ss, strict=True)], t)
            ys = [h - g for h, g in zip(after, gs, strict=True)]
            bb1 = rate**2 * sum(uDu) / abs(sum(map(np.vdot, ss, ys)))
            change = np.average(
                [rms(y) / rms(g) for y, g in zip(ys, gs, strict=True)],
                weights=np.abs(list(map(np.vdot, ss, gs))),
            )
            excess = max(rate / (1.4 * bb1), change)
            ratio = excess / np.clip(np.sqrt(t / (0.1 * T)), 0.1, 1)
            if samples == 0 and ratio < 0.1:
                peak *= 10
            else:
                ratio = max(1, excess / 2) if t > 0.4 * T and samples else ratio
                samples += 1
                weight = max(0.1, samples**-0.75)
                peak /= 1 - weight + weight * min(ratio, 10)
            ceiling = max(0.5 * first_size, 0.05 * np.median([rms(x) for x in xs[:2]]))
            peak = min(peak, ceiling * min(1, np.sqrt(500 / T)))
            ss = [s / excess for s in ss] if excess > 4 else ss
        xs = [x + s for x, s in zip(xs, ss, strict=True)]
        yield xs


@pytest.mark.parametrize("form", ["closure", "batches"])
@pytest.mark.parametrize(
    ("metric", "size", "decay", "decoupled"),
    [
        ("matrix", 1.0, 0, False),
        ("diagonal", 1.0, 0, False),
        ("auto", 1e-6, 0.3, False),  # the first steps are far too long
        ("auto", 0.1, 0.3, True),
    ],
)
def test_follows_its_formulas(form, metric, size, decay, decoupled):
    rng, total = np.random.default_rng(0), 200
    start = [size * rng.normal(size=shape) for shape in SHAPES]
    curvatures = [rng.uniform(0.5, 9, shape) for shape in SHAPES]
    noises = [size * rng.normal(0, 0.5, (total + 1, *shape)) for shape in SHAPES]

    def gradient(xs, t):
        return [c * x + noise[t] for c, x, noise in zip(curvatures, xs, noises, strict=True)]

    def backward(t):
        for p, g in zip(params, gradient([p.numpy() for p in params], t), strict=True):
            p.grad = f64(g)

    params = [f64(x) for x in start]
    options = {"metric": metric, "weight_decay": decay, "decoupled_weight_decay": decoupled}
    optimizer = AutoBB(params, total, **options)
    expected = reference(start, gradient, total, metric != "diagonal", decay, decoupled)
    for t, xs in enumerate(expected, 1):
        if form == "closure":
            optimizer.step(lambda t=t: backward(t))
        else:
            for batch in optimizer.batches([t]):
                backward(batch)
                optimizer.step()
        for p, x in zip(params, xs, strict=True):
            torch.testing.assert_close(p, f64(x), rtol=0, atol=1e-5 * size, msg=f"step {t}")
