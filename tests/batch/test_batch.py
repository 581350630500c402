"""minimize_batch, against closed forms, SciPy and minimize."""

import math
from dataclasses import make_dataclass
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
import torch
from waits import Waits

from helpers import DEVICES, f64
from specgrad.deterministic import minimize, minimize_batch
from specgrad.errors import InputError

METHODS = ["auto", "spg", "abb", "abbmin"]
T = torch.linspace(0, 1, 24, dtype=torch.float64)
START, BOX = f64([1.5, 2, 0.2]), (f64([0, 0, 0]), f64([10, 4, 1]))


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def decay(p, y):
    return (p[0] * torch.exp(-p[1] * T.to(p)) + p[2] - y).square().sum()


def decays(count):
    """Some of these have their rate or their offset on a bound of BOX."""
    truth = f64([2, 3.5, 0.05]) + f64([0.3, 0.7, 0.1]) * draw(count, 3)
    a, rate, offset = truth.T[..., None]
    return START.repeat(count, 1), a * torch.exp(-rate * T) + offset + 0.03 * draw(
        count, 24, seed=1
    )


def squares(w, A, b):
    return (A @ w - b).square().sum()


def distance(x, centre):
    return (x - centre).square().sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", METHODS)
def test_bounded_least_squares_agree_with_scipy(method, dtype, device):
    A, b, lower = draw(12, 20, 5), draw(12, 20, seed=1), -0.2 * draw(12, 5, seed=2).abs()
    exact = [scipy.optimize.lsq_linear(A[i], b[i], (lower[i], 0.1), "bvls").x for i in range(12)]
    A, b, lower = (part.to(device, dtype) for part in (A, b, lower))
    r = minimize_batch(squares, torch.zeros_like(lower), method, (A, b), (lower, 0.1))
    assert r.success.all(), r
    assert (r.x.dtype, r.x.device.type, r.success.device.type) == (dtype, device, device)
    np.testing.assert_allclose(r.x.cpu(), exact, atol=1e-3 if dtype == torch.float32 else 1e-7)
    torch.testing.assert_close(r.fun, torch.vmap(squares)(r.x, A, b))


@pytest.mark.parametrize(("n", "options"), [(40, {}), (6, {"memory": 3})])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_limited_memory(n, options, dtype):
    A, b = draw(5, 2 * n, n), draw(5, 2 * n, seed=1)
    x0, args = torch.zeros(5, n, dtype=dtype), (A.to(dtype), b.to(dtype))
    r = minimize_batch(squares, x0, args=args, **options)
    assert r.success.all(), r
    exact = torch.linalg.lstsq(A, b).solution
    torch.testing.assert_close(r.x.double(), exact, atol=2e-3, rtol=0)


@pytest.mark.parametrize("memory", [None, 2])
def test_inverses_are_those_of_the_textbook(memory):
    from specgrad.solvers.batch.inverse import FullInverse, LimitedInverse

    S, diagonal, g = draw(5, 4, 3), draw(4, 3, seed=1).exp(), draw(4, 3, seed=2)
    Y, used = S * draw(5, 4, 3, seed=3).exp(), draw(5, 3, seed=4) > -0.5
    inverse = LimitedInverse(g, memory) if memory else FullInverse(g)
    for s, y, where in zip(S, Y, used, strict=True):
        inverse.update(s * where, y * where, where / (s * y).sum(0))
    for i in range(3):
        H, pairs = diagonal[:, i].diag(), zip(S[used[:, i], :, i], Y[used[:, i], :, i], strict=True)
        for s, y in list(pairs)[-(memory or 5) :]:
            V = torch.eye(4) - s.outer(y) / (s @ y)
            H = V @ H @ V.T + s.outer(s) / (s @ y)
        torch.testing.assert_close(inverse.times(g, diagonal)[:, i], H @ g[:, i])


def test_the_step_on_a_face_minimises_the_model_there():
    from specgrad.solvers.batch.inverse import BoxInverse
    from specgrad.solvers.batch.runs import Runs

    g, diagonal = draw(4, 1), draw(4, 1, seed=1).exp()
    inverse = BoxInverse(g)
    for s in draw(3, 4, 1, seed=2):
        inverse.update(s, s * diagonal + s.sum(), 1 / (s * (s * diagonal + s.sum())).sum(0))
    model = torch.cat([inverse.times(e, diagonal) for e in torch.eye(4).double()[..., None]], 1)
    model = model.inverse()
    room = f64([[0], [1e3], [1e-3], [1e3]])  # one bound holds its variable, and one is near
    step, free = inverse.direction(Runs(torch.arange(1), g * 0, g[0], g, -room, room), diagonal)
    assert step[::2].abs().equal(room[::2]) and free.view(-1).tolist() == [0, 1, 1, 1]
    torch.testing.assert_close((model @ step)[1::2], g[1::2])


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("options", [{}, {"memory": 2}])
def test_spectral_methods_take_the_steps_of_minimize(method, options):
    (x0, y), settings = decays(3), {"bounds": BOX, "tol": 0, "max_iter": 12, **options}
    r = minimize_batch(decay, x0, method, (y,), **settings)
    for i in range(3):
        alone = minimize(decay, x0[i], method, args=(y[i],), **settings)
        assert (r.status[i], r.nit[i], r.nfev[i]) == (alone.status, alone.nit, alone.nfev)
        torch.testing.assert_close(r.x[i], alone.x)


def test_float32_succeeds_without_waste():
    x0, y = decays(100)
    exact = minimize_batch(decay, x0, args=(y,), bounds=BOX)
    single = minimize_batch(decay, x0.float(), args=(y.float(),), bounds=BOX)
    mixed = minimize_batch(
        lambda p, y: decay(p.float(), y).double(), x0, args=y.float(), bounds=BOX
    )
    assert exact.success.all() and exact.residual.max() <= 1e-6
    for r in (single, mixed):
        assert r.success.all() and r.nfev.sum() <= 2 * exact.nfev.sum(), r
        torch.testing.assert_close(r.x.double(), exact.x, atol=5e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("f_unit", "x_unit"), [(1e-14, [1e-9] * 3), (1e12, [1e7] * 3), (1e-6, [1e6, 1e-9, 1])]
)
def test_any_units(f_unit, x_unit, dtype):
    x0, y = decays(20)
    exact, unit = minimize_batch(decay, x0, args=(y,), bounds=BOX), f64(x_unit).to(dtype)
    r = minimize_batch(
        lambda p, y: f_unit * decay(p / unit, y),
        x0.to(dtype) * unit,
        args=(y.to(dtype),),
        bounds=(BOX[0] * unit, BOX[1] * unit),
    )
    assert r.success.all(), r
    torch.testing.assert_close((r.x / unit).double(), exact.x, atol=5e-3, rtol=0)


def test_a_given_tolerance_keeps_its_meaning():
    x0, y = decays(10)
    r = minimize_batch(decay, x0, args=(y,), bounds=BOX, tol=1e-3)
    g = torch.vmap(torch.func.grad(decay))(r.x, y)
    torch.testing.assert_close(r.residual, ((r.x - g).clamp(*BOX) - r.x).abs().amax(1))
    assert r.success.all() and 1e-6 < r.residual.max() <= 1e-3
    r = minimize_batch(decay, x0.float(), args=(y.float(),), tol=1e-12)
    assert set(r.status) == {"stalled"} and r.nfev.max() < 2000


@pytest.mark.parametrize("method", METHODS)
def test_bad_problems_harm_no_other(method):
    def fun(x, curvature, slope):
        return (curvature * x.square() + slope * x).sum()

    curvature, slope, x0 = draw(7, 3).exp(), draw(7, 3, seed=1), draw(7, 3, seed=2)
    clean = minimize_batch(fun, x0, method, (curvature, slope))
    slope[0, 0], x0[1, 1], curvature[2], curvature[3], slope[4] = (
        math.nan,
        math.nan,
        0,
        -1,
        math.inf,
    )
    r = minimize_batch(fun, x0, method, (curvature, slope))
    assert r.status[:5] == ["non_finite", "non_finite", "unbounded", "unbounded", "non_finite"]
    assert r.success.tolist() == [False] * 5 + [True] * 2
    torch.testing.assert_close(r.x[5:], clean.x[5:])
    assert "3 non_finite" in repr(r) and "without limit" in r.message[2]
    assert all("at the start" in r.message[i] for i in (0, 1, 4))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("fun", "word"),
    [
        (lambda x, c: distance(x, c) + x.detach().exp().sum(), "gradient is wrong"),
        (lambda x, c: 10 * (x[0] - x[1]).abs() + (x - c - 9).abs().sum() + 1, "kink"),
        (lambda x, c: torch.where(x[0] < 2, 1.0, math.nan) * distance(x, c + 9), "domain"),
    ],
)
def test_no_false_success(fun, word, dtype):
    centres = draw(8, 2).to(dtype)
    r = minimize_batch(fun, 0.3 * draw(8, 2, seed=1).to(dtype), args=(centres,))
    least = 1 + (centres[:, 0] - centres[:, 1]).abs() if word == "kink" else -math.inf
    assert not (r.success & (r.fun > least + 1e-4)).any(), r
    assert all(word in r.message[i] for i in (~r.success).nonzero()), r


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_least_value_of_zero_is_a_success(dtype):
    """Rounding is then large beside f, and must pass neither for noise nor for a wrong gradient."""
    centres = draw(200, 4).to(dtype)
    r = minimize_batch(
        lambda x, c: distance(x, c) + (x - c).cosh().log().sum(), centres * 0, args=centres
    )
    assert r.success.all() and (r.x - centres).abs().max() < 1e-3, r
    truth = START + 0.1 * draw(50, 3)
    y = truth[:, :1] * torch.exp(-truth[:, 1:2] * T) + truth[:, 2:]
    r = minimize_batch(decay, truth.to(dtype), args=y.to(dtype))
    assert r.success.all() and (r.x - truth).abs().max() < 1e-4, r


def test_a_narrow_valley_that_runs_into_a_bound():
    """With so slow a decay, the amplitude and the offset nearly stand in for each other."""
    y = 1.5 * torch.exp(-0.3 * T) + 0.05 * draw(200, 24)
    r = minimize_batch(decay, torch.ones(200, 3).double(), args=y, bounds=(0, 10), max_eval=300)
    assert r.success.all() and (r.x[:, 2] == 0).sum() > 40, r


def test_a_slightly_wrong_gradient_is_found_in_every_problem():
    centres = draw(500, 4).float()
    r = minimize_batch(
        lambda x, c: distance(x, c) + distance(x.detach(), 1.1 * c), centres * 0, args=centres
    )
    assert not r.success.any(), r


def test_a_plateau_is_left_where_f_falls_at_its_rim():
    def fun(x):
        return (x[0] - 2) ** 2 + ((-x[1]).exp() - 0.4) ** 2

    r = minimize_batch(fun, f64([[2, 0]]), "spg", lambda_min=100)  # so that it leaps
    assert r.success and r.x[0].tolist() == pytest.approx([2, -math.log(0.4)])


def test_a_peak_that_has_left_the_data_is_no_success():
    """Where the data are negative, a peak gains by sliding out of them."""

    def fun(centre, y):
        return (torch.exp(-(((T - centre) / 0.1) ** 2)) - y).square().sum()

    y = torch.stack([-torch.ones_like(T), torch.exp(-(((T - 0.8) / 0.1) ** 2)) + 0.1])
    r = minimize_batch(fun, f64([0.9, 0.9]), args=(y,))
    assert "plateau" in r.message[0] and r.success.tolist() == [False, True], r


def test_two_variables_with_scipy_style_pairs():
    with pytest.warns(UserWarning, match="bounds"):
        minimize_batch(rosenbrock, draw(3, 2), bounds=[(0, 1), (2, 3)])


def test_noise_is_no_success():
    generator = torch.Generator().manual_seed(0)

    def noisy(x):
        return (x - 1 + 0.1 * torch.randn(x.shape, generator=generator)).square().sum(1)

    r = minimize_batch(noisy, draw(10, 3), batched=True)
    assert not r.success.any() and r.nfev.max() < 1000, r


def test_an_error_outside_the_domain_is_a_step_too_long():
    def fun(variance, sample):
        root = torch.linalg.cholesky(variance.diag())
        return 2 * root.diagonal().log().sum() + (sample.square().mean(0) / variance).sum()

    samples, x0 = 0.1 * draw(6, 30, 2), torch.ones(6, 2, dtype=torch.float64)
    x0[0] = -1
    r = minimize_batch(fun, x0, args=(samples,))
    assert r.status == ["non_finite"] + ["converged"] * 5
    torch.testing.assert_close(r.x[1:], samples[1:].square().mean(1))
    with pytest.raises(torch.linalg.LinAlgError):
        minimize_batch(fun, -x0.abs(), args=(samples,))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_finished_problems_cost_nothing_and_chunks_bound_the_work(dtype):
    (x0, y), seen = (part.to(dtype) for part in decays(30)), []

    def together(p, y, number):
        seen.append(number)
        return torch.vmap(decay)(p, y)

    r = minimize_batch(together, x0, args=(y, torch.arange(30)), batched=True, chunk_size=8)
    assert torch.cat(seen).bincount().equal(r.nfev) and r.nfev.min() < r.nfev.max()
    assert max(map(len, seen)) <= 8
    torch.testing.assert_close(r.x, minimize_batch(decay, x0, args=(y,)).x, atol=5e-3, rtol=0)


def test_a_function_that_needs_much_memory_gets_few_problems_at_a_time():
    sizes = []

    def fun(x):
        sizes.append(len(x))
        return (x[:, None] * torch.ones(2**21)).mean(1).square()

    minimize_batch(fun, torch.ones(40), batched=True, max_iter=0)
    assert sum(sizes) == 40 and max(sizes) <= 16


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_budgets(dtype):
    x0 = torch.cat([draw(3, 4), torch.ones(1, 4)]).to(dtype)
    r = minimize_batch(rosenbrock, x0, max_iter=5)
    assert r.status == ["max_iter"] * 3 + ["converged"] and r.nit.tolist() == [5, 5, 5, 0]
    r = minimize_batch(rosenbrock, x0, max_eval=7)
    assert r.status == ["max_eval"] * 3 + ["converged"] and r.nfev.max() == 7


def test_forms_of_x_and_args():
    def fun(x, data, power, weight):
        x["w"] -= data["centre"]  # its own copy
        return weight * x["w"].pow(power).sum() + (x["b"] - 3).square()

    centres, x0 = draw(4, 2, 3), {"w": torch.zeros(4, 2, 3).double(), "b": torch.zeros(4).double()}
    bounds = {"b": (None, f64([1, 2, 4, 5])), "w": (0, None)}
    r = minimize_batch(fun, x0, args=({"centre": centres}, 2, f64(0.5)), bounds=bounds)
    torch.testing.assert_close(r.x, {"w": centres.clamp(min=0), "b": f64([1, 2, 3, 3])})
    assert not x0["w"].any() and len(r) == 4
    r = minimize_batch(
        distance, [0, 0, 0], args=(f64([2]).expand(3),), bounds=([0, 5, 1], [1, 5, 9])
    )
    torch.testing.assert_close(r.x, f64([1, 5, 2]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_runs_where_autograd_is_off(mode):
    with mode():
        centres = draw(3, 2)
        r = minimize_batch(distance, centres * 0, args=(centres,))
    torch.testing.assert_close(r.x, centres)


def test_an_interrupt_keeps_the_finished_chunks():
    def fun(x, centre):
        if centre.max() >= 3:
            raise KeyboardInterrupt
        return (x - centre).square()

    with pytest.raises(KeyboardInterrupt) as caught:
        minimize_batch(fun, f64([9] * 4), args=f64([1, 2, 3, 4]), batched=True, chunk_size=2)
    assert caught.value.result.status == ["converged"] * 2 + ["interrupted"] * 2
    torch.testing.assert_close(caught.value.result.x, f64([1, 2, 9, 9]))


@pytest.mark.skipif(torch.__version__ < "2.6", reason="vmap cannot be compiled for any size")
def test_compile_serves_every_size_of_batch_with_one_graph(monkeypatch):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    x0, y = decays(12)
    r = minimize_batch(decay, x0, args=(y,), compile=True)
    torch.testing.assert_close(r.x, minimize_batch(decay, x0, args=(y,)).x)
    assert len(graphs) == 1 and len(r.nfev.unique()) > 2


def test_no_tensor_is_made_on_the_default_device():
    x0, y = (part.float() for part in decays(8))
    with torch.device("meta"):
        for method in ("auto", "abbmin"):
            r = minimize_batch(
                decay, x0, method, (y.requires_grad_(),), BOX, None, True, max_iter=40
            )
            r.x[r.differentiable].sum().backward()
    assert y.grad.any()


def test_progress_bar(capsys):
    minimize_batch(rosenbrock, draw(5, 2))
    assert not capsys.readouterr().err
    minimize_batch(rosenbrock, draw(5, 2), verbose=True)
    assert "5/5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"fun": lambda x: x.sum() if x[0] > 0 else -x.sum()}, "batched=True"),
        ({"fun": lambda x: x.sum() * x[0].item()}, "vmap cannot"),
        ({"fun": lambda x: x[x > 0].sum()}, "vmap cannot"),
        ({"fun": lambda x: torch.as_tensor(np.sum(x.detach().numpy()))}, "vmap cannot"),
        ({"fun": lambda x: x}, "scalar for one problem"),
        ({"fun": lambda x: 1.0}, "floating-point tensor"),
        ({"fun": lambda x: x.detach().sum()}, "cannot trace"),
        ({"batched": True}, "one value for each"),
        ({"fun": distance, "args": (torch.ones(5, 3),)}, "4 problems"),
        ({"fun": distance, "args": (np.ones((4, 3)),)}, "must hold tensors"),
        ({"x0": torch.tensor(1.0)}, "first dimension"),
        ({"x0": (torch.ones(2), torch.ones(3))}, "first dimension"),
        ({"x0": torch.ones(0, 3)}, "empty"),
        ({"bounds": (torch.zeros(4), None)}, "broadcasts"),
        ({"bounds": (1, 0)}, "cross"),
        ({"method": "cg_descent"}, "abbmin"),
        ({"windw": 3, "method": "abbmin"}, "Did you mean 'window'"),
        ({"tol": -1}, "tol"),
        ({"chunk_size": 0}, "chunk_size"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(InputError, match=words):
        minimize_batch(**{"fun": lambda x: x.square().sum(), "x0": draw(4, 3)} | change)


def test_a_bug_in_fun_is_raised_as_it_is():
    with pytest.raises(RuntimeError, match="size"):
        minimize_batch(lambda x: x @ torch.ones(7), torch.ones(4, 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", METHODS)
def test_one_wait_a_round_and_a_few_dozen_for_the_verdict(method, dtype):
    """Over the whole call: checking the input, the searches and the last probes are counted too."""
    A, b = (draw(10, 30, 12) + 1).to(dtype), draw(10, 30, seed=1).to(dtype)
    with Waits() as waits:
        r = minimize_batch(squares, A[:, 0] * 0, method, (A, b), bounds=(-0.3, 1))
    assert r.success.all() and r.nit.max() <= waits.count <= r.nfev.max() + 70


@pytest.mark.parametrize("record", [make_dataclass("Data", ["y"], frozen=True), SimpleNamespace])
def test_data_in_a_record_are_split(record):
    y = f64([[1], [2], [6]])
    r = minimize_batch(lambda x, data: distance(x, data.y), y * 0, args=(record(y=y),))
    torch.testing.assert_close(r.x, y)


def test_an_invalid_argument_of_a_distribution_harms_no_other_problem():
    def fun(p, y):
        return -torch.distributions.Normal(p[0], p[1]).log_prob(y).sum()

    y = 3 + 0.1 * draw(6, 30)
    y[2] = math.nan
    r = minimize_batch(fun, y.new_ones(6, 2), args=y)
    assert r.success.equal(y.isfinite().all(1))
    torch.testing.assert_close(r.x[r.success, 1], y[r.success].std(1, correction=0))


@pytest.mark.parametrize(
    ("missing", "fill"), [(slice(0, None, 8), math.nan), (slice(0, -1), math.nan), (slice(50), -1)]
)
def test_the_first_call_finds_a_problem_inside_the_domain(missing, fill):
    def fun(p, y):
        return -torch.distributions.Exponential(p.exp(), validate_args=True).log_prob(y).sum(1)

    image = draw(64, 30).exp()
    image[missing] = fill
    result = minimize_batch(fun, image.new_zeros(64, 1), args=(image,), batched=True)
    assert result.success.equal((image > 0).all(1))
