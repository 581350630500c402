"""Short vectors on the CPU are NumPy's and all others torch's. A user must not be able to tell."""

import numpy as np
import pytest
import torch

from specgrad.deterministic import Armijo, minimize
from specgrad.optim import LBFGS
from specgrad.solvers.core import tensors

UNBOUNDED = ["cg_descent", "dwgm", "q_gradient", "heavy_ball_adaptive", "nesterov07"]
BOUNDED = ["auto", "spg", "abb", "abbmin", "dai_kou", "gradient"]
REGIONS = {
    "space": {},
    "box": {"bounds": (-0.25, torch.linspace(-0.25, 2, 12))},
    "ball": {"project": lambda x: x / x.norm().clamp(min=1)},
}


def valley(seed, dtype):
    generator = torch.Generator().manual_seed(seed)
    A, b, x0 = torch.randn(14, 12, generator=generator, dtype=dtype).split([12, 1, 1])
    A = A * torch.logspace(-1, 0, 12, dtype=dtype)
    return lambda x: (A @ x - b[0]).square().sum() + x.cosh().sum() / 4, x0[0]


def iterates(fun, x0, method, count, **options):
    seen = []
    minimize(fun, x0, method, tol=0, max_iter=count, callback=seen.append, **options)
    return seen


@pytest.mark.parametrize(("dtype", "count", "error"), [("float64", 10, 1e-7), ("float32", 3, 1e-3)])
@pytest.mark.parametrize(
    ("method", "region"),
    [(m, "space") for m in UNBOUNDED] + [(m, r) for m in BOUNDED for r in REGIONS],
)
def test_both_paths_take_the_same_steps(method, region, dtype, count, error, monkeypatch):
    problem = valley(len(method), getattr(torch, dtype))
    if method == "dwgm":  # it divides by a difference over √ε
        count, error = 3, error**0.5
    quick = iterates(*problem, method, count, **REGIONS[region])
    monkeypatch.setattr(tensors, "MOST_FOR_NUMPY", 0)
    plain = iterates(*problem, method, count, **REGIONS[region])
    assert len(quick) == count
    for ours, theirs in zip(quick, plain, strict=True):
        assert (ours.nfev, ours.ngev) == (theirs.nfev, theirs.ngev)
        torch.testing.assert_close(ours.x, theirs.x, rtol=error, atol=error)
        assert ours.residual == pytest.approx(theirs.residual, rel=100 * error, abs=100 * error)


def test_both_paths_drop_the_same_pairs(monkeypatch):
    problem = valley(0, torch.float64)
    quick = minimize(*problem, tol=0, max_iter=9, memory=3).hess_inv
    monkeypatch.setattr(tensors, "MOST_FOR_NUMPY", 0)
    plain = minimize(*problem, tol=0, max_iter=9, memory=3).hess_inv
    torch.testing.assert_close(quick.secants(), plain.secants())
    torch.testing.assert_close(quick.todense(), plain.todense())


@pytest.mark.parametrize(("n", "kind"), [(10_000, np.ndarray), (10_001, torch.Tensor)])
def test_the_size_decides_and_a_users_parts_see_tensors(n, kind):
    seen = set()

    def search(objective, point, direction):
        seen.update(map(type, (direction, point.x, point.g)))
        assert type(point.x_array) is type(point.g_array) is kind
        return Armijo()(objective, point, direction, np.float64(0.25))

    result = minimize(lambda x: x.square().sum(), torch.ones(n), "spg", tol=1e-3, search=search)
    assert result.success and seen == {torch.Tensor} and result.x.dtype is torch.float32


@pytest.mark.parametrize("method", ["auto", "spg"])
def test_numpys_error_settings_hold_for_the_callers_code_alone(method):
    seen = set()

    def note(value):
        seen.add(np.geterr()["over"])
        return value

    def fun(x):
        return note(1e30 * x.double().square().sum().item())

    x0 = torch.tensor([1.0, 2.0])
    with np.errstate(all="raise"):  # gᵀg overflows in float32
        minimize(
            fun, x0, method, lambda x: note(2e30 * x), max_iter=5, callback=lambda _: note(False)
        )
        minimize(fun, x0, method, lambda x: 2e30 * x, project=note, max_iter=5)
        assert np.geterr()["over"] == "raise"
    assert seen == {"raise"}


def test_armijo_compares_with_the_greatest_of_the_last_values():
    values, accepted = torch.rand(60, generator=torch.Generator().manual_seed(0)).tolist(), []

    def method(objective, point):
        search = Armijo(memory=4, search="halving")
        for value in values:
            accepted.append(search(objective, type(point)(point.x, value, 0 * point.g), one).f)
        yield from ()

    one = torch.ones(1, dtype=torch.float64)
    minimize(lambda x: x.sum(), 0 * one, method, tol=0)
    greatest = [max(values[max(0, k - 3) : k + 1]) for k in range(len(values))]
    assert accepted == [2.0 ** np.floor(np.log2(value)) for value in greatest]


@pytest.mark.parametrize("shape", [(12, 90_000), (11, 100_001)])
def test_a_product_shared_among_threads_is_the_product(shape, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    wide = np.random.default_rng(0).normal(size=shape)
    for matrix in (wide, wide.T):
        start, vector = matrix[:, 0], matrix[1]
        found = tensors.plus_product(*map(torch.from_numpy, (start.copy(), matrix, vector)))
        np.testing.assert_allclose(found, start + matrix @ vector, atol=1e-8)


def test_a_product_that_numpy_takes_in_parts_is_the_product():
    wide = np.random.default_rng(0).normal(size=(101, 9001))
    for matrix in (wide, wide.T):
        start, vector = matrix[:, 0], matrix[1]
        found = tensors.plus_product(start.copy(), matrix, vector)
        np.testing.assert_allclose(found, start + matrix @ vector, atol=1e-8)


def test_an_optimizers_state_opens_without_the_totals_of_its_scaling():
    fun, x0 = valley(0, torch.float64)

    def second_step(drop):
        x = x0.clone().requires_grad_()
        optimizer = LBFGS([x], max_iter=4)

        def closure():
            optimizer.zero_grad()
            (loss := fun(x)).backward()
            return loss

        optimizer.step(closure)
        state = optimizer.state_dict()
        scaling = state["state"][0]["solver"]["scaling"]
        assert scaling["totals"] == pytest.approx(scaling["squares"].sum(1).tolist())
        if drop:
            del scaling["totals"]
        optimizer.load_state_dict(state)
        optimizer.step(closure)
        return x

    torch.testing.assert_close(second_step(True), second_step(False))
