"""Reading ``specgrad solve --x0``."""

import io
import json
import re
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from specgrad.deterministic import Problem
from specgrad.errors import InputError
from specgrad.files.text import as_utf8, read_bytes

MAX_BYTES = 256 * 2**20


def read_start(given: str, problem: Problem) -> Tensor:
    """``given`` is a list of numbers, one number for all variables, or the name of a file."""
    try:
        values = _numbers(given)
        values = values.repeat(problem.n) if values.size == 1 else values
    except ValueError:
        if not re.search(r"[/\\]|\.[a-zA-Z]", given) and not Path(given[:255]).exists():
            raise InputError(
                f"--x0 must be numbers like 1,-2.5 or a file, not {given!r}."
            ) from None
        values = _from_file(Path(given))
    if values.size != problem.n:
        raise InputError(f"--x0 has {values.size} numbers, and {problem.name} has n = {problem.n}.")
    if not np.isfinite(values).all():
        raise InputError("--x0 holds NaN or infinity.")
    return torch.tensor(values).to(problem.x0).reshape(problem.x0.shape)


def _numbers(text: str) -> np.ndarray:
    if ";" in text:  # as a spreadsheet saves it where the decimal mark is a comma
        text = text.replace(",", ".")
    words = re.split(r"\s*[,;]\s*|\s+", text.replace("−", "-").strip("[]() \t\n"))
    return np.array([word.strip('"') for word in words], float)


def _from_file(path: Path) -> np.ndarray:
    content = read_bytes(path, MAX_BYTES)
    try:
        if content.startswith(b"\x93NUMPY"):
            return np.load(io.BytesIO(content), allow_pickle=False).astype(float, casting="safe")
        text = as_utf8(content, path).decode().strip()
        if text.startswith("{"):
            return np.array(json.loads(text)["x"], float)
        return _numbers(re.sub(r"#.*", "", text))
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, EOFError, RecursionError) as error:
        raise InputError(
            f"{path} must hold only numbers, a NumPy array, or the output of --json: {error}."
        ) from None
