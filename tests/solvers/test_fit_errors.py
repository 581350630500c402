"""What a paper needs from a fit: χ², bands, profile intervals, and the errors of likelihoods."""

import math
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import scipy.stats
import torch

from helpers import DEVICES, f64
from specgrad.deterministic import (
    fit_likelihood,
    fit_likelihood_batch,
    from_numpy,
    least_squares,
    least_squares_batch,
)
from specgrad.errors import InputError

T = torch.linspace(0, 4, 12, dtype=torch.float64)
START = {"a": f64(1.0), "tau": f64(1.0)}


def noisy(*count, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    return 3 * torch.exp(-T / 1.5) + noise * f64(rng.normal(size=(*count, len(T))))


def decay(p, y):
    return p["a"] * torch.exp(-T.to(y) / p["tau"]) - y


def test_a_lines_chi_square_band_and_intervals_are_the_textbooks():
    y, design = noisy(), np.c_[np.ones(12), T]
    fit = least_squares(lambda p: p[0] + p[1] * T - y, f64([0, 0]))
    best, (squares,), *_ = np.linalg.lstsq(design, y.numpy())
    covariance = np.linalg.inv(design.T @ design) * squares / 10
    assert fit.dof == 10 and fit.reduced_chi_square == pytest.approx(squares / 10)
    np.testing.assert_allclose(fit.residuals, design @ best - y.numpy(), atol=1e-9)
    value, error = fit.propagate(lambda p: {"band": p[0] + p[1] * T, "root": -p[0] / p[1]})
    np.testing.assert_allclose(value["band"], design @ best)
    np.testing.assert_allclose(error["band"] ** 2, (design @ covariance @ design.T).diagonal())
    slopes = np.array([-1, best[0] / best[1]]) / best[1]
    assert error["root"] == pytest.approx(math.sqrt(slopes @ covariance @ slopes))
    half = scipy.stats.t.ppf(0.975, 10) * covariance.diagonal() ** 0.5
    np.testing.assert_allclose(torch.stack(fit.interval(0.95)), [best - half, best + half], 1e-4)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_skewed_interval_is_where_the_profile_crosses(dtype, device):
    y = noisy(noise=0.8)

    def profile(tau):
        shape = torch.exp(-T / tau)
        return float((shape * (shape @ y) / (shape @ shape) - y).square().sum())

    start = {key: value.to(device, dtype) for key, value in START.items()}
    fit = least_squares(lambda p: decay(p, y.to(device, dtype)) / 0.8, start, absolute_sigma=True)
    best, (low, high) = float(fit.x["tau"]), fit.interval(0.95)
    level = profile(best) + 0.64 * scipy.stats.chi2.ppf(0.95, 1)
    ends = [scipy.optimize.brentq(lambda t: profile(t) - level, best, far) for far in (0.05, 50)]
    assert [low["tau"].item(), high["tau"].item()] == pytest.approx(ends, rel=1e-3)
    assert ends[1] - best > 1.5 * (best - ends[0])


def test_an_interval_stops_at_a_bound_and_is_endless_where_the_data_allow():
    y = f64([-0.1, 0.3, -0.4, 0.0])
    fit = least_squares(lambda p: p - y, f64(1.0), bounds=(0, None), absolute_sigma=True)
    low, high = fit.interval()
    assert low == 0 and high == pytest.approx(-0.05 + math.hypot(0.05, 0.5), rel=1e-3)
    fit = least_squares(lambda p: p[0] * p[1] - y - 5, f64([1, 1]))
    assert fit.interval()[1].isinf().all()


def test_a_fixed_parameter_spoils_nothing():
    y = noisy()
    bounds = {"a": None, "tau": 1.5}, {"a": None, "tau": 1.5}
    fit = least_squares(decay, START, bounds, (y,))
    alone = least_squares(lambda a: decay({"a": a, "tau": 1.5}, y), f64(1.0))
    assert fit.dof == alone.dof == 11
    _, error = fit.propagate(lambda p: (p["a"] * p["tau"], p["tau"]))
    assert error[0] == pytest.approx(1.5 * alone.stderr) and error[1] == 0
    low, high = fit.interval()
    assert low["tau"] == high["tau"] == 1.5
    torch.testing.assert_close((low["a"], high["a"]), alone.interval(), rtol=1e-4, atol=0)


def test_a_batch_has_those_of_its_single_fits():
    data = noisy(4)
    data[3] = math.nan
    start = {key: value.expand(4) for key, value in START.items()}
    fits = least_squares_batch(decay, start, args=(data,))
    (low, high), (_, area) = fits.interval(0.9), fits.propagate(lambda p: p["a"] * p["tau"])
    for i in range(3):
        one = least_squares(decay, START, args=(data[i],))
        ends = [end["tau"] for end in one.interval(0.9)]
        np.testing.assert_allclose([low["tau"][i], high["tau"][i]], ends, rtol=1e-3)
        np.testing.assert_allclose(area[i], one.propagate(lambda p: p["a"] * p["tau"])[1], 1e-3)
        assert fits.reduced_chi_square[i] == pytest.approx(one.reduced_chi_square)
        torch.testing.assert_close(fits.residuals[i], one.residuals, atol=1e-6, rtol=0)
    assert low["a"][3].isnan() and area[3].isnan()


def test_an_interval_refuses_data_that_have_changed_and_a_result_without_its_function():
    y = noisy()
    fit = least_squares(lambda p: decay(p, y), START)
    with pytest.raises(InputError, match="pickled"):
        pickle.loads(pickle.dumps(fit)).interval()
    with pytest.raises(InputError, match="level"):
        fit.interval(95)
    y += 1
    with pytest.raises(InputError, match="data have changed"):
        fit.interval()


def poisson(p, counts, xp=torch):
    rate = p[0] * xp.exp(-xp.asarray(T) / p[1]) + p[2]
    return (rate - counts * xp.log(rate)).sum()


def counted(*count):
    rate = (60 * torch.exp(-T / 0.8) + 5).numpy()
    return f64(np.random.default_rng(0).poisson(rate, (*count, len(T))))


@pytest.mark.parametrize("way", ["torch", "float32", "numpy"])
def test_a_likelihoods_errors_are_hesses_and_minoss(way):
    iminuit, counts = pytest.importorskip("iminuit"), counted()
    peer = iminuit.Minuit(lambda p: poisson(p, counts.numpy(), np), [50, 1, 4])
    peer.errordef, peer.strategy, peer.tol = 0.5, 2, 1e-4
    peer.migrad().hesse().minos()
    fun = from_numpy(lambda p, c: poisson(p, c, np)) if way == "numpy" else poisson
    dtype = torch.float32 if way == "float32" else torch.float64
    fit = fit_likelihood(fun, f64([50, 1, 4]).to(dtype), (1e-3, None), (counts.to(dtype),))
    assert fit.success and fit.dof is None and fit.residuals is None
    np.testing.assert_allclose(fit.x, peer.values, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, peer.covariance, rtol=0.01)
    right = [[error.lower, error.upper] for error in peer.merrors.values()]
    np.testing.assert_allclose(torch.stack(fit.interval(), 1) - fit.x[:, None], right, rtol=0.01)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_a_normal_samples_errors_in_any_unit(unit, device):
    y = unit * f64(np.random.default_rng(0).normal(5, 2, 50)).to(device)

    def nll(p):
        return -torch.distributions.Normal(p["mean"], p["sd"]).log_prob(y).sum()

    fit, sd = fit_likelihood(nll, {"mean": y[0], "sd": y.new_tensor(unit)}), y.std(correction=0)
    assert fit.success
    torch.testing.assert_close(fit.stderr, {"mean": sd / 50**0.5, "sd": sd / 10}, rtol=1e-5, atol=0)


def test_likelihood_intervals_cover_the_truth_as_often_as_they_say():
    count, truth = 400, f64([60, 0.8, 5])
    fits = fit_likelihood_batch(
        poisson, f64([50, 1, 4]).expand(count, 3), (1e-3, None), (counted(count),)
    )
    low, high = fits.interval(0.9)
    assert fits.success.all()
    assert (((low < truth) & (truth < high)).double().mean(0) - 0.9).abs().max() < 0.05
    assert (((fits.x - truth).abs() < fits.stderr).double().mean(0) - 0.683).abs().max() < 0.07


def test_no_counts_give_an_upper_limit():
    fit = fit_likelihood(lambda rate: 3 * rate, f64(1.0), bounds=(0, None))
    assert fit.success and fit.at_bound
    assert fit.interval(0.9) == pytest.approx((0, scipy.stats.chi2.ppf(0.9, 1) / 6), rel=1e-3)


def test_a_likelihood_names_what_is_undetermined_and_skips_missing_data():
    y = f64([1.0, 3.0, math.nan, 2.0, 6.0])

    def nll(p):
        z = (y - p[0] - p[1]) / p[2]
        return torch.where(y.isnan(), 0.0, z * z / 2 + p[2].log()).sum()

    fit = fit_likelihood(nll, f64([1, 1, 1]))
    assert fit.success and fit.undetermined.tolist() == [True, True, False]
    assert fit.stderr[2] == pytest.approx(math.sqrt(3.5 / 8), rel=1e-4)
    assert fit.propagate(lambda p: p[0] + p[1]) == pytest.approx((3, math.sqrt(3.5 / 4)), rel=1e-4)


def test_a_likelihood_of_many_parameters_has_a_sparse_hessian():
    counts = f64(np.random.default_rng(0).poisson(30, 5000))
    fit = fit_likelihood(lambda p: (p.exp() - counts * p).sum(), torch.zeros_like(counts))
    assert fit.success
    torch.testing.assert_close(fit.stderr, counts.rsqrt(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_a_likelihood_whose_gradient_is_noisy(rtol):
    counts = counted()

    def integrated(p):
        path = scipy.integrate.solve_ivp(lambda _, y: -y / p[1], (0, 4), p[:1], t_eval=T, rtol=rtol)
        return -scipy.stats.poisson.logpmf(counts, path.y[0] + p[2]).sum()

    fit = fit_likelihood(from_numpy(integrated), f64([50, 1, 4]), (1e-3, None))
    exact = fit_likelihood(poisson, f64([50, 1, 4]), (1e-3, None), (counts,))
    torch.testing.assert_close(fit.stderr, exact.stderr, rtol=0.01, atol=0)


def test_a_numpy_likelihood_whose_mean_is_zero():
    y = np.linspace(-1, 1, 200)
    fun = from_numpy(lambda p: -scipy.stats.norm.logpdf(y, *p).sum())
    fit = fit_likelihood(fun, f64([1, 1]), ([-np.inf, 0.01], None))
    np.testing.assert_allclose(fit.stderr, y.std() / np.sqrt([200, 400]), rtol=1e-3)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_product_of_undetermined_parameters_has_an_error(dtype):
    t, y = T.to(dtype), (3 * T + noisy()).to(dtype)
    fit = least_squares(lambda p: p[0] * p[1] * t - y, t.new_tensor([2, 0.7]))
    _, (product, total) = fit.propagate(lambda p: (p[0] * p[1], p[0] + p[1]))
    assert total == math.inf
    np.testing.assert_allclose(product, least_squares(lambda a: a * t - y, t[1]).stderr, 1e-4)


def test_a_log_rate_with_no_counts_has_an_upper_limit():
    low, high = fit_likelihood(lambda p: p.exp(), f64(1.0), (-40, None)).interval()
    assert low == -40 and high.item() == pytest.approx(math.log(0.5), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_mixture_leaves_the_saddle_of_equal_components(seed):
    rng, normal = np.random.default_rng(seed), torch.distributions.Normal
    z = f64(np.r_[rng.normal(0, 1, 200), rng.normal(3, 0.5, 100)])

    def nll(p):
        first, second = (normal(p[k], p[k + 1]).log_prob(z).exp() for k in (1, 3))
        return -(p[0] * first + (1 - p[0]) * second).log().sum()

    bounds = [0, -9, 0.01, -9, 0.01], [1, 9, 9, 9, 9]
    fit = fit_likelihood(nll, [0.5, 1, 1, 1, 1], bounds)
    assert fit.success and fit.fun < nll(f64([0.5, *2 * [z.mean(), z.std()]])) - 0.1
