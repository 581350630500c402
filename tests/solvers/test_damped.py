import math

import numpy as np
import pytest
import scipy.optimize
import torch

from specgrad.solvers.parts.trust_region import bounded_step, trust_region_step

EPS = torch.finfo(torch.float64).eps


def draw(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng([seed, *shape]).normal(size=shape))


def misfit(a, s, c):
    return ((a @ s[..., None])[..., 0] + c).square().sum(-1)


@pytest.mark.parametrize(("m", "rank"), [(7, 4), (4, 4), (4, 2), (2, 2)])
def test_with_no_radius_the_step_is_the_pseudoinverses(m, rank):
    a, c = draw(20, m, rank) @ draw(20, rank, 4, seed=1), draw(20, m)
    step, gain = trust_region_step(a, c, torch.full_like(c[:, 0], math.inf), EPS)
    expected = -(np.linalg.pinv(a.numpy(), 1e-12) @ c[..., None].numpy())[..., 0]
    assert np.allclose(step, expected)
    assert torch.allclose(gain, c.square().sum(1) - misfit(a, step, c))


def test_a_limited_step_is_the_best_of_its_length():
    a, c = draw(20, 4, 4) * torch.logspace(0, -6, 4), 10 * draw(20, 4)
    step, _ = trust_region_step(a, c, torch.ones_like(c[:, 0]), EPS)
    assert ((step.norm(dim=1) - 1.05).abs() < 0.051).all()
    slope = (a.mT @ (a @ step[..., None] + c[..., None]))[..., 0]
    assert (torch.cosine_similarity(slope, -step) > 1 - 1e-9).all()


def test_repeated_steps_in_a_box_reach_the_bounded_minimum():
    a, c = draw(30, 9, 5), draw(30, 9)
    x, radius = torch.zeros_like(a[:, 0]), torch.ones_like(c[:, 0])
    for _ in range(30):
        step, _ = bounded_step(a, c + (a @ x[..., None])[..., 0], -x, 0.25 - x, radius, EPS)
        assert ((step >= -x) & (step <= 0.25 - x)).all()
        falls = misfit(a, x + step, c) <= misfit(a, x, c)
        x, radius = (x + step * falls[:, None]).clamp(0, 0.25), radius.where(falls, radius / 4)
    for k in range(30):
        expected = scipy.optimize.lsq_linear(a[k].numpy(), -c[k].numpy(), (0, 0.25), "bvls")
        assert np.allclose(x[k], expected.x, atol=1e-7)
