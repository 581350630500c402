import os
import sys
from pathlib import Path

import pytest

from specgrad.training import app
from specgrad.training.mnist import SAMPLE


@pytest.fixture
def train(monkeypatch, capsys, tmp_path, undrawn):
    """Run train.py in this process, on the bundled sample; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)  # only a power cut could tell

    def run(*arguments, root=SAMPLE):
        data = ["data.download=false", *([f"data.root={root}"] if root else [])]
        monkeypatch.setattr(sys, "argv", ["train.py", *arguments, "progress=false", *data])
        with pytest.raises(SystemExit) as exit_:
            app.main()
        return exit_.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def own_code():
    return Path(__file__).with_name("own_code.py").read_text(encoding="utf-8")


@pytest.fixture
def own(train, write_module, own_code):
    """Run a line of train.py into a folder, on the data of own_code.py, saved as mine.py."""
    write_module(own_code)

    def run(line, out="out"):
        folder = f"hydra.{'sweep' if '-m' in line.split() else 'run'}.dir={out}"
        return train(*line.split(), "data._target_=mine.rings", "batch_size=32", folder)

    return run
