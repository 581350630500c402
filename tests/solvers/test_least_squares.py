import math
import pickle

import numpy as np
import pytest
import scipy.optimize
import torch

from experiments.solvers.nist_regressions import read_fit
from helpers import SHARED, needs_cuda, needs_shared
from specgrad.deterministic import least_squares, least_squares_batch
from specgrad.errors import InputError

T = torch.linspace(0, 4, 40, dtype=torch.float64)
ONES = torch.ones(3, dtype=torch.float64)
TIGHT = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-14)


def noise(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def decay(p, y, t=T):
    return p[0] * torch.exp(-p[1] * t) + p[2] - y


def readings(*batch, seed=0):
    return decay((5, 1.5, 0.5), 0) + 0.05 * noise(*batch, len(T), seed=seed)


def by_scipy(y, **options):
    return scipy.optimize.least_squares(
        lambda p: decay(torch.tensor(p), y).numpy(), [1, 1, 0.1], "3-point", **TIGHT | options
    )


def covariance_of(jacobian, variance):
    return np.linalg.inv(jacobian.T @ jacobian) * variance


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-4), (torch.float32, 2e-3)])
def test_the_fit_and_its_covariance_are_scipys(dtype, rtol, absolute):
    y = readings()
    peer, args = by_scipy(y), (y.to(dtype), T.to(dtype))
    result = least_squares(decay, ONES.to(dtype), args=args, absolute_sigma=absolute)
    expected = covariance_of(peer.jac, 1 if absolute else 2 * peer.cost / 37)
    assert result.success and result.x.dtype == result.stderr.dtype == dtype
    assert result.fun == pytest.approx(2 * peer.cost, rel=rtol)
    assert np.allclose(result.x, peer.x, rtol, 0)
    assert np.allclose(result.covariance, expected, 10 * rtol, 0)
    assert np.allclose(result.stderr, expected.diagonal() ** 0.5, rtol, 0)


def test_the_steps_do_not_depend_on_units():
    y, units = readings(), ONES.new_tensor([2.0**-30, 2.0**40, 1])
    plain = least_squares(decay, ONES, args=(y,), max_iter=3)
    scaled = least_squares(lambda p: decay(p / units, y) * 2.0**-25, units, max_iter=3)
    assert plain.nit == 3 and torch.allclose(scaled.x / units, plain.x, rtol=1e-9)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_line_over_timestamps(start):
    t, y = 1.7e9 + 15 * T, 3 + 0.2 * T + 0.01 * noise(40)
    result = least_squares(lambda p: p[0] * t + p[1] - y, [start, start])
    (slope, _), covariance = np.polyfit(t - t[0], y, 1, cov=True)
    assert result.success and result.x[0] == pytest.approx(slope, rel=1e-6)
    assert result.stderr[0] == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-4)


@needs_shared
@pytest.mark.parametrize("name", ["Bennett5", "BoxBOD", "Hahn1", "Lanczos3", "MGH09", "Nelson"])
def test_nists_certified_values_from_the_far_start(name):
    residuals, starts, certified, deviations = read_fit(SHARED / "nist" / f"{name}.dat")
    result = least_squares(residuals, starts[0])
    assert result.success and np.allclose(result.x, certified, 1e-4, 0)
    assert np.allclose(result.stderr, deviations, 1e-2, 0)


@pytest.mark.parametrize("unit", [1e-24, 1e22])
def test_residuals_whose_squares_leave_the_range_of_float32(unit):
    y, t = readings().float(), T.float()
    result = least_squares(lambda p: decay(p, y, t) * unit, torch.ones(3))
    assert result.success and np.allclose(result.x, by_scipy(readings()).x, 1e-3)
    saddle = least_squares(lambda p: (p[0] * p[1] - 3) * t * unit, torch.zeros(2))
    assert saddle.success and saddle.x.prod() == pytest.approx(3, rel=1e-4)


def test_a_curved_valley_takes_few_steps():
    result = least_squares(lambda p: (1e3 * (p[1] - p[0] ** 2), 1 - p[0]), [-1.2, 1.0])
    assert result.success and torch.allclose(result.x, ONES[:2]) and result.nfev < 80


def test_large_residuals():
    t = torch.arange(1, 21, dtype=torch.float64) / 5

    def brown_dennis(p):
        return (p[0] + t * p[1] - t.exp()) ** 2 + (p[2] + p[3] * t.sin() - t.cos()) ** 2

    result = least_squares(brown_dennis, [25.0, 5, -5, -1])
    assert result.success and result.fun == pytest.approx(85822.2016, rel=1e-8)


def test_a_saddle_where_the_jacobian_vanishes_is_left():
    result = least_squares(lambda p: p[0] * p[1] * T - 3 * T, [0.0, 0.0])
    assert result.success and result.x.prod() == pytest.approx(3)


def test_a_plateau_is_no_success():
    y = 8 * torch.exp(-((T - 2) ** 2)) + 1

    def peak(p):
        return p[0] * torch.exp(-(((T + 300 - p[1]) / p[2]) ** 2)) + p[3] - y

    result = least_squares(peak, torch.ones(4, dtype=torch.float64))
    assert result.fun < 1e-12 if result.success else result.finding == "plateau"
    assert result.success or not result.stderr.isfinite().any()


def test_a_valley_that_leads_to_infinity_is_no_success():
    dose = torch.linspace(1e-9, 2e-7, 35)
    y = 100 / (1 + (5e-8 / dose) ** 2)
    result = least_squares(
        lambda p: 90 / (1 + (p[0] / dose) ** p[1]) - y, torch.tensor([1e23, -0.008])
    )
    assert result.x[0] < 1 if result.success else result.finding in ("slope", "no_minimum")


def test_a_term_that_is_constant_at_t_zero_does_not_spoil_the_jacobian():
    def stretched(p, y):
        return p[0] * torch.exp(-((T / p[1]) ** p[2])) - y

    y = stretched((3, 1.5, 0.6), 0) + 0.01 * noise(40)
    peer = scipy.optimize.least_squares(lambda p: stretched(p, y).numpy(), [3, 1.5, 0.6], **TIGHT)
    one = least_squares(stretched, ONES, args=(y,))
    many = least_squares_batch(stretched, ONES.expand(2, 3), args=(y.expand(2, -1),))
    assert one.success and many.success.all()
    assert np.allclose(one.x, peer.x, 1e-6) and np.allclose(many.x, peer.x, 1e-6)
    errors = covariance_of(peer.jac, 2 * peer.cost / 37).diagonal() ** 0.5
    assert np.allclose(one.stderr, errors, 1e-3)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_robust_loss_is_scipys(loss):
    y = readings()
    y[5::9] += 3
    result = least_squares(decay, ONES, args=(y,), loss=loss, f_scale=0.1)
    peer = by_scipy(y, loss=loss, f_scale=0.1)
    assert result.success and np.allclose(result.x, peer.x, 1e-5)
    assert result.fun == pytest.approx(2 * peer.cost)
    assert (result.stderr < least_squares(decay, ONES, args=(y,)).stderr / 3).all()


@pytest.mark.parametrize("options", [{}, {"absolute_sigma": True}, {"loss": "huber"}])
def test_one_standard_error_covers_the_truth_two_times_in_three(options):
    y, x0 = readings(1500), ONES.new_tensor([4, 1, 1]).expand(1500, 3)
    result = least_squares_batch(lambda p, y: decay(p, y) / 0.05, x0, args=(y,), **options)
    covered = (result.x - ONES.new_tensor([5, 1.5, 0.5])).abs() < result.stderr
    assert result.success.all() and ((covered.double().mean(0) - 0.68).abs() < 0.04).all()


def test_a_scale_far_below_the_noise_gives_no_small_errors():
    y = readings()
    robust = least_squares(decay, ONES, args=(y,), loss="huber", f_scale=1e-4)
    assert robust.success and (robust.stderr > least_squares(decay, ONES, args=(y,)).stderr).all()


def test_a_saddle_is_left_also_if_the_model_is_coarser_than_it_looks():
    def hidden(p):
        return (p[0].float() * p[1].float() * T.float() + p[2].float()).double() - readings()

    result = least_squares(hidden, [1.0, 2.0, 1.0])
    assert result.fun == pytest.approx(np.polyfit(T, readings(), 1, full=True)[1][0], rel=1e-4)


def test_too_many_variables_are_refused_quickly_if_their_jacobian_is_dense():
    with pytest.raises(InputError, match="100,000 variables is too large"):
        least_squares_batch(pytest.fail, torch.zeros(1, 100_000))
    with pytest.raises(InputError, match="100,000 variables is too large"):
        least_squares(lambda x: x + x.sum() - 1, torch.zeros(100_000))


def test_a_parameter_on_a_bound_is_named_and_the_others_have_their_errors_with_it_fixed():
    y, seen = readings(), []

    def named(p):
        seen.append(p["c"].item())
        return decay((p["a"], p["k"], p["c"]), y)

    result = least_squares(named, {"a": 1.0, "k": 1.0, "c": 0.0}, {"c": (None, 0.3)})
    fixed = least_squares(lambda p: decay((*p, 0.3), y), ONES[:2])
    assert result.success and result.x["c"] == max(seen) == 0.3
    assert result.at_bound == {"a": False, "k": False, "c": True} and result.stderr["c"] == math.inf
    assert result.stderr["k"] == pytest.approx(fixed.stderr[1].item(), rel=1e-3)
    assert "c = 0.3, on a bound" in repr(result) and f"± {fixed.stderr[1]:.2g}" in repr(result)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("size", [0.0, 0.05])
def test_what_the_data_do_not_determine_is_named(dtype, size):
    t, y = T.to(dtype), (2 * T + 1 + size * noise(40)).to(dtype)
    result = least_squares(lambda p: p[0] * p[1] * t + p[2] - y, torch.ones(4, dtype=dtype))
    assert result.success and result.undetermined.tolist() == [True, True, False, True]
    assert result.stderr.isinf().tolist() == [True, True, False, True]
    expected = np.polyfit(T, y.double(), 1, cov=True)[1][1, 1] ** 0.5
    assert result.stderr[2] == pytest.approx(expected, rel=1e-2, abs=1e-5)
    assert repr(result).count("not determined") == 3


def test_with_no_residual_to_spare_only_a_known_sigma_gives_errors():
    def solve(n, **options):
        return least_squares(lambda p: 2 * p[:2] - 1, ONES[:n], **options).stderr.tolist()

    assert solve(2) == [math.inf] * 2 and solve(3, absolute_sigma=True) == [0.5, 0.5, math.inf]


def test_masked_points_do_not_shrink_the_errors():
    y, mask = readings(), T < 2
    masked = least_squares(lambda p: decay(p, y) * mask, ONES)
    cut = least_squares(decay, ONES, args=(y[mask], T[mask]))
    assert torch.allclose(masked.stderr, cut.stderr, rtol=1e-3)


def test_a_result_outlives_its_data():
    y = readings()
    first, second = (least_squares(lambda p: decay(p, y), ONES) for _ in range(2))
    expected = first.stderr
    y *= 100
    assert pickle.loads(pickle.dumps(second)).stderr.equal(expected)


@pytest.mark.parametrize("batched", [False, True])
def test_a_batch_is_its_single_fits_and_a_bad_one_harms_no_other(batched):
    y, x0 = readings(7), {"p": ONES[:2].expand(7, 2), "c": torch.zeros(7, dtype=torch.float64)}
    y[2, 3] = math.nan
    upper = {"p": None, "c": torch.linspace(0.3, 0.9, 7, dtype=torch.float64)}

    def fun(x, y):
        return decay((*x["p"][..., None].unbind(-2), x["c"][..., None]), y)

    result = least_squares_batch(fun, x0, (None, upper), (y,), batched=batched, chunk_size=4)
    assert result.status[2] == "non_finite" and result.stderr["p"][2].isnan().all()
    assert result.covariance.shape == (7, 3, 3) and "2 on a bound" in repr(result)
    for k in (0, 1, 3, 6):
        alone = least_squares(fun, {"p": ONES[:2], "c": 0.0}, {"c": (None, upper["c"][k])}, (y[k],))
        assert result.success[k] and torch.allclose(result.x["p"][k], alone.x["p"])
        assert torch.allclose(result.covariance[k], alone.covariance, rtol=1e-3, equal_nan=True)


def test_a_step_out_of_the_domain_is_taken_back():
    def guarded(p):
        if p[1] > 1.6:
            raise ValueError("too fast")
        return decay(p, readings())

    result = least_squares(guarded, [1.0, 1.55, 0.0])
    assert result.success and np.allclose(result.x, by_scipy(readings()).x, 1e-6)


def test_gradients_through_a_fit_are_those_of_differences():
    def single(y):
        return least_squares(decay, ONES, args=(y,), differentiable=True).x[1]

    y, direction = readings().requires_grad_(), noise(40, seed=1)
    expected = (single(y + 1e-4 * direction) - single(y - 1e-4 * direction)).item() / 2e-4
    batch = least_squares_batch(decay, ONES[None], args=(y[None],), differentiable=True)
    for rate in (single(y), batch.x[0, 1]):
        assert torch.autograd.grad(rate, y)[0] @ direction == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("most", [1, 2, 5, 8, 9, 10, 11, 12])
def test_max_eval_caps_the_calls(most):
    calls, y = [], readings()
    result = least_squares(lambda p: calls.append(1) or decay(p, y), ONES, max_eval=most)
    assert len(calls) == result.nfev <= most and result.status in ("max_eval", "converged")
    assert result.fun == pytest.approx(decay(result.x, y).square().sum().item())
    assert result.success or result.stderr.isnan().all()


def test_products_with_the_hessian_are_counted():
    def redundant(p, y):  # JᵀJ is singular, so the verdict needs the true Hessian
        return decay((p[0] + p[1], p[2], 0.5), y)

    assert least_squares(redundant, ONES, args=(readings(),)).nhev >= 3
    assert (least_squares_batch(redundant, ONES.repeat(2, 1), args=(readings(2),)).nhev >= 3).all()
    assert least_squares(decay, ONES, args=(readings(),)).nhev == 0


def test_the_other_ways_to_stop(capsys):
    y, seen = readings(), []
    assert least_squares(decay, ONES, args=(y,), max_time=0).status == "max_time"
    result = least_squares(
        decay, ONES, args=(y,), callback=lambda it: seen.append(it) or it.nit == 2, verbose=True
    )
    assert result.status == "callback" and [it.nit for it in seen] == [1, 2]
    assert result.x.equal(seen[1].x) and seen[0].fun > seen[1].fun
    assert f"{seen[0].fun:.10g}" in capsys.readouterr().out

    def interrupted(p):
        if len(seen) == 6:
            raise KeyboardInterrupt
        seen.append(p)
        return decay(p, y)

    with pytest.raises(KeyboardInterrupt) as caught:
        least_squares(interrupted, ONES)
    assert caught.value.result.status == "interrupted" and caught.value.result.fun <= result.fun


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_works_where_gradients_are_off(mode):
    y = readings()
    with mode():
        result = least_squares(decay, ONES, args=(y,), loss="huber")
        assert result.success and result.stderr.isfinite().all()


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda p: p.detach().numpy(), {}, "torch operations"),
        (lambda p: p - np.ones(3), {}, "NumPy array"),
        (lambda p: p.detach(), {}, "cannot trace"),
        (lambda p: p * 1j, {}, "view_as_real"),
        (lambda p: p[:0], {}, "no residuals"),
        (lambda p: (p * T[:, None] - 2)[p[0] * T < 2], {}, "number of residuals changed"),
        (lambda p: p[0].expand(2**26), {}, "too large.*minimize"),
        (lambda p: p, {"loss": "hubber"}, "Did you mean 'huber'"),
        (lambda p: p, {"f_scale": 0}, "f_scale"),
        (3, {}, "must be a function"),
    ],
)
def test_bad_input_is_named(fun, options, message):
    with pytest.raises(InputError, match=message):
        least_squares(fun, ONES, **options)


@needs_cuda
def test_on_a_gpu():
    y, t = readings(5), T.cuda()
    result = least_squares_batch(
        lambda p, y: decay(p, y, t), ONES.expand(5, 3).cuda(), args=(y.cuda(),)
    )
    expected = least_squares_batch(decay, ONES.expand(5, 3), args=(y,))
    assert result.stderr.is_cuda and torch.allclose(result.stderr.cpu(), expected.stderr, 1e-3)


def test_residuals_that_autograd_cannot_follow_from_x_get_differences():
    weight = ONES.clone().requires_grad_()  # so that they have a graph
    result = least_squares(lambda p: decay(p.detach() * weight, readings()), ONES)
    assert result.success and np.allclose(result.x, by_scipy(readings()).x, 1e-5)


@pytest.mark.parametrize("options", [{}, {"callback": lambda _: None}, {"differentiable": True}])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_bounds_have_their_multipliers(dtype, options):
    target, x0 = torch.tensor([-2, 0.5, 4], dtype=dtype), torch.full((3,), 0.3, dtype=dtype)
    lower, upper = least_squares(lambda x: x - target, x0, (0, 1), **options).multipliers
    assert lower.tolist() == pytest.approx([4, 0, 0]) and upper.tolist() == pytest.approx([0, 0, 6])
    assert least_squares(lambda x: x - target, x0, **options).multipliers is None


def test_undetermined_parameters_are_printed_with_the_digits_that_give_the_fit_back():
    t = 1.7e9 + torch.linspace(0, 3600, 30, dtype=torch.float64)
    y = 60 * (-(t - 1.7e9) / 900).exp()

    def residuals(p):
        return p[0] * (-(t - p[1]) / 900).exp() - y

    lines = repr(least_squares(residuals, t.new_tensor([200, 1.7e9 - 1234.567]))).splitlines()[2:]
    printed = t.new_tensor([float(line.split("=")[1].split(",")[0]) for line in lines])
    assert residuals(printed).abs().max() < 1e-3
