"""Penalties, beside SciPy and a plain proximal gradient method."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch

from helpers import DEVICES, f64
from specgrad.deterministic import (
    Constraint,
    Penalty,
    Problem,
    ball,
    fit_module,
    from_numpy,
    group_l1,
    l1,
    l1_ball,
    minimize,
    minimize_batch,
    nuclear,
    simplex,
    total_variation,
)
from specgrad.errors import InputError

RNG = np.random.default_rng(0)
A, Y, WEIGHTS = f64(RNG.normal(size=(40, 24))), f64(RNG.normal(size=40)), f64(RNG.uniform(0, 6, 24))
ZERO = torch.zeros(24, dtype=torch.float64)


def squares(x, y=Y):
    return (A.to(x) @ x.flatten() - y.to(x)).square().sum() / 2


def shrink(z, level):
    return z.sign() * (z.abs() - level).clamp(min=0)


def by_plain_steps(prox, shape=(24,), y=Y):
    x, step = ZERO.view(shape), 1 / float(torch.linalg.matrix_norm(A, 2)) ** 2
    for _ in range(1200):
        x = prox(x - step * (A.T @ (A @ x.flatten() - y)).view(shape), step)
    return x


def lasso(weights, lower=-math.inf, upper=math.inf, y=Y):
    return by_plain_steps(lambda z, t: shrink(z, t * weights).clamp(lower, upper), y=y)


def shrink_rank(z, level):
    left, sizes, right = np.linalg.svd(z, full_matrices=False)
    return f64(left * np.maximum(sizes - level, 0) @ right)


def shrink_steps(z, weights):
    """By bounded least squares on the dual."""
    grid = torch.atleast_2d(z)
    units = torch.eye(z.numel(), dtype=z.dtype).view(-1, *grid.shape)
    D = torch.cat([units.diff(dim=2).flatten(1), units.diff(dim=1).flatten(1)], 1).numpy()
    weights = torch.atleast_2d(weights * torch.ones_like(z))
    limit = torch.cat([weights[:, :-1].flatten(), weights[:-1].flatten()]).numpy() + 1e-9
    dual = scipy.optimize.lsq_linear(D, z.flatten().numpy(), (-limit, limit), "bvls", 1e-14).x
    return z - f64(D @ dual).view(z.shape)


# The penalty of a weight, its shape and its weight, and what it makes few.
KINDS = {
    "l1": (l1, (24,), WEIGHTS, lambda x: x.count_nonzero()),
    "groups": (group_l1, (8, 3), 8.0, lambda x: x.any(1).sum()),
    "columns": (lambda w: group_l1(w, 0), (4, 6), 3 * WEIGHTS[:6], lambda x: x.any(0).sum()),
    "nuclear": (nuclear, (4, 6), 11.0, lambda x: torch.linalg.matrix_rank(x, rtol=1e-6)),
    "chain": (total_variation, (24,), 4.0, lambda x: len(x.unique())),
    "grid": (total_variation, (4, 6), 2.0, lambda x: len(x.unique())),
}


@pytest.mark.parametrize("seed", range(4))
def test_each_prox_is_that_of_an_independent_formula(seed):
    rng = np.random.default_rng(seed)
    z, w = f64(rng.normal(size=(5, 6))), f64(rng.uniform(0, 1, (5, 6)) * (rng.random((5, 6)) > 0.2))
    lengths = z.norm(dim=1, keepdim=True)
    pairs = [
        (l1(w), z, shrink(z, w / 2)),
        (group_l1(9 * w[:, 0]), z, z * shrink(lengths, 4.5 * w[:, :1]) / lengths),
        (nuclear(3), z, shrink_rank(z, 1.5)),
        (total_variation(w), z, shrink_steps(z, w / 2)),
        (total_variation(w[0, :5]), z[0], shrink_steps(z[0], w[0] / 2)),
        (total_variation(1e30), z + 1e6, (z + 1e6).mean().expand_as(z)),
    ]
    for term, given, right in pairs:
        torch.testing.assert_close(found := term.prox(given, 0.5), right, atol=1e-6, rtol=0)
        moved = found + 1e-3 * f64(rng.normal(size=found.shape))
        costs = [term.value(x) + (x - given).square().sum() for x in (found, moved)]
        assert costs[0] < costs[1]


@pytest.fixture(scope="module", params=KINDS)
def solved(request):
    make, shape, weight, count = KINDS[request.param]
    return make, weight, count, by_plain_steps(make(weight).prox, shape)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("method", "dtype", "unit", "level"),
    [
        ("auto", torch.float64, 1, 1),
        ("spg", torch.float64, 1, 1),
        ("auto", torch.float32, 1e-6, 1e-9),
        ("auto", torch.float64, 1e9, 1e-12),
        ("abbmin", torch.float32, 1e5, 1e8),
    ],
)
def test_the_answer_and_its_exact_structure(solved, method, dtype, unit, level, device):
    make, weight, count, right = solved
    x0, penalty = torch.ones_like(right).to(device, dtype) * unit, make(weight * level / unit)
    r = minimize(lambda x: level * squares(x / unit), x0, method, penalty=penalty)
    assert (
        r.success
        and r.x.dtype is dtype
        and 0 < count(r.x) == count(right) < count(A[:6, :4].reshape(right.shape))
    )
    torch.testing.assert_close(r.x.cpu().double() / unit, right, atol=2e-4, rtol=0)
    assert r.fun / level == pytest.approx(
        float(squares(right) + make(weight).value(right)), rel=1e-6
    )


@pytest.mark.parametrize("method", ["auto", "spg"])
def test_a_weight_that_leaves_nothing_and_a_start_with_no_slope(solved, method):
    make, weight, _, right = solved
    flat = minimize(squares, torch.ones_like(right), method, penalty=make(weight * 1e4))
    assert flat.success and len(flat.x.unique()) == 1
    noisy = 1e-8 * A[0].view(right.shape)
    penalty = make(weight * 1e-9)
    r = minimize(lambda x: (x - noisy).square().sum() / 2, noisy, method, penalty=penalty)
    assert r.success
    torch.testing.assert_close(r.x, penalty.prox(noisy, 1.0), atol=1e-14, rtol=0)


@pytest.mark.parametrize("options", [{"tol": 1e-8}, {"rule": "bb2", "method": "spg", "tol": 1e-8}])
def test_a_tol_bounds_the_step_through_the_prox(options):
    r = minimize(squares, ZERO.view(8, 3), penalty=(term := group_l1(8)), **options)
    assert r.success and (r.x - term.prox(r.x - r.grad, 1.0)).abs().max() <= 1e-8


@pytest.mark.parametrize("make", [l1, group_l1])
def test_columns_of_unlike_size_and_an_intercept_without_a_penalty(make):
    def solve(sizes, unit):
        start = {"w": ZERO.view(8, 3), "b": f64(0.0)}
        weight = 5 * sizes if make is l1 else 5 * sizes[:, 0]
        return minimize(
            lambda p: squares(p["w"] * sizes, Y + 9 - unit * p["b"]),
            start,
            penalty={"w": make(weight)},
        )

    sizes = torch.logspace(-2, 2, 8, dtype=torch.float64)[:, None]
    plain, r = solve(sizes**0, 1), solve(sizes, 1e-3)
    assert r.success and r.fun == pytest.approx(plain.fun, rel=1e-9) and plain.x["b"] > 8
    assert (r.x["w"] == 0).equal(plain.x["w"] == 0)


def test_a_users_own_penalty_may_hold_a_set_and_need_not_be_convex():
    def value(x):
        return (3 * x.sum() + x @ x).where((x >= 0).all(), math.inf)

    def prox(z, t):
        return (z - 3 * t).clamp(min=0) / (1 + 2 * t)

    r = minimize(squares, ZERO - 1, penalty=Penalty(value, prox))
    assert r.success
    torch.testing.assert_close(r.x, by_plain_steps(prox))
    count = Penalty(lambda x: 0.5 * x.count_nonzero(), lambda z, t: z * (z * z > t))
    r = minimize(squares, torch.linalg.lstsq(A, Y).solution, penalty=count)
    assert r.success and 0 < r.x.count_nonzero() < 24 and r.grad[r.x != 0].abs().max() < 1e-5


@pytest.mark.parametrize("method", ["auto", "spg"])
def test_the_l1_ball_is_the_lasso_of_some_weight(method):
    right = lasso(4)
    r = minimize(squares, ZERO, method, project=l1_ball(float(right.abs().sum())))
    assert r.success and (r.x == 0).equal(right == 0)
    torch.testing.assert_close(r.x, right)
    assert l1_ball(9)(right).equal(right) and not l1_ball(0)(right).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_linear_function_on_a_set_ends_at_its_vertex(dtype):
    r = minimize(lambda x: x @ A[0].to(x), ZERO.to(dtype), project=l1_ball(2))
    assert r.success and r.fun == pytest.approx(-2 * float(A[0].abs().max()))


def test_auto_never_leaves_a_set():
    def entropy(x):
        assert x.min() >= 0 and abs(x.sum() - 1) < 1e-12
        return (x + 1e-9) @ (x + 1e-9).log() + x @ WEIGHTS

    r = minimize(entropy, ZERO, project=simplex())
    assert r.success
    torch.testing.assert_close(r.x, (-WEIGHTS).softmax(0), atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", ["auto", "spg", "dai_kou"])
@pytest.mark.parametrize("box", [(-0.05, 0.1), (0, math.inf), (0.02, 0.1), (-0.1, 0), (-1, -0.01)])
def test_l1_within_bounds(box, method):
    weights = WEIGHTS * (WEIGHTS > 1)
    r, right = (
        minimize(squares, ZERO, method, bounds=box, penalty=l1(weights)),
        lasso(weights, *box),
    )
    assert r.success and (r.x == 0).equal(right == 0)
    torch.testing.assert_close((r.x, r.grad), (right, A.T @ (A @ right - Y)), atol=1e-6, rtol=0)
    left = r.grad - r.multipliers[0] + r.multipliers[1]
    assert (left + weights * r.x.sign())[r.x != 0].abs().max() < 1e-5
    assert (left.abs() <= weights + 1e-5).all()


@pytest.mark.parametrize(
    "jac", [None, lambda d: np.ones((1, 24)), lambda d: torch.ones(1, 24).to_sparse()]
)
def test_a_cost_on_turnover(jac):
    held = ZERO + 1 / 24
    budget = Constraint(torch.sum, 0, 0, jac=jac)
    r = minimize(
        lambda d: squares(held + d), ZERO, bounds=(-held, None), constraints=budget, penalty=l1(4)
    )
    price = float(r.constraint_multipliers[0])
    right = by_plain_steps(
        lambda z, t: shrink(z - t * price, 4 * t).clamp(min=-1 / 24), y=Y - A @ held
    )
    assert r.success and abs(right.sum()) < 1e-6 and (r.x == 0).equal(right == 0)
    torch.testing.assert_close(r.x, right, atol=1e-6, rtol=0)


@pytest.mark.parametrize("batched", [False, True])
def test_a_batch_with_a_weight_for_each_problem(batched):
    weights, fun = f64([[0], [2], [6], [99]]), torch.vmap(squares) if batched else squares
    r = minimize_batch(
        fun,
        ZERO.expand(4, 24),
        args=Y.expand(4, 40),
        bounds=(-0.1, None),
        penalty=l1(weights),
        batched=batched,
    )
    right = torch.stack([lasso(w, -0.1) for w in weights])
    assert r.success.all() and (r.x == 0).equal(right == 0)
    torch.testing.assert_close(r.x, right, atol=1e-6, rtol=0)
    torch.testing.assert_close(r.fun, torch.vmap(squares)(right) + (weights * right.abs()).sum(1))


@pytest.mark.parametrize("way", ["single", "batch", "constrained", "constrained batch"])
def test_gradients_through_the_solve_reach_the_weight_and_the_data(way):
    def score(weight, y, differentiable=False):
        options = {"args": (y,), "penalty": l1(weight), "differentiable": differentiable}
        options["constraints"] = Constraint(torch.sum, 0, 0) if "constrained" in way else None
        if "batch" in way:
            r = minimize_batch(squares, ZERO[None], **options | {"args": (y[None],)})
        else:
            r = minimize(squares, ZERO, **options)
        return (r.x @ WEIGHTS + r.fun).sum()

    weight, y = f64(3.0).requires_grad_(), Y.clone().requires_grad_()
    by_weight, by_data = torch.autograd.grad(score(weight, y, True), [weight, y])
    for slope, (dw, dy) in ((by_weight, (1e-4, 0)), (by_data[0], (0, 1e-4 * torch.eye(40)[0]))):
        rise = score(3 + dw, Y + dy) - score(3 - dw, Y - dy)
        assert float(slope) == pytest.approx(float(rise) / 2e-4, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("make", [l1, lambda w: group_l1(w, 0)])
def test_a_modules_weights_by_name(make, dtype):
    model = torch.nn.Linear(24, 1, dtype=dtype)
    r = fit_module(
        model,
        lambda m: (m(A.to(dtype))[:, 0] - Y.to(dtype) - 5).square().sum() / 2,
        penalty={"weight": make(3)},
    )
    right = lasso(3, y=Y + 5 - model.bias.item())
    assert r.success and model.bias > 4 and (model.weight[0] == 0).equal(right == 0)
    torch.testing.assert_close(model.weight[0].double(), right, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", ["auto", "spg"])
def test_a_given_gradient_a_problem_and_numpy(method):
    def jac(x):
        return A.T @ (A @ x - Y)

    in_numpy = from_numpy(lambda x: ((A.numpy() @ x - Y.numpy()) ** 2).sum() / 2)
    for given in ({"fun": squares, "jac": jac}, {"fun": Problem(squares, ZERO)}, {"fun": in_numpy}):
        r = minimize(**given, x0=ZERO, method=method, penalty=l1(3))
        assert r.success
        torch.testing.assert_close(r.x, lasso(3), atol=1e-6, rtol=0)


def test_the_callback_and_ctrl_c_see_the_callers_variables():
    def stop(at):
        assert at.x["w"].shape == at.grad["w"].shape == (8, 3)
        if at.nit == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize(lambda p: squares(p["w"]), {"w": ZERO.view(8, 3)}, penalty=l1(3), callback=stop)
    best = caught.value.result
    assert best.fun == pytest.approx(float(squares(best.x["w"]) + 3 * best.x["w"].abs().sum()))


@pytest.mark.parametrize("make", [l1, group_l1])
def test_no_success_for_a_wrong_gradient_or_an_unbounded_problem(make):
    x0 = ZERO.view(8, 3)
    assert not minimize(lambda x: squares(x) + 3 * x.detach().sum(), x0, penalty=make(1)).success
    assert not minimize(lambda x: -3 * x.sum(), x0, penalty=make(1), max_eval=3000).success


def test_a_kink_points_to_the_penalty():
    r = minimize(lambda x: squares(x) + 4 * x.abs().sum(), ZERO + 1)
    assert not r.success and "penalty=" in r.message


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"penalty": l1(-1)}, "negative"),
        (lambda: {"penalty": l1(math.nan)}, "finite"),
        (lambda: {"penalty": l1([1, 2])}, "broadcast"),
        (lambda: {"penalty": 0.1}, "must be a Penalty"),
        (lambda: {"penalty": l1_ball(1)}, "project="),
        (lambda: {"penalty": [l1(1), l1(1)]}, "only one"),
        (lambda: {"penalty": nuclear(1)}, "needs a matrix"),
        (lambda: {"penalty": group_l1(1, dim=2)}, "dim"),
        (lambda: {"penalty": group_l1(1), "bounds": (0, 1)}, "only l1 .* bounds"),
        (lambda: {"penalty": group_l1(1), "differentiable": True}, "only l1 .* differentiable"),
        (lambda: {"penalty": group_l1(1), "method": "dai_kou"}, "only l1 .* dai_kou"),
        (lambda: {"penalty": group_l1(1), "search": "wolfe"}, "search"),
        (lambda: {"penalty": l1(1), "method": "heavy_ball_adaptive"}, "penalty"),
        (lambda: {"penalty": l1(1), "project": ball()}, "not both"),
        (lambda: {"penalty": Penalty(torch.abs, shrink)}, "one number"),
        (lambda: {"penalty": Penalty(torch.sum, lambda z, t: z[:1])}, "shape"),
    ],
)
def test_what_cannot_be_combined_says_so(options, message):
    with pytest.raises(InputError, match=message):
        minimize(squares, ZERO, **options())


def test_one_total_variation_serves_several_pictures():
    noisy, term = {"red": A[:6, :7], "blue": A[6:12, :7]}, total_variation(0.4)
    r = minimize(
        lambda p: sum((p[k] - noisy[k]).square().sum() for k in p) / 2, noisy, penalty=term
    )
    assert r.success
    torch.testing.assert_close(r.x, {key: shrink_steps(z, 0.4) for key, z in noisy.items()})


@pytest.mark.parametrize("solve", [minimize, minimize_batch])
@pytest.mark.parametrize("first", [0, 1e-9])
def test_the_gradient_to_a_weight_of_zero(solve, first):
    weight, y = f64([[first, 1]]).requires_grad_(), f64([2, -3])
    r = solve(
        lambda x: (x - y).square().sum() / 2, f64([[0, 0]]), penalty=l1(weight), differentiable=True
    )
    torch.testing.assert_close(torch.autograd.grad(r.x.sum(), weight)[0], f64([[-1, 1]]))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-7, 1e-3, 1e7])
def test_two_tensors_in_unlike_units(solved, unit, dtype):
    make, weight, _, right = solved
    start, penalty = [torch.zeros_like(right, dtype=dtype)] * 2, [make(weight), make(weight / unit)]
    r = minimize(lambda p: squares(p[0]) + squares(p[1] / unit), start, penalty=penalty)
    assert r.success and r.nfev < 3000
    torch.testing.assert_close([r.x[0], r.x[1] / unit], [right.to(dtype)] * 2, atol=5e-4, rtol=0)


@pytest.mark.parametrize("weight", [0.1, 0.01])
def test_a_level_valley_that_falls_to_a_bound_is_followed_in_float32(weight):
    wide, y = A.T.float(), Y[:24].float()
    r = minimize(lambda x: (wide @ x - y).square().sum() / 2, torch.zeros(40), penalty=l1(weight))
    assert r.success and r.x.count_nonzero() <= 24
