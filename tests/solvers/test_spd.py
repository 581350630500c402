import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import torch

from helpers import DEVICES, SHARED, f64, needs_shared
from specgrad.deterministic import Status, solve_spd
from specgrad.deterministic.problems.matrix_market import load_matrix_problem, read_matrix

A = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
B = np.sin(np.arange(40.0))
FORMS = {
    "scipy": lambda device: A,
    "numpy": lambda device: A.toarray(),
    "dense": lambda device: f64(A.toarray()).to(device),
    "coo": lambda device: f64(A.toarray()).to(device).to_sparse(),
    "callable": lambda device: f64(A.toarray()).to(device).mv,
}
BETAS = ("conjugate", "polak_ribiere", "fletcher_reeves")
METHODS = [{"method": "dwgm"}] + [{"method": "cg", "beta": beta} for beta in BETAS]


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", METHODS)
def test_solves_with_one_product_per_iteration(form, options, device):
    result = solve_spd(FORMS[form](device), f64(B).to(device), tol=1e-10, **options)
    np.testing.assert_allclose(result.x.cpu(), np.linalg.solve(A.toarray(), B), atol=1e-9)
    assert result.success and result.nfev == result.nit + 2


@pytest.mark.parametrize("method", ["cg", "dwgm"])
def test_ends_after_as_many_steps_as_there_are_eigenvalues(method):
    assert solve_spd(np.diag([1.0, 2, 5] * 10), np.ones(30), method).nit == 3


@pytest.mark.parametrize("method", ["cg", "dwgm"])
@pytest.mark.parametrize(
    "budget", [{"max_iter": 5}, {"max_eval": 1}, {"max_eval": 6}, {"tol": 1e-20}]
)
def test_the_reported_residual_is_the_true_one(method, budget):
    calls, matrix = [], f64(A.toarray())
    result = solve_spd(lambda v: calls.append(1) or matrix @ v, B, method, **budget)
    assert not result.success and torch.equal(result.grad, matrix @ result.x - f64(B))
    assert result.nfev == len(calls) <= budget.get("max_eval", 10_000)
    assert "tol" not in budget or result.status == Status.STALLED


@pytest.mark.parametrize("method", ["cg", "dwgm"])
@pytest.mark.parametrize("matrix", [[[2, 1], [0, 2]], [[1, 0], [0, -1]], [[1, 2], [2, 1]]])
@pytest.mark.parametrize("form", [f64, scipy.sparse.csr_array, lambda matrix: f64(matrix).mv])
def test_refuses_what_is_not_spd(method, matrix, form):
    with pytest.raises(ValueError, match="not symmetric positive definite"):
        solve_spd(form(matrix), [1.0, -2.0], method)


@needs_shared
@pytest.mark.parametrize("path", sorted(SHARED.glob("matrices/*.mtx")), ids=lambda path: path.stem)
def test_cg_keeps_level_with_scipy(path):
    """Rounding moves the count of iterations by a fifth, but the first five by under 1e-12."""
    matrix, theirs = scipy.sparse.csr_array(scipy.io.mmread(path)), []
    b = matrix @ np.random.default_rng(0).random(matrix.shape[0])
    scipy.sparse.linalg.cg(matrix, b, rtol=1e-6, callback=lambda x: theirs.append(x.copy()))
    problem, tol = load_matrix_problem(path), 1e-6 * np.linalg.norm(b)
    for beta in BETAS:
        ours = []
        solve_spd(problem, None, "cg", tol, norm=2, beta=beta, max_iter=5, callback=ours.append)
        for state, x in zip(ours, theirs[:5], strict=True):
            assert np.linalg.norm(state.x.numpy() - x) <= 1e-8 * np.linalg.norm(x)
    result = solve_spd(problem, None, "cg", tol, norm=2, max_iter=2 * len(theirs))
    assert result.success and np.linalg.norm(matrix @ result.x.numpy() - b) <= 1.01 * tol


MTX = "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 3\n1 1 4.0\n2 1 -1.5\n2 2 3e+0\n"


@pytest.mark.parametrize(
    "content",
    [
        MTX.encode(),
        MTX.replace("\n", " \r\n\r\n").encode("utf-8-sig"),
        MTX.encode("utf-16"),
        MTX.upper().replace("E+", "D+").replace(" ", "\t").encode("cp1252"),
        gzip.compress(MTX.rstrip().encode(), mtime=0),
        b"%%MatrixMarket matrix array real general\n2 2\n4\n-1.5\n-1.5\n+3\n",
    ],
)
def test_a_matrix_file_reads_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "a.mtx").write_bytes(content)
    assert read_matrix(tmp_path / "a.mtx").toarray().tolist() == [[4, -1.5], [-1.5, 3]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("-1.5", "-1,5", "line 5"),
        ("2 1 ", "3 1 ", "line 5.*outside"),
        ("2 2 3\n", "2 2 4\n", "line 3.*declared"),
        ("2 2 3\n", "99999999999 99999999999 3\n", "fewer entries"),
        ("2 2 3\n", "2 3 3\n", "square"),
        ("real", "complex", "real"),
        ("symmetric", "general", "transpose"),
        ("%%Matrix", "%Matrix", "line 1"),
    ],
)
def test_a_damaged_matrix_file_is_explained(tmp_path, old, new, cause):
    (tmp_path / "a.mtx").write_text(MTX.replace(old, new))
    with pytest.raises(ValueError, match=cause):
        load_matrix_problem(tmp_path / "a.mtx")
