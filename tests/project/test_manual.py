"""The manual's code runs, and its links lead somewhere."""

import re
import shlex

import pytest

from helpers import ROOT, read_rows, run_python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "name", ["README.md", "docs/train-your-model.md", "docs/minimise-your-function.md"]
)
def test_python_examples(name, tmp_path):
    code = "\n".join(blocks(ROOT / name, "python"))
    assert "assert" in code
    (tmp_path / "example.py").write_text(code, encoding="utf-8")
    result = run_python("example.py", cwd=tmp_path)
    assert result.returncode == 0, result.stderr


def test_adding_a_method(tmp_path, monkeypatch):
    page = ROOT / "docs" / "add-a-method.md"
    module, use = blocks(page, "python")
    (tmp_path / "mine.py").write_text(module, encoding="utf-8")
    (tmp_path / "mine.yaml").write_text(blocks(page, "yaml")[0], encoding="utf-8")
    monkeypatch.setenv("MASTSIF", str(ROOT / "src/specgrad/deterministic/problems/sif/examples"))
    commands = [shlex.split(line) for line in blocks(page, "sh")[0].splitlines()]
    for arguments in (["-c", use], *(["-m", *command] for command in commands)):
        result = run_python(*arguments, cwd=tmp_path)
        assert result.returncode == 0, result.stderr
    rows = read_rows(tmp_path / "outputs/mine/results.csv")
    assert [row["status"] for row in rows if row["method"] == "geometric"] == ["converged"] * 3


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
