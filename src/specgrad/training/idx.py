"""A reader for IDX files of unsigned bytes, gzipped or not."""

import math
import struct
from pathlib import Path

import numpy as np

from specgrad.errors import InputError
from specgrad.files.text import read_bytes

MAX_BYTES = 2**30
_UNSIGNED_BYTE = 0x08


def read_idx(path: Path, dimensions: int) -> np.ndarray:
    """The file's array, which must have that many dimensions."""
    advice, start = "Replace it, or delete it to download it.", 4 + 4 * dimensions
    try:
        # Browsers unpack or rename downloads, so the content decides and not the suffix.
        content = read_bytes(path, start + MAX_BYTES)
    except InputError as error:
        raise InputError(f"{error} {advice}") from None
    if len(content) < start or content[:4] != bytes([0, 0, _UNSIGNED_BYTE, dimensions]):
        raise InputError(f"{path} is no IDX file of bytes in {dimensions} dimension(s). {advice}")
    shape = struct.unpack(f">{dimensions}I", content[4:start])
    if (size := math.prod(shape)) != (held := len(content) - start):
        raise InputError(f"{path} declares {size:,} bytes and holds {held:,}. {advice}")
    return np.frombuffer(content, np.uint8, offset=start).reshape(shape).copy()
