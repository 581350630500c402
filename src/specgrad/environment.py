"""The versions and the machine with which results were made."""

import contextlib
import functools
import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import psutil


def available_cores() -> int:
    """Those that this process may use, which under a scheduler are fewer than the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def versions(distributions: Iterable[str]) -> dict[str, str]:
    """Python's, and those of the ``distributions`` that are installed."""
    found = {"python": platform.python_version()}
    for name in distributions:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


@functools.cache
def distributions_of(target: str) -> list[str]:
    """Those that installed the package in a dotted name. The search takes about a second."""
    return importlib.metadata.packages_distributions().get(re.split("[.:]", target)[0], [])


def machine() -> dict[str, Any]:
    """What a reader needs to judge a time."""
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0]
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "processor": processor.strip("\t :"),
        "cores": available_cores(),
        "memory_gb": round(psutil.virtual_memory().total / 2**30),
    }
