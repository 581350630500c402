"""The evaluator for the CPU, compiled by Numba and cached in the user's cache folder."""

import functools
import hashlib
import sys
import types
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from specgrad.files.locations import cache_folder
from specgrad.files.storage import write_atomic
from specgrad.problems.sif.codegen import Kernel
from specgrad.problems.sif.model import Model

MAX_COMPILED_OPERATIONS = 10_000  # past this, compiling takes minutes, and torch is used
_SIGNATURE = "f8(f8[::1], f8[::1], u4[::1], f8[::1], f8[::1], i8[::1])"


def is_compilable(model: Model) -> bool:
    """Whether Numba would finish in good time. Each block's loop counts as 20 operations."""
    blocks = [*model.inner, *model.outer, *model.groups]
    if model.constraints is not None:
        blocks += [*model.constraints.elements, *model.constraints.groups]
    return sum(20 + len(block.formula.program()) for block in blocks) <= MAX_COMPILED_OPERATIONS


class CompiledEvaluator:
    """Its scratch array is safe under threads because the kernel holds the GIL."""

    def __init__(self, kernel: Kernel, size: int) -> None:
        self.kernel, self.size = kernel, size

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        filled = np.empty(self.size)
        return _compile(self.kernel.source)(
            np.ascontiguousarray(x), filled, *self.kernel.arrays
        ), filled


@functools.cache
def _compile(source: str) -> Any:
    name = "specgrad_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:32]
    path = cache_folder() / "kernels" / f"{name}.py"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # Numba keys its cache on the source file's time, so only one worker may write that file.
        with filelock.FileLock(path.with_suffix(".lock")):
            if not path.exists():
                write_atomic(path, source)
            try:
                return _jit(source, path, cache=True)
            except Exception:  # a damaged cache entry raises whatever unpickling does
                for entry in path.parent.glob(f"__pycache__/{name}.*"):
                    entry.unlink()
                return _jit(source, path, cache=True)
    except Exception:  # a read-only or full cache folder must not stop the work
        return _jit(source, path, cache=False)


def _jit(source: str, path: Path, cache: bool) -> Any:
    import numba

    # The source that runs is the one just generated, whatever the file now holds.
    module = sys.modules[path.stem] = types.ModuleType(path.stem)
    exec(compile(source, str(path), "exec"), module.__dict__)
    return numba.njit(_SIGNATURE, cache=cache, error_model="numpy")(module.evaluate)
