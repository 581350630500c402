"""What a study keeps of a run's history, which whole would be too large to store."""

import math
from collections.abc import Mapping

History = Mapping[str, list[float]]
_TRACE_POINTS = 500
_PROGRESS_RESOLUTION = 0.01


def trace(history: History) -> dict[str, list[float]]:
    """For plots: the first 500 iterates, as many of the later ones, and the last."""
    stride = math.ceil(len(history["fun"]) / _TRACE_POINTS)
    return {
        key: [*values[:-1][:_TRACE_POINTS], *values[_TRACE_POINTS:-1:stride], values[-1]]
        for key, values in history.items()
    }


def progress(history: History) -> dict[str, list[float]]:
    """For data profiles: the start, then each new least value and the evaluations spent on it.

    Of those within 1 % of each other in evaluations, only the last is kept. So the cost of
    reaching any value is exact up to 100 evaluations, and at most 1 % too high beyond.
    """
    kept: dict[int, tuple[float, float]] = {}
    least = math.inf
    for nfev, value in zip(history["nfev"], history["fun"], strict=True):
        if -math.inf < value < least:
            bucket = int(math.log(max(nfev, 1)) / math.log1p(_PROGRESS_RESOLUTION)) if kept else -1
            kept[bucket], least = (nfev, value), value
    return {"nfev": [n for n, _ in kept.values()], "fun": [f for _, f in kept.values()]}
