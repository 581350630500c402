"""Matrix files as quadratic problems: Matrix Market, Harwell–Boeing, and archives of either."""

import io
import itertools
import re
import tarfile
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from specgrad.errors import InputError, check_count
from specgrad.files.faults import LineError, naming
from specgrad.files.text import as_utf8, read_bytes
from specgrad.problems.harwell_boeing import is_harwell_boeing, read_harwell_boeing
from specgrad.problems.quadratic import NOT_SPD, Quadratic

if TYPE_CHECKING:  # slow to import
    from scipy.sparse import csr_array

MAX_BYTES = 2**28
_PLAIN = (".mtx", ".mm", ".rsa", ".rua", ".rb", ".hb")
_READ = (*(end + gz for end in _PLAIN for gz in ("", ".gz")), ".tar.gz", ".tgz", ".tar")
_REFUSED = (".mat", ".zip", ".bz2", ".psa", ".pua", ".rse", ".rra", ".csa", ".cua")
SUFFIXES = (*_READ, *_REFUSED)  # all that get a matrix, or advice on how to get one
_ADVICE = "Unpack it, or get the matrix in Matrix Market form (.mtx or SuiteSparse's .tar.gz)."
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?"
_ENTRY = np.dtype([("row", np.int32), ("column", np.int32), ("value", np.float64)])


def matrix_name(path: Path) -> str:
    """The file's name without the suffix of its format."""
    suffix = next((end for end in SUFFIXES if path.name.lower().endswith(end)), "")
    return path.name[: len(path.name) - len(suffix)]


def matrix_files(place: Path) -> list[Path]:
    """A file itself; or a folder's Matrix Market files, and failing those its other matrices."""
    if not place.is_dir():
        return [_in_any_case(place)]
    paths = sorted(place.iterdir())
    market = [path for path in paths if path.name.lower().endswith((".mtx", ".mtx.gz"))]
    others = {matrix_name(path): path for path in paths if path.name.lower().endswith(_READ)}
    return market or list(others.values())


def load_matrix_problem(path: Path, seed: int = 0) -> Quadratic:
    """The system Ax = b with b = A·u, for a seeded u uniform in [0, 1], from x₀ = 0."""
    check_count("seed", seed, 0)
    path = _in_any_case(path)
    matrix = read_matrix(path)
    solution = np.random.default_rng(seed).random(matrix.shape[0])
    with naming(path):
        return Quadratic(matrix, matrix @ solution, matrix_name(path))


def read_matrix(path: Path) -> "csr_array":
    """The format is told by the content. Entries that repeat a position are summed."""
    content = read_bytes(path, MAX_BYTES)
    if content.startswith((b"MATLAB", b"PK\x03\x04", b"BZh")):
        raise InputError(f"{path} is a MATLAB, zip or bzip2 file. {_ADVICE}")
    if content[257:262] == b"ustar":
        content, path = _from_archive(content, path)
    content = as_utf8(content, path)
    read = read_harwell_boeing if is_harwell_boeing(content) else _read_matrix_market
    with naming(path):
        entries = read(content)
        del content
        return _assemble(*entries)


def _in_any_case(path: Path) -> Path:
    if path.exists() or not path.parent.is_dir():
        return path
    alike = [other for other in path.parent.iterdir() if other.name.lower() == path.name.lower()]
    return alike[0] if len(alike) == 1 else path


def _from_archive(content: bytes, path: Path) -> tuple[bytes, Path]:
    """SuiteSparse packs NAME/NAME.mtx with the like of NAME_b.mtx. Nothing is written to disk."""
    try:
        with tarfile.open(fileobj=io.BytesIO(content)) as archive:
            members = {
                PurePosixPath(member.name): member
                for member in archive
                if member.isreg() and not member.issparse()
            }
    except tarfile.TarError as error:
        raise InputError(f"{path} is a damaged archive: {error}.") from None
    found = [name for name in members if name.suffix.lower() in _PLAIN and name.name[0] != "."]
    main = [name for name in found if not any(name.stem.startswith(f"{n.stem}_") for n in found)]
    if len(main) != 1:
        held = f"{len(main)} matrices ({', '.join(map(str, main)):.200})" if main else "no matrix"
        raise InputError(f"{path} holds {held}. Unpack it, and name one .mtx file.")
    member = members[main[0]]
    return content[member.offset_data :][: member.size], Path(f"{path}/{main[0]}")


def _assemble(
    order: int, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, is_symmetric: bool
) -> "csr_array":
    """A symmetric file may give an entry in either triangle, or the same in both."""
    from scipy.sparse import csr_array, tril, triu

    if len(values) < order:
        raise InputError(f"{NOT_SPD}: it has fewer entries than rows.")
    if not np.isfinite(values).all():
        raise InputError("the matrix holds NaN or infinity.")
    matrix = csr_array((values, (rows, columns)), shape=(order, order))
    if not is_symmetric:
        return matrix
    lower, mirrored = tril(matrix, format="csr"), triu(matrix, 1, format="csr").T.tocsr()
    if mirrored.nnz:
        twice = mirrored.multiply(lower != 0)
        gaps = abs(twice - lower.multiply(mirrored != 0)) > 1e-8 * abs(twice)
        if gaps.nnz:
            i, j = (int(index[0]) for index in gaps.nonzero())
            raise InputError(
                f"the matrix is marked symmetric, but has {matrix[i, j]:.12g} at "
                f"({i + 1}, {j + 1}) and {matrix[j, i]:.12g} at ({j + 1}, {i + 1})."
            )
        lower = lower + (mirrored - twice)
    return csr_array(lower + tril(lower, -1, format="csr").T)


def _lines(text: bytes) -> Iterator[tuple[int, str]]:
    """Those that are neither blank nor comments, with their numbers."""
    for number, line in enumerate(io.BytesIO(text), 1):
        if words := line.partition(b"%")[0].decode().split():
            yield number, " ".join(words)


def _read_matrix_market(text: bytes) -> tuple[int, np.ndarray, np.ndarray, np.ndarray, bool]:
    is_sparse, is_symmetric = _read_banner(text)
    number, line = next(_lines(text), (0, ""))
    if not line:
        raise InputError("the file ends before the matrix's size.")
    if not re.fullmatch(r"[0-9]{1,18}( [0-9]{1,18})" + ("{2}" if is_sparse else ""), line):
        raise LineError(number, f"expected the matrix's size, found {line[:60]!r}")
    order, width, *count = map(int, line.split())
    if order != width or not order:
        raise LineError(number, f"the matrix must be square, not {order} by {width}")
    entries = _read_entries(text, number, order, is_sparse)
    if not is_sparse:
        count = [order * (order + 1) // 2] * is_symmetric + [order * order]
    if len(entries) not in count:
        cause = f"{count[0]:,} entries are declared, and the file has {len(entries):,}"
        raise LineError(number, cause)
    if is_sparse:
        rows, columns = entries["row"] - 1, entries["column"] - 1
        return order, rows, columns, entries["value"].copy(), is_symmetric
    is_whole = len(entries) == order * order
    columns, rows = (
        np.indices((order, order)).reshape(2, -1) if is_whole else np.triu_indices(order)
    )
    kept = (entries["value"] != 0) | (rows == columns)
    return order, rows[kept], columns[kept], entries["value"][kept], is_symmetric


def _read_banner(text: bytes) -> tuple[bool, bool]:
    """Whether the entries come with their positions, and whether one triangle is enough."""
    banner = text[:4096].decode(errors="ignore").lstrip().partition("\n")[0].lower().split()
    if len(banner) < 5 or banner[:2] != ["%%matrixmarket", "matrix"]:
        raise LineError(1, "a Matrix Market file starts with %%MatrixMarket matrix")
    _, _, layout, field, symmetry = banner[:5]
    if layout not in ("coordinate", "array"):
        raise LineError(1, f"the format must be coordinate or array, not {layout}")
    if field not in ("real", "double", "integer"):
        raise LineError(1, f"the entries must be real, not {field}")
    if symmetry not in ("general", "symmetric", "hermitian"):
        raise LineError(1, f"the matrix must be general or symmetric, not {symmetry}")
    return layout == "coordinate", symmetry != "general"


def _read_entries(text: bytes, skip: int, order: int, is_sparse: bool) -> np.ndarray:
    """NumPy reads them, since SciPy's ``mmread`` would take "1,5" for 1 without a word."""
    stream = io.BytesIO(text.translate(bytes.maketrans(b"dD", b"ee")))  # Fortran's exponent
    dtype = _ENTRY if is_sparse else np.dtype([("value", np.float64)])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # of a file without entries
            warnings.simplefilter("error", DeprecationWarning)  # NumPy 1 rounds the index 1.5
            entries = np.loadtxt(stream, dtype, "%", skiprows=skip, ndmin=1, encoding="utf-8")
        indices = (entries["row"], entries["column"]) if is_sparse else ()
        if all(((index > 0) & (index <= order)).all() for index in indices):
            return entries
    except ValueError:
        pass
    entry = re.compile(r"\+?(\d{1,18}) \+?(\d{1,18}) " * is_sparse + _NUMBER, re.ASCII)
    for number, line in itertools.islice(_lines(text), 1, None):  # slow, to name the line
        if (match := entry.fullmatch(line)) is None:
            wanted = "a row, a column and a number" if is_sparse else "one number"
            raise LineError(number, f"expected {wanted}, found {line[:60]!r}")
        if not all(0 < int(index) <= order for index in match.groups()):
            cause = f"the position lies outside the {order} by {order} matrix, which counts from 1"
            raise LineError(number, cause)
    raise InputError(f"{NOT_SPD}: it has fewer entries than rows.")
