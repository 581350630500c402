"""Where a function along a line is least, judging by a few of its values and slopes."""

import math
from typing import NamedTuple


class Trial(NamedTuple):
    """A step t along a line, with φ(t) and φ′(t)."""

    step: float
    value: float
    slope: float


def parabola_minimiser(step: float, rise: float, slope: float) -> float:
    """For the parabola with ``slope`` at 0 that has risen by ``rise`` at ``step``; NaN if none."""
    curvature = 2 * (rise - step * slope)
    return -step * step * slope / curvature if curvature > 0 else math.nan


def secant_step(a: Trial, b: Trial) -> float:
    """Where the line through the two slopes is zero."""
    if a.slope == b.slope:
        return math.nan
    return (a.step * b.slope - b.step * a.slope) / (b.slope - a.slope)


def cubic_minimiser(a: Trial, b: Trial, error: float) -> float:
    """From the slopes alone where the values differ by no more than ``error``; NaN if none."""
    width = b.step - a.step
    if abs(b.value - a.value) <= error or width == 0:
        return secant_step(a, b) if b.slope > a.slope else math.nan
    theta = 3 * (a.value - b.value) / width + a.slope + b.slope
    size = max(abs(theta), abs(a.slope), abs(b.slope))
    radicand = (theta / size) ** 2 - (a.slope / size) * (b.slope / size) if size else math.nan
    if not radicand >= 0:
        return math.nan
    gamma = size * math.sqrt(radicand)
    denominator = 2 * gamma - a.slope + b.slope
    return a.step + width * (gamma - a.slope + theta) / denominator if denominator else math.nan
