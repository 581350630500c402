"""What several test files share."""

import csv
import subprocess
import sys
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"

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
