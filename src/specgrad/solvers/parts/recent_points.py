"""The points that a search has tried lately, so that it never pays for one twice."""

from collections import deque
from zlib import crc32

import torch
from numpy import ndarray

from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.tensors import Array, equal

_MOST_POINTS, _MOST_ENTRIES = 500, 2_000_000


class RecentPoints:
    """Adding is free. Only a look-up reads the points, and waits for the device."""

    def __init__(self, start: Point) -> None:
        room = max(2, min(_MOST_POINTS, _MOST_ENTRIES // len(start.x_array)))
        self.unread = deque([start], room)
        self.read: deque[tuple[int, Point]] = deque(maxlen=room)

    def add(self, point: Point) -> None:
        """Remember ``point``; the oldest is dropped when there is no room."""
        self.unread.append(point)

    def keep_only(self, point: Point) -> None:
        """Forget all but ``point``."""
        self.unread.clear()
        self.read.clear()
        self.unread.append(point)

    def find(self, x: Array) -> Point | None:
        """The remembered point at exactly ``x``, if there is one."""
        *keys, key = _checksums([*(point.x_array for point in self.unread), x])
        self.read.extend(zip(keys, self.unread, strict=True))
        self.unread.clear()
        alike = [point for checksum, point in self.read if checksum == key]
        return next((point for point in alike if equal(point.x_array, x)), None)


def _checksums(vectors: list[Array]) -> list[int]:
    if type(vectors[0]) is ndarray:
        return [crc32(vector.tobytes()) for vector in vectors]
    whole = torch.int64 if vectors[0].dtype is torch.float64 else torch.int32
    return torch.stack([vector.view(whole).sum(dtype=whole) for vector in vectors]).tolist()
