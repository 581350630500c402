"""What counts as the user's code."""

import importlib

import pytest

from specgrad import user_code
from specgrad.user_code import fingerprint


def install(folder, text, checksum="a"):
    for name in ("biglib", "biglib-1.0.dist-info"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    listed = "".join(f"biglib/{name}.py,sha256={checksum},1\n" for name in ("__init__", "part"))
    (folder / "biglib-1.0.dist-info/RECORD").write_text(listed)
    for name in ("__init__", "part"):
        (folder / f"biglib/{name}.py").write_text(text)


@pytest.fixture
def parsed(monkeypatch):
    names, read = [], user_code._read
    monkeypatch.setattr(user_code, "_read", lambda spec: names.append(spec.name) or read(spec))
    return names


@pytest.mark.parametrize("place", ["libs", "."])  # pip install --target, also beside one's own code
def test_an_installed_library_is_never_read(tmp_path, monkeypatch, write_module, parsed, place):
    install(tmp_path / place, "A = 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.syspath_prepend(tmp_path / place)
    write_module("import biglib.part, torch, numpy")
    before = fingerprint("mine:f"), fingerprint("biglib.part:f")
    install(tmp_path / place, "A = 2", checksum="b")
    assert fingerprint("mine:f") == before[0] and fingerprint("biglib.part:f") != before[1]
    assert set(parsed) == {"mine"}


def test_torch_is_not_read_wherever_it_lies(monkeypatch, tmp_path, write_module, parsed):
    monkeypatch.setattr(user_code, "_LIBRARIES", ())
    monkeypatch.syspath_prepend(tmp_path)
    write_module("import torch, scipy.optimize")
    assert fingerprint("mine:f") and not fingerprint("torch.optim:SGD") and parsed == ["mine"]


def test_an_imported_module_stays_what_it_was(tmp_path, monkeypatch, write_module):
    monkeypatch.syspath_prepend(tmp_path)
    write_module("A = 1")
    importlib.import_module("mine")
    before = fingerprint("mine:f", as_imported=True)
    (tmp_path / "mine.py").write_text("A = 2")
    assert fingerprint("mine:g", as_imported=True) == before != fingerprint("mine:f")


def test_a_fingerprint_follows_the_code_and_not_its_layout(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "kit").mkdir()
    (tmp_path / "kit/steps.py").write_text("def go():\n    from .rates import RATE")
    prints = []
    for text in ("RATE = 1", "# why\nRATE=1\n", "RATE = 2"):
        (tmp_path / "kit/rates.py").write_text(text)
        importlib.invalidate_caches()
        prints.append(fingerprint("kit.steps:go"))
    assert prints[0] == prints[1] != prints[2]
