"""A variable that cancels out of f stays where it is, and the others are fitted as without it."""

import copy

import numpy as np
import pytest
import scipy.optimize
import torch
import torch.nn.functional as F
from torch import nn

from specgrad.deterministic import (
    curve_fit,
    fit_likelihood,
    fit_module,
    least_squares,
    minimize,
    minimize_batch,
)

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
STARTS = pytest.mark.parametrize("offset", [0.0, 1.0])
# Each takes no notice of a constant that is added to all its entries, in torch and in NumPy.
BLIND = {
    "centred": lambda u: u - u.mean(),
    "from the first": lambda u: u - u[0],
    "shares": lambda u: 40 * np.e ** (u - u.max()) / (np.e ** (u - u.max())).sum(),
}
KINDS = pytest.mark.parametrize("blind", BLIND.values(), ids=BLIND)
T = np.linspace(0, 4, 41)


def decay(blind):
    return lambda t, height, rate, offset=0.0: blind(height * np.e ** (-rate * t) + offset)


def data(blind, seed=0):
    """Noisy values, and SciPy's fit to them of the model without its offset."""
    y = decay(blind)(T, 2, 1.3) + np.random.default_rng(seed).normal(0, 0.02, len(T))
    return y, *scipy.optimize.curve_fit(decay(blind), T, y, [2, 1])


def residuals(blind, y, dtype):
    t, y = torch.tensor(T, dtype=dtype), torch.tensor(y, dtype=dtype)
    return lambda p: decay(blind)(t, *p) - y


@DTYPES
@STARTS
@KINDS
def test_minimize_leaves_an_offset_that_cancels(blind, offset, dtype):
    y, answer, _ = data(blind)
    r = residuals(blind, y, dtype)
    result = minimize(lambda p: r(p).square().sum(), torch.tensor([1, 1, offset], dtype=dtype))
    assert result.success and abs(result.x[2]) < 10
    np.testing.assert_allclose(result.x[:2], answer, rtol=1e-4)


@DTYPES
@STARTS
@KINDS
def test_a_fit_leaves_it_and_calls_it_undetermined(blind, offset, dtype):
    y, answer, covariance = data(blind)
    fit = least_squares(residuals(blind, y, dtype), torch.tensor([1, 1, offset], dtype=dtype))
    assert fit.success and abs(fit.x[2]) < 10 and fit.stderr[2] > 1e6
    np.testing.assert_allclose(fit.x[:2], answer, rtol=1e-4)
    np.testing.assert_allclose(fit.stderr[:2], np.diag(covariance) ** 0.5, rtol=0.05)


@DTYPES
@pytest.mark.parametrize("seed", range(4))
def test_so_does_a_likelihood_of_choices(seed, dtype):
    torch.manual_seed(seed)
    X, chosen = torch.randn(80, 5, 2, dtype=dtype), torch.randint(5, (80,))

    def loss(p):
        return F.cross_entropy(X @ p[:2] + p[2:].sum(), chosen, reduction="sum")

    fit = fit_likelihood(loss, torch.ones(3, dtype=dtype))
    hessian = torch.autograd.functional.hessian(loss, fit.x[:2])
    assert fit.success and abs(fit.x[2]) < 10 and fit.undetermined.tolist() == [False, False, True]
    torch.testing.assert_close(fit.stderr[:2], hessian.inverse().diag().sqrt(), rtol=1e-3, atol=0)


@STARTS
@KINDS
@pytest.mark.filterwarnings("ignore:.*[Cc]ovariance")
def test_so_does_a_fit_by_differences(blind, offset):
    y, answer, _ = data(blind)
    found, covariance = curve_fit(decay(blind), T, y, [1, 1, offset])
    assert abs(found[2]) < 10 and covariance[2, 2] > 1e12
    np.testing.assert_allclose(found[:2], answer, rtol=1e-4)


@DTYPES
def test_a_batch_leaves_it(dtype):
    blind, t = BLIND["centred"], torch.tensor(T, dtype=dtype)
    ys, answers, _ = map(np.array, zip(*(data(blind, seed) for seed in range(8)), strict=True))
    result = minimize_batch(
        lambda p, y: (decay(blind)(t, *p) - y).square().sum(),
        torch.ones(8, 3, dtype=dtype),
        args=(torch.tensor(ys, dtype=dtype),),
    )
    assert result.success.all() and result.x[:, 2].abs().max() < 10
    np.testing.assert_allclose(result.x[:, :2], answers, rtol=1e-4)


@DTYPES
def test_the_bias_of_a_ranker_cancels_exactly(dtype):
    torch.manual_seed(0)
    better, worse = (torch.randn(80, 3, dtype=dtype) + shift for shift in (0.3, 0))
    ranker = nn.Linear(3, 1, dtype=dtype)
    bias = ranker.bias.item()
    result = fit_module(ranker, lambda m: F.softplus(m(worse) - m(better)).mean())
    gaps = (worse - better).double().numpy()
    reference = scipy.optimize.minimize(lambda w: np.logaddexp(0, gaps @ w).mean(), np.zeros(3))
    assert result.success and ranker.bias.item() == pytest.approx(bias, abs=1e-3)
    assert result.fun == pytest.approx(reference.fun, rel=1e-5)


@DTYPES
def test_a_correlation_ignores_both_a_gain_and_an_offset(dtype):
    torch.manual_seed(0)
    X = torch.randn(70, 3, dtype=dtype)
    y = X @ torch.ones(3, dtype=dtype) + torch.randn(70, dtype=dtype)

    def loss(p):
        return -torch.corrcoef(torch.stack([p[2] * (X[:, 0] + X[:, 1:] @ p[:2]) + p[3], y]))[0, 1]

    result = minimize(loss, torch.full((4,), 0.3, dtype=dtype))
    slopes = np.linalg.lstsq(np.c_[X.double(), np.ones(70)], y.double().numpy())[0]
    assert result.success and result.x[2] > 1e-3 and abs(result.x[3]) < 10
    np.testing.assert_allclose(result.x[:2], slopes[1:3] / slopes[0], rtol=1e-3)


@DTYPES
@STARTS
def test_it_cannot_lower_f_by_swallowing_the_data(offset, dtype):
    y, answer, _ = data(blind := BLIND["centred"])
    r, start = residuals(lambda u: u, y, dtype), torch.tensor([1, 1, offset], dtype=dtype)
    for result in (
        minimize(lambda p: blind(r(p)).square().sum(), start),
        least_squares(lambda p: blind(r(p)), start),
    ):
        assert result.success
        np.testing.assert_allclose(result.x[:2], answer, rtol=1e-4)


@pytest.mark.parametrize(
    ("model", "start", "truth"),
    [
        (lambda p, t: BLIND["centred"]((p[0] * t + p[1]).relu()), [1, 1], [2, -1]),
        (lambda p, t: BLIND["centred"]((p[0] * t + p[1]).clamp(max=5)), [1, 0], [4, 3]),
        (lambda p, t: p[0].exp() * t + p[1], [-36, 1], [1, 2]),
    ],
    ids=["hinge", "ceiling", "logarithm"],
)
def test_one_that_is_idle_only_near_the_start_is_fitted(model, start, truth):
    torch.manual_seed(0)
    t = torch.linspace(0, 1, 40, dtype=torch.float64)
    y = model(t.new_tensor(truth), t) + 0.01 * torch.randn_like(t)
    for result in (
        minimize(lambda p: (model(p, t) - y).square().sum(), t.new_tensor(start)),
        least_squares(lambda p: model(p, t) - y, t.new_tensor(start)),
    ):
        assert result.success and result.x.tolist() == pytest.approx(truth, rel=0.05)


def test_a_variable_in_small_units_is_still_fitted():
    y, answer, _ = data(blind := BLIND["centred"])
    r, units = residuals(blind, y, torch.float64), torch.tensor([1e-14, 1], dtype=torch.float64)
    start = torch.ones(2, dtype=torch.float64)
    for result in (
        minimize(lambda p: r(p * units).square().sum(), start),
        least_squares(lambda p: r(p * units), start),
    ):
        assert result.success
        np.testing.assert_allclose(result.x * units, answer, rtol=1e-4)


def normalised_regression(width, dtype, norm=nn.BatchNorm1d):
    torch.manual_seed(0)
    X = torch.randn(500, 5, dtype=dtype) + 3
    y = X @ torch.randn(5, width, dtype=dtype) + 0.3 * torch.randn(500, width, dtype=dtype)
    return nn.Sequential(nn.Linear(5, width), norm(width)).to(dtype), X, y


@DTYPES
@pytest.mark.parametrize("width", [2, 20, 100])
def test_a_module_with_a_batch_norm_predicts_as_it_was_fitted(width, dtype):
    model, X, y = normalised_regression(width, dtype)
    result = fit_module(model, lambda m: F.mse_loss(m(X), y))
    least = (
        np.linalg.lstsq(np.c_[X.double(), np.ones(500)], y.double().numpy())[1].sum() / y.numel()
    )
    assert result.success and model[0].bias.abs().max() < 10 and model[1].momentum == 0.1
    assert result.fun == pytest.approx(least, rel=1e-4)
    assert F.mse_loss(model.eval()(X), y).item() == pytest.approx(least, rel=1e-2)


@pytest.mark.filterwarnings("ignore:.*deprecated")
@pytest.mark.parametrize("wrap", [lambda model: model, torch.jit.script], ids=["plain", "scripted"])
def test_a_trained_batch_norm_gets_new_statistics_and_keeps_its_count(wrap):
    model, X, y = normalised_regression(2, torch.float64)
    model[1].num_batches_tracked += 9000
    fit_module(model := wrap(model), lambda m: F.mse_loss(m(X), y))
    state = model.state_dict()
    mean = F.linear(X, state["0.weight"], state["0.bias"]).mean(0)
    torch.testing.assert_close(state["1.running_mean"], mean, rtol=1e-3, atol=1e-3)
    assert state["1.num_batches_tracked"] > 9000


class RunningCentre(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))

    def forward(self, x):
        self.mean = 0.8 * self.mean + 0.2 * x.detach().mean(0)
        return x - x.mean(0)


@DTYPES
def test_a_users_own_statistics_are_those_of_the_answer(dtype):
    model, X, y = normalised_regression(2, dtype, RunningCentre)
    assert fit_module(model, lambda m: F.mse_loss(m(X), y)).success
    torch.testing.assert_close(model[1].mean, model[0](X).mean(0), rtol=1e-3, atol=1e-3)


class InitialisedByItsData(nn.Linear):
    def __init__(self):
        super().__init__(1, 1)
        self.register_buffer("is_ready", torch.tensor(False))

    def forward(self, x):
        if not self.is_ready:
            self.bias.data.copy_(-x.mean())
            self.is_ready.fill_(True)
        return super().forward(x)


def test_a_module_that_sets_itself_up_in_its_first_call_does_so_once():
    model, x = InitialisedByItsData(), torch.linspace(0, 1, 9)[:, None]
    assert fit_module(model, lambda m: F.mse_loss(m(x), 2 * x + 3)).success
    torch.testing.assert_close(model(x), 2 * x + 3)


def test_an_error_leaves_the_statistics_of_the_start():
    model, X, y = normalised_regression(2, torch.float32)
    (start := copy.deepcopy(model))(X)

    def loss(m):
        if m[1].num_batches_tracked > 3:
            raise KeyError("lost")
        return F.mse_loss(m(X), y)

    with pytest.raises(KeyError):
        fit_module(model, loss)
    torch.testing.assert_close(model.state_dict(), start.state_dict())


YEARS = np.linspace(1980, 2020, 50)


@pytest.mark.parametrize(
    ("model", "t", "truth"),
    [
        (lambda t, a, b, c: a + b * np.exp(-t / c), YEARS, [5, 1e35, 25.5]),
        (lambda t, a, b, c: a + b * np.exp(-c * t), T, [101325, 3, 1]),
    ],
    ids=["too faint for differences", "beside a large offset"],
)
@pytest.mark.filterwarnings("ignore")
def test_a_variable_whose_differences_are_noisy_is_still_fitted(model, t, truth):
    noise = np.random.default_rng(0).normal(0, 0.02, len(t))
    y = model(t, *truth) + noise
    found, _ = curve_fit(model, t, y, [1, 1, 1])
    assert np.sum((model(t, *found) - y) ** 2) < noise @ noise
