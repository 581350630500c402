"""AutoBB's peak rate, steered by a Barzilai–Borwein quotient on the averaged gradient.

Everything here is plain numbers, kept in the dictionary that the optimizer saves.
"""

import math
from typing import Any, NamedTuple

from specgrad.optim.schedule import share_of_peak

Run = dict[str, Any]

USUAL, MOST = 0.25, 0.45  # rates, over the weights' size
FRAGILE = 1 / 25  # of both, for trained weights that no normalisation follows
LONG_RUN, HORIZON = 500, 4000  # steps
GROWN = 0.2  # of the weights' present size, the least that counts
LATE = 0.4  # after this share of the run, the peak stays
REACH, SPEED = 2.0, 0.4  # a measurement counts up to ±REACH, and with the weight SPEED
STRAIGHT = 0.03  # a step that takes less than this off the slope is far too short
SWING_RISE, SWING_FALL = 0.3, 0.05
BLANK = 0.1  # the size that is assumed for weights that start at zero
UNKNOWN = 1e-3  # shown as the rate before the first step


class Pace(NamedTuple):
    """How to take a step. ``swinging`` is near 1 if each gradient reverses the one before."""

    rate: float
    swinging: float
    measures: bool


def fresh() -> Run:
    """The state before the weights have been seen."""
    return {"rate": UNKNOWN, "first_size": 0.0, "fragile": None, "swinging": 0.0}


def admit(run: Run, size: float, has_hidden: bool, fragile: bool) -> None:
    """Take account of weights that begin to train: all at the first step, or more later."""
    if run["fragile"] is None and run["steps"]:  # an older format, whose rate says what they bear
        fragile = fragile and run["rate"] < math.sqrt(FRAGILE) * USUAL * _unit(run, size)
        run["first_size"] = min(run["first_size"], size)
    if has_hidden and (not run["first_size"] or (fragile and not run["fragile"])):
        run["first_size"] = size
    run["fragile"] = fragile or bool(run["fragile"])
    if not run["steps"]:
        run["rate"] = USUAL * _unit(run, min(size, 1.0) or BLANK)
    elif size:
        run["rate"] = min(run["rate"], MOST * _unit(run, size))


def pace(run: Run) -> Pace:
    """The pace of step number ``run["steps"]``."""
    step, total = run["steps"], run["total_steps"]
    measures = step <= LATE * (total or math.inf)
    return Pace(run["rate"] * share_of_peak(step, total), run["swinging"], measures)


def window(step: int) -> int:
    """The peak is set anew once in this many steps."""
    return 4 if step <= 64 else 8 if step <= 128 else 16


def steer(run: Run, slope: float, size: float) -> None:
    """Move the peak, given the share of the averaged gradient's slope that a step leaves.

    The Barzilai–Borwein step is the rate over 1 − ``slope``.
    """
    if first := run["first_size"]:
        size = max(first, math.sqrt(first * size), GROWN * size)
    # Noise and narrow valleys shorten the quotient at any rate, so it starts from the usual one.
    wanted = max(pace(run).rate, USUAL * _unit(run, min(size, 1.0)))
    too_long = (1 - _clip(slope)) * run["rate"] / wanted
    weight = SPEED * min(1, math.sqrt(64 / run["steps"]))
    most = MOST * _unit(run, size if first else max(size, 1.0))
    rise = REACH if abs(1 - slope) < STRAIGHT else _clip(1 - too_long)
    run["rate"] = min(run["rate"] * math.exp(weight * rise), most)
    swings = slope < -REACH
    run["swinging"] += (SWING_RISE if swings else SWING_FALL) * (swings - run["swinging"])


def _clip(number: float) -> float:
    return min(max(number, -REACH), REACH)


def _unit(run: Run, size: float) -> float:
    """Noise alone moves a weight by the rate times √steps, so a longer run takes a lower rate."""
    length = min(run["total_steps"] or math.inf, HORIZON + run["steps"])
    return size * (FRAGILE if run["fragile"] else 1) / math.sqrt(max(1, length / LONG_RUN))
