"""Matrix Market files as quadratic problems."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from specgrad.deterministic.problems.quadratic import NOT_SPD, Quadratic
from specgrad.errors import InputError, check_count
from specgrad.text import read_text

MAX_BYTES = 2**28
SUFFIXES = (".mtx", ".mtx.gz")
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"


def matrix_name(path: Path) -> str:
    return re.sub(r"(?i)\.mtx(\.gz)?$", "", path.name)


def load_matrix_problem(path: Path, seed: int = 0) -> Quadratic:
    """The system Ax = b with b = A·u, for a seeded u uniform in [0, 1], from x₀ = 0."""
    check_count("seed", seed, 0)
    matrix = read_matrix(path)
    solution = np.random.default_rng(seed).random(matrix.shape[0])
    try:
        return Quadratic(matrix, matrix @ solution, matrix_name(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_matrix(path: Path) -> Any:
    """Check each line, then let SciPy read: it would take "1,5" for 1 without a word."""
    import scipy.io
    import scipy.sparse

    lines = [
        (number, " ".join(line.split()))
        for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1)
        if line.strip()
    ]
    banner = lines[0][1].lower().split() if lines else []
    if len(banner) != 5 or banner[:2] != ["%%matrixmarket", "matrix"]:
        raise InputError(f"{path}, line 1: a Matrix Market file starts with %%MatrixMarket matrix.")
    _, _, layout, field, symmetry = banner
    if field not in ("real", "double", "integer"):
        raise InputError(f"{path}, line 1: the entries must be real, not {field}.")
    body = [(number, line) for number, line in lines[1:] if not line.startswith("%")]
    _check_lines(path, body, sparse=layout == "coordinate", general=symmetry == "general")
    text = "\n".join(line for _, line in body).replace("+", "").lower().replace("d", "e")
    header = f"%%MatrixMarket matrix {layout} real {symmetry}\n"
    try:
        return scipy.sparse.csr_array(scipy.io.mmread(io.BytesIO(f"{header}{text}\n".encode())))
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _check_lines(path: Path, body: list[tuple[int, str]], sparse: bool, general: bool) -> None:
    def fail(number: int, cause: str) -> InputError:
        return InputError(f"{path}, line {number}: {cause}.")

    if not body:
        raise InputError(f"{path} ends before the matrix's size.")
    number, line = body[0]
    if not re.fullmatch(r"[0-9]{1,18}( [0-9]{1,18})" + ("{2}" if sparse else ""), line):
        raise fail(number, f"expected the matrix's size, found {line[:60]!r}")
    rows, columns, *count = map(int, line.split())
    if rows != columns or not rows:
        raise fail(number, f"the matrix must be square, not {rows} by {columns}")
    expected = count[0] if sparse else rows * rows if general else rows * (rows + 1) // 2
    if expected != len(body) - 1:
        raise fail(number, f"{expected:,} entries are declared, and the file has {len(body) - 1:,}")
    if expected < rows:
        raise InputError(f"{path}: {NOT_SPD}: it has fewer entries than rows.")
    entry = re.compile(r"(\d{1,18}) (\d{1,18}) " * sparse + _NUMBER, re.ASCII)
    for number, line in body[1:]:
        match = entry.fullmatch(line)
        if match is None:
            wanted = "a row, a column and a number" if sparse else "one number"
            raise fail(number, f"expected {wanted}, found {line[:60]!r}")
        if sparse and not (0 < int(match[1]) <= rows and 0 < int(match[2]) <= rows):
            raise fail(number, f"the position lies outside the {rows} by {rows} matrix")
