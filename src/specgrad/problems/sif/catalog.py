"""What a folder of SIF files holds. Sizes need a load, so they are cached by content."""

import contextlib
import csv
import fnmatch
import functools
import hashlib
import json
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from specgrad import __version__
from specgrad.errors import InputError
from specgrad.files.locations import cache_folder
from specgrad.files.storage import write_atomic
from specgrad.files.text import read_text
from specgrad.problems.sif import limits
from specgrad.problems.sif.load import load_sif

_CLASSIFICATION = re.compile(r"(?im)^\*\s*classification\s+(?:C-C?)?([A-Z]{3}\d\S*)")
_WITHOUT_CONSTRAINTS = "UXB"  # the classification's second letter


@dataclass(frozen=True)
class Entry:
    """What a listing or a study needs to know of a problem without loading it."""

    name: str
    n: int
    bounded: bool
    classification: str = ""
    digest: str = ""  # of the file's text
    m: int = 0  # the general constraints


@dataclass(frozen=True)
class Filter:
    """Conditions on an entry. None sets no condition."""

    min_n: int | None = None
    max_n: int | None = None
    bounds: bool | None = None
    classification: str | None = None  # a prefix, which may hold * and ?
    constraints: bool | None = None

    def admits(self, entry: Entry) -> bool:
        """Whether the entry meets every condition."""
        return (
            entry.n >= (self.min_n or 0)
            and (self.max_n is None or entry.n <= self.max_n)
            and self.bounds in (None, entry.bounded)
            and self.constraints in (None, entry.m > 0)
            and fnmatch.fnmatchcase(entry.classification, (self.classification or "").upper() + "*")
        )


@functools.cache
def usual_sizes() -> dict[str, dict[str, int]]:
    """The parameters at which CUTEst's problems are usually benchmarked."""
    with Path(__file__).with_name("usual_sizes.csv").open(newline="") as file:
        return {
            name: {key: int(value) for key, value in (pair.split("=") for pair in params.split())}
            for name, params in list(csv.reader(file))[1:]
        }


def base_params(path: Path, usual: bool) -> dict[str, int]:
    """The file's usual benchmark size if ``usual``; or else none, which leaves its own."""
    return usual_sizes().get(path.stem.upper(), {}) if usual else {}


def describe(path: Path, params: Mapping[str, float]) -> Entry:
    """The facts of one file, at the size that ``params`` gives."""
    return _describe(path, params, read_text(path, limits.FILE_BYTES))


def _describe(path: Path, params: Mapping[str, float], text: str) -> Entry:
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    key = hashlib.sha256(repr((__version__, digest, sorted(params.items()))).encode())
    cached = cache_folder() / "catalog" / key.hexdigest()[:32]
    try:
        n, bounded, m = json.loads(cached.read_bytes())
    except (OSError, ValueError, TypeError):
        problem = load_sif(path, params)
        n, bounded, m = problem.n, problem.bounded, problem.m
        with contextlib.suppress(OSError):  # the cache only saves time
            write_atomic(cached, json.dumps([n, bounded, m]))
    return Entry(path.stem, n, bounded, _classification(text), digest, m)


def survey(
    paths: Iterable[Path],
    usual: bool,
    skipped: list[str] | None = None,
    constraints: bool | None = False,
) -> Iterator[tuple[Path, dict[str, int], Entry]]:
    """Each file with its parameters and its facts. ``constraints`` is as in a ``Filter``.

    Why a file failed goes to standard error, or else into ``skipped`` if that is given.
    """
    for path in tqdm(list(paths), "reading SIF files", delay=2, leave=False, disable=None):
        try:
            text, params = read_text(path, limits.FILE_BYTES), base_params(path, usual)
            if constraints is not False or _classification(text)[1:2] in _WITHOUT_CONSTRAINTS:
                entry = _describe(path, params, text)
                if Filter(constraints=constraints).admits(entry):
                    yield path, params, entry
        except InputError as error:
            if skipped is None:
                tqdm.write(f"Left out: {error}", sys.stderr)
            else:
                skipped.append(str(error))


def _classification(text: str) -> str:
    match = _CLASSIFICATION.search(text)
    return match[1].upper() if match else ""
