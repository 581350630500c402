"""The shape of AutoBB's rate over a run."""

WARM_UP, DECAY = 0.1, 0.7  # shares of the run


def share_of_peak(step: int, total: int) -> float:
    """A linear warm-up, a plateau and a linear decay. Steps count from 1."""
    remaining = max(1, total + 1 - step)
    return min(1.0, step / (WARM_UP * total), remaining / (DECAY * total))
