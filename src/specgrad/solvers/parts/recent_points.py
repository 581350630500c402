"""The points that a search has tried lately, so that it never pays for one twice."""

from collections import deque

import torch
from torch import Tensor

from specgrad.solvers.core.objective import Point

_MOST_POINTS, _MOST_ENTRIES = 500, 2_000_000


class RecentPoints:
    """Adding is free. Only a look-up reads the points, and waits for the device."""

    def __init__(self, start: Point) -> None:
        self.room = max(2, min(_MOST_POINTS, _MOST_ENTRIES // start.x.numel()))
        self.unread = deque([start], maxlen=self.room)
        self.by_key: dict[int, Point] = {}

    def add(self, point: Point) -> None:
        """Remember ``point``; the oldest is dropped when there is no room."""
        self.unread.append(point)

    def find(self, x: Tensor) -> Point | None:
        """The remembered point at exactly ``x``, if there is one."""
        whole = torch.int64 if x.dtype is torch.float64 else torch.int32
        weights = torch.arange(1, 2 * len(x), 2, dtype=whole, device=x.device)
        weights *= weights * weights  # so that moves of single bits rarely cancel in the sum
        vectors = [*(point.x for point in self.unread), x]
        *keys, key = torch.stack([(v.view(whole) * weights).sum() for v in vectors]).tolist()
        self.by_key.update(zip(keys, self.unread, strict=True))
        self.unread.clear()
        while len(self.by_key) > self.room:
            del self.by_key[next(iter(self.by_key))]
        known = self.by_key.get(key)
        return known if known is not None and known.x.equal(x) else None
