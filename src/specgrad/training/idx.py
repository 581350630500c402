"""A reader for IDX files of unsigned bytes, gzipped or not."""

import gzip
import math
import struct
import zlib
from pathlib import Path

import numpy as np

from specgrad.errors import InputError

MAX_BYTES = 2**30
_UNSIGNED_BYTE = 0x08


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """The file's array, which must have that many dimensions."""

    def damaged(cause: object) -> InputError:
        return InputError(f"{path} is damaged: {cause}. Replace it, or delete it to download it.")

    with path.open("rb") as raw:
        # Browsers unpack or rename downloads, so the content decides and not the suffix.
        zipped = raw.peek(2)[:2] == b"\x1f\x8b"
        file = gzip.GzipFile(fileobj=raw) if zipped else raw
        try:
            header = file.read(4 + 4 * dimensions)
            magic = bytes([0, 0, _UNSIGNED_BYTE, dimensions])
            if len(header) < 4 + 4 * dimensions or header[:4] != magic:
                raise damaged(f"it is not an IDX file of bytes in {dimensions} dimension(s)")
            shape = struct.unpack(f">{dimensions}I", header[4:])
            size = math.prod(shape)
            if size > MAX_BYTES:
                raise damaged(f"it declares {size:,} bytes, and the limit is {MAX_BYTES:,}")
            content = file.read(size + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise damaged(error) from None
    if len(content) != size:
        found = "more" if len(content) > size else f"{len(content):,}"
        raise damaged(f"it declares {size:,} bytes and holds {found}")
    return np.frombuffer(content, np.uint8).reshape(shape).copy()
