"""Each method against a plain NumPy version, or against a property from its paper."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import torch

from helpers import f64
from specgrad.deterministic import ball, classic_problem, half_space, minimize, simplex, solve_spd
from specgrad.optim import BB
from specgrad.problems.classic import CLASSICS
from specgrad.solvers.methods.gonzaga_karas import EstimateSequence

D = np.linspace(1, 50, 8)
X0 = np.cos(np.arange(8.0))


def quadratic(x):
    return (torch.from_numpy(D) * x * x).sum() / 2


def iterates(fun, x0, method, count, **options):
    seen = []
    minimize(fun, x0, method, tol=0, max_iter=count, callback=seen.append, **options)
    return seen


def assert_follows(method, reference, count=25, **options):
    ours = [state.x.numpy() for state in iterates(quadratic, X0, method, count, **options)]
    np.testing.assert_allclose(ours, list(itertools.islice(reference, count)), atol=1e-9)


def plain_spectral(f, grad, x, low, high, method, memory):
    def project(z):
        return np.clip(z, low, high)

    x = project(x)
    g, values, shorts, nfev = grad(x), [f(x)], [], 1
    step = 1 if method == "dai_kou" else 1 / np.abs(project(x - g) - x).max()
    d = project(x - step * g) - x
    while True:
        t, nfev = 1, nfev + 1
        while f(x + t * d) > max(values[-memory:]) + 1e-4 * t * g @ d:
            guess = -t * t * (g @ d) / (2 * (f(x + t * d) - values[-1] - t * g @ d))
            t, nfev = guess if 0.1 * t <= guess <= 0.9 * t else t / 2, nfev + 1
        s, y = t * d, grad(x + t * d) - g
        x, g = x + s, g + y
        values.append(f(x))
        yield x, nfev
        step = 1e30
        if s @ y > 0:
            step, short = s @ s / (s @ y), s @ y / (y @ y)
            shorts.append(short)
            if method == "abb" and short / step < 0.5:
                step = short
            if method == "abbmin" and short / step < 0.8:
                step = min(shorts[-10:])
        d = project(x - step * g) - x
        rho = 1.5 * (y @ y) / (s @ y) * (g @ g)
        if method == "dai_kou" and s @ y > 0 and rho * (s @ y) > (g @ y) ** 2:
            mu, nu = np.linalg.solve([[rho, g @ y], [g @ y, s @ y]], [-g @ g, -g @ s])
            other = project(x + mu * g + nu * s) - x
            d = other if g @ other < 0 else d


@pytest.mark.parametrize("method", ["spg", "abb", "abbmin", "dai_kou"])
@pytest.mark.parametrize("memory", [1, 100])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.5, 0.8)])
def test_spectral_methods(method, memory, bounds):
    f, grad = scipy.optimize.rosen, scipy.optimize.rosen_der
    options = {"jac": lambda x: grad(x.numpy()), "bounds": bounds, "memory": memory}
    ours = iterates(lambda x: f(x.numpy()), X0, method, 15, **options)
    assert len(ours) == 15
    for state, (x, nfev) in zip(
        ours, plain_spectral(f, grad, X0, *bounds, method, memory), strict=False
    ):
        np.testing.assert_allclose(state.x, x, atol=1e-6)
        assert state.nfev == nfev


def test_the_probe_step_finds_the_curvature_and_counts():
    result = minimize(lambda x: 4 * x.square().sum(), X0, "spg", tol=1e-6, first_step="probe")
    assert (result.success, result.nit, result.nfev) == (True, 1, 3)


def test_constant_step_gradient():
    assert_follows("gradient", (X0 * (1 - 2 / 51 * D) ** k for k in itertools.count(1)), L=50, mu=1)


def test_heavy_ball():
    def reference(x, old):
        alpha, beta = 4 / (50**0.5 + 1) ** 2, ((50**0.5 - 1) / (50**0.5 + 1)) ** 2
        while True:
            x, old = x - alpha * D * x + beta * (x - old), x
            yield x

    assert_follows("heavy_ball", reference(X0, X0), L=50, mu=1)


def test_adaptive_heavy_ball():
    def f(x):
        return D @ x**2 / 2

    def reference(x, old, alpha=0.01, beta=0.01):
        while True:
            yield x
            g, s, weight = D * x, x - old, 1e-3 * beta
            while f(x - alpha * g) > f(x) - 1e-4 * alpha * g @ g:
                alpha *= 0.5
            if g @ s < 0:
                while f(x + beta * s) > f(x) + 1e-4 * beta * g @ s:
                    beta *= 0.2
                weight, beta = beta, 2 * beta
            x, old, alpha = x - alpha * g + weight * s, x, 1.1 * alpha

    x1 = iterates(quadratic, X0, "heavy_ball_adaptive", 1)[0].x.numpy()
    assert np.linalg.norm(x1 - X0) == pytest.approx(0.1)
    assert_follows("heavy_ball_adaptive", reference(x1, X0))


@pytest.mark.parametrize("adaptive", [False, True])
def test_nesterov(adaptive):
    def reference(x, y, L, q, alpha=1.0):
        while True:
            g = D * y
            while adaptive and D @ (y - g / L) ** 2 > D @ y**2 - g @ g / L:
                L *= 1.5
            x, old = y - g / L, x
            yield x
            new = max(np.roots([1, alpha**2 - q, -(alpha**2)]))
            y, alpha = x + alpha * (1 - alpha) / (alpha**2 + new) * (x - old), new
            if adaptive:
                y, alpha = (x, 1.0) if g @ (x - old) > 0 else (y, alpha)
                L /= 2

    if adaptive:
        assert_follows("nesterov07", reference(X0, X0, 1.0, 0.0), count=40)
    else:
        assert_follows("nesterov83", reference(X0, X0, 50.0, 1 / 50), L=50, mu=1)


def test_gonzaga_karas_keeps_f_under_its_estimate_sequence(monkeypatch):
    update, gaps = EstimateSequence.update, []
    phi = [lambda z: quadratic(f64(X0)).item() + 25 * (z - f64(X0)).square().sum().item()]

    def watched(self, x, y, new):
        assert y.f <= x.f
        alpha, mu, old = update(self, x, y, new), self.mu, phi[-1]

        def model(z):
            return y.f + (y.g @ (z - y.x) + mu / 2 * (z - y.x).square().sum()).item()

        phi.append(lambda z: (1 - alpha) * old(z) + alpha * model(z))
        assert phi[-1](self.v + 1) - phi[-1](self.v) == pytest.approx(self.gamma * 8 / 2)
        gaps.append((phi[-1](self.v) - new.f, alpha))
        return alpha

    monkeypatch.setattr(EstimateSequence, "update", watched)
    minimize(quadratic, X0, "gonzaga_karas", L=50, max_iter=40)
    assert len(gaps) == 39 and all(gap >= -1e-10 and alpha > 0 for gap, alpha in gaps)


def test_cg_descent_takes_wolfe_steps_along_conjugate_directions():
    points = [state.x for state in iterates(quadratic, X0, "cg_descent", 5)]
    for s, following in itertools.pairwise(torch.stack(points).diff(dim=0)):
        assert s @ (f64(D) * following) == pytest.approx(0, abs=1e-9)
    states = iterates(classic_problem("wood"), None, "cg_descent", 30)
    for old, new in itertools.pairwise(states):
        before, after = (state.grad @ (new.x - old.x) for state in (old, new))
        assert 0.9 * before <= after
        assert new.fun <= old.fun + 0.1 * before or after <= -0.8 * before


@pytest.mark.parametrize("method", ["cg_descent", "auto"])
def test_converges_when_f_drowns_in_rounding(method):
    assert minimize(lambda x: 1e12 + quadratic(x), X0, method, tol=1e-9).success


def test_general_dwgm_is_algorithm_4_on_a_quadratic():
    linear = []
    solve_spd(np.diag(D), np.zeros(8), x0=X0, max_iter=6, callback=linear.append)
    for ours, theirs in zip(iterates(quadratic, X0, "dwgm", 6), linear, strict=True):
        torch.testing.assert_close(ours.x, theirs.x, atol=1e-6, rtol=0)


def test_q_gradient_moves_along_jacksons_derivative():
    seen = []
    minimize(
        lambda x: seen.append(x.detach()) or (x**4).sum(), [0.5, 0.3], "q_gradient", max_iter=1
    )
    x, moved = seen[0], torch.stack([seen[1][0], seen[2][1]])
    torch.testing.assert_close(seen[3], x - (x**4 - moved**4) / (x - moved))


def test_epoch_bb_is_the_training_optimizer():
    def reference(x):
        optimizer = BB([x], lr=0.01, steps_per_epoch=3, momentum=0.2, tau0=0.05)
        while True:
            x.grad = f64(D) * x
            optimizer.step()
            yield x.numpy().copy()

    options = {"lr": 0.01, "steps_per_epoch": 3, "momentum": 0.2, "tau0": 0.05}
    assert_follows("epoch_bb", reference(f64(X0)), **options)


@pytest.mark.parametrize("name", CLASSICS)
def test_built_in_minima_by_scipy_and_by_auto(name):
    problem = classic_problem(name)
    theirs = scipy.optimize.minimize(
        lambda x: tuple(part.numpy() for part in problem.value_and_grad(torch.tensor(x))),
        problem.x0.numpy(),
        jac=True,
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        options={"ftol": 0, "gtol": 1e-10},
    )
    ours, minimum = minimize(problem), pytest.approx(CLASSICS[name].minimum, abs=1e-7, rel=1e-12)
    assert theirs.fun == minimum and ours.fun == minimum and ours.success


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("rosenbrock", 24.2), ("powell_singular", 215), ("wood", 19192), ("beale", 14.203125)),
        *(("helical_valley", 2500), ("box3", 1031.15381), ("brown_dennis", 7926693.337)),
    ],
)
def test_published_values_at_the_standard_starts(name, value):
    problem = classic_problem(name)
    assert problem.value(problem.x0).item() == pytest.approx(value)


SETS = {
    "ball": (ball(0.5, 0.1), [{"type": "ineq", "fun": lambda x: 0.25 - ((x - 0.1) ** 2).sum()}]),
    "half_space": (half_space(D, -3.0), [{"type": "ineq", "fun": lambda x: -3 - D @ x}]),
    "simplex": (
        simplex(2.0),
        [{"type": "eq", "fun": lambda x: x.sum() - 2}, {"type": "ineq", "fun": lambda x: x}],
    ),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("method", ["spg", "auto"])
def test_convex_sets_against_slsqp(name, method):
    project, constraints = SETS[name]
    ours = minimize(lambda x: quadratic(x - f64(X0)), np.zeros(8), method, project=project)
    theirs = scipy.optimize.minimize(
        lambda x: D @ (x - X0) ** 2 / 2, np.zeros(8), constraints=constraints, tol=1e-12
    )
    assert ours.success
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-4)


@pytest.mark.parametrize("name", SETS)
def test_projections_make_an_obtuse_angle(name):
    project = SETS[name][0]
    for a, b in torch.randn(50, 2, 8, generator=torch.Generator().manual_seed(0)).double() * 3:
        assert (a - project(a)) @ (project(b) - project(a)) <= 1e-10
