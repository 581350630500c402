"""What several test files share."""

import atexit
import csv
import importlib
import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
_LIBRARIES = [
    "pytest",
    "torch._dynamo",
    "lightning",
    "matplotlib.pyplot",
    "scipy.optimize",
    "numba",
]

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the data in ../shared")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
DEVICES = ["cpu", pytest.param("cuda", marks=needs_cuda)]


def f64(values):
    return torch.tensor(values, dtype=torch.float64)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def reference_rows(name):
    return read_rows(SHARED / "reference" / name) if SHARED.is_dir() else []


def reference_params(row):
    return {key: int(value) for key, value in (item.split("=") for item in row["params"].split())}


def run_python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def run_forked(*arguments, cwd=None, drawn=True):
    """As ``run_python``, for ``-c``, ``-m`` or a script, with the libraries loaded already.

    That saves seconds each time. Use ``run_python`` where the imports are what is tested. Unless
    ``drawn``, figures are built but not rendered.
    """
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return run_python(*arguments, cwd=cwd)
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_LIBRARIES)
    with tempfile.TemporaryDirectory() as name:
        streams = [Path(name, "out"), Path(name, "errors")]
        call = list(map(str, arguments)), cwd or Path.cwd(), dict(os.environ), streams, drawn
        child = context.Process(target=_interpret, args=call)
        child.start()
        child.join(300)
        child.kill()
        child.join()
        texts = (path.read_text("utf-8") for path in streams)
        return subprocess.CompletedProcess(arguments, child.exitcode, *texts)


def _interpret(arguments, cwd, environment, streams, drawn):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    multiprocessing.set_start_method(None, force=True)
    for descriptor, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    if not drawn:
        importlib.import_module("specgrad.report.figures")._render = lambda figure, kind: b""
    first, *rest = arguments
    sys.argv = [first, *rest[first in ("-c", "-m") :]]
    sys.path.insert(0, str(Path(first).absolute().parent))
    try:
        if first == "-c":
            exec(rest[0], {"__name__": "__main__"})
        elif first == "-m":
            runpy.run_module(rest[0], run_name="__main__", alter_sys=True)
        else:
            runpy.run_path(first, run_name="__main__")
    finally:  # as an interpreter ends; multiprocessing would wait for a pool's idle workers
        threading._shutdown()
        atexit._run_exitfuncs()


def fortran_mismatches(problem, row):
    """The columns of sif-values.csv in which ``problem`` is off."""
    index = torch.arange(1, problem.n + 1, dtype=torch.float64)
    w, lower, upper = index.cos(), problem.lower, problem.upper
    x = problem.x0.clamp(lower, upper)
    moved = (x + 0.01 * index.sin() * torch.where(x == 0, 1.0, x.abs())).clamp(lower, upper)
    (f0, g0), (f1, g1) = problem.value_and_grad(x), problem.value_and_grad(moved)
    found = {
        "n": problem.n,
        "n_lower": lower.isfinite().sum(),
        "n_upper": upper.isfinite().sum(),
        "x0_dot_w": problem.x0 @ w,
        "lower_dot_w": lower.nan_to_num(neginf=0) @ w,
        "upper_dot_w": upper.nan_to_num(posinf=0) @ w,
        **{"f0": f0, "g0_norm": g0.norm(), "f1": f1, "g1_norm": g1.norm(), "g1_dot_w": g1 @ w},
    }
    scales = {key: abs(float(row[key])) for key in found}
    scales["g1_dot_w"] = scales["g1_norm"] * problem.n**0.5
    return {
        key: (float(value), float(row[key]))
        for key, value in found.items()
        if not abs(float(value) - float(row[key])) <= float(row["rtol"]) * max(1, scales[key])
    }
