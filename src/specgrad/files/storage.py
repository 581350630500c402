"""Writing files so that a crash or a full disk never leaves half of one."""

import csv
import io
import json
import os
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from specgrad.errors import InputError, check_format


class DamagedError(InputError):
    """A stored file cannot be read, by this release or any other."""


class OccupiedError(InputError):
    """A folder holds a run already, or is being written. Nothing is wrong with that run."""


def write_atomic(path: Path, content: str | bytes) -> None:
    """Replace ``path`` with ``content`` in one step."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with scratch.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if scratch.exists():
            scratch.unlink()


def to_json(value: Any) -> str:
    """Return strict JSON, in which NaN and the infinities are null."""
    return json.dumps(_read_back(value), indent=1) + "\n"


def canonical(value: Any) -> str:
    """A text for comparing values: the same before and after they are stored, and for 1 as 1.0."""

    def number(digits: str) -> float | int:
        return float(digits) if len(digits) < 16 else int(digits)

    return json.dumps(_read_back(value, number), sort_keys=True)


def _read_back(value: Any, parse_int: Callable[[str], Any] = int) -> Any:
    return json.loads(json.dumps(value), parse_int=parse_int, parse_constant=lambda _: None)


def read_record(path: Path, known_format: int) -> dict[str, Any]:
    """Read a JSON object that carries a ``format_version``."""
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged: {error}.") from None
    if not (isinstance(record, dict) and isinstance(record.get("format_version"), int)):
        raise DamagedError(f"{path} has no format version: specgrad did not write it.")
    check_format(record["format_version"], known_format, path)
    return record


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> None:
    """Write a table atomically, with cells that a spreadsheet will not run."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)
    write_atomic(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


@contextmanager
def sole_writer(folder: Path, wait: bool = False) -> Iterator[None]:
    """Keep other processes out of ``folder``. The lock ends with the process."""
    import filelock

    lock, has_said = filelock.FileLock(folder / ".lock"), False
    while not lock.is_locked:
        folder.mkdir(parents=True, exist_ok=True)  # a command that is refused takes it away
        try:
            lock.acquire(timeout=1)
        except filelock.Timeout:
            busy = f"Another specgrad process is writing to {folder}."
            if not wait:
                raise OccupiedError(busy) from None
            if not has_said:
                print(f"{busy} Waiting until it ends.", file=sys.stderr, flush=True)
            has_said = True
    try:
        yield
    finally:
        lock.release()
