"""Value and gradient by both SIF evaluators beside the Fortran, and the cost of loading.

    MASTSIF=... python -m experiments.readers.sif_speed [--recorded TABLE.csv] [--every K]

The Fortran is timed in the same run through pycutest. Where that is not set up, TABLE.csv may
give times recorded elsewhere, in the columns name and fortran_us.
"""

import argparse
import csv
import functools
import os
import tempfile
import tracemalloc
from pathlib import Path
from statistics import geometric_mean, median

import torch

from experiments.timing import race, repeated, timed
from specgrad.deterministic import load_pycutest, load_sif
from specgrad.errors import MissingExtraError
from specgrad.problems.sif import files
from specgrad.problems.sif.catalog import survey

SCALED = {"ARWHEAD": "N", "CURLY10": "N", "NONCVXU2": "N", "BROYDN3DLS": "N", "CRAGGLVY": "M"}


def measure(path, params, live):
    loading, problem = timed(load_sif, path, params)
    x = (problem.x0 + 0.01 * torch.arange(problem.n).sin()).clamp(problem.lower, problem.upper)
    compiling, _ = timed(problem.value_and_grad, x)
    calls = {
        "compiled": functools.partial(problem.value_and_grad, x),
        "torch": functools.partial(load_sif(path, params, evaluator="torch").value_and_grad, x),
    }
    if live and problem.n >= 1000:  # pycutest's own call, without this project's wrapper
        calls["fortran"] = functools.partial(
            load_pycutest(path, params).pycutest.obj, x.numpy(), True
        )
    count = max(1, min(100, int(1e-3 / timed(calls["compiled"])[0])))
    times = race({name: repeated(call, count) for name, call in calls.items()})
    micros = {name: 1e6 * seconds / count for name, seconds in times.items()}
    return {"name": path.stem, "n": problem.n, "loading": loading, "compiling": compiling, **micros}


def at_ten_times_the_size(name, params):
    loads, calls, memory = {}, {}, {}
    for factor in (1, 10):
        loads[factor] = functools.partial(
            load_sif, name, {SCALED[name]: factor * params[SCALED[name]]}
        )
        tracemalloc.start()
        problem = loads[factor]()
        memory[factor] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        calls[factor] = repeated(functools.partial(problem.value_and_grad, problem.x0), 10)
    costs = {"loading": race(loads, 1), "evaluation": race(calls, 25), "memory": memory}
    print(name, "at 10× the size:", *(f"{key} {c[10] / c[1]:.1f}×" for key, c in costs.items()))


def summarise(rows):
    for key in ("loading", "compiling"):
        values = [row[key] for row in rows]
        print(
            f"{key}, {len(rows)} problems: median {median(values):.3f} s, max {max(values):.1f} s"
        )
    small = [row["compiled"] for row in rows if row["n"] < 50]
    print(f"n < 50, {len(small)} problems: compiled takes a median of {median(small):.1f} µs")
    if large := [row for row in rows if row["n"] >= 1000 and "fortran" in row]:
        faster = geometric_mean(row["fortran"] / row["compiled"] for row in large)
        slower = {row["name"]: row["torch"] / row["fortran"] for row in large}
        over = [f"{name} {ratio:.1f}×" for name, ratio in slower.items() if ratio > 2]
        print(f"n ≥ 1000, {len(large)} problems: compiled has {faster:.2f}× the Fortran's speed")
        print(f"torch takes {geometric_mean(slower.values()):.2f}× its time; over 2×:", *over)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recorded", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take every K-th problem")
    args = parser.parse_args()
    torch.set_num_threads(1)
    found = list(survey(files.sif_files(files.collection()).values(), True, []))
    if not found:
        parser.error(files.HOW_TO_GET)
    try:
        live, recorded = bool(load_pycutest("VALLEYS")), {}
    except MissingExtraError:
        live, lines = False, args.recorded.read_text().splitlines() if args.recorded else []
        recorded = {
            row["name"]: {"fortran": float(row["fortran_us"])} for row in csv.DictReader(lines)
        }
        print(
            "pycutest is not set up:",
            "the Fortran's times are RECORDED ones." if lines else "no ratios.",
        )
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["SPECGRAD_CACHE"] = empty_cache
        chosen = found[:: args.every]
        summarise(
            [measure(path, given, live) | recorded.get(path.stem, {}) for path, given, _ in chosen]
        )
        for path, params, _ in found:
            if path.stem in SCALED:
                at_ten_times_the_size(path.stem, params)


if __name__ == "__main__":
    main()
