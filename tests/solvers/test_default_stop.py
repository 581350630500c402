"""With no ``tol``, success means that x is the answer: in any units, and at any precision."""

import math

import pytest
import torch

from experiments.solvers import nist_regressions
from experiments.solvers.everyday_fits import fits
from helpers import SHARED, f64, needs_shared
from specgrad.deterministic import Status, minimize

FINE, COARSE = dict(fits(torch.float64)), dict(fits(torch.float32))
both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def regression(dtype):
    generator = torch.Generator().manual_seed(0)
    A = torch.randn(60, 5, generator=generator)
    y = A @ torch.tensor([1.0, -2, 0, 0, 3]) + torch.randn(60, generator=generator)
    answer = torch.linalg.lstsq(A.double(), y.double()[:, None]).solution[:, 0]
    return A.to(dtype), y.to(dtype), answer


@pytest.mark.parametrize("name", FINE)
def test_float32_succeeds_without_waste(name):
    double, single = minimize(**FINE[name]), minimize(**COARSE[name])
    assert double.success and double.residual <= 1e-6
    assert single.success and single.nfev <= 2 * double.nfev + 10
    assert single.fun == pytest.approx(double.fun, rel=1e-5, abs=1e-5)


@both_dtypes
@pytest.mark.parametrize("method", ["auto", "abbmin", "cg_descent"])
@pytest.mark.parametrize(("f_unit", "x_unit"), [(1e-12, 1), (1e9, 1), (1, 1e-9), (1e-6, 1e6)])
def test_units_do_not_matter(f_unit, x_unit, method, dtype):
    A, y, answer = regression(dtype)

    def fun(x):
        return f_unit * (A @ (x / x_unit) - y).square().sum()

    result = minimize(fun, torch.full((5,), x_unit, dtype=dtype), method)
    assert result.success and result.nfev < 300
    assert (result.x / x_unit - answer).abs().max() < (1e-6 if dtype is torch.float64 else 2e-3)


def test_a_length_in_metres():
    readings = f64([2.8e-9, 3.1e-9, 3.0e-9, 2.9e-9, 3.2e-9])
    result = minimize(lambda x: (x - readings).square().mean(), f64([1e-9]))
    assert result.success and result.x.item() == pytest.approx(3e-9, rel=1e-6, abs=0)


def test_a_narrow_box():
    result = minimize(lambda x: (x * 1e7 - 4).square().sum(), f64([1e-7]), bounds=(0, 8e-7))
    assert result.success and result.x.item() == pytest.approx(4e-7, rel=1e-6, abs=0)


@both_dtypes
def test_each_variable_may_have_its_own_unit(dtype):
    units = torch.tensor([1e-9, 1e6], dtype=dtype)
    result = minimize(lambda x: (x / units - 3).square().sum() + 1, units)
    assert result.success and (result.x / units).tolist() == pytest.approx([3, 3], rel=1e-3)


def test_a_constant_in_f_does_not_end_the_run_early():
    result = minimize(lambda x: rosenbrock(x) + 1e6, f64([-1.2, 1]))
    assert result.success and result.x.tolist() == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("last", [torch.float64, torch.float32])
def test_float32_inside_a_float64_function_is_noticed(last):
    A, y, answer = regression(torch.float32)
    result = minimize(lambda x: (A @ x.float() - y).to(last).square().sum().double(), f64([0] * 5))
    assert result.success and result.nfev < 40 and (result.x - answer).abs().max() < 2e-3


def test_the_limit_of_precision_has_its_own_message():
    A, y, answer = regression(torch.float32)
    result = minimize(lambda x: (A @ x - y).square().sum(), answer.float())
    assert result.success and "precision" in result.message and result.nfev < 60


@both_dtypes
@pytest.mark.parametrize("fun", [lambda x: 1 + 1e-9 * x.sum(), lambda x: x.sqrt().sum()])
def test_a_slope_is_no_success(fun, dtype):
    assert not minimize(fun, torch.tensor([1, 2], dtype=dtype), max_eval=500).success


@pytest.mark.parametrize("far", [50, 200, 1e4])  # f is the same there as at zero
def test_a_plateau_is_left_where_f_falls_at_its_rim(far):
    def leaps(objective, point):
        yield objective.at(f64([2, far]))

    result = minimize(lambda x: (x[0] - 2) ** 2 + ((-x[1]).exp() - 0.5) ** 2, f64([0, 0]), leaps)
    assert result.success and result.x.tolist() == pytest.approx([2, math.log(2)])


@both_dtypes
def test_a_kink_is_no_success(dtype):
    A, y, _ = regression(dtype)
    result = minimize(lambda x: (A @ x - y).abs().sum(), torch.zeros(5, dtype=dtype))
    assert result.status == Status.STALLED and "kink" in result.message


@both_dtypes
@pytest.mark.parametrize(
    "spoil",
    [torch.neg, lambda g: g.flip(0), lambda g: g + 0.1, lambda g: g * g.new_tensor([1, -1])],
)
def test_a_wrong_gradient_is_named_quickly(spoil, dtype):
    def jac(x):
        return spoil(torch.autograd.functional.jacobian(rosenbrock, x))

    result = minimize(rosenbrock, torch.tensor([-1.2, 1], dtype=dtype), jac=jac)
    assert not result.success and "gradient is wrong" in result.message and result.nfev < 200


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("start", [0.0, 2.0])
@pytest.mark.parametrize("exp", [math.exp, lambda t: t.detach().exp(), lambda t: t.data.exp()])
def test_a_part_that_leaves_autograd_is_noticed(exp, start):
    result = minimize(lambda x: x.square().sum() + exp(x[0]), f64([start]))
    assert not result.success and "autograd" in result.message


def test_a_noisy_function_stops():
    generator = torch.Generator().manual_seed(0)

    def noisy(x):
        return (x - 1 + 1e-3 * torch.randn(3, generator=generator)).square().sum()

    result = minimize(noisy, f64([0, 0, 0]))
    assert (result.x - 1).abs().max() < 0.02 and result.nfev < 500


@pytest.mark.parametrize("name", ["least squares", "decay", "non-negative squares"])
def test_an_unreachable_tolerance_ends_soon_and_repeats_no_point(name):
    fit, points = COARSE[name], []

    def fun(x):
        points.append(tuple(x.tolist()))
        return fit["fun"](x)

    result = minimize(**fit | {"fun": fun}, tol=0)
    assert result.nfev < 200 and len(set(points)) == len(points)


@needs_shared
def test_nist_regressions(tmp_path):
    for name in ("Chwirut2", "DanWood", "Lanczos1", "MGH09", "Misra1a", "Nelson", "Rat42"):
        (tmp_path / f"{name}.dat").write_bytes((SHARED / "nist" / f"{name}.dat").read_bytes())
    runs = list(nist_regressions.outcomes(tmp_path, minimize))
    assert sum(right and result.success for _, right, result in runs) >= len(runs) - 1 == 13
