"""Success means that a Newton step would gain nothing: alone, in a batch and through SciPy."""

import math
from collections import Counter

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from torch import distributions

from experiments.solvers.problems import problems
from experiments.solvers.verdicts import verdicts
from helpers import f64
from specgrad.deterministic import (
    Constraint,
    Finding,
    Status,
    minimize,
    minimize_batch,
    scipy_method,
    simplex,
)

both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def alone(fun, x0, **options):
    result = minimize(fun, x0, **options)
    return result.x, result.success, result.message


def in_a_batch(fun, x0, **options):
    result = minimize_batch(fun, x0[None], **options)
    return result.x[0], bool(result.success), result.message[0]


both_doors = pytest.mark.parametrize("solve", [alone, in_a_batch])


def test_a_slice_of_the_benchmark_has_no_false_verdict():
    runs = list(verdicts(problems(every=23)))
    kinds = Counter(kind for _, kind, _, _ in runs)
    wrong = [run for run in runs if run[1] != "right"]
    assert kinds["false success"] == 0 and kinds["false failure"] <= 2, wrong
    assert kinds["right"] > 0.9 * len(runs) > 60, wrong


@both_doors
def test_a_line_over_years_in_float32(solve):
    t = torch.arange(1990.0, 2025.0)
    y = 20 + 0.1 * (t - 1990)
    x, success, _ = solve(lambda p: (p[0] + p[1] * t - y).square().sum(), torch.zeros(2))
    assert success and x[1] == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("door", ["autograd", "differences"])
def test_a_line_over_a_minute_of_timestamps(door):
    t = 1.7e9 + np.arange(50.0)
    y = 20 + np.linspace(0, 3.5, 50) + 0.1 * np.random.default_rng(0).normal(size=50)
    least = np.polyfit(t - t[0], y, 1, full=True)[1].item()
    if door == "autograd":
        result = minimize(lambda p: (p[0] + p[1] * f64(t) - f64(y)).square().sum(), f64([0, 0]))
        assert result.success
    else:
        result = scipy.optimize.minimize(
            lambda p: np.sum((p[0] + p[1] * t - y) ** 2), [0.0, 0.0], method=scipy_method()
        )
    assert result.fun < 1.01 * least if result.success else result.status == 2  # stalled


@both_doors
@both_dtypes
@pytest.mark.parametrize("n", [2, 100])
@pytest.mark.parametrize("rising", [0, 1], ids=["maximum", "saddle"])
def test_a_start_with_no_slope_is_left(solve, dtype, n, rising):
    wells = torch.ones(n, dtype=dtype)
    wells[: rising * (n - 1)] = -1
    x, success, _ = solve(lambda x: (x**4 / 4 - wells * x**2 / 2).sum(), wells * 0)
    assert success and torch.allclose(x.abs(), wells.clamp(min=0), atol=0.02)


def test_a_bound_that_is_a_maximum_is_left():
    """The model is even in the capacitance, so it has no slope at 0."""
    w = torch.logspace(3, 8, 40, dtype=torch.float64)

    def impedance(p):
        return p[0] / (1 + (w * p[0] * p[1]) ** 2).sqrt()

    y = impedance([4.7e4, 2.2e-11])
    for start in ([5e3, 1e-9], [2e4, 1e-10], [1e5, 1e-9]):
        result = minimize(lambda p: (impedance(p) - y).square().sum(), f64(start), bounds=(0, None))
        assert result.fun < 1e-6 if result.success else result.finding is Finding.PLATEAU


@both_doors
@both_dtypes
@pytest.mark.parametrize(
    "slope", [torch.sum, lambda x: x[0] * x[1] + x[2] ** 2, lambda x: x[:3].prod() + x[3]]
)
def test_more_variables_than_the_data_determine_are_no_failure(solve, dtype, slope):
    t = torch.linspace(0, 1, 20, dtype=dtype)
    y = 2 * t + (7 * t).sin() / 10

    def fun(x):
        return (slope(x[:4]) * t + x[4] - y).square().sum()

    x, success, _ = solve(fun, torch.linspace(0.5, 1, 5, dtype=dtype))
    assert success and slope(x[:4]) == pytest.approx(np.polyfit(t, y, 1)[0], rel=1e-3)


@both_doors
def test_a_fit_that_has_collapsed_to_a_constant_is_no_success(solve):
    t = torch.linspace(1e3, 2e3, 30, dtype=torch.float64)
    y = 1 + (-(((t - 1500) / 100) ** 2)).exp()

    def fun(p):
        return (p[0] * (-(((t - p[1]) / p[2]) ** 2)).exp() + p[3] - y).square().sum()

    _, success, message = solve(fun, t.new_ones(4), bounds=(0.1, 10))
    assert not success and "plateau" in message


def test_nor_is_an_exponential_that_has_run_off_to_a_straight_line():
    t = torch.linspace(1980, 2020, 50, dtype=torch.float64)
    y = 5 + 1e35 * (-t / 25.5).exp()
    slope, level = np.polyfit(t, y, 1)
    result = minimize(
        lambda p: (p[0] + p[1] * (-t / p[2]).exp() - y).square().sum(),
        f64([level + slope * 1e8, -slope * 1e8, 1e8]),
        max_eval=500,
    )
    assert not result.success or result.fun < 1e-6


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_nor_is_one_in_numpy_which_has_no_graph_to_show_what_it_reads():
    t = np.linspace(280, 320, 50)
    y = 10 + 50 * np.exp(-(((t - 300) / 4) ** 2))

    def fun(p):
        return np.sum((p[0] * np.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3] - y) ** 2)

    result = scipy.optimize.minimize(fun, np.ones(4), method=scipy_method())
    assert not result.success or result.fun < 1e-6
    unread = scipy.optimize.minimize(lambda p: (p[3] - 2) ** 2 + 1, [1] * 4, method=scipy_method())
    assert unread.success


@pytest.mark.parametrize("method", ["spg", "nesterov07", "heavy_ball_adaptive"])
def test_a_minimum_of_zero_at_zero_is_a_success(method):
    d = torch.linspace(1, 1000, 300, dtype=torch.float64)
    result = minimize(lambda x: (d * x * x).sum() / 2, torch.cos(d), method)
    assert result.success and result.fun < 1e-10


KINDS = [
    lambda x, c: (x - c).square().sum() + x.prod().sin(),
    lambda x, c: (x - c).pow(4).sum() + 1,
    lambda x, c: (c - x).exp().sum() + 1,
    lambda x, c: (x - c).abs().sum() + (x[0] - x[1]).abs() / 2 + x.square().sum() / 9,
    lambda x, c: (x - c).square().sum() + x.detach().exp().sum(),
    lambda x, c: (x[0] * x[1] - c[0]).square() + c[1].square(),
    lambda x, c: (x - c).sum(),
]


@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_a_problem_has_one_verdict_alone_and_in_a_batch(kind):
    generator = torch.Generator().manual_seed(kind)
    starts, centres = torch.randn(2, 4, 2, generator=generator, dtype=torch.float64)
    batch = minimize_batch(KINDS[kind], starts, args=centres)
    each = [minimize(KINDS[kind], x0, args=c) for x0, c in zip(starts, centres, strict=True)]
    assert batch.status == [result.status for result in each]


def test_the_message_has_the_gain_and_the_noise_and_the_work_is_counted():
    calls = []
    result = minimize(lambda x: calls.append(x) or (x.cosh() - x).sum(), f64([0, 1, 2]))
    gain, noise = (float(part.split()[-1]) for part in result.message[:-1].split(";"))
    assert gain <= noise < 1e-14
    assert result.nfev == len(calls) and result.nhev >= 3
    assert minimize_batch(lambda x: (x.cosh() - x).sum(), f64([[0, 1, 2]])).nhev >= 3


@both_dtypes
def test_a_start_at_the_answer_costs_a_handful_of_evaluations(dtype):
    A = torch.randn(40, 8, generator=torch.Generator().manual_seed(0), dtype=dtype)

    def fun(x):
        return (A @ x - 1).cosh().sum()

    again = minimize(fun, minimize(fun, A[0] * 0).x)
    assert again.success and again.nfev <= 12


def test_least_variance_on_the_simplex_in_float32_is_no_kink():
    for seed in (0, 2, 9):
        torch.manual_seed(seed)
        returns = torch.randn(300, 30) * torch.logspace(-3, -1.5, 30) + torch.randn(300, 1) / 100
        Q = returns.T.cov()
        assert minimize(lambda w, Q: w @ Q @ w, torch.ones(30), args=Q, project=simplex()).success


def test_rounding_in_a_float32_likelihood_is_no_wrong_gradient():
    def fun(p, y):
        return -distributions.Gamma(p[0], p[1]).log_prob(y).sum()

    torch.manual_seed(0)
    samples = distributions.Gamma(900.0, 300.0).sample((40, 50))
    result = minimize_batch(fun, torch.ones(40, 2), args=samples, bounds=(1e-3, None))
    assert not any("gradient is wrong" in message for message in result.message)


def test_a_gaussian_process_without_noise_stops_soon_after_its_answer():
    x = np.sort(np.random.default_rng(1).uniform(0, 5, 25))
    y, squares = np.sin(x), (x[:, None] - x) ** 2

    def fun(p):
        K = np.exp(p[0] - squares / 2 / np.exp(2 * p[1]))
        factor = scipy.linalg.cho_factor(K + 1e-10 * np.eye(25), lower=True)
        a = scipy.linalg.cho_solve(factor, y)
        W = (scipy.linalg.cho_solve(factor, np.eye(25)) - np.outer(a, a)) * K / 2
        slopes = [W.sum(), (W * squares).sum() / np.exp(2 * p[1])]
        return y @ a / 2 + np.log(np.diag(factor[0])).sum(), slopes

    result = scipy.optimize.minimize(
        fun, [0.0, 0.0], jac=True, bounds=[(-11.5, 11.5)] * 2, method=scipy_method()
    )
    assert result.nfev < 300


def test_a_librarys_own_error_at_a_trial_point_is_a_step_too_long():
    class NotPSDError(RuntimeError):
        pass

    def fun(x):
        if x <= 0:
            raise NotPSDError
        return 100 * x**2 - x.log()

    result = minimize(fun, f64(0.5))
    assert result.status is Status.CONVERGED and result.x == pytest.approx(math.sqrt(1 / 200))


def test_rounding_does_not_carry_x_off_along_what_the_data_leave_free():
    generator = torch.Generator().manual_seed(0)
    for _ in range(3):
        A = (torch.randn(25, 40, generator=generator) + 0.5) * torch.logspace(-0.5, 0.5, 40)
        y = A @ torch.randn(40, generator=generator)
        result = minimize(lambda x, A, y: (A @ x - y).square().sum(), A[0] * 0, "spg", args=(A, y))
        assert result.success and result.x.abs().max() < 20 and result.fun < 1e-6


def test_a_valley_that_falls_on_towards_infinity_is_no_success():
    """A decay with a negative rate comes nearest to these data as a straight line."""
    t = torch.linspace(0, 4, 30, dtype=torch.float64)
    y = 300 * (-0.6 * t).exp()

    def fun(p):
        return (p[0] * (-p[1] * t).exp() + p[2] - y).square().sum()

    result = minimize(fun, f64([-1.3e8, -4.9e-7, 1.3e8 + 240]), max_eval=600)
    assert result.fun < 1e-6 if result.success else result.finding in (Finding.SLOPE, None)


@both_doors
@pytest.mark.parametrize(
    "product", [torch.prod, lambda x: -x.prod(), lambda x: x[:3].prod(), lambda x: -x[1:].prod()]
)
def test_a_point_with_no_slope_and_no_curvature_is_no_evidence(solve, product):
    x, success, _ = solve(lambda x: product(x) + x.pow(6).sum() / 6, f64([0] * 4))
    assert success and product(x) == pytest.approx(-1)


@pytest.mark.parametrize("options", [{}, {"memory": 20}], ids=["dense", "classic"])
def test_the_largest_box_from_zeros(options):
    girth = Constraint(torch.sum, upper=6)
    r = minimize(lambda x: -x.prod(), f64([0] * 3), bounds=(0, None), constraints=girth, **options)
    assert r.success and r.fun == pytest.approx(-8)


def test_where_nothing_was_seen_the_message_claims_no_minimum():
    result = minimize(lambda x: (x - 1).relu().square().sum(), f64([0, 0]))
    assert result.finding is Finding.NO_GAIN and "minimum" not in result.message


def test_a_peak_that_has_left_the_data_is_a_plateau():
    t = torch.linspace(300, 304, 24, dtype=torch.float64)
    y = 3 * (-((t - 302) ** 2)).exp() + 1

    def fun(p):
        return (p[0] * (-((t - p[1]) ** 2)).exp() + p[2] - y).square().sum()

    assert minimize(fun, f64([1, 1, 0])).finding is Finding.PLATEAU


def test_the_usual_verdict_is_one_hessian_and_a_few_evaluations(monkeypatch):
    monkeypatch.setattr("specgrad.solvers.verdict.judge.examine", pytest.fail)
    A = torch.randn(40, 5, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    result = minimize(lambda x: (A @ x - 1).cosh().sum(), A[0] * 0, bounds=(-0.1, None))
    assert result.finding is Finding.MINIMUM and result.decrement <= result.noise
    assert result.nhev == (result.x > -0.1).sum() < 5


@both_doors
@both_dtypes
@pytest.mark.parametrize("start", [1e-33, 1e-14])
def test_a_maximum_with_a_slope_below_the_noise_is_left(solve, dtype, start):
    x, success, _ = solve(
        lambda x: (x * x - 1).square().sum(), torch.full((100,), start, dtype=dtype)
    )
    assert success and (x.abs() - 1).abs().max() < 1e-3


@both_dtypes
def test_a_saturation_curve_that_runs_off_into_a_line_is_no_success(dtype):
    """Long steps that gain little would carry it so far that the valley is level."""
    t = torch.linspace(1e-9, 2e-7, 35, dtype=dtype)
    y = 120 * t / (3e-8 + t) + 5 * torch.arange(35).sin()
    result = minimize(lambda p: (p[0] * t / (p[1] + t) - y).square().sum(), t.new_ones(2))
    assert result.fun < 500 if result.success else result.finding in ("slope", "plateau")


def test_a_large_slope_elsewhere_does_not_tilt_a_null_direction():
    t = torch.linspace(280, 360, 35)
    y = 0.014 * t + 3 + torch.arange(35).sin() / 15
    result = minimize(lambda p: (p[0] * t + p[1] + p[2] - y).square().sum(), torch.zeros(3))
    assert result.success and result.x.abs().max() < 10


@both_dtypes
def test_a_loss_that_is_lost_in_the_rounding_of_its_terms_is_a_success(dtype):
    A = torch.randn(30, 3, generator=torch.Generator().manual_seed(0), dtype=dtype)
    A = A * A[:, :1].sign()  # so the classes are separable
    result = minimize(lambda w: (1 + (-A @ w).exp()).log().sum(), A[0] * 0)
    assert result.success and result.fun < 1e-5
