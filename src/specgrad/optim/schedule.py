"""The shape of AutoBB's rate over a run. Steps count from 1."""

import math

WARM_UP, DECAY = 0.1, 0.7  # shares of the run
LONGEST_WARM_UP = 100  # steps, since a run may stop long before its stated length


def decay(step: int, total: int) -> float:
    """A plateau, and then a line from 1 to almost 0."""
    return min(1.0, max(1, total + 1 - step) / (DECAY * total))


def share_of_peak(step: int, total: int | None) -> float:
    """A linear warm-up, and the decay if the run's length is known."""
    rising = step / min(WARM_UP * (total or math.inf), LONGEST_WARM_UP)
    return min(rising, decay(step, total) if total else 1.0)
