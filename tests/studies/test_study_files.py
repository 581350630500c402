"""Grids, subsets, and entries that either have their effect or are refused by name."""

import json
import shutil
from pathlib import Path

import pytest

from helpers import ROOT, contents, read_rows
from specgrad.bench.study import plan_study
from specgrad.deterministic import classic_problem, minimize
from specgrad.errors import InputError

MINE = """
import random

def short(secant):
    return secant.sy / secant.yy

def noisy(secant):
    return short(secant) * (1 + random.random())

def negative(secant):
    return -1.0

def descent(objective, point, *, rate=0.01, weights=(1, 1), shift=None):
    yield point
"""


@pytest.fixture
def plan(write_module):
    write_module(MINE)

    def read(text):
        Path("s.yaml").write_text(text)
        return plan_study(Path("s.yaml"))

    return read


@pytest.fixture
def bench(plan, cli, undrawn, no_workers):
    def run(text):
        Path("s.yaml").write_text(text + "\ntraces: []" * ("traces" not in text))
        return cli("bench", "s.yaml", "--out", "out")

    return run


def rows(folder="out"):
    return read_rows(Path(folder, "results.csv"))


def test_a_grid_runs_each_combination_and_grows_from_a_single_value(bench):
    study = "problems: wood\nmax_eval: 300\nmethods: [{method: spg, options: {%s}}]"
    assert bench(study % "memory: 1, rule: bb1")[0] == 0
    (before,) = rows()
    status, printed, _ = bench(study % "memory: [1, 10], rule: [bb1, 'mine:short']")
    assert status == 0 and "spg rule=bb1 memory=1 against the others\nagainst" in printed
    found = {row["method"]: row for row in rows()}
    assert found["spg rule=bb1 memory=1"]["seconds"] == before["seconds"]
    assert len(found) == len(list(Path("out/runs").iterdir())) == 4
    assert "memory=10, search=interpolation" in Path("out/report.html").read_text()
    alone = minimize(
        classic_problem("wood"), None, "spg", tol=1e-6, max_eval=300, memory=10, rule="bb2"
    )
    assert float(found["spg rule=mine:short memory=10"]["fun"]) == alone.fun


@pytest.mark.parametrize(
    ("entry", "options"),
    [
        ("options: {rate: [1, 2]}", [{"rate": 1}, {"rate": 2}]),
        ("options: {weights: [1, 2], shift: [3]}", [{"weights": [1, 2], "shift": [3]}]),
        ("grid: {shift: [3, [4, 5]]}", [{"shift": 3}, {"shift": [4, 5]}]),
    ],
)
def test_a_list_is_still_one_value_where_the_users_method_may_mean_that(plan, entry, options):
    found = plan(f"problems: wood\nmethods: [{{method: 'mine:descent', {entry}}}]")
    assert [method["options"] for method in found.methods] == options


def test_a_changed_rule_runs_again_and_a_random_one_follows_the_seed(bench, write_module):
    study = "problems: booth\nseeds: [0, 1]\n"
    study += "methods: [abb, {method: spg, options: {rule: 'mine:noisy'}}]"
    bench(study)
    before = rows()
    assert before[1]["fun"] != before[3]["fun"]
    write_module(MINE + "\nUNUSED = 1")
    assert "runs of mine:noisy are not those of today's code" in bench(study)[2]
    assert [a == b for a, b in zip(before, rows(), strict=True)] == [True, False] * 2
    assert [row["fun"] for row in rows()] == [row["fun"] for row in before]


@pytest.mark.filterwarnings("default::specgrad.errors.RuleWarning")
def test_a_rules_warning_reaches_the_screen_and_the_report(bench):
    errors = bench(
        "problems: booth\nmax_iter: 3\nmethods: {method: spg, options: {rule: 'mine:negative'}}"
    )[2]
    assert "1 of 1 runs gave a warning" in errors
    assert "The rule mine:negative gave" in Path("out/report.html").read_text()


def test_a_subset_is_reported_as_a_study_of_those_methods_alone(bench, cli):
    methods = "[abb, {method: spg, options: {memory: [1, 5]}}, {method: auto, name: 'a, b'}]"
    bench(f"problems: [booth, beale]\nmethods: {methods}")
    whole = contents(Path("out"))
    assert cli("report", "out", "--methods", "spg,abb")[0] == 0
    (folder,) = Path("out/subsets").iterdir()
    assert {row["method"] for row in rows(folder)} == {"spg memory=1", "spg memory=5", "abb"}
    assert cli("report", "out", "--methods", "abb", "--out", "out")[0] == 2
    assert whole.items() <= contents(Path("out")).items()
    printed = cli("report", "out", "--methods", "a, b", "--methods", "*=5", "--out", "two")[1]
    assert "a, b against the others" in printed and "left out: abb, spg memory=1." in printed
    shutil.rmtree("out")
    bench(
        "problems: [booth, beale]\n"
        "methods: [{method: auto, name: 'a, b'}, {method: spg, options: {memory: [5]}}]"
    )
    assert (
        Path("two/tables/by_problem.tex").read_text()
        == Path("out/tables/by_problem.tex").read_text()
    )
    status, _, errors = cli("report", "out", "--methods", "sgp")
    assert status == 2 and "spg memory=5" in errors


def test_a_file_that_holds_another_run_is_made_again(bench):
    bench(text := "problems: [booth, wood]\nmethods: [abb]")
    before, (first, second) = rows(), Path("out/runs").iterdir()
    shutil.copy(first, second)
    assert "made again" in bench(text)[2]
    assert [row["nfev"] for row in rows()] == [row["nfev"] for row in before]


def test_a_subset_of_a_folder_with_numbered_files(cli, tmp_path, undrawn):
    folder = ROOT / "tests/fixtures/format2/study"
    assert cli("report", folder, "--methods", "cg_descent", "--out", tmp_path)[0] == 0
    assert rows(tmp_path) == [row for row in rows(folder) if row["method"] == "cg_descent"]


@pytest.mark.parametrize(
    ("entry", "names"),
    [
        ("builtin: [wood, tridia], params: {n: 8}, without: [wood]", ["tridia n=8"]),
        ("builtin: tridia, params: {n: [4, 8]}, without: tridia n=4", ["tridia n=8"]),
        ("sif: [VALLEYS, SAGGING], without: valleys.sif", ["SAGGING"]),
        ("sif: all, folder: FOLDER, without: [robust, VALLEYS]", ["SAGGING"]),
    ],
)
def test_without(plan, entry, names):
    entry = entry.replace("FOLDER", json.dumps(str(ROOT / "src/specgrad/problems/sif/examples")))
    assert [p["name"] for p in plan(f"methods: spg\nproblems: [{{{entry}}}]").problems] == names


def test_numbers_are_decimal_and_names_stay_as_written(plan):
    found = plan(
        "title: 1.10\nproblems: {builtin: tridia, params: {n: 010}}\nseeds: [001, 010, 08, 0x10]\n"
        "max_eval: 1_000\ntol: 1E-3\n"
        "methods: {method: 'mine:descent', name: 007, options: {rate: -.5}}"
    )
    assert (found.title, found.seeds, found.problems[0]["n"]) == ("1.10", [1, 10, 8, 16], 10)
    assert (found.settings["max_eval"], found.settings["tol"]) == (1000, 1e-3)
    assert (found.methods[0]["name"], found.methods[0]["options"]) == ("007", {"rate": -0.5})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("problems: {builtin: [wood, beale], without: wod}", "without names 'wod'.*'wood'"),
        ("max_time: 1:30", "max_time.*1:30"),
        ("tol: null", "tol"),
        ("methods: {method: spg, options: {memory: []}}", "memory for spg is missing or empty"),
        ("methods: {method: spg, options: {memory: [1, 0]}}", "memory"),
        ("methods: {method: spg, options: {memory: [1, 1]}}", "listed 2 times"),
        ("methods: {method: spg, options: {memory: 1}, grid: {memory: [2]}}", "both"),
        ("methods: {method: abb, options: {rule: bb2}}", "These methods have it: .*spg"),
        ("methods: {method: spg, options: {rule: 'mine:absent'}}", "Cannot import mine:absent"),
        ("published: t.csv", "no row of t.csv"),
    ],
)
def test_an_entry_with_no_effect_is_refused_by_name(plan, text, cause):
    Path("t.csv").write_text("problem,method,nit,nfev,solved\nwood,SPG,1,1,1")
    rest = [line for line in ("problems: wood", "methods: spg") if line[:7] != text[:7]]
    with pytest.raises(InputError, match=cause):
        plan("\n".join([text, *rest]))


@pytest.mark.parametrize(
    ("new", "status"), [(", evaluator: compiled", 2), ("", 2), (", evaluator: torch", 0)]
)
def test_another_evaluator_does_not_inherit_the_stored_runs(bench, new, status):
    study = "max_iter: 2\nmethods: spg\nproblems: {sif: SAGGING%s}"
    bench(study % ", evaluator: torch")
    found = bench(study % new)
    assert found[0] == status and ("the evaluator of SAGGING" in found[2]) == bool(status)


def test_traces_that_change_have_their_effect(bench):
    study = "problems: [booth, beale]\nmethods: spg\ntraces: "
    bench(study + "booth")
    bench(study + "beale")
    page = Path("out/report.html").read_text()
    assert "evaluations. beale" in page and "evaluations. booth" not in page
