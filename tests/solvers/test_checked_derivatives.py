"""No success, error bar or gradient rests on a derivative that differences contradict."""

import math

import pytest
import torch

from helpers import f64
from specgrad.deterministic import (
    Constraint,
    Finding,
    least_squares,
    least_squares_batch,
    minimize,
)
from specgrad.solvers.local.differences import central_differences

pytestmark = pytest.mark.filterwarnings("ignore:Converting a tensor", "ignore:Sparse")
T = torch.linspace(0, 4, 30, dtype=torch.float64)
Y = 3 * (-1.3 * T).exp() + 0.5 + 0.05 * torch.arange(30.0).square().sin()


def through_sparse(v):
    return torch.sparse_coo_tensor(torch.arange(len(v))[None], v, v.shape).to_dense()


def through_hook(v):
    v = v * 1
    if v.requires_grad:
        v.register_hook(lambda g: g.detach())
    return v


def half_detached(v):
    return (v + v.detach()) / 2


def decay(through=torch.clone, root=torch.sqrt, dtype=torch.float64):
    t, y = T.to(dtype), Y.to(dtype)
    return lambda p: p[0] * root(p[0].abs()) * through((-p[1] * t).exp()) + p[2] - y


def compiled(function):
    torch._dynamo.reset()
    return torch.compile(function, backend="aot_eager")


HIDING = {
    "math.sqrt": lambda **options: decay(root=math.sqrt, **options),
    "sparse": lambda **options: decay(through_sparse, **options),
    "hook": lambda **options: decay(through_hook, **options),
    "detach": lambda **options: decay(half_detached, **options),
    "compiled": lambda **options: compiled(decay(**options)),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("kind", HIDING)
def test_error_bars_are_right_whatever_autograd_sees(kind, dtype):
    x0 = torch.ones(3, dtype=dtype)
    ours, plain = least_squares(HIDING[kind](dtype=dtype), x0), least_squares(decay(), x0.double())
    assert ours.success
    assert ((ours.x - plain.x).abs() < 0.1 * plain.stderr).all()
    assert torch.allclose(ours.stderr.double(), plain.stderr, 1e-4 if dtype is T.dtype else 1e-2)


def test_only_the_fits_with_a_wrong_jacobian_take_differences():
    def residuals(p, hidden):
        return decay(lambda v: v + hidden * (v.detach() - v))(p)

    result = least_squares_batch(residuals, torch.ones(3, 3).double(), args=f64([0, 0.5, 1]))
    expected = least_squares(decay(), torch.ones(3).double())
    assert result.success.all() and torch.allclose(result.stderr, expected.stderr, rtol=1e-4)


def test_a_derivative_beside_zero_times_infinity_is_not_erased():
    """At t = 0 autograd's row is NaN, though the residual there does depend on the scale."""

    def stretched(p, first):
        return p[0] * (-((T / p[1]) ** p[2])).exp() + first(p[1]) * (T == 0) - Y

    ours = least_squares(stretched, f64([3, 1, 0.9]), args=(torch.clone,))
    slopes = torch.stack(
        [
            (stretched(ours.x + s, torch.clone) - stretched(ours.x - s, torch.clone)) / 2e-6
            for s in 1e-6 * torch.eye(3).double()
        ]
    )
    expected = (torch.linalg.inv(slopes @ slopes.T).diagonal() * ours.fun / 27).sqrt()
    assert ours.success and torch.allclose(ours.stderr, expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_differences_suit_each_variable_and_keep_to_the_bounds(seed):
    units = 10 ** (6 * torch.randn(1, 3, generator=torch.Generator().manual_seed(seed)).double())
    x = f64([[1.7e6, 0.3, 0]]) * units
    lower, upper = f64([[-math.inf, 0.3, -math.inf]]) * units, torch.full_like(x, math.inf)

    def function(rows):
        assert (rows >= lower).all()
        a, b, c = (rows / units).T[..., None]
        return b * (-((T + 1.7e6 - 2 - a) ** 2)).exp() + (c * T).sin() + 5

    exact = torch.autograd.functional.jacobian(function, x)[0, :, 0].T
    found = central_differences(function, x, x.abs().maximum(units), lower, upper, 2.0**-52)[0]
    assert ((found - exact).norm(dim=1) < 1e-5 * exact.norm(dim=1)).all()


def slope_by_weight(residuals, solve):
    w = f64(0.1).requires_grad_()
    return torch.autograd.grad(solve(lambda p: residuals(p) - w * T).x[1], w)[0].item()


def as_sum(residuals):
    return minimize(lambda p: residuals(p).square().sum(), f64([1, 1, 0]), differentiable=True)


def as_fit(residuals):
    return least_squares(residuals, f64([1, 1, 0]), differentiable=True)


@pytest.mark.parametrize("solve", [as_sum, as_fit])
@pytest.mark.parametrize("kind", HIDING)
def test_a_gradient_through_a_solve_is_right_or_refused(kind, solve):
    expected = slope_by_weight(decay(), solve)
    if kind in ("math.sqrt", "detach"):  # the first derivative itself is wrong
        with pytest.raises(RuntimeError, match=r"disagree with differences|did not converge"):
            slope_by_weight(HIDING[kind](), solve)
    else:
        assert slope_by_weight(HIDING[kind](), solve) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("through", [through_sparse, through_hook])
@pytest.mark.parametrize("n", [3, 200])
def test_a_parameter_that_the_graph_of_the_gradient_loses(through, n):
    z = torch.linspace(1, 3, n, dtype=torch.float64, requires_grad=True)
    x = minimize(lambda w: w @ w - z @ through(w) - z @ w, z.detach() * 0, differentiable=True).x
    if n == 3:
        torch.testing.assert_close(torch.autograd.grad(x.sum(), z)[0], torch.ones_like(z))
    else:
        with pytest.raises(RuntimeError, match="disagree with differences"):
            x.sum().backward()


@pytest.mark.parametrize("options", [{}, {"memory": 20}], ids=["dense", "classic"])
@pytest.mark.parametrize("limits", [(3, 3), (None, 30), (2, None)])
def test_a_wrong_gradient_is_named_under_constraints(limits, options):
    result = minimize(
        lambda x: 10 * (x.detach() - f64([1, 2])).square().sum() + x @ x,
        f64([0, 0]),
        constraints=Constraint(torch.sum, *limits),
        **options,
    )
    assert not result.success and result.finding is Finding.WRONG_GRADIENT


def test_a_constraint_that_leaves_autograd_is_no_success():
    ring = Constraint(lambda x: x[0] ** 2 + half_detached(x[1]) ** 2, upper=1)
    result = minimize(lambda x: (x - 2).square().sum(), f64([0, 0]), constraints=ring)
    assert not result.success and result.finding is Finding.WRONG_GRADIENT


@pytest.mark.parametrize("share", [1, 0.3])
def test_a_number_taken_from_x_may_meet_float32_data(share):
    t, y = T.float(), Y.float()

    def residuals(p):
        return p[0] * (-(1 - share) * p[1] * t).exp() * (-share * p[1].item() * t).exp() - y

    ours = least_squares(residuals, torch.ones(2))
    plain = least_squares(lambda p: p[0] * (-p[1] * T).exp() - Y, f64([1, 1]))
    assert ours.success and torch.allclose(ours.stderr.double(), plain.stderr, rtol=1e-2)
    if share == 1:
        summed = minimize(lambda p: residuals(p).square().sum(), torch.ones(2))
        assert summed.finding is Finding.WRONG_GRADIENT


@pytest.mark.parametrize("seed", range(4))
def test_differences_in_float32_suit_a_small_solution(seed):
    generator = torch.Generator().manual_seed(seed)
    A, b = torch.randn(200, 4, generator=generator), torch.randn(200, generator=generator)
    weight = torch.tensor(20.0, requires_grad=True)

    def fun(w):
        return (A @ w - b).square().sum() + weight * through_hook(w * w).sum()

    exact = torch.linalg.solve(A.T @ A + weight * torch.eye(4), A.T @ b)
    found = minimize(fun, torch.zeros(4), differentiable=True).x
    ours, theirs = (torch.autograd.grad(x.square().sum(), weight)[0] for x in (found, exact))
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-3)
