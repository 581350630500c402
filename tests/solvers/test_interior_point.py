"""Constraints on hundreds of variables and more, where the interior point runs."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

from experiments.constrained import problems
from helpers import DEVICES, SHARED, f64, needs_shared
from specgrad.bench.constrained_peers import run_guest
from specgrad.bench.ipopt import ipopt
from specgrad.deterministic import Constraint, fit_module, load_sif, minimize, scipy_method
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.sparse import derivative

PROBLEMS = {p.__name__: p for p in problems.PROBLEMS}
ON_SIMPLEX = {"bounds": (0, None), "constraints": Constraint(torch.sum, 1, 1)}


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).double()


def uniform(n):
    return torch.full((n,), 1 / n, dtype=torch.float64)


@pytest.mark.parametrize(("dtype", "most"), [(torch.float64, 1e-8), (torch.float32, 1e-4)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_problems_as_users_write_them(name, dtype, most):
    task, error = PROBLEMS[name](120 if name == "network" else 600, dtype)
    r = minimize(**task, max_eval=1000)
    assert r.success and r.x.dtype == dtype and error(r) < most and r.violation < most


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(("u", "f", "c"), [(1, 1, 1), (1e7, 1e-9, 1e5), (1e-7, 1e9, 1e-8)])
def test_it_ends_exactly_on_the_active_bounds_in_any_units(u, f, c, device):
    v, caps = draw(700).to(device) / 100, 0.01
    shift = scipy.optimize.brentq(
        lambda s: float((v - s).clamp(0, caps).sum()) - 1, -1, 1, xtol=1e-18
    )
    r = minimize(
        lambda x: f * (x / u - v).square().sum(),
        u * uniform(700).to(device),
        bounds=(0, u * caps),
        constraints=Constraint(lambda x: c * x.sum() / u, c, c),
    )
    assert r.success and (r.x == 0).equal(v < shift) and (r.x == u * caps).equal(v > shift + caps)
    torch.testing.assert_close(r.x / u, (v - shift).clamp(0, caps), atol=1e-12, rtol=0)


@pytest.mark.parametrize(("n", "axis"), [(101, 100), (600, 599), (600, 5)])
def test_it_leaves_a_saddle_along_more_than_one_axis(n, axis):
    weights, start = torch.linspace(1, 2, n).double(), torch.eye(n).double()[axis]
    r = minimize(lambda x: weights @ x**2, start, constraints=Constraint(lambda x: x @ x, 1, 1))
    assert r.success and r.fun == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e4, 1e9])
def test_a_start_at_zero_hides_large_units(unit):
    v, ball = unit * draw(600), Constraint(lambda x: x @ x, upper=unit**2)
    rising = scipy.optimize.isotonic_regression(v.numpy()).x
    for rows, best in ((ball, unit * v / v.norm()), (Constraint(torch.diff, 0), rising)):
        r = minimize(lambda x: (x - v).square().sum(), 0 * v, constraints=rows, max_iter=100)
        assert r.success and np.allclose(r.x, best, atol=1e-8 * unit)


@pytest.mark.parametrize("spread", [5, 60])
def test_a_softmax_whose_least_entries_vanish(spread):
    scores = (spread * draw(200)).requires_grad_()
    r = minimize(lambda p: p @ (p.log() - scores), uniform(200), differentiable=True, **ON_SIMPLEX)
    assert r.success
    torch.testing.assert_close(r.x, scores.softmax(0))
    ours, theirs = (
        torch.autograd.grad(p @ draw(200, seed=1), scores) for p in (r.x, scores.softmax(0))
    )
    torch.testing.assert_close(ours, theirs)


def test_it_leaves_a_maximum():
    pairs = Constraint(lambda p: p.sum(1), 1, 1)
    r = minimize(lambda p: -(p * p).sum(), 0.5 + 0 * draw(60, 2), bounds=(0, 1), constraints=pairs)
    assert r.success and r.fun == pytest.approx(-60)


@pytest.mark.parametrize("copies", [1, 200])
def test_a_start_on_a_bound_at_which_the_slope_is_infinite(copies):
    atoms, energy = f64([[1, 1, 0], [0, 1, 1]]), f64([0, -np.log(3), 0])  # A + B ⇌ AB
    r = minimize(
        lambda n: (n * energy + torch.xlogy(n, n / n.sum(1, keepdim=True))).sum(),
        f64([[1, 0, 1]] * copies),
        bounds=(0, None),
        constraints=Constraint(lambda n: n @ atoms.T, 1, 1),
    )
    assert r.success and (r.x - 0.5).abs().max() < 1e-6


def test_no_point_is_strictly_feasible():
    """The second constraint holds half of x at zero, so the multipliers are unbounded."""
    v, rows = draw(600), [Constraint(torch.sum, 1, 1), Constraint(lambda x: x[300:].sum(), upper=0)]
    r = minimize(lambda x: v @ x, uniform(600), bounds=(0, None), constraints=rows)
    assert r.success and r.fun == pytest.approx(float(v[:300].min()))


def test_infeasible_and_unbounded():
    rising = Constraint(torch.diff, lower=0.01)
    r = minimize(lambda x: x @ x, draw(600), bounds=(0, 1), constraints=rising)
    assert r.status == "infeasible" and "largest violation" in r.message
    assert minimize(torch.sum, draw(600), constraints=rising).status == "unbounded"
    assert minimize(lambda x: -x.exp().sum(), draw(600), constraints=rising).status == "unbounded"


@pytest.mark.parametrize("form", ["dense", "sparse", "scipy"])
def test_first_derivatives_alone(form):
    data = draw(600) + torch.linspace(0, 5, 600)
    d = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(599, 600))
    if form == "scipy":
        y, rows = data.numpy(), scipy.optimize.LinearConstraint(d, 0)
        r = scipy.optimize.minimize(
            lambda x: ((x - y) ** 2).sum(),
            y,
            method=scipy_method(),
            jac=lambda x: 2 * (x - y),
            constraints=rows,
        )
    else:
        matrix = d if form == "sparse" else f64(d.toarray())
        rows = Constraint(lambda x: f64(np.diff(x.numpy())), 0, jac=lambda _: matrix)
        r = minimize(lambda x: (x - data).square().sum(), data, constraints=rows)
    assert r.success and r.nfev < 400
    np.testing.assert_allclose(r.x, scipy.optimize.isotonic_regression(data.numpy()).x, atol=1e-7)


def test_a_failure_says_that_the_matrices_did_not_fit(monkeypatch):
    monkeypatch.setattr(derivative, "MOST_ENTRIES", 1000)
    mix = draw(600, 600)
    r = minimize(lambda x: (mix @ x).square().sum(), uniform(600), max_iter=5, **ON_SIMPLEX)
    assert r.status == "max_iter" and "too dense for the interior point" in r.message


def test_a_module_of_over_500_parameters():
    torch.manual_seed(0)
    model, x = torch.nn.Linear(501, 1, bias=False), torch.randn(20, 501)
    r = fit_module(
        model,
        lambda m: (m(x) - 10).square().mean(),
        constraints=Constraint(lambda p: p @ p, upper=1),
    )
    y = float(r.constraint_multipliers[0])
    best = x.T @ torch.linalg.solve(x @ x.T + 20 * y * torch.eye(20), torch.full((20,), 10.0))
    assert r.success and model.weight.dtype == torch.float32
    assert float(best.norm()) == pytest.approx(1, rel=1e-4)
    torch.testing.assert_close(model.weight.detach()[0], best, atol=1e-4, rtol=0)


@needs_shared
def test_ipopt_gets_exact_hessians():
    pytest.importorskip("casadi")
    problem = load_sif(SHARED / "sif-constrained" / "DTOC3", params={"N": 300}, evaluator="torch")
    theirs = run_guest(ipopt, problem, Budget(), hessian="exact")
    assert theirs.nit == 1 and theirs.fun == pytest.approx(minimize(problem).fun)  # a QP


def test_a_constraint_whose_slope_is_infinite_at_the_start():
    roots = Constraint(lambda x: x[:-1].sqrt() + x[1:].sqrt(), lower=1)
    r = minimize(torch.sum, 0 * draw(6000), bounds=(0, None), constraints=roots)
    assert r.success and r.fun == pytest.approx(6000 / 4)
