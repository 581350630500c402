import json
import math

import numpy as np
import pytest
import scipy.optimize
import torch

from specgrad.errors import InputError
from specgrad.regression.model import Model

X = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(size=40)
DECAY = "a*exp(-b*x)+c"


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


Y = decay(X, 5, 1.5, 0.5) + 0.05 * NOISE


@pytest.fixture
def fit(cli, tmp_path):
    def run(model, *options, **columns):
        columns, path = columns or {"x": X, "y": Y}, tmp_path / "d.csv"
        table = np.stack(list(columns.values()), 1)
        np.savetxt(path, table, delimiter=",", header=",".join(columns), comments="")
        status, out, errors = cli("fit", path, f"--model={model}", *options)
        return status, errors if status == 2 else json.loads(out) if "--json" in options else out

    return run


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2 + 2**-x", -9 + 1 / 8),
        ("2^x^2 / 4 / 2 - 1 - 1", 62),
        ("-2*-x + 1e-1*.5", 6.05),
        ("e^(ln(x)) * cos(pi)", -3),
        ("sqrt(x + 1)^3", 8),
        ("9^9^9^9", math.inf),
    ],
)
def test_a_formula_reads_as_in_mathematics(text, expected):
    assert Model(text)({"x": torch.tensor(3.0).double()}).item() == pytest.approx(expected)


def test_any_other_name_is_a_parameter():
    assert Model("lambda*x + τ_1/lambda + e*x").parameters == ["lambda", "τ_1", "e"]


@pytest.mark.parametrize(
    "text",
    [
        "",
        "2x",
        "a*x²",
        "a*(x",
        "a*x)",
        "a.real",
        "x[0]",
        "print(x)",
        "exp*x",
        "a if x else b",
        "'a'",
        "(" * 500 + "x" + ")" * 500,
        "x+" * 2000 + "x",
    ],
    ids=lambda text: text[:12],
)
def test_what_is_no_formula_is_refused(text):
    with pytest.raises(InputError, match=r"model|function"):
        Model(text)


@pytest.mark.parametrize(("unit", "height"), [(1, 1), (3600, 1e-9)])
def test_with_no_start_it_finds_what_curve_fit_does_from_the_truth(fit, unit, height):
    status, found = fit(DECAY, "--json", x=X * unit, y=Y * height)
    values, covariance = scipy.optimize.curve_fit(decay, X, Y, [5, 1.5, 0.5])
    units = np.array([height, 1 / unit, height])
    assert status == 0 and list(found["parameters"]) == ["a", "b", "c"]
    assert np.allclose(list(found["parameters"].values()), values * units, 1e-5, 0)
    assert np.allclose(
        list(found["stderr"].values()), covariance.diagonal() ** 0.5 * units, 1e-3, 0
    )


def test_a_peak_far_from_the_origin_by_its_columns_names(fit):
    counts = 80 * np.exp(-(((X - 2.5) / 0.4) ** 2)) + NOISE
    status, found = fit("n = h*exp(-((nm-m)/w)^2)", "--json", nm=500 + 10 * X, n=counts)
    assert status == 0 and found["parameters"] == pytest.approx({"h": 80, "m": 525, "w": 4}, 0.03)


@pytest.mark.parametrize("relative", [False, True])
def test_a_column_of_sigma(fit, tmp_path, relative):
    sigma, plot = 0.1 + X / 10, tmp_path / "p.svg"
    options = ["--start", "a=4", "--start", "b=1", "--start", "c=0", "--json", "--sigma", "s"]
    options += ["--relative-sigma"] if relative else ["--plot", plot]
    _, found = fit(DECAY, *options, x=X, y=Y, s=sigma)
    _, covariance = scipy.optimize.curve_fit(decay, X, Y, [5, 1.5, 0.5], sigma, not relative)
    assert np.allclose(found["covariance"], covariance, 1e-3, 0)
    assert relative or "Residuals" in plot.read_text(encoding="utf-8")


def test_the_text_names_what_has_no_error(fit):
    starts = [f"--start={name}=0.2" for name in "abck"]
    status, out = fit("a*k*exp(-b*x)+c", "--bounds", "c=:0.3", *starts)
    assert status == 0 and "c = 0.3, on a bound" in out
    assert out.count("not determined by the data") == 2 and out.count("±") == 1


def test_a_fit_that_is_cut_short_exits_with_1(fit):
    status, found = fit(DECAY, "--max-iter", 0, "--json")
    assert status == 1 and found["status"] == "max_iter" and found["stderr"]["a"] is None


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("a*exp(-b*t)", [], "does not use x"),
        ("2*x", [], "at least one parameter"),
        ("a*log(x)", ["--start", "a=1"], "not finite at x = 0"),
        (DECAY, ["--start", "k=1"], "Unknown parameter 'k'"),
        (DECAY, ["--start", "a=big"], "start of a"),
        (DECAY, ["--start", "a=2", "--bounds", "a=0:1"], "start of a"),
        (DECAY, ["--bounds", "a=2:1"], "expected a range"),
        (DECAY, ["--sigma", "s"], "σ must be positive"),
        (DECAY, ["--validation", "0.5"], "only with --degree"),
        (DECAY, ["--relative-sigma"], "needs --sigma"),
        (DECAY, ["--degree", "2"], "not allowed with"),
    ],
)
def test_bad_input_is_named(fit, model, options, message):
    status, errors = fit(model, *options, x=X, y=Y, s=X)
    assert status == 2 and message in errors


def test_it_gives_the_reduced_chi_square_and_draws_the_band(fit, tmp_path):
    columns = {"x": X, "y": Y, "s": 0.05 + 0 * X}
    best, _ = scipy.optimize.curve_fit(decay, X, Y)
    right = (((decay(X, *best) - Y) / 0.05) ** 2).sum() / 37
    _, found = fit(DECAY, "--sigma", "s", "--json", **columns)
    assert (found["dof"], found["reduced_chi_square"]) == (37, pytest.approx(right))
    _, text = fit(DECAY, "--sigma", "s", "--plot", tmp_path / "fit.svg", **columns)
    assert f"37 degrees of freedom. The reduced χ² is {right:.4g}." in text
    assert "standard error" in (tmp_path / "fit.svg").read_text(encoding="utf-8")


def test_starts_that_overflow_do_not_end_the_search(fit):
    x = np.r_[0, np.logspace(-9, -5, 12)]
    y = 100 * x**0.8 / (1e-7**0.8 + x**0.8) + 2 * NOISE[:13]
    status, found = fit("a*x^n/(k^n+x^n)", "--json", x=x, y=y)
    assert status == 0 and found["parameters"]["k"] == pytest.approx(1e-7, rel=0.3)
