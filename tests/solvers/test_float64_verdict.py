"""A float32 problem descends in float32, and is judged in float64."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg
import torch
from torch import nn
from torch.nn import functional as F

from helpers import DEVICES
from specgrad.deterministic import (
    Constraint,
    Finding,
    fit_module,
    least_squares,
    least_squares_batch,
    minimize,
    minimize_batch,
)


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def smoother(n, level, weight):
    """Whittaker's, of a temperature record; and its minimum in float64."""
    y = level + (20 * torch.arange(n) / n).sin() + 0.1 * draw(n)
    d = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    matrix = (sp.eye(n) + weight * d.T @ d).tocsc()
    best = level + scipy.sparse.linalg.spsolve(matrix, y.double().numpy() - level)
    return lambda z: (z - y).square().sum() + weight * z.diff(n=2).square().sum(), best


@pytest.mark.parametrize(("n", "level", "weight"), [(700, 20, 1e4), (700, 300, 1e4), (200, 0, 1e7)])
def test_a_stiff_quadratic_succeeds_at_its_minimum(n, level, weight):
    fun, best = smoother(n, level, weight)
    result = minimize(fun, torch.full((n,), float(level)))
    assert result.success and result.x.dtype == torch.float32
    assert result.fun == fun(result.x).item() < 1.01 * fun(torch.tensor(best).float())


def test_unfinished_conjugate_gradients_do_not_claim_the_minimum():
    fun, best = smoother(3000, 0, 1e6)
    result = minimize(fun, torch.tensor(best) + 1e-9 * draw(3000), max_eval=50)
    assert result.finding in (Finding.UNSOLVED, None) and "the minimum" not in result.message


def peak(p, t, y):
    return p[0] * (-(((t - p[1]) / p[2]) ** 2) / 2).exp() + p[3] + p[4] * t + p[5] * t * t - y


def by_sum(residuals, x0, args, **options):
    return minimize(lambda *a: residuals(*a).square().sum(), x0, args=args, **options)


@pytest.mark.parametrize("door", ["fit", "fits", "sum", "sums", "constrained"])
def test_a_peak_on_a_quadratic_background(door):
    t = torch.linspace(1000, 1040, 81)
    y = 3 * (-(((t - 1020) / 4) ** 2) / 2).exp() + 5 + (t - 1015) ** 2 / 200 + 0.02 * draw(81)
    x0, exact = torch.tensor([2.0, 1019, 3, 6, 0, 0]), (t.double(), y.double())
    peer = scipy.optimize.least_squares(
        lambda p: peak(torch.tensor(p), *exact).numpy(), x0, "3-point", x_scale="jac"
    )
    rows = x0.expand(2, -1), (t.expand(2, -1), y.expand(2, -1))
    far = Constraint(lambda p: p[0], upper=100)
    result = {
        "fit": lambda: least_squares(peak, x0, args=(t, y)),
        "fits": lambda: least_squares_batch(peak, rows[0], args=rows[1]),
        "sum": lambda: by_sum(peak, x0, (t, y)),
        "sums": lambda: minimize_batch(lambda *a: peak(*a).square().sum(), rows[0], args=rows[1]),
        "constrained": lambda: by_sum(lambda p: peak(p, t, y), x0, (), constraints=far),
    }[door]()
    assert torch.as_tensor(result.success).all() and result.x.dtype == torch.float32
    assert result.x.view(-1)[0] == pytest.approx(peer.x[0], rel=1e-3)
    if "fit" in door:
        errors = np.linalg.norm(np.linalg.pinv(peer.jac), axis=1) * (2 * peer.cost / 75) ** 0.5
        assert np.allclose(result.stderr, errors, rtol=1e-2)


@pytest.mark.parametrize("solve", [least_squares, by_sum])
def test_it_says_so_if_float32_cannot_hold_the_answer(solve):
    t = torch.linspace(1990, 2025, 60)
    y = (t - 2000) ** 2 + 0.01 * draw(60)
    result = solve(lambda p, t, y: p[0] + p[1] * t + p[2] * t * t - y, torch.zeros(3), args=(t, y))
    assert result.finding is Finding.ROUNDED and "float64" in result.message
    assert np.allclose(result.x, np.polyfit(t.double(), y.double(), 2)[::-1], rtol=1e-5)


@pytest.mark.parametrize("solve", [least_squares, by_sum])
def test_columns_that_differ_only_by_rounding_do_not_carry_x_off(solve):
    A = draw(200, 3)
    A = torch.cat([A, A.sum(1, keepdim=True) / 3], 1)
    y = A[:, 0] + draw(200, seed=1)
    result = solve(lambda x, A, y: A @ x - y, torch.zeros(4), args=(A, y))
    assert result.success and result.x.abs().max() < 10
    assert solve is by_sum or result.undetermined.all()


@pytest.mark.parametrize("device", DEVICES)
def test_the_descent_is_in_float32_and_nests_keep_their_dtype(device):
    seen, A = [], draw(30, 3).to(device)

    def fun(x):
        seen.append(x["w"].dtype)
        return (A @ x["w"] + x["b"] - 1).cosh().sum() + x["b"] ** 2

    result = minimize(
        fun, {"w": A[0], "b": A[0, 0]}, callback=lambda at: seen.append(at.x["b"].dtype)
    )
    assert result.finding is Finding.MINIMUM and result.grad["w"].dtype == torch.float32
    assert 0 < seen.count(torch.float64) < len(seen) / 3 and seen[-1] == torch.float32


def test_a_module_keeps_its_dtype_its_storage_and_its_running_statistics():
    torch.manual_seed(0)
    model, X = nn.Sequential(nn.Linear(3, 2), nn.BatchNorm1d(2, momentum=1.0)), draw(40, 3)
    places = [p.data_ptr() for p in model.parameters()]
    decay = lambda: sum(p.square().sum() for p in model[0].parameters())  # noqa: E731
    result = fit_module(model, lambda m: F.mse_loss(m(X), X[:, :2].tanh()) + (decay() - 1) ** 2)
    assert result.success and places == [p.data_ptr() for p in model.parameters()]
    assert {t.dtype for t in model.state_dict().values()} == {torch.float32, torch.int64}
    torch.testing.assert_close(model[1].running_mean, model[0](X).mean(0), atol=1e-3, rtol=0)


def test_state_that_a_function_keeps_stays_in_float32():
    state, A = {"mean": torch.zeros(3)}, draw(3, 3)

    def fun(x):
        state["mean"] = 0.9 * (A @ state["mean"]).tanh() + 0.1 * x.detach()
        return (x - 1).cosh().sum()

    assert minimize(fun, torch.zeros(3)).success and state["mean"].dtype == torch.float32


def seeded_noise(x):
    torch.manual_seed(0)
    return (x - torch.randn_like(x.expand(20, -1))).square().sum()


def insists_on_float32(x):
    assert x.dtype == torch.float32
    return (x - 1).cosh().sum()


def writes_into_its_data(x, buffer=torch.ones(2)):  # noqa: B008
    values = buffer.clone()
    values[:] = x - 1
    return values.cosh().sum()


def fills_a_blank(x):
    values = torch.zeros(2)
    values[0], values[1] = x[0] - 1, x[1].float() - 1
    return values.cosh().sum()


@pytest.mark.parametrize(
    ("fun", "is_finer"),
    [
        (seeded_noise, False),
        (insists_on_float32, False),
        (writes_into_its_data, False),
        (fills_a_blank, True),
    ],
)
def test_a_function_that_is_another_in_float64_is_judged_in_float32(fun, is_finer):
    result = minimize(fun, torch.zeros(2))
    assert result.success and result.grad.abs().max() < 1e-2
    assert (result.noise < 1e-12) == is_finer


@pytest.mark.parametrize("most", range(8, 20))
def test_the_rounded_point_is_paid_for_within_the_budget(most):
    calls, A = [], draw(30, 3)

    def fun(x):
        calls.append(1)
        return (A @ x - 1).cosh().sum()

    result = minimize(fun, A[0] * 0, max_eval=most)
    assert len(calls) == result.nfev <= most and result.fun == fun(result.x).item()


@pytest.mark.parametrize("door", ["sum", "sums", "fit", "constrained"])
@pytest.mark.parametrize(
    "weights",
    [lambda d: d != -999.9, lambda d: (d > 0) + (torch.finfo(d.dtype).eps < 1e-10) * (d < 0)],
    ids=["marker", "by dtype"],
)
def test_a_threshold_that_depends_on_the_dtype_is_kept(weights, door):
    def residuals(x):
        data = torch.tensor([1, 2, 3, -999.9]).to(x)
        return (x - data) * weights(data)

    far = {"constraints": Constraint(torch.sum, upper=9)} if door == "constrained" else {}
    if door == "sums":
        result = minimize_batch(lambda x: residuals(x).square().sum(), torch.zeros(2, 1))
    else:
        result = (least_squares if door == "fit" else by_sum)(
            residuals, torch.zeros(1), args=(), **far
        )
    assert torch.as_tensor(result.success).all() and (result.x - 2).abs().max() < 1e-3


def test_logging_the_value_does_not_rule_out_float64():
    log = []

    def fun(x):
        log.append((f := (x - 1).cosh().sum()).item())
        return f

    assert minimize(fun, torch.zeros(2)).noise < 1e-12
