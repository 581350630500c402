"""Sparse matrices from products, against autograd's dense ones and NumPy's linear algebra."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import torch

from helpers import DEVICES
from specgrad.deterministic import minimize
from specgrad.solvers.core.evaluator import hessian_products
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.factor import KKTFactor
from specgrad.solvers.sparse.matrix import Matrix, TooLarge
from specgrad.solvers.sparse.ordering import Ordering
from specgrad.solvers.sparse.products import Operator


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def counted(products, calls):
    def count(product):
        return lambda v: calls.append(1) or product(v)

    matvec = count(products.matvec)
    rmatvec = matvec if products.matvec is products.rmatvec else count(products.rmatvec)
    return replace(products, matvec=matvec, rmatvec=rmatvec, can_vmap=False)


def jacobian(derivative, fun, x):
    leaf, calls = x.clone().requires_grad_(), []
    return derivative(counted(Operator.of_graph(fun(leaf), leaf, x[None] * 0 + 1), calls)), len(
        calls
    )


def hessian(derivative, fun, x):
    leaf, calls = x.clone().requires_grad_(), []
    products = Operator.symmetric(hessian_products(fun(leaf), [leaf]), x[None] * 0 + 1, 2e-16)
    return derivative(counted(products, calls)), len(calls)


class Square(torch.autograd.Function):
    """Its backward has no derivative."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, v):
        return 2 * ctx.saved_tensors[0].detach() * v.detach()


PAIRS = torch.randint(400, (2, 900), generator=torch.Generator().manual_seed(0))
SPARSE = {
    "banded": lambda x: x[2:] * x[1:-1].sin() - x[:-2],
    "graph": lambda x: (x[PAIRS[0]] - 2 * x[PAIRS[1]]).cosh(),
    "dense rows": lambda x: torch.cat([x.diff() ** 2, (x @ x)[None], x.exp().sum()[None]]),
    "dense column": lambda x: x[1:] ** 2 * x[0],
    "margins": lambda x: torch.cat([x.view(20, 20).exp().sum(0), x.view(20, 20).sum(1)]),
    "opaque": lambda x: Square.apply(x).diff() + x[1:],
}


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("fun", SPARSE.values(), ids=SPARSE)
def test_a_jacobian_takes_few_products_once_its_pattern_is_known(fun, device):
    derivative = Derivative()
    for seed in range(2):
        found, calls = jacobian(derivative, fun, x := draw(400, seed=seed).to(device))
        torch.testing.assert_close(found.dense()[0], torch.autograd.functional.jacobian(fun, x))
    assert calls < 40 and found.places is not None


def test_a_pattern_that_changes_is_noticed():
    def fun(x):
        return x.where(x > 0, x.flip(0) ** 2) + x.roll(5).relu()

    derivative = Derivative()
    for x in (draw(300).abs(), -draw(300).abs(), draw(300, seed=1), 0 * draw(300)):
        found = jacobian(derivative, fun, x)[0].dense()[0]
        torch.testing.assert_close(found, torch.autograd.functional.jacobian(fun, x))


def test_an_arrowhead_hessian_and_one_that_vanishes_at_the_first_point():
    def fun(x):
        return (x.diff() ** 4).sum() + (x[0] * x[1:] ** 2).sum()

    derivative = Derivative()
    for x in (0 * draw(300), draw(300), draw(300, seed=1)):
        found, calls = hessian(derivative, fun, x)
        torch.testing.assert_close(found.dense()[0], torch.autograd.functional.hessian(fun, x))
    assert calls < 10


def test_the_cost_of_a_pattern_grows_with_the_logarithm_of_the_size():
    assert jacobian(Derivative(), SPARSE["banded"], draw(30_000))[1] < 130


def test_a_dense_hessian_is_recognised_at_once_and_a_constant_one_is_kept():
    calls, derivative = [], Derivative()
    with pytest.raises(TooLarge):
        derivative(counted(Operator.symmetric(lambda v: v + v.sum(), draw(1, 50_000), 0), calls))
    assert len(calls) < 10
    derivative = Derivative()
    counts = [hessian(derivative, lambda x: x.sum() ** 2, draw(50, seed=k))[1] for k in range(2)]
    assert counts[0] > 50 and counts[1] == 1


@pytest.mark.parametrize("rank", [1, 7, 25])
def test_a_diagonal_plus_a_low_rank_of_either_sign(rank):
    loadings, signs = draw(rank, 500), draw(rank, seed=1).sign()

    def fun(x):
        return signs @ (loadings @ x).square() / 100 + x.cosh().sum()

    found, calls = hessian(Derivative(low_rank=True), fun, x := draw(500, seed=2))
    dense = torch.autograd.functional.hessian(fun, x)
    torch.testing.assert_close(found.dense()[0], dense)
    assert calls < 200 and len(found.outer) == rank
    row, ones = Matrix.of(draw(1, 500)), torch.ones(1, 500, dtype=torch.float64)
    for shift in (0.0, 20.0):
        factor = KKTFactor(found, row, shift * ones, 0 * ones[:, :1], Ordering())
        K = torch.block_diag(dense + shift * torch.eye(500), 0 * ones[:, :1])
        K[-1, :-1] = K[:-1, -1] = row.values[0, 0]
        assert bool(factor.has_correct_inertia) == ((torch.linalg.eigvalsh(K) < 0).sum() == 1)
        torch.testing.assert_close(factor.solve(b := draw(1, 501))[0] @ K, b)


@pytest.mark.parametrize(("n", "m"), [(12, 5), (300, 120)])
@pytest.mark.parametrize("seed", range(6))
def test_a_factor_solves_and_knows_its_inertia(n, m, seed):
    random = np.random.default_rng(seed)
    W = random.random((n, n)) * (random.random((n, n)) < 2 / n)
    J = random.random((m, n)) * (random.random((m, n)) < 2 / n) + np.eye(m, n)
    W, d, e = W + W.T, random.uniform(size=n) + seed % 3 * 2, random.uniform(size=m).round()
    d[-1] = e[0] = math.inf
    kept = np.isfinite(np.append(d, e))
    K = np.block([[W + np.diag(d), J.T], [J, -np.diag(e)]])[kept][:, kept]
    matrices = (Matrix.of(torch.tensor(a).to_sparse()) for a in (W, J))
    factor = KKTFactor(*matrices, torch.tensor(d)[None], torch.tensor(e)[None], Ordering())
    x, is_solved = factor.solve(b := draw(1, n + m))
    assert is_solved and bool(factor.has_correct_inertia) == (
        (np.linalg.eigvalsh(K) < 0).sum() == m - 1
    )
    np.testing.assert_allclose(x[0, kept], np.linalg.solve(K, b[0, kept]), atol=1e-7)
    assert not x[0, ~kept].any()


def test_a_factor_that_would_fill_is_refused_and_a_tree_is_not():
    def order(pairs):
        rows, columns = np.hstack([pairs, pairs[::-1], [np.arange(3000)] * 2])
        return Ordering(most=100_000)(rows, columns, 3000)

    children = np.arange(1, 3000)
    assert sorted(order(np.stack([children, children // 2]))) == list(range(3000))
    with pytest.raises(TooLarge):
        order(np.random.default_rng(0).integers(3000, size=(2, 15_000)))


def test_the_verdict_is_exact_on_a_stiff_banded_problem():
    n, weight = 3000, 1e9
    data = torch.linspace(0, 6, n).sin() + draw(n) / 10
    r = minimize(lambda x: (x - data).square().sum() + weight * x.diff(2).square().sum(), 0 * data)
    d = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    best = scipy.sparse.linalg.spsolve((scipy.sparse.eye_array(n) + weight * d.T @ d).tocsc(), data)
    assert r.finding == "minimum"
    np.testing.assert_allclose(r.x, best, atol=1e-4)
