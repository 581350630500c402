"""Time and peak memory of ``specgrad fit`` on tables at the size limit, beside ``numpy.loadtxt``.

    python -m experiments.readers.table_speed [--mib 128] [--only plain,dates]

Each run is a process of its own, and its figures include Python's start and torch's import. The
peer reads the file and calls ``Polynomial.fit``, where it can read it at all. Needs Unix.
"""

import argparse
import datetime
import json
import math
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

START = datetime.datetime(2024, 1, 1)
PEER = """
import sys, numpy
x, y = numpy.loadtxt(sys.argv[1], delimiter=sys.argv[2] or None, skiprows=1, unpack=True)
numpy.polynomial.Polynomial.fit(x, y, 3)
"""
# The header, the row with the number i, and the delimiter for the peer.
TABLES = {
    "plain": ("x,y", lambda i, x, y: f"{x:.6f},{y:.6f}", ","),
    "short": ("x,y", lambda i, x, y: f"{x * 99:.0f},{y * 99:.0f}", ","),
    "blanks": ("x y", lambda i, x, y: f"{x:12.6f} {y:12.6f}", ""),
    "commas": ("x;y", lambda i, x, y: f"{x:.6f};{y:.6f}".replace(".", ","), None),
    "R": ('"","x","y"', lambda i, x, y: f'"r{i}",{x:.6f},{y if i % 50 else "NA":.8}', None),
    "ragged": ("x,y,note", lambda i, x, y: f"{x:.6f},{y:.6f}" + ",ok" * (i % 9 == 0), None),
    "dates": ("t,y", lambda i, x, y: f"{START + datetime.timedelta(x)},{y:.6f}", None),
    "local dates": (
        "t,y",
        lambda i, x, y: f"{START + datetime.timedelta(x):%d.%m.%Y %H:%M:%S},{y:.6f}",
        None,
    ),
}


def write_table(path, header, row, size):
    """A stretch of rows on y = 1 + 2x, repeated up to the size."""
    rng = random.Random(0)
    xs = [rng.random() for _ in range(20_000)]
    stretch = "".join(row(i, x, 1 + 2 * x) + "\n" for i, x in enumerate(xs)).encode()
    with path.open("wb") as file:
        file.write(header.encode() + b"\n")
        for _ in range((size - file.tell()) // len(stretch)):
            file.write(stretch)


def measure(*arguments):
    """The output, CPU seconds and peak bytes of a Python process."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, *map(str, arguments)], **pipes) as process:
        out = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: python {' '.join(map(str, arguments))}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return out, usage.ru_utime + usage.ru_stime, peak


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--mib", type=int, default=128)
    parser.add_argument("--only", type=lambda text: text.split(","), default=list(TABLES))
    args = parser.parse_args()
    _, seconds, peak = measure("-c", "import specgrad.regression.fitting")
    print(f"Importing torch and the solvers takes {seconds:.1f} s and {peak / 2**20:.0f} MiB.\n")
    print("| table | rows | CPU seconds | peak memory / file | NumPy: seconds | memory / file |")
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name in args.only:
            header, row, delimiter = TABLES[name]
            write_table(path, header, row, args.mib * 2**20)
            size = path.stat().st_size
            out, seconds, peak = measure("-m", "specgrad", "fit", path, "--degree", 3, "--json")
            result, peer = json.loads(out), "cannot read it | "
            assert name == "short" or math.isclose(result["coefficients"][1], 2, rel_tol=1e-3)
            if delimiter is not None:
                _, theirs, their_peak = measure("-c", PEER, path, delimiter)
                peer = f"{theirs:.1f} | {their_peak / size:.1f}"
            rows = result["read"]["rows"]
            print(f"| {name} | {rows:,} | {seconds:.1f} | {peak / size:.1f} | {peer} |", flush=True)


if __name__ == "__main__":
    main()
