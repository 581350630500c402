"""``specgrad device``: run every path of the library on a device and on the CPU, and compare."""

import argparse
import time
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from specgrad.cli.device_paths import Place, Task, tasks
from specgrad.errors import InputError, check_count, in_one_line
from specgrad.files.storage import to_json

_CPU = torch.device("cpu")
# Two correct runs stop at different points near a minimum, about √eps apart.
_TOLERANCES = {torch.float32: 1e-2, torch.float64: 1e-5}


def run(args: argparse.Namespace) -> int:
    device = _find(args.name)
    check_count("--size", args.size, 2)
    chosen = [task for task in tasks() if args.only.lower() in task.name.lower()]
    if not chosen:
        raise InputError(
            f"No path has {args.only!r} in its name. Leave --only out to see them all."
        )
    dtypes, rows = [dtype for dtype in _TOLERANCES if _has(device, dtype)], []
    if not args.json:
        print(
            f"{device} beside the CPU; torch {torch.__version__}, {torch.get_num_threads()} threads"
        )
        print(f"{'path':32}{'dtype':9}{'cpu, ms':>10}{'device, ms':>12}{'difference':>12}")
    for task, dtype in ((t, dtype) for t in chosen for dtype in t.dtypes if dtype in dtypes):
        rows.append(row := _compare(task, Place(device, dtype, args.size)))
        if not args.json:
            print(
                f"{row['path']:32}{row['dtype']:9}{1000 * row['cpu_seconds']:10.1f}"
                f"{1000 * row['device_seconds']:12.1f}{row['difference']:12.1e}  "
                + (f"FAILED: {row['fault']}" if row["fault"] else "ok"),
                flush=True,
            )
    failed = sum(row["fault"] is not None for row in rows)
    if args.json:
        print(to_json({"device": str(device), "torch": torch.__version__, "paths": rows}), end="")
    else:
        lacks = "" if torch.float64 in dtypes else " It has no float64, which was left out."
        print(f"{len(rows) - failed} of {len(rows)} agree with the CPU.{lacks}")
    return 1 if failed else 0


def _find(name: str | None) -> torch.device:
    if name is None:
        present = [kind for kind in ("cuda", "mps", "xpu") if getattr(torch, kind).is_available()]
        if not present:
            raise InputError("torch finds no GPU. To try the check itself: specgrad device cpu")
        name = present[0]
    try:
        (one := torch.ones(1, device=name)).item()
    except (RuntimeError, AssertionError, ImportError):
        raise InputError(f"torch has no device {name!r} here.") from None
    return one.device


def _has(device: torch.device, dtype: torch.dtype) -> bool:
    try:
        torch.ones(1, dtype=dtype, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def _compare(task: Task, place: Place) -> dict[str, Any]:
    row: dict[str, Any] = {"path": task.name, "dtype": str(place.dtype).removeprefix("torch.")}
    row |= dict.fromkeys(("cpu_seconds", "device_seconds", "difference"), float("nan"))
    try:
        expected, row["cpu_seconds"] = _timed(task, replace(place, device=_CPU))
        found, row["device_seconds"] = _timed(task, place)
        row["difference"] = ((found - expected).norm() / expected.norm()).item()
    except Exception as error:  # one broken path must not hide the rest
        return row | {"fault": in_one_line(error)}
    agrees = row["difference"] <= _TOLERANCES[place.dtype]
    return row | {"fault": None if agrees else "it differs from the CPU's result"}


def _timed(task: Task, place: Place) -> tuple[Tensor, float]:
    """The result, and the seconds of a second run: the first loads the kernels."""
    for _ in range(1 if task.is_program else 2):
        started = time.perf_counter()
        result = task.run(place).detach()
        on_host = result.cpu()  # waits for the device
        seconds = time.perf_counter() - started
    if (result.device, result.dtype) != (place.device, place.dtype):
        raise RuntimeError(f"the result came back as {result.dtype} on {result.device}")
    return on_host, seconds
