"""The promises that every method keeps."""

import math
import time

import pytest
import torch

from helpers import DEVICES, f64
from specgrad.deterministic import Status, minimize
from specgrad.solvers.core.registry import METHODS

BUILT_IN = dict(METHODS)
BOUNDED = [name for name, method in BUILT_IN.items() if method.bounds]
CONSTANTS = {"heavy_ball": {"L": 4, "mu": 1}, "nesterov83": {"L": 4}, "gonzaga_karas": {"L": 4}}
every_method = pytest.mark.parametrize("method", BUILT_IN)


def solve(fun, x0, method, **options):
    return minimize(fun, x0, method, **CONSTANTS.get(method, {}) | options)


def bowl(x):
    """Its Hessian lies between 1 and 4, and its minimum is at 1."""
    weights = torch.linspace(1, 3, x.numel()).to(x).view(x.shape)
    return (weights * (x - 1) ** 2 / 2 + (x - 1).cosh().log()).sum()


def assert_describes_x(result, fun):
    x = result.x.clone().requires_grad_()
    value = fun(x)
    assert result.fun == value.item()
    assert torch.equal(result.grad, torch.autograd.grad(value, x)[0])


@every_method
@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-7), (torch.float32, 1e-4)])
def test_converges_in_the_shape_and_type_of_x0(method, dtype, tol, device):
    x0 = torch.full((2, 3), 3.0, dtype=dtype, device=device).T.requires_grad_()
    with torch.no_grad():
        result = solve(bowl, x0, method, tol=tol, history=True)
    assert result.success and result.grad.abs().max() <= tol
    torch.testing.assert_close(result.x, torch.ones_like(x0), atol=2 * tol, rtol=0)
    assert (x0 == 3).all() and x0.grad is None
    assert_describes_x(result, bowl)
    assert len(result.history["fun"]) == result.nit + 1
    assert result.history["fun"][-1] == result.fun


@every_method
@pytest.mark.parametrize("budget", [1, 2, 3, 5, 6])
def test_counts_and_caps_evaluations(method, budget):
    calls = []
    result = solve(lambda x: calls.append(1) or bowl(x), f64([3, -2, 5]), method, max_eval=budget)
    assert (result.status, result.nfev, len(calls)) == (Status.MAX_EVAL, budget, budget)
    assert 1 <= result.ngev <= result.nfev
    assert_describes_x(result, bowl)


@every_method
def test_other_early_ends_have_their_own_status(method):
    def slow(x):
        time.sleep(0.002)
        return bowl(x)

    for fun, options, status, nit in (
        (bowl, {"max_iter": 0}, Status.MAX_ITER, 0),
        (bowl, {"max_iter": 2}, Status.MAX_ITER, 2),
        (slow, {"max_time": 0.001}, Status.MAX_TIME, 0),
        (
            bowl,
            {"callback": lambda state: state.x.zero_() is None or state.nit == 2},
            "callback",
            2,
        ),
    ):
        result = solve(fun, f64([3, -2, 5]), method, **options)
        assert (result.status, result.nit, result.success) == (status, nit, False)
        assert_describes_x(result, bowl)


@every_method
def test_a_solved_start_costs_a_handful_of_evaluations_and_one_with_a_tol(method):
    x0 = f64([1, 1])
    result = solve(bowl, x0, method)
    assert result.success and result.nit == 0 and result.nfev <= 10
    result = solve(bowl, x0, method, tol=1e-6)
    assert (result.success, result.nit, result.nfev) == (True, 0, 1)
    assert result.x.data_ptr() != x0.data_ptr()


@every_method
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_an_unbounded_problem_is_told_apart(method, dtype):
    result = solve(lambda x: -x.square().sum(), torch.tensor([1, 2], dtype=dtype), method)
    assert result.status == Status.UNBOUNDED and result.x.isfinite().all()


@every_method
def test_non_finite_values_are_no_success(method):
    def only_at_the_start(x):
        return bowl(x) * (1 if x.tolist() == [3, 3] else math.nan)

    assert solve(lambda x: x.sum() * math.nan, f64([3, 3]), method).status == Status.NON_FINITE
    result = solve(only_at_the_start, f64([3, 3]), method)
    assert result.status in (Status.NON_FINITE, Status.STALLED) and result.x.tolist() == [3, 3]


@every_method
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, "gradient"])
def test_a_non_finite_trial_shortens_the_step(method, bad):
    calls = []

    def pair(x):
        calls.append(1)
        value, gradient = torch.func.grad_and_value(bowl)(x)[::-1]
        if len(calls) not in (2, 3, 7):
            return value, gradient
        return (value, gradient * math.nan) if bad == "gradient" else (bad, gradient)

    assert solve(pair, f64([3, -2, 5]), method, jac=True).success


@every_method
def test_an_unreachable_tolerance_stalls(method):
    def kink(x):  # its gradient is never zero, even where rounding ends all progress
        return ((x - 0.1) - 1e-18).square().sum() / 2

    result = solve(kink, f64([3]), method, tol=0)
    assert result.status == Status.STALLED and "float64" in result.message


@pytest.mark.parametrize("method", ["auto", "spg", "gradient", "cg_descent"])
def test_a_wrong_gradient_stalls(method):
    result = minimize(lambda x: x.square().sum(), f64([3, 1]), method, jac=lambda x: -2 * x)
    assert result.status == Status.STALLED


@pytest.mark.parametrize("method", BOUNDED)
@pytest.mark.parametrize("seed", range(5))
def test_never_evaluates_outside_the_bounds(method, seed):
    generator = torch.Generator().manual_seed(seed)
    lower, width = torch.rand(2, 12, generator=generator, dtype=torch.float64) * 2 - f64(
        [[0.5], [0]]
    )
    width[0], lower[1], width[2] = 0, -5, math.inf
    upper = lower + width

    def guarded(x):
        assert ((lower <= x) & (x <= upper)).all()
        return bowl(x)

    result = minimize(guarded, torch.full((12,), 9.0).double(), method, bounds=(lower, upper))
    assert result.success
    torch.testing.assert_close(
        result.x, torch.ones(12).double().clamp(lower, upper), atol=1e-5, rtol=0
    )
    on_lower, on_upper = result.multipliers
    assert (on_lower >= 0).all() and (on_upper >= 0).all()
    assert (result.grad - on_lower + on_upper).abs().max() <= 1e-6


@pytest.mark.parametrize("method", sorted(BUILT_IN.keys() - BOUNDED))
def test_the_others_refuse_bounds_and_name_those_that_take_them(method):
    with pytest.raises(ValueError, match=r"no bounds.*abbmin"):
        solve(bowl, f64([3]), method, bounds=(0, None))
    assert solve(bowl, f64([3]), method, bounds=(-math.inf, None)).success


def test_float64_bounds_hold_for_a_float32_x():
    upper = f64([0.1])
    assert minimize(bowl, torch.zeros(1), bounds=(None, upper)).x.double() <= upper


def test_a_huge_x_does_not_round_the_gradient_away():
    result = minimize(lambda x: -x.sum(), f64([1e18]), "spg", bounds=(0, None), max_iter=0)
    assert not result.success


@pytest.mark.parametrize("method", ["q_gradient", "heavy_ball_adaptive"])
def test_a_seed_fixes_a_randomised_method(method):
    a, b, c = (minimize(bowl, f64([3, 4]), method, max_iter=2, seed=s).fun for s in (0, 0, 1))
    assert a == b != c


def test_a_gradient_buffer_may_be_used_again():
    buffer = torch.empty(3).double()

    def jac(x):
        return buffer.copy_(torch.func.grad(bowl)(x))

    assert minimize(bowl, f64([3, 4, 5]), jac=jac).nit == minimize(bowl, f64([3, 4, 5])).nit


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "spgg"}, "Did you mean 'spg'"),
        ({"method": "spg", "memry": 3}, "Did you mean 'memory'"),
        ({"method": "spg", "memory": 0}, "memory"),
        ({"method": "nesterov83"}, "needs the option L"),
        ({"method": "heavy_ball", "L": 1, "mu": 2}, "must not exceed"),
        ({"method": "nowhere:nothing"}, "Cannot import"),
        ({"bounds": (1, 0)}, "cross"),
        ({"bounds": ([0, 0, 0], None)}, "shape"),
        ({"bounds": (math.nan, None)}, "NaN"),
        ({"bounds": (0, 1), "project": abs}, "not both"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: x.sum().item()}, "pass jac"),
        ({"jac": lambda x: x[:1]}, "entries"),
        ({"x0": [math.nan]}, "finite"),
        ({"x0": torch.ones(2).half()}, "float32 or float64"),
        ({"x0": None}, "x0"),
        ({"tol": -1}, "tol"),
        ({"max_eval": 0}, "max_eval"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(**{"fun": bowl, "x0": f64([3, 4])} | options)
