"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
import shlex
import sys
from importlib.util import find_spec

import pytest

from helpers import ROOT, read_rows, run_forked
from specgrad.training.mnist import SAMPLE

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


WITH_CODE = [page for page in PAGES if blocks(page, "python")]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_a_pages_snippets_run_in_order(page, tmp_path):
    code = "\n".join(blocks(page, "python"))
    for extra in re.findall(r"(?m)^from (transformers|accelerate) ", code):
        if not find_spec(extra):
            pytest.skip("needs the transformers extra")
    strict = "import warnings; warnings.filterwarnings('error', 'AutoBB')\n"
    (tmp_path / "example.py").write_text(strict + code, encoding="utf-8")
    result = run_forked("example.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_an_example_runs_and_checks_its_answer(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [path.name])
    assert "assert " in path.read_text(encoding="utf-8")
    runpy.run_path(str(path), run_name="__main__")


def test_the_reference_is_up_to_date():
    pytest.importorskip("accelerate")
    page = runpy.run_path(str(ROOT / "docs" / "write_reference.py"))["page"]()
    assert not re.search(r"[ (`.]_[a-z]", page), "a private name"
    assert page == (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")


def test_trying_a_new_rule(tmp_path, monkeypatch):
    page = ROOT / "docs" / "add-a-method.md"
    (tmp_path / "mine.py").write_text(blocks(page, "python")[0], encoding="utf-8")
    (tmp_path / "mine.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    monkeypatch.setenv("MASTSIF", str(ROOT / "src/specgrad/problems/sif/examples"))
    monkeypatch.setenv("SPECGRAD_DATA", str(SAMPLE))
    lines = "".join(blocks(page, "sh")).splitlines()
    solve, bench, (_, *train) = (shlex.split(line, comments=True) for line in lines)
    short = [ROOT / "train.py", *train, "epochs=3", "stack.seed=[0]"]
    for arguments in (["-m", *solve], ["-m", *bench, "--workers", 1], short):
        result = run_forked(*arguments, cwd=tmp_path, drawn=False)
        assert result.returncode == 0 and "rule=mine:geometric" in result.stdout, result.stderr
    rows = read_rows(tmp_path / "outputs/profile/results.csv")
    assert {row["status"] for row in rows if "geometric" in row["method"]} == {"converged"}
    rules = [row["rule"] for row in read_rows(tmp_path / "outputs/curves/results.csv")]
    assert sorted(rules) == ["", "", "bb1", "bb1", "mine:geometric", "mine:geometric"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        path = page.parent / name if name else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text(encoding="utf-8")
