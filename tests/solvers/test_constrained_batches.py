"""Constraints in batches, and gradients through them, against closed forms and differences."""

import numpy as np
import pytest
import scipy.optimize
import torch

from helpers import DEVICES, f64
from specgrad.deterministic import Constraint, minimize, minimize_batch
from specgrad.errors import InputError

ON_SIMPLEX = {"bounds": (0, None), "constraints": Constraint(torch.sum, 1, 1)}


def draw(*shape, seed=0, dtype=torch.float64):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed)).to(dtype)


def distance(x, centre):
    return (x - centre).square().sum()


def sparsemax(v):
    ordered = v.sort(descending=True).values
    shifts = (ordered.cumsum(-1) - 1) / torch.arange(1, v.shape[-1] + 1, device=v.device)
    return (v - shifts.amax(-1, keepdim=True)).relu()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("count", "n"), [(40, 6), (3, 100), (2, 600)])
def test_the_nearest_point_of_a_simplex_and_its_gradient(count, n, dtype, device):
    v, w = (
        draw(count, n, dtype=dtype).to(device).requires_grad_(),
        draw(count, n, seed=1).to(device),
    )
    r = minimize_batch(distance, 0 * v.detach(), args=(v,), differentiable=True, **ON_SIMPLEX)
    assert r.success.all() and r.differentiable.all() and r.x.dtype == dtype
    assert ((r.x == 0) == (sparsemax(v) == 0)).all() and r.violation.max() < 1e-6
    ours, theirs = (
        (x * w).sum() + f.sum()
        for x, f in ((r.x, r.fun), (sparsemax(v), distance(sparsemax(v), v)))
    )
    torch.testing.assert_close(r.x, sparsemax(v))
    torch.testing.assert_close(*(torch.autograd.grad(total, v) for total in (ours, theirs)))


def test_each_problem_has_its_own_limits_args_and_status():
    centres, radii = draw(6, 3), f64([0.1, 0.2, 100, -1, 0.3, 0.4])
    x0 = torch.zeros(6, 3, dtype=torch.float64)
    x0[5] = torch.nan
    ball = Constraint(distance, upper=radii, args=(centres,))
    r = minimize_batch(lambda x: distance(x, 3), x0, constraints=ball)
    assert r.status == [*["converged"] * 3, "infeasible", "converged", "non_finite"]
    away = (3 - centres).norm(dim=1)
    reach = radii.sqrt().minimum(away)[r.success]
    torch.testing.assert_close(r.fun[r.success], (away[r.success] - reach) ** 2)
    torch.testing.assert_close(r.constraint_multipliers[0][r.success], away[r.success] / reach - 1)
    assert r.violation[3] == pytest.approx(1) and r.residual[r.success].max() < 1e-8


@pytest.mark.parametrize("batched", [False, True])
def test_nonconvex_problems_in_nests_against_slsqp(batched):
    def fun(p):
        return p["a"] * p["b"][..., 2] * (p["a"] + p["b"][..., :2].sum(-1)) + p["b"][..., 1]

    def rows(p):
        return {
            "product": p["a"] * p["b"].prod(-1),
            "length": p["a"] ** 2 + p["b"].square().sum(-1),
        }

    least = f64([20, 25, 30, 22])
    x0 = {"a": torch.ones_like(least), "b": f64([[5, 5, 1]] * 4)}
    limits = Constraint(rows, {"product": least, "length": 40}, {"length": 40})
    r = minimize_batch(fun, x0, bounds=(1, 5), constraints=limits, batched=batched)
    assert r.success.all() and r.constraint_multipliers[0]["length"].shape == (4,)
    for f, product in zip(r.fun, least.tolist(), strict=True):
        theirs = scipy.optimize.minimize(
            lambda x: x[0] * x[3] * x[:3].sum() + x[2],
            [1, 5, 5, 1],
            bounds=[(1, 5)] * 4,
            constraints=scipy.optimize.NonlinearConstraint(
                lambda x: [x.prod(), x @ x], [product, 40], [np.inf, 40]
            ),
        )
        assert f == pytest.approx(theirs.fun, rel=1e-5)


def test_a_batch_keeps_its_budgets_and_its_tol():
    def solve(**options):
        return minimize_batch(
            distance, draw(5, 4), args=(draw(5, 4, seed=1),), **ON_SIMPLEX, **options
        )

    assert set((r := solve(max_eval=4)).status) == {"max_eval"} and r.nfev.tolist() == [4] * 5
    assert r.fun.isfinite().all()
    assert set((r := solve(max_iter=2)).status) == {"max_iter"} and r.nit.tolist() == [2] * 5
    assert (r := solve(tol=1e-3)).success.all() and r.residual.max() <= 1e-3
    with torch.inference_mode():
        torch.testing.assert_close(solve(chunk_size=2).x, sparsemax(draw(5, 4, seed=1)))


def test_a_function_that_raises_fails_its_own_problem():
    def fun(x, sign):
        return x @ x - torch.linalg.cholesky(sign * x.diag()).diagonal().log().sum()

    r = minimize_batch(
        fun, f64([[0.3, 0.9]] * 3), args=(f64([1, -1, 1]),), constraints=Constraint(torch.sum, 1, 1)
    )
    assert r.status == ["converged", "non_finite", "converged"]
    torch.testing.assert_close(r.x[::2], f64([[0.5, 0.5]] * 2))


@pytest.mark.parametrize("way", ["alone", "batch", "spg"])
def test_gradients_to_the_objective_the_constraints_and_the_limits(way):
    def solve(centre, shape, radius, level, idle):
        rows = [
            Constraint(lambda x, shape: (shape * x**2).sum() + x[0] ** 4, upper=radius, args=shape),
            Constraint(lambda x: x[1] + x[2].sin(), level, level),
            Constraint(lambda x: x[0], lower=idle),
        ]
        options = {
            "args": (centre,),
            "bounds": (-1, None),
            "constraints": rows,
            "differentiable": True,
        }
        x0 = torch.zeros_like(centre)
        r = (
            minimize_batch(distance, x0, **options)
            if way == "batch"
            else minimize(distance, x0, "spg" if way == "spg" else "auto", **options)
        )
        return torch.cat([r.x.flatten(), r.fun.flatten()])

    given = [f64([2, 1, 0.5, -9]), f64([1, 2, 3, 0.1]), f64(1.0), f64(0.3), f64(-5.0)]
    given = [(torch.stack([t, 1.1 * t]) if way == "batch" else t).requires_grad_() for t in given]
    out = solve(*given)
    slopes = torch.autograd.grad(out @ (w := draw(len(out))), given)
    moves = [draw(*t.shape, seed=k) for k, t in enumerate(given)]
    with torch.no_grad():
        ahead, behind = (
            solve(*(t + h * m for t, m in zip(given, moves, strict=True))) for h in (1e-4, -1e-4)
        )
    assert all(slope.all() for slope in slopes[1:4]) and not slopes[4].any()
    foretold = sum((slope * move).sum() for slope, move in zip(slopes, moves, strict=True))
    assert float(foretold) == pytest.approx(float((ahead - behind) @ w / 2e-4), rel=1e-4)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_gradients_under_redundant_constraints_against_sinkhorn(dtype):
    cost = draw(4, 5, dtype=dtype).requires_grad_()
    given, wanted = (draw(k, seed=k, dtype=dtype).softmax(0) for k in (4, 5))
    sums = Constraint(lambda p: [p.sum(1), p.sum(0)], [given, wanted], [given, wanted])
    r = minimize(
        lambda p: (p * (cost + p.log())).sum(),
        given[:, None] * wanted,
        bounds=(0, None),
        constraints=sums,
        differentiable=True,
    )
    plan = (-cost).exp()
    for _ in range(100):
        plan = plan * (given / plan.sum(1))[:, None]
        plan = plan * wanted / plan.sum(0)
    torch.testing.assert_close(r.x, plan)
    torch.testing.assert_close(*(torch.autograd.grad(p.square().sum(), cost) for p in (r.x, plan)))


def test_a_degenerate_vertex_has_gradients_to_the_objective_but_none_to_the_limits():
    v, budget = f64([[5, 3, -1], [0.5, 0.3, -1]]).requires_grad_(), f64(1.0)
    options = {"args": (v,), "bounds": (0, 1), "differentiable": True}
    for expected in ([True, True], [False, True]):
        r = minimize_batch(
            distance, 0 * v.detach(), constraints=Constraint(torch.sum, budget, budget), **options
        )
        assert r.differentiable.tolist() == expected
        budget.requires_grad_()
    assert float(torch.autograd.grad(r.x[1].sum(), budget)[0]) == pytest.approx(1)


def test_linear_programs_end_as_highs_says():
    costs, matrices, limits = draw(40, 4), draw(40, 7, 4, seed=1), draw(40, 7, seed=2) + 0.7
    rows = Constraint(lambda x, a: a @ x, upper=limits, args=(matrices,))
    r = minimize_batch(torch.dot, 0 * costs, args=(costs,), constraints=rows)
    theirs = [
        scipy.optimize.linprog(*lp, bounds=(None, None))
        for lp in zip(costs.numpy(), matrices.numpy(), limits.numpy(), strict=True)
    ]
    assert r.status == [{0: "converged", 2: "infeasible", 3: "unbounded"}[t.status] for t in theirs]
    assert r.fun[r.success].tolist() == pytest.approx([t.fun for t in theirs if t.success])


def test_a_solution_that_is_not_unique_has_no_gradient():
    slopes = f64([[1, 2, 3], [1, 1, 3]]).requires_grad_()
    r = minimize_batch(
        torch.dot, 0 * slopes.detach(), args=(slopes,), differentiable=True, **ON_SIMPLEX
    )
    assert r.success.all() and r.differentiable.tolist() == [True, False]
    torch.testing.assert_close(
        torch.autograd.grad(r.fun.sum(), slopes, retain_graph=True)[0], r.x.detach()
    )
    with pytest.raises(RuntimeError, match="no gradient"):
        r.x.square().sum().backward()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spg"}, "only the method auto"),
        ({"constraints": Constraint(torch.sum, 1, jac=torch.ones_like)}, "has a jac"),
        ({"constraints": Constraint(torch.sum, torch.zeros(4))}, r"In constraints\[0\]"),
        ({"constraints": Constraint(torch.dot, 0, args=torch.ones(2))}, "x0 has 3 problems"),
        ({"constraints": Constraint(lambda x: x.sum() > 0, 0)}, "not a comparison"),
        ({"constraints": Constraint(lambda x: x.detach(), 0)}, r"cannot trace constraints\[0\]"),
        ({"constraints": Constraint(lambda x: x if x[0] > 0 else -x, 0)}, "vmap cannot take"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        minimize_batch(lambda x: x @ x, torch.ones(3, 2), **ON_SIMPLEX | options)


def test_a_float32_parameter_of_a_float64_problem():
    centre = draw(4, dtype=torch.float32).requires_grad_()
    r = minimize(lambda x: (x - centre).cosh().sum(), draw(4, seed=1), differentiable=True)
    torch.testing.assert_close(torch.autograd.grad(r.x.sum(), centre)[0], torch.ones(4))
