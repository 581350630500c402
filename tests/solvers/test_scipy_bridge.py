"""A call written for L-BFGS-B or TNC needs no change but its ``method``."""

import math
import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning, rosen, rosen_der

from specgrad.deterministic import scipy_method

START = [-1.2, 1.0]
A = np.random.default_rng(0).normal(size=(50, 4))
Y = A @ [1, -2, 0, 3] + np.random.default_rng(1).normal(size=50)
ANSWER = np.linalg.lstsq(A, Y, rcond=None)[0]


def solve(fun=rosen, x0=START, **keywords):
    return scipy.optimize.minimize(fun, x0, method=scipy_method("auto"), **keywords)


def squares(x):
    return np.square(A @ x - Y).sum()


def test_a_call_for_lbfgsb_gives_the_same_fields():
    options = {"ftol": 1e-12, "maxcor": 20, "eps": 1e-8, "maxls": 30, "maxiter": 1e3}
    with warnings.catch_warnings(action="error"):
        ours = solve(options=options)
    theirs = scipy.optimize.minimize(rosen, START, method="L-BFGS-B", options=options)
    assert ours.success and ours.x == pytest.approx([1, 1], abs=1e-3)
    assert ours.keys() == theirs.keys() and type(ours.hess_inv) is type(theirs.hess_inv)
    assert pickle.loads(pickle.dumps(ours)).hess_inv.shape == (2, 2)


def test_hess_inv_has_maxcor_pairs_and_is_near_the_inverse():
    hess_inv = solve(squares, np.zeros(4)).hess_inv
    np.testing.assert_allclose(hess_inv.todense(), np.linalg.inv(2 * A.T @ A), atol=2e-3)
    assert solve(squares, np.zeros(4), options={"maxcor": 3}).hess_inv.n_corrs == 3


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_a_loose_tolerance_ends_sooner_and_tncs_minus_one_is_the_default(name):
    loose, unset, plain = (solve(jac=rosen_der, options={name: v}) for v in (0.01, -1, None))
    assert loose.success and loose.nit < plain.nit == unset.nit


def test_a_gtol_below_the_rounding_of_f_is_no_failure():
    result = solve(squares, np.zeros(4), jac=lambda x: 2 * A.T @ (A @ x - Y), tol=1e-30)
    assert result.success and "precision" in result.message
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-9)


def test_what_has_no_meaning_here_gets_scipys_warnings():
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxCGit, stepmx"):
        assert solve(options={"maxCGit": 3, "stepmx": 10}).success
    with pytest.warns(RuntimeWarning, match="does not use Hessian"):
        solve(hess=scipy.optimize.rosen_hess)


@pytest.mark.parametrize(("name", "step"), [("eps", 1e-3), ("finite_diff_rel_step", 4e-3)])
def test_a_given_step_is_used(name, step):
    points = []
    solve(lambda x: points.append(x[0]) or x[0] ** 2, [4.0], options={name: 1e-3, "maxiter": 0})
    assert points == pytest.approx([4, 4 + step, 4 - step], abs=1e-12)


def test_workers_take_the_differences():
    batches = []
    result = solve(options={"workers": lambda f, xs: batches.append(xs) or map(f, xs)})
    assert np.array_equal(result.x, solve().x) and sum(map(len, batches)) > result.nfev / 2


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("units", [1e-9, 1e9, np.array([1e-6, 1, 1e3, 1])])
def test_differences_suit_each_variables_scale(units, start):
    result = solve(lambda x: squares(x / units), np.full(4, start) * units)
    assert result.success
    np.testing.assert_allclose(result.x / units, ANSWER, atol=1e-5)


@pytest.mark.parametrize(("start", "bounds"), [(1e-6, [(1e-12, None)]), (1.0, None)])
def test_differences_follow_a_variable_to_a_small_scale(start, bounds):
    result = solve(lambda x: math.log(x[0] / 2e-7) ** 2, [start], bounds=bounds)
    assert result.success and result.x[0] == pytest.approx(2e-7, rel=1e-6, abs=0)


@pytest.mark.parametrize("last", [np.float32, np.float64])
@pytest.mark.parametrize("constant", [0, 1000])
def test_differences_suit_a_function_in_float32(constant, last):
    def fun(x):
        return np.square(A.astype("f") @ x.astype("f") - Y.astype(last)).sum() + last(constant)

    result = solve(fun, np.zeros(4))
    assert result.success and result.nfev < 600
    np.testing.assert_allclose(result.x, ANSWER, atol=5e-3)


def test_a_start_at_the_answer_is_a_success():
    assert solve(x0=[1, 1]).success


def test_a_failure_never_ends_above_its_start():
    result = solve(lambda x: (x[0] - 1) ** 2, [2.0], jac=lambda x: -2 * x)
    assert not result.success and "gradient" in result.message and result.fun <= 1


def test_fixed_variables_are_as_in_scipy():
    result = solve(bounds=[(2, 2), (None, None)])
    assert result.success and math.isnan(result.jac[0]) and result.x == pytest.approx([2, 4])
    assert solve(bounds=[(2, 2), (3, 3)]).nfev == 1


def test_an_eps_below_the_spacing_of_x_gives_way_to_a_longer_step():
    strain = np.linspace(0, 1e-3, 20)
    result = solve(lambda p: np.sum(((p - 3e9) * strain) ** 2) + 1, [1e9], options={"eps": 1e-8})
    assert result.success and result.x == pytest.approx([3e9])


def test_a_float32_start_gives_the_function_float32():
    def fun(x):
        assert x.dtype == np.float32
        return np.sum((x - 1) ** 2)

    assert solve(fun, np.zeros(2, np.float32)).x == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.parametrize("n", [3, 10_001])
def test_the_functions_may_overwrite_x_and_reuse_their_gradient(n):
    target, buffer = np.linspace(1, 2, n), np.empty(n)

    def fun(x):
        x -= target
        return np.cosh(x).sum() - n

    def jac(x):
        x -= target
        return np.sinh(x, out=buffer)

    assert solve(fun, np.zeros(n), jac=jac, tol=1e-7).x == pytest.approx(target, abs=1e-6)


@pytest.mark.parametrize("jac", [None, rosen_der])
def test_the_function_runs_under_the_callers_handling_of_errors(jac):
    seen = set()
    with np.errstate(over="raise"):
        solve(lambda x: seen.add(np.geterr()["over"]) or rosen(x), jac=jac)
    assert seen == {"raise"}


def test_a_given_step_that_f_cannot_show_is_not_believed():
    def fun(x):
        return np.sqrt(1 - (x[0] / 1e5) ** 2)

    result = solve(fun, [3e4], options={"eps": 1e-8, "maxiter": 0})
    assert result.jac[0] == pytest.approx(-3e-6 / math.sqrt(0.91), rel=1e-6)


def test_a_gradient_may_be_array_like():
    class Column:
        def __init__(self, x):
            self.values = 2 * (x - 1)

        def __array__(self, dtype=None, copy=None):
            return self.values

    assert solve(lambda x: np.sum((x - 1) ** 2), jac=Column).x == pytest.approx([1, 1])


@pytest.mark.parametrize("jac", [None, scipy.optimize.rosen_der])
def test_stop_iteration_from_the_function_is_passed_on(jac):
    def fun(x):
        if rosen(x) < 0.5:
            raise StopIteration
        return rosen(x)

    with pytest.raises(StopIteration):
        solve(fun, jac=jac)


def test_nan_is_no_bound():
    bounds = np.array([(0, None), (None, None)], dtype=float)
    result = scipy.optimize.minimize(
        lambda x: np.sum((x - 1) ** 2), np.zeros(2), bounds=bounds, method=scipy_method()
    )
    assert result.success and result.x == pytest.approx(1)
