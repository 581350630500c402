import sys

import pytest

from specgrad.training import app
from specgrad.training.mnist import SAMPLE


@pytest.fixture
def train(monkeypatch, capsys, tmp_path, undrawn):
    """Run train.py in this process, on the bundled sample; return its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")

    def run(*arguments, root=SAMPLE):
        data = ["data.download=false", *([f"data.root={root}"] if root else [])]
        monkeypatch.setattr(sys, "argv", ["train.py", *arguments, "progress=false", *data])
        with pytest.raises(SystemExit) as exit_:
            app.main()
        return exit_.value.code, *capsys.readouterr()

    return run
