import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import scipy.optimize
import torch

from helpers import ROOT, SHARED, read_rows, run_python
from specgrad.bench.solvers import find_solver
from specgrad.bench.study import plan_study
from specgrad.deterministic import classic_problem
from specgrad.deterministic.core.objective import Budget
from specgrad.deterministic.core.stopping import StoppingTest
from specgrad.deterministic.problems.clustered import clustered_spectrum
from specgrad.report.profiles import performance_ratios, profile

SMALL = """
problems: [{builtin: [beale, wood, hs5, tridia]}, VALLEYS]
methods: [spg, {method: q_gradient, options: {sigma: 1e-1}}, scipy_lbfgsb]
seeds: [0, 1]
max_eval: 1500
traces: []
"""
UNRULY = """
import os, time
import numpy
from specgrad.deterministic import Point

def raises(objective, point):
    print("noise on stdout")
    yield 1 / 0

def exits(objective, point):
    os._exit(7)

def hangs(objective, point):
    time.sleep(600)

def hogs(objective, point):
    memory = numpy.ones(2**27 + 2**26)
    time.sleep(600)

def lies(objective, point):
    yield Point(point.x, 0.0, 0 * point.g)
"""


def table(folder):
    return [row | {"seconds": None} for row in read_rows(folder / "results.csv")]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    (folder / "study.yaml").write_text(SMALL)
    result = run_python("-m", "specgrad", "bench", "study.yaml", "--out", "out", cwd=folder)
    assert result.returncode == 0, result.stderr
    return folder


def test_quick(cli, tmp_path):
    assert cli("bench", "quick", "--out", tmp_path / "é x")[0] == 0
    rows = read_rows(tmp_path / "é x/results.csv")
    assert len(rows) >= 40
    assert {row["status"] for row in rows if row["method"] == "auto"} == {"converged"}
    page = (tmp_path / "é x/report.html").read_text()
    assert page.count("<img") == 15 and "http" not in page.split("<script>")[1]


def test_rows_follow_the_seed_and_mark_what_a_method_cannot_take(small):
    rows = {(r["problem"], r["method"], r["seed"]): r for r in table(small / "out")}
    assert len(rows) == 30 and rows["hs5", "q_gradient", "0"]["status"] == "unsupported"
    assert rows["wood", "q_gradient", "0"]["fun"] != rows["wood", "q_gradient", "1"]["fun"]


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_study_goes_on_to_the_same_table(small, cli, tmp_path, how):
    arguments = ["bench", small / "study.yaml", "--out", tmp_path, "--workers", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "specgrad", *arguments],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while len(list(tmp_path.glob("runs/*.json"))) < 4 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(how)
        assert b"Traceback" not in process.stderr.read()
    stored = {path: path.read_bytes() for path in tmp_path.glob("runs/*.json")}
    assert 4 <= len(stored) < 30
    assert "UNFINISHED" in cli("report", tmp_path)[1]
    assert cli(*arguments)[0] == 0
    assert table(tmp_path) == table(small / "out")
    assert all(path.read_bytes() == content for path, content in stored.items())


def test_ray_gives_the_same_table(small, tmp_path):
    pytest.importorskip("ray")
    options = ["--out", tmp_path, "--ray", "local", "--workers", "2"]
    result = run_python("-m", "specgrad", "bench", small / "study.yaml", *options)
    assert result.returncode == 0, result.stderr
    assert table(tmp_path) == table(small / "out")


def test_a_folder_with_another_study_is_refused(small, cli, tmp_path):
    (tmp_path / "other.yaml").write_text(SMALL + "tol: 1e-3\n")
    status, _, errors = cli("bench", tmp_path / "other.yaml", "--out", small / "out")
    assert status == 2 and "different study: it differs in tol" in errors


def test_an_unruly_method_costs_one_row(cli, tmp_path):
    (tmp_path / "unruly.py").write_text(UNRULY)
    methods = [f"'unruly:{name}'" for name in ("raises", "exits", "hangs", "hogs", "lies")]
    (tmp_path / "s.yaml").write_text(
        f"problems: beale\nmethods: [{', '.join(methods)}, spg]\nkill_after: 8\nmax_memory_gb: 1.3"
    )
    assert cli("bench", tmp_path / "s.yaml", "--out", tmp_path / "out")[0] == 0
    statuses = [row["status"] for row in table(tmp_path / "out")]
    assert statuses == ["crashed", "crashed", "hung", "out_of_memory", "false_success", "converged"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("problems: beale\nmethod: spg", "Did you mean 'methods'"),
        ("problems: beale", "methods is missing"),
        ("problems: beal\nmethods: spg", "'beale'"),
        ("problems: beale\nmethods: [spg, spg]", "listed 2 times"),
        ("problems: beale\nmethods: [{method: spg, options: {memory: 0}}]", "memory"),
        ("problems: beale\nmethods: nesterov83", "option L"),
        ("problems: beale\nmethods: 'missing:method'", "Cannot import"),
        ("problems: beale\nmethods: spg\ntol: small", "tol"),
        ("problems: beale\nmethods: spg\nmethods: abb", "line 3"),
        ("problems: [beale\nmethods: spg", "line 2"),
        ("problems: {sif: VALLEYS, params: {M: 3}}\nmethods: spg", "parameter 'M'"),
        ("problems: {sif: all}\nmethods: spg", "git clone"),
        ("problems: {builtin: all, min_n: 5000}\nmethods: spg", "No problem matches"),
        ("problems: !!python/object/apply:os.getcwd []", "line 1"),
        (
            "a0: &a0 [1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(12)),
            "values",
        ),
        ("problems: &a [*a]", "itself"),
        ("[" * 5000, "levels"),
        ("", "missing"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_reported_before_anything_runs(cli, tmp_path, text, cause):
    (tmp_path / "s.yaml").write_text(text)
    status, _, errors = cli("bench", tmp_path / "s.yaml", "--out", tmp_path / "out")
    assert status == 2 and cause in errors and errors.count("\n") == 1
    assert not (tmp_path / "out").exists()


def test_names_stay_text(cli, tmp_path):
    name = r"=<script>_a&b $\x{ #1 % ^~ λé 日"
    (tmp_path / "s.yaml").write_text(
        f"title: '{name}'\nproblems: beale\nmethods: [{{method: spg, name: '{name}'}}, "
        "{method: abb, name: '[_x]'}]",
        encoding="utf-16",
    )
    assert cli("bench", tmp_path / "s.yaml", "--out", tmp_path, "--workers", 1)[0] == 0
    assert table(tmp_path)[0]["method"] == "'" + name
    assert (tmp_path / "report.html").read_text().count("<script>") == 1
    assert r"\_a\&b \$\textbackslash{}x\{ \#1 \%" in (tmp_path / "tables/solved.tex").read_text()
    if shutil.which("pdflatex"):
        command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "report.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_profiles_handle_ties_zeros_and_unsolved_problems():
    costs = np.array([[2, 2], [0, 0], [0, 3], [np.inf, np.inf], [np.inf, 5], [3, 6]])
    ratios = performance_ratios(costs)
    taus = np.array([1, 2, 4, 1e300])
    assert (6 * profile(ratios[:, 0], taus)).tolist() == [4, 4, 4, 4]
    assert (6 * profile(ratios[:, 1], taus)).tolist() == [3, 4, 5, 5]


@pytest.mark.parametrize("peer", ["scipy_lbfgsb", "scipy_cg", "torch_lbfgs", "pycgdescent"])
def test_peers_are_counted_and_capped_like_ours(peer):
    if peer == "pycgdescent":
        pytest.importorskip(peer)
    problem, points = classic_problem("rosenbrock"), []
    fun = problem._fun
    problem._fun = lambda x: points.append(tuple(x.tolist())) or fun(x)
    result = find_solver(peer).solve(problem, Budget(), StoppingTest(), False)
    assert result.success and result.nfev == len(points) == len(set(points))
    capped = find_solver(peer).solve(problem, Budget(max_eval=9), StoppingTest(), False)
    assert (capped.status, capped.nfev) == ("max_eval", 9)
    assert capped.fun == fun(capped.x).item()


def test_the_lbfgsb_peer_is_scipys_own_run():
    problem = classic_problem("wood")
    theirs = scipy.optimize.minimize(
        lambda x: tuple(part.numpy() for part in problem.value_and_grad(torch.tensor(x))),
        problem.x0.numpy(),
        method="L-BFGS-B",
        jac=True,
        options={"ftol": 0, "gtol": 1e-6},
    )
    ours = find_solver("scipy_lbfgsb").solve(problem, Budget(), StoppingTest(), False)
    assert (ours.nit, ours.nfev) == (theirs.nit, theirs.nfev)


@pytest.mark.parametrize("clusters", [1, 3, 5])
@pytest.mark.parametrize("low", [False, True])
def test_clustered_spectra(clusters, low):
    spectrum = clustered_spectrum(2000, clusters, low, True, 0.6, seed=0)
    assert (spectrum[0], spectrum[-1]) == (1, 1000)
    assert (np.diff(spectrum) > 30).sum() == clusters + low


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/studies/*.yaml")), ids=lambda path: path.stem
)
def test_the_bundled_studies_are_valid(path, monkeypatch):
    if any(key in path.read_text() for key in ("sif:", "matrices:")) and not SHARED.is_dir():
        pytest.skip("needs the data in ../shared")
    monkeypatch.setenv("MASTSIF", str(SHARED / "sif"))
    monkeypatch.setenv("SPECGRAD_MATRICES", str(SHARED / "matrices"))
    plan = plan_study(path, "without_extras" if path.stem == "peers" else None)
    sizes = {"peers": 391, "thesis": 402, "table1": 50, "accelerated": 1200, "spd": 27}
    assert len(plan.problems) == sizes.get(path.stem, len(plan.problems)) > 0
