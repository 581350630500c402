"""``from_numpy`` in each solver, and ``curve_fit`` beside SciPy's."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import torch

from helpers import DEVICES, f64
from specgrad.deterministic import (
    Constraint,
    curve_fit,
    from_numpy,
    least_squares,
    least_squares_batch,
    minimize,
    minimize_batch,
)
from specgrad.errors import InputError

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)


def model(t, a, b, c):
    return a * np.exp(-b * t) + c


def slopes(t, a, b, c):
    return np.c_[np.exp(-b * t), -a * t * np.exp(-b * t), np.ones_like(t)]


def residuals(p, y=Y):
    return model(T, *p) - y


BEST, COVARIANCE = scipy.optimize.curve_fit(model, T, Y, jac=slopes, ftol=1e-14)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("jac", [None, lambda p: slopes(T, *p)])
def test_least_squares(jac, dtype, device):
    fit = least_squares(from_numpy(residuals, jac), torch.ones(3, dtype=dtype, device=device))
    assert fit.success and fit.x.dtype is dtype
    np.testing.assert_allclose(fit.x.cpu(), BEST, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance.cpu(), COVARIANCE, rtol=1e-3)


def test_a_wrong_jac_gives_no_wrong_errors():
    fit = least_squares(from_numpy(residuals, lambda p: slopes(T, *p) * [1, 2, 1]), f64([1, 1, 1]))
    assert fit.success
    np.testing.assert_allclose(fit.covariance, COVARIANCE, rtol=1e-3)


def test_a_model_that_integrates_an_equation():
    def integrated(p):
        found = scipy.integrate.solve_ivp(
            lambda _, y: -p["b"] * y, (0, 4), [p["a"]], t_eval=T, rtol=1e-6, atol=1e-9
        )
        return found.y[0] + p["c"] - Y

    fit = least_squares(from_numpy(integrated), dict.fromkeys("abc", f64(1.0)))
    assert fit.success
    np.testing.assert_allclose(list(fit.x.values()), BEST, rtol=1e-4)
    np.testing.assert_allclose(list(fit.stderr.values()), COVARIANCE.diagonal() ** 0.5, rtol=0.01)


def test_minimize_with_a_constraint_and_as_a_part_of_a_torch_function():
    rosen, ball = from_numpy(scipy.optimize.rosen), from_numpy(lambda x: np.dot(x, x))
    assert minimize(rosen, f64([-1, 1, 0])).x.tolist() == pytest.approx([1, 1, 1], abs=1e-5)
    r = minimize(lambda x: 2 * rosen(x), f64([0, 0]), constraints=Constraint(ball, upper=1))
    assert r.success and r.x.tolist() == pytest.approx([0.78642, 0.61770], abs=1e-4)


def test_batches_and_gradients_through_the_solve():
    data = f64(np.stack([Y, 2 * Y])).requires_grad_()
    start, fun = torch.ones(2, 3, dtype=torch.float64), from_numpy(residuals)
    fits = least_squares_batch(fun, start, args=(data,), differentiable=True)
    sums = minimize_batch(
        from_numpy(lambda p, y: (residuals(p, y) ** 2).sum()), start, args=(data,)
    )
    for found in (fits, sums):
        assert found.success.all()
        np.testing.assert_allclose(found.x.detach(), [BEST, BEST * [2, 1, 2]], rtol=1e-5)
    fits.x[0, 2].backward()  # adding to every point raises the base alone
    assert data.grad[0].sum() == pytest.approx(1, abs=1e-4)


def test_differences_keep_within_the_bounds():
    def root(p):
        assert p[0] >= 0
        return np.array([math.sqrt(p[0]) ** 2 + 1, p[1] - 2])

    fit = least_squares(from_numpy(root), f64([1, 1]), bounds=(0, None))
    assert fit.success and fit.x.tolist() == pytest.approx([0, 2])


@pytest.mark.parametrize(
    "fun",
    [residuals, lambda p: p[0] * T - Y, lambda p: np.asarray(p) - 1, lambda p: Y - float(p[0])],
)
@pytest.mark.filterwarnings("ignore")
def test_a_numpy_model_that_is_given_straight_is_pointed_to_from_numpy(fun):
    with pytest.raises(InputError, match=r"from_numpy.*curve_fit"):
        least_squares(fun, f64([1, 1, 1]))


NOISE = 0.05**2 * 0.5 ** abs(np.arange(30)[:, None] - np.arange(30))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sigma": 0.02 + T / 50},
        {"sigma": NOISE, "absolute_sigma": True, "jac": slopes},
        {"bounds": (0, [2, 5, 5])},
        {"p0": [2, 1, 0], "method": "trf", "max_nfev": 500},
        {"nan_policy": "omit", "ydata": np.where(T > 3.5, np.nan, Y)},
        {"f": lambda t, a: t**a, "xdata": [1, 2, 3, 4], "ydata": [1, 3.2, 9.5, 13.7]},
        {"f": lambda x, a, b: a * x[0] + b * x[1], "xdata": (T, np.exp(-T))},
    ],
)
def test_curve_fit_is_scipys(options):
    options = {"f": model, "xdata": T, "ydata": Y} | options
    for ours, theirs in zip(curve_fit(**options), scipy.optimize.curve_fit(**options), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3)


def test_curve_fit_omits_the_sigma_of_a_missing_value():
    gaps, kept = np.where(T > 3.5, np.nan, Y), T <= 3.5
    ours = curve_fit(model, T, gaps, sigma=1 + T, nan_policy="omit")
    theirs = scipy.optimize.curve_fit(model, T[kept], Y[kept], sigma=1 + T[kept])
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_curve_fits_full_output():
    popt, _, info, _, code = curve_fit(model, T, Y, full_output=True)
    R, J = np.triu(info["fjac"].T[:3]), slopes(T, *popt)[:, info["ipvt"]]
    assert code == 1 and info["nfev"] > 4 and abs(info["qtf"]).max() < 1e-6
    np.testing.assert_allclose(info["fvec"], residuals(popt))
    np.testing.assert_allclose(R.T @ R, J.T @ J, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"maxfev": 3}, RuntimeError),
        ({"ydata": Y * np.nan}, ValueError),
        ({"sigma": np.ones(3)}, ValueError),
        ({"p0": [9, 9, 9], "bounds": (0, 5)}, ValueError),
        ({"xdata": T[:2], "ydata": Y[:2]}, TypeError),
    ],
)
def test_curve_fit_raises_what_scipy_does(options, error):
    for solver in (curve_fit, scipy.optimize.curve_fit):
        with pytest.raises(error):
            solver(**{"f": model, "xdata": T, "ydata": Y} | options)


def test_curve_fit_warns_of_a_parameter_without_an_error():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Covariance"):
        _, covariance = curve_fit(lambda t, a, b: a * b * t, T, Y)
    assert np.isinf(covariance).all()


@pytest.mark.parametrize("unit", [1e-34, 1e-24, 1e-19, 1e10])
def test_curve_fit_from_ones_in_any_unit(unit):
    popt, _ = curve_fit(model, T, Y * unit)
    np.testing.assert_allclose(popt, BEST * [unit, 1, unit], rtol=1e-4)


@pytest.mark.parametrize(
    "redundant",
    [lambda p: p[0] * np.exp(p[1] - p[2] * T), lambda p: p[0] / p[1] * np.exp(-p[2] * T)],
)
def test_differences_show_what_the_data_do_not_determine(redundant):
    fit = least_squares(from_numpy(lambda p: redundant(p) - Y), [1.0, 1.0, 1.0])
    assert fit.undetermined[:2].all() and fit.stderr[:2].isinf().all()
