"""Penalised problems, each ``f(x) + h(x)`` from zero. Those of ``SET_ASIDE`` designed nothing."""

import math
from typing import Any, NamedTuple

import torch
from torch.nn.functional import cross_entropy, softplus

from specgrad.deterministic import (
    Penalty,
    group_l1,
    l1,
    l1_ball,
    nuclear,
    simplex,
    total_variation,
)


class Task(NamedTuple):
    """It has a ``penalty``, or else a set to ``project`` onto."""

    fun: Any
    shape: tuple
    penalty: Any = None
    project: Any = None

    @property
    def term(self):
        """Either of them, as a ``Penalty``."""
        return self.penalty or Penalty(lambda _: 0.0, lambda z, _: self.project(z))


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def sparse_vector(n, count):
    return randn(n) * (torch.randperm(n) < count)


def correlated(m, n, rho):
    A = randn(m, n)
    for j in range(1, n):
        A[:, j] = rho * A[:, j - 1] + math.sqrt(1 - rho**2) * A[:, j]
    return A


def squares(apply, y):
    return lambda x: (apply(x) - y).square().sum() / 2


def slope_at_zero(fun, *shape):
    return torch.func.grad(fun)(torch.zeros(shape, dtype=torch.float64))


def with_l1(fun, shape, share):
    """The weight is this share of the least that makes x zero."""
    return Task(fun, shape, l1(share * slope_at_zero(fun, *shape).abs().max()))


def blur(shape, width):
    """A Gaussian one, with periodic edges."""
    axes = torch.meshgrid([torch.fft.fftfreq(n, dtype=torch.float64) for n in shape], indexing="ij")
    gains = torch.exp(-2 * (math.pi * width) ** 2 * sum(axis**2 for axis in axes))
    gains = gains[..., : shape[-1] // 2 + 1]
    return lambda x: torch.fft.irfftn(torch.fft.rfftn(x) * gains, shape)


def blocks(n):
    """A picture of overlapping rectangles and a disc."""
    rows, picture = torch.arange(n)[:, None] / n, torch.zeros(n, n, dtype=torch.float64)
    for top, left, height, width, level in torch.rand(8, 5):
        picture += level * ((rows - top).abs() < height / 4) * ((rows.T - left).abs() < width / 4)
    return picture + ((rows - 0.4) ** 2 + (rows.T - 0.6) ** 2 < 0.04)


def digits():
    from sklearn.datasets import load_digits

    data = load_digits()
    return torch.tensor(data.data / 16), torch.tensor(data.target)


def lasso(rho=0.0):
    A = correlated(200, 1000, rho)
    return with_l1(squares(A.mv, A @ sparse_vector(1000, 20) + 0.1 * randn(200)), (1000,), 0.02)


def correlated_lasso():
    return lasso(0.9)


def logistic():
    A, labels = digits()
    signs = 1 - 2 * (labels % 2)
    return with_l1(lambda x: softplus(-signs * (A @ x)).sum(), (64,), 0.005)


def spikes():
    apply = blur((2000,), 2.0)
    y = apply(sparse_vector(2000, 40)) + 0.005 * randn(2000)
    return with_l1(squares(apply, y), (2000,), 0.02)


def saturating_model():
    A = randn(300, 600)

    def model(x):
        return (u := A @ x) + u.tanh()

    return with_l1(squares(model, model(sparse_vector(600, 15)) + 0.1 * randn(300)), (600,), 0.02)


def group_lasso(rho=0.5):
    A, truth = correlated(200, 1000, rho), randn(200, 5) * (torch.randperm(200) < 8)[:, None]
    fun = squares(lambda x: A @ x.flatten(), A @ truth.flatten() + 0.1 * randn(200))
    return Task(fun, (200, 5), group_l1(0.03 * slope_at_zero(fun, 200, 5).norm(dim=1).max()))


def grouped_pixels():
    A, labels = digits()

    def fun(x):
        return cross_entropy(A @ x, labels, reduction="sum")

    return Task(fun, (64, 10), group_l1(0.03 * slope_at_zero(fun, 64, 10).norm(dim=1).max()))


def completion():
    seen, truth = torch.rand(80, 60) < 0.3, randn(80, 3) @ randn(3, 60)
    return Task(squares(seen.mul, seen * (truth + 0.1 * randn(80, 60))), (80, 60), nuclear(1.0))


def steps():
    apply, truth = blur((3000,), 5.0), sparse_vector(3000, 25).cumsum(0)
    return Task(squares(apply, apply(truth) + 0.05 * randn(3000)), (3000,), total_variation(0.2))


def deblurring():
    apply = blur((64, 64), 1.5)
    y = apply(blocks(64)) + 0.02 * randn(64, 64)
    return Task(squares(apply, y), (64, 64), total_variation(0.005))


def portfolio():
    A = correlated(400, 300, 0.8)
    return Task(squares(A.mv, A[:, :30].mean(1) + 0.1 * randn(400)), (300,), project=simplex())


def poisson():
    A = correlated(500, 1500, 0.5) / 4
    counts = torch.poisson(torch.exp(1 + A @ sparse_vector(1500, 12)))
    return with_l1(lambda x: ((u := 1 + A @ x).exp() - counts * u).sum(), (1500,), 0.05)


def large_lasso():
    columns, entries = torch.randint(100_000, (20_000, 30)), randn(20_000, 30)

    def apply(x):
        return (entries * x[columns]).sum(1)

    y = apply(sparse_vector(100_000, 1000)) + 0.05 * randn(20_000)
    return with_l1(squares(apply, y), (100_000,), 0.02)


def stars():
    apply = blur((128, 128), 1.2)
    y = apply(sparse_vector(128**2, 150).abs().view(128, 128)) + 0.002 * randn(128, 128)
    return with_l1(squares(apply, y), (128, 128), 0.02)


def many_tasks():
    A, truth = correlated(150, 500, 0.8), randn(500, 20) * (torch.randperm(500) < 15)[:, None]
    fun = squares(A.mm, A @ truth + 0.5 * randn(150, 20))
    return Task(fun, (500, 20), group_l1(0.05 * slope_at_zero(fun, 500, 20).norm(dim=1).max()))


def reduced_rank():
    A = correlated(200, 50, 0.9)
    fun = squares(A.mm, A @ randn(50, 4) @ randn(4, 40) + randn(200, 40))
    return Task(fun, (50, 40), nuclear(100.0))


def inpainting():
    seen = torch.rand(96, 96) < 0.4
    y = seen * (blocks(96) + 0.05 * randn(96, 96))
    return Task(squares(seen.mul, y), (96, 96), total_variation(0.03))


def logistic_in_a_ball():
    A = correlated(400, 800, 0.6)
    signs = (A @ sparse_vector(800, 10) + randn(400)).sign()
    return Task(lambda x: softplus(-signs * (A @ x)).sum(), (800,), project=l1_ball(10.0))


DESIGNED_ON = [lasso, correlated_lasso, logistic, spikes, saturating_model]
DESIGNED_ON += [group_lasso, grouped_pixels, completion, steps, deblurring, portfolio]
SET_ASIDE = [poisson, large_lasso, stars, many_tasks, reduced_rank, inpainting, logistic_in_a_ball]


def made(problem):
    torch.manual_seed(0)
    return problem()
