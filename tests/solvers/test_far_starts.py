"""A fit from ones reaches the answer, whatever the size of its data."""

import numpy as np
import pytest
import scipy.optimize
import torch

from specgrad.deterministic import curve_fit, least_squares, least_squares_batch

T = np.linspace(0.05, 5, 40)
NOISE = 0.04 * np.random.default_rng(0).normal(size=len(T))
# Each has its true parameters, and marks those that are in the units of y.
MODELS = {
    "saturation": (lambda xp, t, a, k: a * t / (k + t), [3, 0.7], [1, 0]),
    "offset": (lambda xp, t, k, a, c: a * t / (k + t) + c, [1.6, 2, 0.6], [0, 1, 1]),
    "logistic": (lambda xp, t, a, k, m: a / (1 + xp.exp(k * (m - t))), [2, 2.5, 1.8], [1, 0, 0]),
    "decay": (lambda xp, t, a, k, c: a * xp.exp(-k * t) + c, [2.5, 1.3, 0.5], [1, 0, 1]),
}


def posed(name, unit):
    """The model, its data, and SciPy's answer from the truth in units of 1."""
    model, truth, in_units = MODELS[name]
    y = model(np, T, *truth) + NOISE
    best, _ = scipy.optimize.curve_fit(lambda t, *p: model(np, t, *p), T, y, truth, ftol=1e-14)
    return model, y * unit, best * unit ** np.array(in_units)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("unit", [1e3, 1e8])
@pytest.mark.parametrize("name", MODELS)
def test_a_small_amplitude_does_not_bend_the_other_parameters(name, unit, dtype):
    model, y, best = posed(name, unit)
    t, y, ones = (torch.tensor(v, dtype=dtype) for v in (T, y, np.ones(len(best))))
    fit = least_squares(lambda p: model(torch, t, *p) - y, ones)
    assert fit.success and fit.x.tolist() == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("unit", [1e4, 1e9, 1e20])
@pytest.mark.parametrize("name", ["saturation", "decay"])
def test_so_it_is_by_differences(name, unit):
    model, y, best = posed(name, unit)
    found, _ = curve_fit(lambda t, *p: model(np, t, *p), T, y, np.ones(len(best)))
    np.testing.assert_allclose(found, best, rtol=1e-4)


@pytest.mark.parametrize(
    "curve",
    [lambda x, k: k * x / (1 + k * x), lambda x, k: k * x * x / (1 + k * x)],
    ids=["langmuir", "second order"],
)
def test_an_exact_step_in_the_amplitude_throws_no_other_parameter_past_a_pole(curve):
    x, amplitudes = torch.linspace(0.5, 60, 30).double(), torch.logspace(1, 7, 25).double()
    fits = least_squares_batch(
        lambda p, y: p[0] * curve(x, p[1]) - y,
        torch.ones(len(amplitudes), 2, dtype=torch.float64),
        args=(amplitudes[:, None] * curve(x, 0.12),),
    )
    assert fits.success.all()
    np.testing.assert_allclose(fits.x[:, 0], amplitudes, rtol=1e-6)
    np.testing.assert_allclose(fits.x[:, 1], 0.12, rtol=1e-6)


def test_each_fit_of_a_batch_has_its_own_size():
    models, ys, best = zip(*(posed("saturation", 10.0**k) for k in range(-2, 9, 2)), strict=True)
    fits = least_squares_batch(
        lambda p, y: models[0](torch, torch.tensor(T), *p) - y,
        torch.ones(len(ys), 2, dtype=torch.float64),
        args=(torch.tensor(np.array(ys)),),
    )
    assert fits.success.all()
    np.testing.assert_allclose(fits.x, best, rtol=1e-4)


def test_only_a_parameter_that_proves_linear_is_tried_far_off():
    model, y, _ = posed("decay", 1e6)
    rates = []

    def residuals(p):
        rates.append(abs(p[1].item()))
        return model(torch, torch.tensor(T), *p) - torch.tensor(y)

    assert least_squares(residuals, [1.0, 1.0, 1.0]).success and max(rates) < 10


def test_a_term_that_is_too_large_is_not_cancelled_by_another():
    t = torch.tensor(T)
    y, offsets = 2 * torch.exp(0.5 * t) + 1, []

    def residuals(p):
        offsets.append(abs(p[2].item()))
        return p[0] * torch.exp(p[1] * t) + p[2] - y

    least_squares(residuals, [1.0, 2.0, 1.0], max_eval=6)
    assert len(offsets) > 3 and max(offsets) < 100
