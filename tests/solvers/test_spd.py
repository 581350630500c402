import gzip
import io
import itertools
import tarfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import torch

from helpers import DEVICES, SHARED, f64, needs_shared
from specgrad.deterministic import Status, solve_spd
from specgrad.errors import InputError
from specgrad.problems.matrix_market import (
    load_matrix_problem,
    matrix_files,
    read_matrix,
)
from specgrad.problems.quadratic import Quadratic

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


def test_a_given_b_takes_the_place_of_a_problems_own():
    problem = Quadratic(A, np.ones(40))
    result = solve_spd(problem, B, tol=1e-10)
    np.testing.assert_allclose(result.x, np.linalg.solve(A.toarray(), B), atol=1e-9)
    with pytest.raises(InputError, match="A has 40 rows"):
        solve_spd(problem, B[1:])


def test_it_needs_a_tol():
    with pytest.raises(InputError, match="tol"):
        solve_spd(A, B, tol=None)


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

    def record(x):
        theirs.append(x.copy() if len(theirs) < 5 else None)  # all of them may take a gigabyte

    scipy.sparse.linalg.cg(matrix, b, rtol=1e-6, callback=record)
    problem, tol = load_matrix_problem(path), 1e-6 * np.linalg.norm(b)
    for beta in BETAS:
        ours = []
        solve_spd(problem, None, "cg", tol, norm=2, beta=beta, max_iter=5, callback=ours.append)
        for state, x in zip(ours, theirs[:5], strict=True):
            assert np.linalg.norm(state.x.numpy() - x) <= 1e-8 * np.linalg.norm(x)
    result = solve_spd(problem, None, "cg", tol, norm=2, max_iter=2 * len(theirs))
    assert result.success and np.linalg.norm(matrix @ result.x.numpy() - b) <= 1.01 * tol


MTX = "%%MatrixMarket matrix coordinate real symmetric\n% é\n2 2 3\n1 1 4.0\n2 1 -1.5\n2 2 3e+0\n"
BOTH_TRIANGLES = MTX.replace("2 2 3\n", "2 2 4\n") + "1 2 -1.5\n"
RSA = """A title                                                                 KEY
             4             1             1             2             0
RSA                        2             2             3             0
(16I5)          (3I1)           (1P,2D10.3)
    1    3    4
122
 4.000D+00-1.500D+00
      30.0
"""


def archive(**members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as tar:
        for name, text in members.items():
            member = tarfile.TarInfo(f"a/{name}.mtx")
            member.size = len(text.encode())
            tar.addfile(member, io.BytesIO(text.encode()))
    return gzip.compress(content.getvalue(), mtime=0)


@pytest.mark.parametrize(
    "content",
    [
        MTX.encode(),
        MTX.replace("\n", " \r\n\r\n").encode("utf-8-sig"),
        MTX.encode("utf-16"),
        MTX.upper().replace("E+", "D+").replace(" ", "\t").encode("cp1252"),
        gzip.compress(MTX.rstrip().encode(), mtime=0),
        b"%%MatrixMarket matrix array real general\n2 2\n4\n-1.5\n-1.5\n+3\n",
        b"%%MatrixMarket matrix array real symmetric\n2 2\n4\n-1.5\n-1.5\n3\n",
        MTX.replace("2 1 ", "1 2 ").encode(),
        BOTH_TRIANGLES.encode(),
        BOTH_TRIANGLES.replace("1 2 -1.5", "1 2 0").encode(),
        BOTH_TRIANGLES.replace("1 2 -1.5", "2 1 -1").replace("-1.5", "-.5").encode(),
        MTX.replace("symmetric", "symmetric % by hand").encode(),
        RSA.encode(),
        archive(a_b="a right-hand side", a=MTX, **{"._a": "macOS"}),
    ],
    ids=itertools.count(),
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


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (BOTH_TRIANGLES.replace("1 2 -1.5", "1 2 -1").encode(), r"-1.5 at \(2, 1\) and -1 at"),
        (MTX.replace("2 1 ", "1.5 1 ").encode(), "line 5"),
        (MTX.replace("symmetric", "skew-symmetric").encode(), "skew"),
        (RSA.replace("RSA", "PSA").encode(), "type PSA"),
        (RSA.replace("122", "132").encode(), "indices"),
        (RSA[:-12].encode(), "damaged"),
        (archive(a=MTX, b=MTX), "2 matrices.*Unpack"),
        (archive(a=MTX.replace("4.0", "four")), "a/a.mtx, line 4"),
        (archive(a=MTX)[:-30], "Cannot read"),
        (b"MATLAB 5.0 MAT-file", "Matrix Market form"),
    ],
    ids=itertools.count(),
)
def test_other_matrix_files_get_advice(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_matrix(tmp_path / "a")


@pytest.mark.parametrize("seed", range(5))
def test_reads_what_scipy_writes(tmp_path, seed):
    rng = np.random.default_rng(seed)
    half = np.tril(rng.normal(size=(9, 9)) * (rng.random((9, 9)) < 0.4)) + np.eye(9)
    dense = half + half.T
    scipy.io.hb_write(str(tmp_path / "a.rua"), scipy.sparse.csc_matrix(dense))
    for name, form in (("dense", dense), ("sparse", scipy.sparse.coo_matrix(dense))):
        for symmetry in ("general", "symmetric"):
            scipy.io.mmwrite(tmp_path / f"{name}_{symmetry}.mtx", form, symmetry=symmetry)
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_matrix(path).toarray(), dense, rtol=1e-14)


def test_the_command_takes_archives_and_names_in_any_case(cli, tmp_path):
    (tmp_path / "a.tar.gz").write_bytes(archive(a=MTX))
    (tmp_path / "b.rsa").write_text(RSA)
    for name in ("a.tar.gz", "A.TAR.GZ", "B.rsa"):
        status, out, _ = cli("solve", tmp_path / name)
        assert status == 0 and out.lower().startswith(f"{name[0].lower()} (n = 2)")
    assert [path.name for path in matrix_files(tmp_path)] == ["a.tar.gz", "b.rsa"]
    (tmp_path / "a.mtx").write_text(MTX)
    assert matrix_files(tmp_path) == [tmp_path / "a.mtx"]
