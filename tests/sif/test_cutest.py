"""The reader against the Fortran's values, and the solvers against the thesis's table."""

import json

import pytest
import torch

from helpers import SHARED, fortran_mismatches, needs_shared, reference_params, reference_rows
from specgrad.deterministic import load_sif, minimize
from specgrad.problems.sif.catalog import usual_sizes

pytestmark = needs_shared
VALUES = {row["name"]: row for row in reference_rows("sif-values.csv")}
CELLS = [row for row in reference_rows("thesis-table1.csv") if row["reproduced"] == "stable"]


@pytest.fixture(scope="module")
def load():
    """The table's problems are among the slowest to load, so they are kept for its test."""
    kept = {}

    def load(name):
        path, params = SHARED / "sif" / f"{name}.SIF", reference_params(VALUES[name])
        problem = kept.get(name) or load_sif(path, params)
        if any(cell["name"] == name for cell in CELLS):
            kept[name] = problem
        return problem

    return load


@pytest.mark.parametrize("name", VALUES)
def test_both_evaluators_agree_with_the_fortran(load, name, monkeypatch):
    problem = load(name)
    assert usual_sizes().get(name.upper(), {}) == reference_params(VALUES[name])
    assert problem.bounded == any(VALUES[name][key] != "0" for key in ("n_lower", "n_upper"))
    assert problem._use_compiled and not fortran_mismatches(problem, VALUES[name])
    monkeypatch.setattr(problem, "_use_compiled", False)
    assert not fortran_mismatches(problem, VALUES[name])


def test_table_1(load):
    exact = 0
    for cell in CELLS:
        counts = int(cell["iterations"]), int(cell["evaluations"])
        result = minimize(load(cell["name"]), method=cell["method"], tol=1e-6, max_iter=counts[0])
        exact += result.success and (result.nit, result.nfev) == counts
    assert len(CELLS) == 78 and exact >= 0.9 * 78


@pytest.mark.parametrize("name", ["HELIX", "GULF", "TORSION1", "BDQRTIC", "DJTL"])
def test_hessian_vector_products(name):
    problem = load_sif(SHARED / "sif" / name)
    v = torch.arange(problem.n, dtype=torch.float64).cos()
    x = problem.x0 + 0.01 * v
    ahead, behind = (problem.value_and_grad(x + h * v)[1] for h in (1e-6, -1e-6))
    product = torch.autograd.functional.hvp(problem.value, x, v)[1]
    torch.testing.assert_close(product, (ahead - behind) / 2e-6, rtol=1e-4, atol=1e-5)


def test_the_command_line_finds_problems_in_mastsif(cli, monkeypatch):
    monkeypatch.setenv("MASTSIF", str(SHARED / "sif"))
    status, out, _ = cli("solve", "TORSION1", "-p", "Q=37", "--json")
    assert status == 0 and json.loads(out)["fun"] == pytest.approx(-0.430276, abs=1e-6)
    listed = cli("problems", "TORSION?", "--usual-sizes", "--classification", "QB", "--json")[1]
    assert [row["n"] for row in json.loads(listed)] == [5476] * 12
