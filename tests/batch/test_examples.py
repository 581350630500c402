"""The two examples check their own answers."""

import runpy
import sys

from helpers import ROOT


def test_decay_map_draws_its_picture(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["decay_map.py", str(tmp_path / "map.png")])
    runpy.run_path(str(ROOT / "examples" / "decay_map.py"))
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_tune_ridge_lowers_the_validation_loss(capsys):
    runpy.run_path(str(ROOT / "examples" / "tune_ridge.py"))
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[:-1]]
    assert losses[-1] < 0.9 * losses[0]
