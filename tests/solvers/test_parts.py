"""The parts of ``auto``, against plain references."""

import math

import pytest
import torch
from scipy.optimize import line_search as scipy_line_search
from scipy.optimize import rosen, rosen_der
from waits import Waits

from helpers import f64
from specgrad.deterministic import Armijo, Box, ProjectedWolfe, Status, Stop, minimize
from specgrad.solvers.core.registry import Method
from specgrad.solvers.parts.quasi_newton import LimitedInverse


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def value_and_gradient(x):
    x = x.detach().requires_grad_()
    value = rosenbrock(x)
    return value.item(), torch.autograd.grad(value, x)[0]


@pytest.mark.parametrize("memory", [1, 3, 14])
@pytest.mark.parametrize("diagonal", [False, True])
def test_limited_inverse_is_the_bfgs_update_of_the_last_pairs(memory, diagonal):
    torch.manual_seed(memory)
    root, eye = torch.randn(20, 20).double(), torch.eye(20).double()
    scale = torch.rand(20).double() + 0.1 if diagonal else 0.3
    inverse, pairs = LimitedInverse(eye[0], memory), []
    for _ in range(2 * memory + 3):
        s, g = torch.randn(2, 20).double()
        y = (root @ root.T / 20 + torch.rand(20).diag()) @ s
        inverse.update(s, y, (s @ y).item())
        pairs = [*pairs, (s, y)][-memory:]
        dense = eye * scale
        for s, y in pairs:
            left = eye - s.outer(y) / (s @ y)
            dense = left @ dense @ left.T + s.outer(s) / (s @ y)
        torch.testing.assert_close(inverse.times(g.clone(), scale), dense @ g)
        assert inverse.secants().equal(torch.stack([torch.stack(pair) for pair in pairs], 1))


def one_search(x, direction, bounds=None):
    def method(objective, point):
        yield ProjectedWolfe()(objective, point, direction)

    return minimize(rosenbrock, x, Method("one", method, True, {}), None, bounds, tol=0, max_iter=1)


@pytest.mark.parametrize("bounds", [None, (-1.0, 1.0)])
@pytest.mark.parametrize("seed", range(12))
def test_projected_wolfe_meets_the_wolfe_conditions(seed, bounds):
    torch.manual_seed(seed)
    x = torch.rand(5).double() * 2 - 1
    f, g = value_and_gradient(x)
    direction = -g * torch.rand(5) * 10.0 ** (seed / 2 - 6)
    found = one_search(x, direction, bounds)
    s, (new_f, new_g) = found.x - x, value_and_gradient(found.x)
    assert found.nit == 1 and new_f <= f + 1e-4 * (g @ s) and new_g @ s >= 0.9 * (g @ s)
    inside = found.x.abs() < 1 if bounds else torch.ones(5).bool()
    on_path = x + (s / direction)[inside][0] * direction
    torch.testing.assert_close(found.x, on_path.clamp(*bounds) if bounds else on_path)


def test_projected_wolfe_needs_no_more_trials_than_scipys_search():
    torch.manual_seed(0)
    ours = theirs = 0
    for length in torch.logspace(-5, -1, 20):
        x = torch.rand(5).double()
        f, g = value_and_gradient(x)
        ours += one_search(x, -length * g).nfev - 1
        x, g = x.numpy(), g.numpy()
        theirs += scipy_line_search(rosen, rosen_der, x, -length.item() * g, g, f)[1]
    assert ours <= theirs


@pytest.mark.parametrize("search", ["wolfe", "hager_zhang", "interpolation", Armijo(5)])
@pytest.mark.parametrize("method", ["auto", "spg", "cg_descent", "gradient"])
def test_a_method_takes_any_search(method, search):
    weights = f64([1, 2, 5])
    result = minimize(lambda x: weights @ (x - 1).cosh(), f64([0, 2, 3]), method, search=search)
    assert result.success and result.x.tolist() == pytest.approx([1, 1, 1], abs=1e-5)


def test_a_method_can_see_the_box_and_stop():
    def gives_up(objective, point):
        assert not isinstance(objective.region, Box)
        raise Stop(Status.DIVERGED)

    assert minimize(rosenbrock, f64([0, 0]), gives_up).status == Status.DIVERGED


@pytest.mark.parametrize(("rise", "status"), [(1e-15, "converged"), (1e-3, "stalled")])
def test_a_trial_that_meets_tol_is_not_lost_to_rounding(rise, status):
    def pair(x):
        return (1 + rise, 0 * x) if x.item() == 1 else (1.0, x * 0 + 1e-3)

    def turns_it_down(objective, point):
        objective.measure(f64([1]), lambda _: [])
        yield from ()

    assert minimize(pair, f64([0]), turns_it_down, True, tol=1e-6).status == status


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("bounds", [None, (-0.5, math.inf), (-2, 0.9)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.usefixtures("on_torch")
def test_auto_waits_for_the_device_at_most_four_times_an_iteration(dtype, bounds, tol):
    counts, x0 = [], torch.linspace(-1, 0, 30, dtype=dtype)
    with Waits() as waits:
        options = {"tol": tol, "max_iter": 25, "callback": lambda _: counts.append(waits.count)}
        minimize(rosenbrock, x0, bounds=bounds, **options)
    assert len(counts) == 25 and 1 <= (counts[-1] - counts[0]) / 24 <= 4
