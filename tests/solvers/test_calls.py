"""The forms in which ``minimize`` takes a problem and gives its answer."""

import warnings

import numpy as np
import pytest
import torch

from helpers import f64
from specgrad.deterministic import (
    Constraint,
    Problem,
    ball,
    classify_stationary,
    fit_likelihood,
    fit_module,
    least_squares,
    minimize,
    minimize_batch,
    minimize_sum,
)
from specgrad.errors import InputError


def distance(x, target=5.0):
    return (x - target).square().sum()


@pytest.mark.parametrize("args", [(f64([1, 2]),), f64([1, 2])])
@pytest.mark.parametrize("jac", [None, lambda x, target: 2 * (x - target)])
def test_args_reach_the_function_and_its_gradient(args, jac):
    assert minimize(distance, f64([0, 0]), jac=jac, args=args).x.tolist() == pytest.approx([1, 2])


@pytest.mark.parametrize(
    "bounds", [{"w": (None, 2)}, (None, {"w": 2}), ({"w": -9, "b": None}, {"w": f64([2, 2, 2])})]
)
def test_a_dict_keeps_its_form(bounds):
    x0 = {"w": torch.zeros(2, 3).double(), "b": [torch.tensor(0.0), f64([0])]}
    result = minimize(lambda p: sum(map(distance, (p["w"], *p["b"]))), x0, bounds=bounds)
    expected = {"w": x0["w"] + 2, "b": [torch.tensor(5.0), f64([5])]}
    assert result.success
    torch.testing.assert_close(result.x, expected, atol=1e-3, rtol=0)
    torch.testing.assert_close(result.multipliers[1]["w"], x0["w"] + 6)
    torch.testing.assert_close(result.grad["w"], x0["w"] - 6)


@pytest.mark.parametrize("kind", [list, tuple])
def test_a_sequence_keeps_its_form(kind):
    def pair(p):
        return distance(p[0]) + distance(p[1]), [2 * (part - 5) for part in p]

    x0, upper = kind([f64([0, 0]), f64([[0]])]), [f64([1, 9]), None]
    result = minimize(pair, x0, jac=True, bounds=(None, upper))
    assert type(result.x) is kind
    torch.testing.assert_close(result.x, kind([f64([1, 5]), f64([[5]])]))


def test_bounds_in_another_form_than_x0_are_refused():
    with pytest.raises(InputError, match="form of x0"):
        minimize(lambda p: distance(p["a"]), {"a": f64([0])}, bounds={"b": (0, 1)})


def test_scipys_pairs_are_never_misread_in_silence():
    with pytest.warns(UserWarning, match="bounds"):
        minimize(distance, f64([0.5, 2.5]), bounds=[(0, 1), (2, 3)])
    with pytest.raises(InputError, match="SciPy"):
        minimize(distance, f64([0, 0, 0]), bounds=[(0, 1)] * 3)
    with warnings.catch_warnings(action="error"):
        minimize(distance, f64([0.5, 2.5]), bounds=(f64([0, 1]), f64([2, 3])))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("fun", [lambda x: np.sum(np.sin(x)), lambda x: x.astype(float) @ x])
def test_a_numpy_function_is_sent_to_the_bridge(fun):
    with pytest.raises(InputError, match="scipy_method"):
        minimize(fun, np.ones(2))


@pytest.mark.parametrize("options", [{"memory": 5}, {"search": "halving"}])
def test_autos_options_with_a_projection(options):
    r = minimize(lambda x: (x - 3).square().sum(), f64([0, 1]), project=ball(), **options)
    assert r.success and r.x.tolist() == pytest.approx([0.5**0.5] * 2)


def test_the_function_may_change_its_argument():
    def fun(x):
        x -= 3
        return x @ x, 2 * x

    assert minimize(fun, f64([0, 0]), jac=True).x.tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize("method", ["auto", "spg", "cg_descent"])
@pytest.mark.parametrize("through_cholesky", [False, True])
def test_an_error_outside_the_domain_is_a_step_too_long(method, through_cholesky):
    sample = 0.01 * torch.randn(100, generator=torch.Generator().manual_seed(0)).double()

    def fun(scale):
        if through_cholesky:
            scale = torch.linalg.cholesky(scale[None])[0] ** 2
        return -torch.distributions.Normal(0.0, scale, validate_args=True).log_prob(sample).sum()

    result = minimize(fun, f64([0.5]), method)
    assert result.success
    assert result.x.item() == pytest.approx(sample.square().mean().sqrt().item(), rel=1e-4)
    with pytest.raises(torch.linalg.LinAlgError if through_cholesky else ValueError):
        minimize(fun, f64([-1]), method)


def test_ctrl_c_keeps_the_best_point():
    torch.manual_seed(0)
    model, X, losses = torch.nn.Linear(8, 1), torch.randn(40, 8) * torch.logspace(0, 2, 8), []

    def loss(module):
        if len(losses) == 12:
            raise KeyboardInterrupt
        losses.append((module(X) - 1).square().mean())
        return losses[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        fit_module(model, loss)
    assert caught.value.result.status == "interrupted"
    assert (model(X) - 1).square().mean() == caught.value.result.fun < 0.1 * losses[0]


def test_verbose_prints_and_the_default_does_not(capsys):
    minimize(distance, f64([0, 0]))
    assert capsys.readouterr() == ("", "")
    minimize(distance, f64([0, 0]), verbose=True)
    header, first, *rest = capsys.readouterr().out.splitlines()
    assert "evaluations" in header and first.split()[:3] == ["0", "1", "50"]
    assert any("converged" in line for line in rest)


def test_the_repr_is_short():
    text = repr(minimize(distance, torch.zeros(100, 100), history=True))
    assert len(text) < 300 and "converged" in text and "(100, 100)" in text


def test_hess_inv_is_an_operator():
    hessian = f64([[4, 1, 0], [1, 3, 1], [0, 1, 20]])
    result = minimize(lambda x: x @ hessian @ x / 2 - x.sum(), f64([3, -2, 1]))
    dense, v = result.hess_inv.todense(), f64([1, 2, 3])
    torch.testing.assert_close(result.hess_inv @ v, dense @ v)
    torch.testing.assert_close(dense, hessian.inverse(), atol=0.02, rtol=0)
    assert minimize(distance, v, "spg").hess_inv is None


def test_an_epoch_of_minibatches_draws_only_the_rows_that_it_uses():
    size, batches = 3000, []

    def mean(x, rows):
        batches.append(rows)
        return distance(x).item(), 2 * (x - 5)

    minimize_sum(mean, f64([0]), size, jac=True, batch_size=10, rate="constant", max_iter=1)
    drawn = batches[1:-1]
    assert len(drawn) == 300 and all(len(rows.unique()) == 10 for rows in drawn)
    held = {rows.untyped_storage().data_ptr(): rows.untyped_storage().nbytes() for rows in drawn}
    assert sum(held.values()) <= 8 * size and len(torch.cat(drawn).unique()) > size / 2


LIMIT = Constraint(torch.sum, upper=9)
each_solver = pytest.mark.parametrize(
    "options", [{}, {"constraints": LIMIT}, {"constraints": LIMIT, "memory": 20}]
)


@each_solver
def test_it_works_in_inference_mode(options):
    with torch.inference_mode():
        result = minimize(lambda x: (x - 1).square().sum(), torch.zeros(2), **options)
    assert result.success and result.x.tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    "solve",
    [
        lambda x0: minimize_sum(
            lambda x, rows: distance(x, f64([0, 2])[rows].mean()), x0, 2, "batch"
        ),
        lambda x0: minimize_sum(lambda x, rows: distance(x[rows], 1.0), x0, 2, "incremental"),
        lambda x0: minimize(Problem(lambda x: distance(x, 1.0), x0)),
        lambda x0: fit_likelihood(lambda x: distance(x, 1.0), x0),
    ],
)
def test_so_do_the_other_front_doors(solve):
    with torch.inference_mode():
        result = solve(f64([0, 0]))
    assert result.success and result.x.tolist() == pytest.approx([1, 1])


def test_so_do_a_problems_gradient_and_the_kind_of_a_stationary_point():
    with torch.inference_mode():
        assert Problem(distance, f64([0])).value_and_grad(f64([1]))[1] == -8
        assert classify_stationary(torch.prod, f64([0, 0])) == "saddle"


def test_a_problem_counts_the_constraints_of_a_nest():
    both = Constraint(lambda x: {"each": x, "total": x.sum()}, upper=1)
    assert Problem(distance, f64([0, 0]), constraints=both).m == 3


@each_solver
def test_the_function_keeps_the_callers_errstate_to_the_end(options):
    seen = set()

    def fun(x):
        seen.add(np.geterr()["over"])
        return (x - 1).pow(4).sum()

    with np.errstate(over="raise"):
        minimize(fun, torch.zeros(5), **options)
    assert seen == {"raise"}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_data_of_a_tensor_subclass(dtype):
    class Tagged(torch.Tensor):
        pass

    data, x0 = (
        torch.tensor([1.0, 2, 3], dtype=dtype).as_subclass(Tagged),
        torch.zeros(3, dtype=dtype),
    )

    def residuals(x):
        return torch.cat([x - data, x * x])

    def fun(x):
        return residuals(x).square().sum()

    results = [
        minimize(fun, x0),
        minimize(fun, x0, constraints=Constraint(lambda x: x @ data, upper=2)),
        minimize(fun, x0, differentiable=True),
        minimize(fun, x0.as_subclass(Tagged)),
        least_squares(residuals, x0),
        minimize_batch(fun, x0[None]),
    ]
    assert all(result.success for result in results)
