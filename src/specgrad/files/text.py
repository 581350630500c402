"""Reading a text file however it was saved."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from specgrad.errors import InputError

_PIECE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: Path, max_bytes: int) -> str:
    """Return the file's text with \\n line ends, unpacking it if it is gzipped."""
    return as_utf8(read_bytes(path, max_bytes), path).decode()


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """Return the file's content, unpacked if it is gzipped. The limit holds for both."""
    too_large = InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MiB.")
    try:
        size = path.stat().st_size
        if size > max_bytes:
            raise too_large
        with path.open("rb") as raw:
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
            content = io.BytesIO()
            while content.tell() <= max_bytes and (chunk := file.read(_PIECE)):
                content.write(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', None) or error}."
        ) from None
    if content.tell() > max_bytes:
        raise too_large
    return content.getvalue()


def as_utf8(content: bytes, path: Path) -> bytes:
    """Return text in UTF-8 with \\n line ends. As a string, it could take four times the room."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content if encoding is None and content.isascii() else _recode(content, encoding)
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8-sig"):
            raise InputError(f"{path} is not a text file, or is cut off.") from None
        text = _recode(content.removeprefix(codecs.BOM_UTF8), "cp1252", "replace")
    if b"\0" in text:
        line = text.count(b"\n", 0, text.index(b"\0")) + 1
        raise InputError(f"{path}, line {line}: a NUL byte. This is not a text file.")
    text = text.replace(codecs.BOM_UTF8, b"")  # joined files have one each
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _recode(content: bytes, encoding: str | None, errors: str = "strict") -> bytes:
    pieces = (content[start : start + _PIECE] for start in range(0, len(content), _PIECE))
    recoded = io.BytesIO()
    recoded.writelines(map(str.encode, codecs.iterdecode(pieces, encoding or "utf-8", errors)))
    return recoded.getvalue()
