import contextlib
import gc
import importlib
import json
import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # NumPy reads it once, as it loads

import pytest
import torch


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """No test sees the user's data or cache, and parallel workers do not fight over cores."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("SPECGRAD_DATA", "SPECGRAD_MATRICES", "MASTSIF", "PYCUTEST_CACHE"):
            patch.delenv(name, raising=False)
        base = tmp_path_factory.getbasetemp()
        patch.setenv(
            "SPECGRAD_CACHE",
            str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"),
        )
        patch.setenv("OMP_NUM_THREADS", "1")
        torch.set_num_threads(1)
        yield


@pytest.fixture
def cli(capsys):
    """Run the specgrad command in this process; return its status, output and errors."""
    from specgrad.cli import main

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as exit_:
            status = exit_.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are built but not rendered, which is nearly all of a report's cost."""
    monkeypatch.setattr("specgrad.report.figures._render", lambda figure, kind: b"")


@pytest.fixture
def no_workers(monkeypatch):
    """A study's runs happen in this process, which has loaded torch already."""
    from specgrad.bench import job, runner

    def slot(spec):
        return json.loads(json.dumps(job.run_job(json.loads(json.dumps(spec)), lambda: None)))

    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(runner, "local_pool", lambda workers: contextlib.nullcontext([slot]))


@pytest.fixture
def on_torch(monkeypatch):
    """Solve short problems as long ones are, and as all are on a GPU: without NumPy."""
    monkeypatch.setattr("specgrad.solvers.core.tensors.MOST_FOR_NUMPY", 0)


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Save a module of the user's in the current folder, as a new process would then find it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # an edit may keep the size and the time
    names = set()

    def write(text, name="mine"):
        (tmp_path / f"{name}.py").write_text(text, encoding="utf-8")
        names.add(name)
        sys.modules.pop(name, None)
        importlib.invalidate_caches()

    yield write
    for name in names:
        sys.modules.pop(name, None)


def pytest_collection_finish():
    """The libraries are millions of objects, which every full garbage collection would visit."""
    gc.freeze()
    gc.set_threshold(50_000)
