"""How a reader refuses a file: it gives the line and the cause, and its caller the name."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from specgrad.errors import InputError


class LineError(Exception):
    """A fault at one line of a file."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(line, cause)
        self.line, self.cause = line, cause


@contextmanager
def naming(file: Path) -> Iterator[None]:
    """Raise a ``LineError`` or an ``InputError`` as an ``InputError`` that names ``file``."""
    try:
        yield
    except LineError as error:
        raise InputError(f"{file}, line {error.line}: {error.cause}.") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
