import json

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import Bounds, rosen, rosen_der

from specgrad.deterministic import fit_module, scipy_method

START = np.array([-1.2, 1.0, 0.3])


@pytest.mark.parametrize("bounds", [None, Bounds(-2, 0.5), [(None, 0.5), (-1, None), (0.2, 0.2)]])
@pytest.mark.parametrize("style", ["function", "pair", "none"])
def test_follows_scipys_conventions(bounds, style):
    calls = []

    def fun(x, scale):
        calls.append(x.copy())
        return (scale * rosen(x), scale * rosen_der(x)) if style == "pair" else scale * rosen(x)

    jac = {"function": lambda x, scale: scale * rosen_der(x), "pair": True, "none": None}[style]
    ours = scipy.optimize.minimize(fun, START, (2.0,), scipy_method(), jac, bounds=bounds)
    theirs = scipy.optimize.minimize(
        rosen, START, (), "L-BFGS-B", rosen_der, bounds=bounds, tol=1e-14
    )
    assert (ours.success, ours.status, ours.nfev) == (True, 0, len(calls))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
    assert bounds is None or max(x[0] for x in calls) <= 0.5


def test_scipy_callbacks_and_options():
    def solve(**options):
        return scipy.optimize.minimize(rosen, START, method=scipy_method("spg"), **options)

    def stop(intermediate_result):
        if intermediate_result.fun < 10:
            raise StopIteration

    seen = []
    result = solve(callback=seen.append, options={"maxiter": 4})
    assert (result.status, len(seen)) == (1, 4) and np.array_equal(seen[-1], result.x)
    assert solve(callback=stop).status == 99
    assert solve(options={"maxfun": 50}).nfev <= 50
    assert solve(tol=1e-1).nit < solve().nit


@pytest.mark.parametrize("method", ["auto", "abbmin", "cg_descent"])
def test_fits_a_module(method):
    torch.manual_seed(0)
    x, y, model = (
        torch.randn(30, 3).double(),
        torch.randn(30, 1).double(),
        torch.nn.Linear(3, 1).double(),
    )
    model.bias.requires_grad_(False)
    result = fit_module(model, lambda m: (m(x) - y).square().mean(), method=method, tol=1e-9)
    assert result.success and model.weight.grad is None
    torch.testing.assert_close(model.weight.T, torch.linalg.lstsq(x, y - model.bias).solution)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{"padding_idx": 0}, {"sparse": True}], ids=str)
def test_fits_an_embedding(options, dtype):
    torch.manual_seed(0)
    groups, y = torch.randint(5, (100,)), torch.randn(100, 2, dtype=dtype) + 1
    table = torch.nn.Embedding(5, 2, dtype=dtype, **options)
    assert fit_module(table, lambda m: (m(groups) - y).square().mean()).success
    means = torch.stack([y[groups == k].mean(0) for k in range(5)])
    means[0] *= "padding_idx" not in options
    torch.testing.assert_close(table.weight.detach(), means)


def test_a_padding_row_that_is_tied_to_the_output_is_fitted():
    torch.manual_seed(0)
    table = torch.nn.Embedding(3, 2, padding_idx=0)
    x, y = torch.randn(20, 2), torch.randn(20, 3)
    assert fit_module(table, lambda m: (x @ m.weight.T - y).square().mean()).success
    torch.testing.assert_close(table.weight.T.detach(), torch.linalg.lstsq(x, y).solution)


def test_solve_prints_json_and_plots(cli, tmp_path):
    status, out, _ = cli("solve", "wood", "-p", "n=8", "--json", "--plot", tmp_path / "a b.png")
    result = json.loads(out)
    assert (status, result["n"], result["status"]) == (0, 8, "converged")
    assert result["x"] == pytest.approx([1] * 8, abs=1e-4)
    assert (tmp_path / "a b.png").read_bytes().startswith(b"\x89PNG")
    assert cli("solve", "wood", "--method", "spg", "-o", "memory=1", "--max-iter", "3")[0] == 1


@pytest.mark.parametrize("method", [[], ["--method", "cg"], ["--method", "spg"]])
def test_solve_takes_a_matrix(cli, tmp_path, method):
    (tmp_path / "m.mtx").write_text("%%MatrixMarket matrix array real symmetric\n2 2\n4\n1\n3\n")
    status, out, _ = cli("solve", tmp_path / "m.mtx", "--json", *method)
    assert status == 0
    assert json.loads(out)["x"] == pytest.approx(np.random.default_rng(0).random(2), abs=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rosenbrok"], "rosenbrock"),
        (["TORSION1"], "git clone"),
        (["wood", "-p", "n=5"], "multiple of 4"),
        (["wood", "-p", "n"], "NAME=VALUE"),
        (["beale", "-p", "n=4"], "parameter"),
        (["wood", "--method", "nesterov83"], "option L"),
        (["wood", "-o", "method=1"], "option"),
        (["wood", "--plot", "a.doc"], ".png"),
        (["missing.mtx"], "missing.mtx"),
    ],
)
def test_solve_explains_bad_input_in_one_line(cli, arguments, cause):
    status, _, errors = cli("solve", *arguments)
    assert status == 2 and cause in errors and errors.count("\n") == 1
