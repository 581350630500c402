import contextlib
import json
import shutil
import signal
import subprocess
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
import torch

from helpers import (
    ROOT,
    SHARED,
    contents,
    read_rows,
    reference_params,
    reference_rows,
    run_forked,
)
from specgrad.bench.solvers import find_solver
from specgrad.bench.study import plan_study
from specgrad.deterministic import classic_problem
from specgrad.problems.clustered import clustered_spectrum
from specgrad.problems.sif import catalog
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.stopping import StoppingTest

SMALL = """
problems: [{builtin: [beale, wood, hs5, tridia]}, VALLEYS]
methods: [spg, {method: q_gradient, options: {sigma: 1e-1}}, scipy_lbfgsb]
seeds: [0, 1]
max_eval: 300
traces: []
"""
STOPPED = """
import signal, sys
from specgrad.cli import main
from specgrad.files.study_format import StudyFolder

def store(folder, job, row, store=StudyFolder.store):
    store(folder, job, row)
    if job["index"] == 4:
        signal.raise_signal(int(sys.argv[1]))

signal.signal(signal.SIGINT, signal.default_int_handler)
StudyFolder.store = store
sys.exit(main(sys.argv[2:]))
"""
UNRULY = """
import os, pathlib, subprocess, sys, time
from specgrad.deterministic import Point

def raises(objective, point):
    print("noise on stdout")
    yield 1 / 0

def start_child(name, code="", **options):
    command = [sys.executable, "-c", f"import time; {code}time.sleep(600)"]
    child = subprocess.Popen(command, **options)
    pathlib.Path(__file__).with_name(f"{name}.pid").write_text(str(child.pid))

def exits(objective, point):
    start_child("orphan")
    os._exit(7)

def hangs(objective, point):
    start_child("detached", start_new_session=True)
    time.sleep(600)

def hogs(objective, point):
    start_child("hog", "memory = b'x' * 2**30; ")
    time.sleep(600)

def lies(objective, point):
    yield Point(point.x, 0.0, 0 * point.g)
"""
HALVING = """
from rates import RATE

def halve(objective, point):
    while True:
        yield (point := objective.at(point.x - RATE * point.g))
"""


def table(folder):
    return [row | {"seconds": None} for row in read_rows(folder / "results.csv")]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    (folder / "study.yaml").write_text(SMALL)
    result = run_forked(
        "-m",
        "specgrad",
        "bench",
        "study.yaml",
        "--out",
        "out",
        "--workers",
        2,
        cwd=folder,
        drawn=False,
    )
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
def test_a_stopped_study_goes_on_to_the_same_table(small, cli, tmp_path, how, undrawn, no_workers):
    arguments = ["bench", small / "study.yaml", "--out", tmp_path, "--workers", "1"]
    result = run_forked("-c", STOPPED, int(how), *arguments)
    assert result.returncode == (130 if how == signal.SIGINT else -how)
    assert "Traceback" not in result.stderr
    stored = {path: path.read_bytes() for path in tmp_path.glob("runs/*.json")}
    assert len(stored) == 5 and "UNFINISHED: 5 of 30" in cli("report", tmp_path)[1]
    assert cli(*arguments)[0] == 0
    assert table(tmp_path) == table(small / "out")
    assert all(path.read_bytes() == content for path, content in stored.items())


def test_ray_gives_the_same_table(small, tmp_path):
    pytest.importorskip("ray")
    options = ["--out", tmp_path, "--ray", "local", "--workers", "2"]
    result = run_forked("-m", "specgrad", "bench", small / "study.yaml", *options, drawn=False)
    assert result.returncode == 0, result.stderr
    assert table(tmp_path) == table(small / "out")


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_stored_study_opens_whole_and_grows_in_any_order(
    cli, tmp_path, undrawn, no_workers, version
):
    shutil.copytree(ROOT / f"tests/fixtures/format{version}/study", tmp_path, dirs_exist_ok=True)
    before = read_rows(tmp_path / "results.csv")
    assert cli("report", tmp_path)[0] == 0
    assert read_rows(tmp_path / "results.csv") == before
    assert (tmp_path / "figures/data_profile_1e-03.pdf").exists()
    grown = "problems: [hs5, booth, beale]\nmethods: [abb, cg_descent, spg]\nseeds: [1, 0]"
    (tmp_path / "study.yaml").write_text(grown)
    status, _, errors = cli("bench", tmp_path / "study.yaml", "--out", tmp_path, "--workers", 1)
    after = read_rows(tmp_path / "results.csv")
    assert status == 0 and len(after) == len(list(tmp_path.glob("runs/*"))) == 18
    assert all(row in after for row in before) and "today's code" not in errors  # times and all


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("traces: []", "tol: 1e-3", "tol"),
        ("1e-1", "1e-2", "the method q_gradient"),
        ("wood", "booth", "the problem wood"),
        ("[0, 1]", "[0, 2]", "the seed 1"),
    ],
)
def test_another_study_is_refused_and_changes_nothing(small, cli, tmp_path, old, new, cause):
    (tmp_path / "other.yaml").write_text(SMALL.replace(old, new))
    before = contents(small)
    status, _, errors = cli("bench", tmp_path / "other.yaml", "--out", small / "out")
    assert status == 2 and f"different study: it differs in {cause}." in errors
    assert contents(small) == before


def test_an_unruly_method_costs_one_row(cli, tmp_path, undrawn):
    (tmp_path / "unruly.py").write_text(UNRULY)
    methods = [f"'unruly:{name}'" for name in ("raises", "exits", "hangs", "hogs", "lies")]
    (tmp_path / "s.yaml").write_text(
        f"problems: beale\nmethods: [{', '.join(methods)}, spg]\nkill_after: 8\nmax_memory_gb: 1.1"
    )
    assert cli("bench", tmp_path / "s.yaml", "--out", tmp_path / "out")[0] == 0
    statuses = [row["status"] for row in table(tmp_path / "out")]
    assert statuses == ["crashed", "crashed", "hung", "out_of_memory", "false_success", "converged"]
    for name in ("orphan", "detached", "hog"):
        with contextlib.suppress(psutil.NoSuchProcess):
            child = psutil.Process(int((tmp_path / f"{name}.pid").read_text()))
            assert child.status() == psutil.STATUS_ZOMBIE, name


def test_a_study_fails_if_every_run_does_and_runs_again_on_mended_code(cli, tmp_path, undrawn):
    (tmp_path / "s.yaml").write_text("problems: sphere\nmethods: 'halving:halve'")
    (tmp_path / "halving.py").write_text(HALVING)
    command = ["bench", tmp_path / "s.yaml", "--out", tmp_path, "--workers", 1]
    (tmp_path / "rates.py").write_text("RATE = None")
    status, _, errors = cli(*command)
    assert status == 1 and "1 of 1 runs failed" in errors and "TypeError" in errors
    (tmp_path / "rates.py").write_text("RATE = 0.125")
    status, _, errors = cli(*command)
    assert status == 0 and "halving:halve are not those of today's code" in errors
    assert table(tmp_path)[0]["status"] == "converged"


def test_a_name_means_one_method_in_solve_and_in_a_study(cli, tmp_path, undrawn, no_workers):
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.diags([np.arange(1.0, 13)], [0]))
    names = ["cg", "dwgm", "spg", "scipy_lbfgsb"]
    study = f"problems: {{matrices: a.mtx}}\nmethods: {names}\ntol: 1e-4\ntraces: []"
    (tmp_path / "s.yaml").write_text(study)
    bench = ["bench", tmp_path / "s.yaml", "--out", tmp_path, "--workers", 1]
    assert cli(*bench)[0] == 0
    options = ["--method", ",".join(names), "--tol", 1e-4, "--json"]
    solved = json.loads(cli("solve", tmp_path / "a.mtx", *options)[1])
    assert [(r["method"], int(r["nfev"])) for r in table(tmp_path)] == [
        (r["method"], r["nfev"]) for r in solved
    ]
    (tmp_path / "s.yaml").write_text(study.replace("'cg'", "linear_cg"))
    assert cli(*bench)[0] == 0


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


def test_names_stay_text(cli, tmp_path, no_workers, monkeypatch):
    monkeypatch.setattr("specgrad.report.study.ACCURACIES", [0.1])  # the others are drawn alike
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


@pytest.fixture
def sizes_from_the_fortran(monkeypatch, tmp_path):
    """Decoding every file takes a minute, and test_cutest.py holds the reader to this table."""
    rows, load = {row["name"]: row for row in reference_rows("sif-values.csv")}, catalog.load_sif

    def facts(path, params):
        row = rows.get(path.stem)
        if row is None or params != reference_params(row):
            return load(path, params)
        return SimpleNamespace(n=int(row["n"]), m=0, bounded=not is_free(row))

    monkeypatch.setattr(catalog, "load_sif", facts)
    monkeypatch.setenv("SPECGRAD_CACHE", str(tmp_path))


def is_free(row):
    return row["n_lower"] == row["n_upper"] == "0"


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("experiments/studies/*.yaml")), ids=lambda path: path.stem
)
def test_the_bundled_studies_are_valid(path, monkeypatch, sizes_from_the_fortran):
    if any(key in path.read_text() for key in ("sif:", "matrices:")) and not SHARED.is_dir():
        pytest.skip("needs the data in ../shared")
    folder = "sif-constrained" if path.stem.startswith("constrained") else "sif"
    monkeypatch.setenv("MASTSIF", str(SHARED / folder))
    monkeypatch.setenv("SPECGRAD_MATRICES", str(SHARED / "matrices"))
    plan = plan_study(path, "without_extras" if "without_extras" in path.read_text() else None)
    assert len(plan.problems) == expected_problems(path.stem)


def test_an_entry_leaves_out_the_problems_that_it_names(tmp_path):
    path = tmp_path / "study.yaml"
    path.write_text("problems: [{builtin: [wood, rosenbrock], without: wood}]\nmethods: [spg]")
    assert [problem["name"] for problem in plan_study(path, None).problems] == ["rosenbrock"]


def expected_problems(study):
    """From the papers, or from what the Fortran says of each SIF file."""
    stated = {"table1": 50, "accelerated": 1200, "spd": 27, "regression": 6, "quick": 22}
    stated["constrained"] = 437  # of the 438 with a best f, HS67 needs a Fortran routine
    stated["constrained_large"] = 68
    if study in stated:
        return stated[study]
    least, most, with_bounds = {
        "peers": (1, 20_000, True),
        "thesis": (1, np.inf, True),
        "gradient_variants": (50, 1000, False),
        "q_gradient": (10, 50, False),
    }[study]
    return sum(
        least <= int(row["n"]) <= most and (with_bounds or is_free(row))
        for row in reference_rows("sif-values.csv")
    )
