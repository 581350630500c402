"""differentiable=True, against differences and closed forms."""

import math

import pytest
import torch
from torch.autograd import grad, gradcheck

from helpers import DEVICES, f64
from specgrad.deterministic import ball, minimize, minimize_batch
from specgrad.errors import InputError


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def single(fun, x0, *args, **options):
    return minimize(fun, x0, args=args, differentiable=True, **options)


def batch(fun, x0, *args, **options):
    """Two copies of the problem."""
    x0, *args = (part.expand(2, *part.shape) for part in (x0, *args))
    return minimize_batch(fun, x0, args=tuple(args), differentiable=True, **options)


both = pytest.mark.parametrize("solve", [single, batch])


def smooth(x, centre, weight):
    return (x - centre).cosh().sum() + weight * (x.sum() - 1).square()


@pytest.mark.parametrize("bounds", [None, (-0.4, 0.6), (5, None)], ids=["free", "some", "all"])
@both
def test_gradcheck(solve, bounds):
    def outputs(centre, weight):
        r = solve(smooth, f64([0, 0, 0]), centre, weight, bounds=bounds)
        return r.x, r.fun

    inputs = f64([2, 0.3, -2]).requires_grad_(), f64(0.3).requires_grad_()
    if bounds == (-0.4, 0.6):
        assert outputs(*inputs)[0].view(-1)[[0, 2]].tolist() == [0.6, -0.4]
    assert gradcheck(outputs, inputs)


def test_gradcheck_with_other_bounds_active_in_each_problem():
    def outputs(centres):
        r = minimize_batch(
            smooth, centres * 0, "spg", (centres, 0.2), (0, None), differentiable=True, chunk_size=2
        )
        return r.x, r.fun

    assert gradcheck(outputs, f64([[1, 2], [-2, 1], [1, -3]]).requires_grad_())


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("n", "dtype"), [(5, torch.float32), (150, torch.float32), (150, torch.float64)]
)
@both
def test_ridge_has_the_gradient_of_its_closed_form(solve, n, dtype, device):
    X, y = draw(2 * n, n).to(device, dtype), draw(2 * n, seed=1).to(device, dtype)
    penalty, y = X.new_tensor(3.0, requires_grad=True), y.requires_grad_()
    exact = torch.linalg.solve(X.T @ X + penalty * torch.eye(n).to(X), X.T @ y)
    # y is not among the args, and gets its gradient all the same.
    r = solve(lambda w, penalty: (X @ w - y).square().sum() + penalty * w @ w, X[0] * 0, penalty)
    found = grad(r.x.view(-1, n)[0].square().sum(), (penalty, y))
    tolerance = 1e-3 if dtype == torch.float32 else 1e-9
    for ours, theirs in zip(found, grad(exact.square().sum(), (penalty, y)), strict=True):
        assert (ours - theirs).norm() < tolerance * theirs.norm()


@both
def test_units_do_not_make_a_hessian_singular(solve):
    unit, centre = torch.tensor([1e-6, 1e5]), torch.tensor([1.0, 2.0], requires_grad=True)
    r = solve(lambda x, c: (x / unit - c).square().sum() + math.prod(x / unit) + 9, unit, centre)
    (found,) = grad((r.x / unit).view(-1)[0], centre)
    torch.testing.assert_close(found, torch.tensor([4 / 3, -2 / 3]))


@both
def test_a_loose_tolerance_is_made_up_for(solve):
    theta = f64(3.0).requires_grad_()
    r = solve(lambda x, t: (x.exp() - t * x).sum(), f64([0]), theta, tol=1.0)
    assert grad(r.x.mean(), theta)[0].item() == pytest.approx(1 / 3, rel=2e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "fun",
    [
        lambda x, t: (x.sum() - t).square(),
        lambda x, t: (x[0] - t).square(),
        lambda x, t: (x[0] * x[1] - t).square() + (x[2:] - 1).square().sum(),
        lambda x, t: x[0] ** 4 - (t - 2) * x[0] + (x[1:] - t).square().sum(),
        lambda x, t: (x[1:] - t).square().sum() - t * (x[0] - 0.5) ** 2,
    ],
    ids=["flat", "unused", "curve", "quartic", "saddle"],
)
@pytest.mark.parametrize(("solve", "n"), [(single, 2), (batch, 2), (single, 130)])
def test_a_singular_hessian_gives_no_gradient(solve, n, fun, dtype):
    theta = torch.tensor(2.0, dtype=dtype, requires_grad=True)
    r = solve(fun, torch.full((n,), 0.5, dtype=dtype), theta, tol=1e-3)
    assert torch.as_tensor(r.success).all()
    with pytest.raises(RuntimeError, match="singular"):
        grad(r.x.sum() + theta, theta)


@both
def test_a_kink_gives_no_gradient_and_keeps_its_point(solve):
    theta = f64(0.1).requires_grad_()
    r = solve(lambda x, t: ((x - t).square() + x.abs()).sum(), f64([0]), theta, tol=0.5)
    assert torch.as_tensor(r.success).all() and not r.x.any()
    with pytest.raises(RuntimeError, match="kink"):
        grad(r.x.sum(), theta)


@both
def test_the_value_needs_no_hessian(solve):
    theta = f64(2.0).requires_grad_()
    r = solve(lambda x, t: (x.sum() - t).square() + t**3, f64([0, 0]), theta)
    assert grad(r.fun.mean(), theta)[0].item() == pytest.approx(12)


@pytest.mark.parametrize("field", ["x", "fun"])
@both
def test_a_failed_solve_gives_no_gradient(solve, field):
    centre = f64([3, -1, 2]).requires_grad_()
    r = solve(smooth, f64([0, 0, 0]), centre, f64(1), max_iter=1)
    with pytest.raises(RuntimeError, match="did not converge"):
        grad(getattr(r, field).sum() + centre.sum(), centre)


def test_failed_problems_can_be_left_out():
    shared = f64(2.0).requires_grad_()
    weights = f64([1, math.nan, 0, 4]).requires_grad_()
    r = minimize_batch(
        lambda x, w: w * (x - shared * w).square(), f64([1] * 4), args=weights, differentiable=True
    )
    assert r.success.tolist() == [True, False, True, True]
    assert r.differentiable.tolist() == [True, False, False, True]
    with pytest.raises(RuntimeError, match=r"1 of the 4 problems.*\[1\].*result.differentiable"):
        r.x.sum().backward(retain_graph=True)
    r.x[r.differentiable].sum().backward()
    torch.testing.assert_close((shared.grad, weights.grad), (f64(5), f64([2, 0, 0, 2])))


@both
def test_the_graph_does_not_grow_with_the_iterations(solve):
    def nodes(node, seen):
        if node is not None and node not in seen:
            seen.add(node)
            for parent, _ in node.next_functions:
                nodes(parent, seen)
        return len(seen)

    centre = f64([1, 1, -1]).requires_grad_()
    near, far = (solve(smooth, x0, centre, f64(1)) for x0 in (centre.detach(), f64([30, -9, 9])))
    assert torch.as_tensor(far.nit > near.nit + 10).all()
    assert nodes(near.x.grad_fn, set()) == nodes(far.x.grad_fn, set())


def test_nests_and_plain_results():
    def fun(x, data):
        return (x["a"] - data["c"]).square().sum() + (x["b"] - x["a"].sum()).square()

    centre = draw(3, 2).requires_grad_()
    x0 = {"a": draw(3, 2, seed=1), "b": draw(3)}
    many = minimize_batch(fun, x0, args=({"c": centre},), differentiable=True)
    one = single(fun, {key: value[0] for key, value in x0.items()}, {"c": centre[0]})
    (found,) = grad(many.x["b"][2] + 3 * one.x["b"], centre)
    torch.testing.assert_close(found, f64([[3, 3], [0, 0], [1, 1]]))
    assert "converged" in repr(one)
    assert not single(smooth, f64([0, 0]), f64([1, 2]), 1).x.requires_grad
    with torch.no_grad():
        assert not batch(smooth, f64([0, 0]), centre[0], f64(1)).x.requires_grad


@pytest.mark.parametrize("traceable", [True, False])
def test_differences_stand_in_for_a_custom_functions_second_derivatives(traceable):
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.exp()

        @staticmethod
        def backward(ctx, v):
            (x,) = ctx.saved_tensors
            return v * (x if traceable else x.detach()).exp()

    def solve():
        return single(lambda x, t: (Exp.apply(x) + x * x / 2 - t * x).sum(), f64([1]), theta)

    theta = f64(1 + math.e).requires_grad_()
    assert grad(solve().x, theta)[0].item() == pytest.approx(1 / (1 + math.e))


@both
def test_what_would_be_silently_missing_is_refused(solve):
    centre = f64([1, 2]).requires_grad_()
    with pytest.raises(InputError, match="bounds"):
        solve(smooth, f64([0, 0]), centre, f64(1), bounds=(None, centre))
    with pytest.raises(RuntimeError, match="first derivatives only"):
        grad(solve(smooth, f64([0, 0]), centre, f64(1)).x.sum(), centre, create_graph=True)


@pytest.mark.parametrize("option", [{"project": ball(1.0)}, {"jac": lambda x: 2 * x}])
def test_options_that_it_cannot_serve(option):
    with pytest.raises(InputError, match=next(iter(option))):
        single(lambda x: x @ x, f64([1, 1]), **option)


@both
@pytest.mark.parametrize(
    ("fun", "slopes"),
    [
        (lambda w, v: (w - v).square().sum() + w.abs().square().sum(), [0.5, 0.5]),
        (lambda w, v: torch.linalg.vector_norm(w - v) ** 2, [1, 1]),
        (lambda w, v: (w - v).square().sum() + (0 ** (w + 3)).sum(), [1, 1]),
    ],
    ids=["abs squared", "norm squared", "zero to a power"],
)
def test_differences_stand_in_where_autograds_hessian_is_wrong(solve, fun, slopes):
    v = f64([0, 2]).requires_grad_()
    x = solve(fun, f64([0, 0]), v).x.view(-1, 2)[0]
    assert grad(x.sum(), v)[0].tolist() == pytest.approx(slopes)


@both
def test_a_solution_exactly_on_a_kink_has_no_gradient(solve):
    v = f64([0, 2, 3]).requires_grad_()
    result = solve(lambda w, v: (w - v).square().sum() / 2 + w.abs().sum(), f64([0, 0, 0]), v)
    with pytest.raises(RuntimeError, match="no gradient"):
        result.x.sum().backward()


@pytest.mark.parametrize("n", [2, 200])
def test_a_custom_function_that_hides_the_parameter_is_mended_or_refused(n):
    class Distance(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x, target):
            ctx.save_for_backward(x)
            ctx.target = target.detach()
            return (x - target).square().sum()

        @staticmethod
        def backward(ctx, v):
            slope = 2 * v * (ctx.saved_tensors[0] - ctx.target)
            return slope, -slope

    target = torch.linspace(1, 2, n, dtype=torch.float64, requires_grad=True)
    x = single(lambda x, t: Distance.apply(x, t) + x @ x, target.detach() * 0, target).x
    if n == 2:
        assert grad(x.sum(), target)[0].tolist() == pytest.approx([0.5, 0.5])
    else:
        with pytest.raises(RuntimeError, match="disagree with differences"):
            x.sum().backward()


@pytest.mark.parametrize("flags", [[True, False], [False, True]])
def test_a_gradient_reaches_a_tensor_that_only_some_problems_use(flags):
    penalty = f64(2).requires_grad_()

    def fun(x, penalised):
        f = (x - 1).square().sum(1)
        return f + penalised * penalty * x.square().sum(1) if penalised.any() else f

    args = torch.tensor(flags)
    result = minimize_batch(fun, f64([[0], [0]]), args=args, batched=True, differentiable=True)
    assert grad(result.x.sum(), penalty)[0].item() == pytest.approx(-1 / 9)


def test_a_start_at_the_answer_keeps_its_gradient():
    """A gradient that is all rounding has few digits, but is not one of float32."""
    for seed in range(3, 7):
        torch.manual_seed(seed)
        U = torch.linalg.qr(torch.randn(10, 10, dtype=torch.float64))[0]
        H, b = U * torch.logspace(0, 6, 10).double() @ U.T, torch.randn(10).double()
        start, b = torch.linalg.solve(H, b), b.requires_grad_()
        x = single(lambda x, H, b: x @ H @ x / 2 - b @ x, start, H, b).x
        torch.testing.assert_close(grad(x.sum(), b)[0], torch.linalg.solve(H, H.new_ones(10)))
