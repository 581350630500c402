"""Fits to data as they come: with gaps, far from the origin, or with nothing in them."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from helpers import f64
from specgrad.deterministic import least_squares, least_squares_batch

T = torch.linspace(0, 4, 40, dtype=torch.float64)
Y = 3 * torch.exp(-1.3 * T) + 0.05 * f64(np.random.default_rng(0).normal(size=40))
SEEN = torch.arange(40) % 7 != 3


def gaps(values):
    return values.where(SEEN, math.nan)


def decay(p, t):
    return p[0] * torch.exp(-p[1] * t)


WITH_GAPS = {
    "in sigma": lambda p: ((decay(p, T) - gaps(Y)) / gaps(1 + 0 * T))[SEEN],
    "in the times": lambda p: torch.where(SEEN, decay(p, gaps(T)) - Y, 0.0),
    "infinite": lambda p: ((decay(p, T) - Y) / SEEN).masked_fill(~SEEN, 0),
    "by nan_to_num": lambda p: (decay(p, gaps(T)) - Y).nan_to_num(),
    "in a matrix": lambda p: (p[0] * (-gaps(T)[:, None] @ p[1:]).exp() - Y)[SEEN],
}


@pytest.mark.parametrize("way", WITH_GAPS)
def test_what_is_dropped_may_be_nan(way):
    right = least_squares(lambda p: (decay(p, T) - Y)[SEEN], f64([1, 1]))
    fit = least_squares(WITH_GAPS[way], f64([1, 1]))
    assert fit.success and fit.dof == right.dof and fit.nfev < 2 * right.nfev
    torch.testing.assert_close((fit.x, fit.stderr), (right.x, right.stderr), rtol=1e-6, atol=0)


def test_each_fit_of_a_batch_has_its_own_gaps():
    times = T.where(torch.rand(6, 40, generator=torch.Generator().manual_seed(0)) > 0.2, math.nan)
    fits = least_squares_batch(
        lambda p, t: torch.where(t.isnan(), 0.0, decay(p, t) - Y), T.new_ones(6, 2), args=(times,)
    )
    for t, errors in zip(times, fits.stderr, strict=True):
        seen = t.isfinite()
        data = T[seen].numpy(), Y[seen].numpy()
        _, right = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), *data)
        np.testing.assert_allclose(errors, right.diagonal() ** 0.5, rtol=1e-3)


def test_a_power_law_that_ends_at_a_threshold():
    x = np.linspace(10, 100, 46)

    def model(x, a, end, power, xp=np):
        return xp.where(x < end, a * (1 - x / end) ** power, 0 * x)

    with np.errstate(invalid="ignore"):
        y = model(x, 5, 71, 0.36) + 0.03 * np.random.default_rng(6).normal(size=46)
        best, covariance = scipy.optimize.curve_fit(model, x, y, [4, 71.5, 0.5])
    fit = least_squares(lambda p: model(f64(x), *p, torch) - f64(y), f64([4, 71.5, 0.5]))
    np.testing.assert_allclose(fit.x, best, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr, covariance.diagonal() ** 0.5, rtol=0.01)


@pytest.mark.parametrize(("origin", "step"), [(2460000, 0.25), (2000, 2**-7), (6e4, 2**-3)])
def test_the_error_of_a_slope_far_from_the_origin_in_float32(origin, step):
    t, y = origin + step * np.arange(40), Y.numpy()
    (slope, _), covariance = np.polyfit(t - origin, y, 1, cov=True)
    fit = least_squares(lambda p: p[0] + p[1] * f64(t).float() - Y.float(), torch.zeros(2))
    assert fit.success and abs(fit.x[1] - slope) < covariance[0, 0] ** 0.5
    assert float(fit.stderr[1]) == pytest.approx(covariance[0, 0] ** 0.5, rel=0.3)


ECHOES = torch.linspace(10, 160, 16, dtype=torch.float64)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize(
    ("model", "start"),
    [
        (lambda p: p[0] * torch.exp(-ECHOES / p[1]), [500, 50]),
        (lambda p: p[0] * ECHOES / (p[1] + ECHOES), [500, 50]),
        (lambda p: p[0] * ECHOES ** -p[1], [500, 1]),
    ],
)
def test_fits_to_noise_end_soon_and_say_why(model, start, bounds):
    noise = f64(20 * np.random.default_rng(0).normal(size=(60, 16)))
    fits = least_squares_batch(
        lambda p, y: model(p) - y, f64(start).expand(60, 2), bounds, (noise,)
    )
    assert fits.nfev.double().mean() < 100 and fits.nfev.max() < 500
    assert "grows without limit" in fits.message[fits.finding.index("no_minimum")]


@pytest.mark.parametrize("origin", [100, 600])
def test_a_minimum_many_decades_away_is_not_given_up(origin):
    y = torch.exp(-T) + 0.3 * f64(np.random.default_rng(0).normal(size=40))
    near = least_squares(lambda p: p[0] * torch.exp(-T / p[1]) - y, f64([1, 1]))
    far = least_squares(lambda p: p[0] * torch.exp(-(T + origin / 10) / p[1]) - y, f64([1, 50]))
    assert far.success and far.fun == pytest.approx(near.fun, rel=1e-7)
