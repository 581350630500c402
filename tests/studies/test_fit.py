import json
import re

import numpy as np
import pytest
import torch

from helpers import f64
from specgrad.regression.polynomial import Regression


@pytest.fixture
def fit(cli, tmp_path):
    def run(x, y, *options):
        np.savetxt(tmp_path / "d.csv", np.c_[x, y], delimiter=",")
        status, out, errors = cli("fit", tmp_path / "d.csv", "--json", *options)
        return status, json.loads(out) if out else errors

    return run


UNIT = np.linspace(-1, 1, 100)
NOISY = 1 - 2 * UNIT + 3 * UNIT**3 + np.random.default_rng(0).normal(0, 0.05, 100)


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (2000, 20), (0, 1e-6), (1e6, 1e6)])
@pytest.mark.parametrize("method", ["batch", "auto", "abbmin"])
def test_gives_least_squares_in_the_users_units(fit, shift, scale, method):
    x = shift + scale * UNIT
    status, result = fit(x, 1e4 * NOISY, "--degree", 3, "--validation", 0, "--method", method)
    expected = np.polynomial.Polynomial.fit(x, 1e4 * NOISY, 3).convert().coef
    assert status == 0 and result["coefficients"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("method", ["stochastic", "minibatch", "incremental"])
def test_sampling_methods_come_close(fit, method):
    exact, sampled = (fit(UNIT, NOISY, "--degree", 3, "--method", m) for m in ("batch", method))
    assert sampled[0] == 0
    assert sampled[1]["coefficients"] == pytest.approx(exact[1]["coefficients"], abs=0.03)


def test_a_range_of_degrees_picks_by_validation_error(fit, tmp_path):
    _, result = fit(UNIT, NOISY, "--degree", "0-4", "--plot", tmp_path / "p.svg")
    assert (result["train_rows"], result["validation_rows"], len(result["fits"])) == (80, 20, 5)
    assert result["validation_mse"] == min(entry["validation_mse"] for entry in result["fits"])
    assert result["degree"] >= 3 and (tmp_path / "p.svg").exists()
    assert fit(UNIT, NOISY, "--degree", "0-4", "--seed", 1)[1] != result


def test_too_few_points_for_the_degree(fit):
    status, message = fit([1, 1, 2, 2, 2], [1, 2, 3, 4, 5], "--degree", 2)
    assert status == 2 and "3 different x" in message


@pytest.mark.parametrize("degree", [1, 3, 5, 9, 25])
@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (2000, 20), (-1.7e9, 3e3), (1.25e-3, 1e-7)])
def test_every_printed_form_gives_the_fit_back(cli, tmp_path, degree, shift, scale):
    x = shift + scale * UNIT
    np.savetxt(tmp_path / "d.csv", np.c_[x, NOISY])
    out = cli("fit", tmp_path / "d.csv", "--degree", degree, "--validation", 0)[1]
    forms = []
    if match := re.search(r"y = (.*), where t = (.*)", out):
        forms.append(eval(match[1].replace("^", "**"), {"t": eval(match[2], {"x": x})}))
    if "the constant first" in out:
        forms.append(np.polyval(np.array(out.splitlines()[-1].split(), float)[::-1], x))
    expected = np.polynomial.Chebyshev.fit(x, NOISY, degree)(x)
    assert forms and all(form == pytest.approx(expected, abs=1e-4) for form in forms)


def test_the_json_has_a_form_for_years(fit):
    x = 2000 + 20 * UNIT
    result = fit(x, NOISY, "--degree", 9, "--validation", 0)[1]["centered"]
    found = np.polyval(result["coefficients"][::-1], (x - result["center"]) / result["scale"])
    assert found == pytest.approx(np.polynomial.Chebyshev.fit(x, NOISY, 9)(x), abs=1e-7)


@pytest.mark.parametrize("basis", ["orthogonal", "raw"])
def test_a_condensed_table_has_the_error_of_all_its_rows(basis):
    x, noise = np.random.default_rng(0).normal(size=(2, 50_000))
    problem, w = Regression(x, x**2 + noise, 4, basis).at_degree(2), f64([0.3, -1, 2])
    design, targets = problem.rows
    value, gradient = problem.value_and_grad(w)
    assert len(targets) == 40_000
    assert value.item() * problem.scale**2 == pytest.approx(problem.errors(w)["train_mse"])
    torch.testing.assert_close(gradient, 2 * (design @ w - targets) @ design / 40_000)
