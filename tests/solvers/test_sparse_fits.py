"""Fits whose Jacobian is sparse, beside dense algebra and SciPy."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch

from experiments.fitting.sparse import PROBLEMS, by_scipy
from helpers import DEVICES, f64
from specgrad.deterministic import from_numpy, least_squares
from specgrad.solvers.sparse.normal import Normal


def made(name, scale):
    return PROBLEMS[name](scale, np.random.default_rng(1))


def dense_covariance(residuals, fit, free=slice(None), rank=None):
    J = torch.func.jacrev(residuals, chunk_size=256)(fit.x.double()).numpy()
    J = J[abs(J).sum(1) > 0][:, free]
    norms = np.linalg.norm(J, axis=0)
    inverse = np.linalg.pinv(J / norms, rcond=1e-9) / norms[:, None]
    return inverse @ inverse.T * fit.fun / (len(J) - (rank or J.shape[1]))


@pytest.mark.parametrize(("name", "scale"), [("poses", 0.2), ("curves", 0.03)])
def test_the_answer_is_scipys_and_the_errors_are_the_dense_ones(name, scale):
    problem = made(name, scale)
    fit = least_squares(problem.residuals, torch.tensor(problem.start), args=(torch,))
    assert fit.success and isinstance(fit._errors.factor, Normal) and fit.nfev < 40
    assert fit.fun == pytest.approx(2 * by_scipy(problem, x_scale="jac").cost, rel=1e-6)
    right = dense_covariance(lambda x: problem.residuals(x, torch), fit)
    np.testing.assert_allclose(fit.stderr, right.diagonal() ** 0.5, rtol=1e-3)
    np.testing.assert_allclose(fit.covariance, right, atol=1e-3 * right.max())
    assert fit.dof == len(problem.used) - len(problem.start)
    _, error = fit.propagate(lambda x: x[-1] - 2 * x[4])
    slopes = np.eye(len(right))[-1] - 2 * np.eye(len(right))[4]
    assert error == pytest.approx(math.sqrt(slopes @ right @ slopes), rel=1e-3)
    assert pickle.loads(pickle.dumps(fit)).stderr.equal(fit.stderr)


def test_a_free_frame_is_undetermined_but_what_does_not_depend_on_it_has_an_error():
    problem = made("bundle", 0.03)
    fit = least_squares(problem.residuals, torch.tensor(problem.start), args=(torch,))
    assert fit.success and fit.nhev < 10 and fit.undetermined.float().mean() > 0.9
    assert fit.dof == len(problem.used) - len(problem.start) + 7

    def ratio(x):
        a, b, c = x[-9:].view(3, 3)
        return (a - b).norm() / (a - c).norm()

    right = dense_covariance(lambda x: problem.residuals(x, torch), fit, rank=len(fit.x) - 7)
    slopes = torch.func.grad(ratio)(fit.x).numpy()
    assert fit.propagate(ratio)[1] == pytest.approx(math.sqrt(slopes @ right @ slopes), rel=0.01)


def test_a_saddle_in_the_null_space_is_not_taken_for_a_symmetry():
    y = torch.linspace(1, 2, 300, dtype=torch.float64)

    def residuals(x):
        return torch.cat([x[2:] - y, (x[0] * x[1] - 1)[None]])

    fit = least_squares(residuals, torch.zeros(302, dtype=torch.float64))
    assert fit.success and fit.fun < 1e-12


class Decays:
    """Many curves with one rate, an amplitude each, and some points missing."""

    def __init__(self, count=250, dtype=torch.float64, device="cpu"):
        torch.manual_seed(0)
        t, heights = torch.linspace(0, 3, 12, dtype=dtype), 1 + torch.rand(count, 1, dtype=dtype)
        y = heights * torch.exp(-1.3 * t) + 0.02 * torch.randn(count, 12, dtype=dtype)
        self.t, self.y = (
            t.to(device),
            y.masked_fill(torch.rand(count, 12) < 0.1, math.nan).to(device),
        )
        self.start = self.t.new_ones(count + 1)

    def misses(self, x, y):
        return x[1:, None] * torch.exp(-x[0] * self.t) - y

    def plain(self, x):
        return (self.misses(x, self.y.nan_to_num()) * self.y.isfinite()).flatten()

    def by_where(self, x):
        return torch.where(self.y.isnan(), 0.0, self.misses(x, self.y) / (1 + 0 * self.y))

    def by_mask(self, x):
        return (self.misses(x, self.y) / (1 + 0 * self.y))[self.y.isfinite()]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("way", ["by_where", "by_mask"])
def test_missing_points(way, dtype, device):
    data = Decays(dtype=dtype, device=device)
    fit, plain = (least_squares(f, data.start) for f in (getattr(data, way), data.plain))
    assert fit.success and isinstance(fit._errors.factor, Normal)
    assert fit.dof == data.y.isfinite().sum() - len(data.start)
    torch.testing.assert_close(fit.x, plain.x, rtol=1e-4, atol=0)
    torch.testing.assert_close(fit.stderr, plain.stderr, rtol=1e-3, atol=0)
    assert abs(fit.x[0] - 1.3) < 4 * fit.stderr[0] < 0.05


def test_a_curve_with_no_points_is_undetermined_alone():
    data = Decays()
    data.y[7] = math.nan
    fit = least_squares(data.by_where, data.start)
    assert fit.success and fit.undetermined.nonzero().flatten().tolist() == [8]
    assert fit.stderr.isfinite().sum() == len(fit.x) - 1


def test_bounds_and_the_interval_of_a_shared_parameter():
    data = Decays()
    fit = least_squares(data.plain, data.start, bounds=(0, 1.8))
    assert fit.success and 10 < fit.at_bound.sum() == (fit.x == 1.8).sum()
    right = dense_covariance(data.plain, fit, ~fit.at_bound.numpy()).diagonal() ** 0.5
    np.testing.assert_allclose(fit.stderr[~fit.at_bound], right, rtol=1e-3)
    low, high = fit.interval(of=torch.arange(len(fit.x)) == 0)
    assert (high[0] - low[0]) / 2 == pytest.approx(right[0], rel=0.02) and low[1:].isnan().all()


def test_a_robust_loss_resists_wild_points():
    data = Decays()
    data.y[::5, 6] += 3
    fit = least_squares(data.plain, data.start, loss="soft_l1", f_scale=0.03)
    assert fit.success and abs(fit.x[0] - 1.3) < 0.03 < abs(
        least_squares(data.plain, data.start).x[0] - 1.3
    )


def test_a_numpy_model_with_a_sparse_jacobian_stays_sparse():
    y = np.random.default_rng(0).uniform(1, 2, 3000)

    def residuals(x):
        return np.r_[x**2 - y, np.diff(x)]

    def jacobian(x):
        steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(x) - 1, len(x)))
        return scipy.sparse.vstack([scipy.sparse.diags_array(2 * x), steps])

    fit = least_squares(from_numpy(residuals, jacobian), torch.ones(3000, dtype=torch.float64))
    peer = scipy.optimize.least_squares(residuals, np.ones(3000), jacobian, ftol=1e-12)
    assert fit.success and isinstance(fit._errors.factor, Normal)
    np.testing.assert_allclose(fit.x, peer.x, rtol=1e-5)


def test_a_pattern_that_changes_on_the_way():
    y = torch.linspace(-1, 1, 400, dtype=torch.float64)

    def residuals(x):
        return torch.cat([x - y, 3 * torch.relu(x.flip(0)[:200] - x[:200] - 1)])

    fit = least_squares(residuals, torch.zeros_like(y))
    excess = torch.relu(y.flip(0)[:200] - y[:200] - 1)
    assert fit.success and fit.fun == pytest.approx(9 / 19 * float(excess @ excess), rel=1e-8)


@pytest.mark.parametrize(("tie", "anchor"), [(1e8, 1), (1, 1e-6)])
def test_errors_beyond_the_condition_that_the_normal_equations_hold(tie, anchor):
    unit = np.eye(300)
    loops = [unit - np.roll(unit, k, 1) for k in (1, 2)]
    A = np.vstack([*loops, tie * (unit[10] - unit[90]), anchor * unit[0]])
    y = f64(np.random.default_rng(0).normal(size=len(A)))
    fit = least_squares(lambda x: f64(A) @ x - y, f64(unit[0]), absolute_sigma=True)
    assert fit.success
    np.testing.assert_allclose(fit.stderr, np.linalg.norm(np.linalg.pinv(A), axis=1), rtol=1e-3)
