"""AutoBB's peak rate for fresh weights, steered by a Barzilai–Borwein quotient.

Everything here is plain numbers, kept in the dictionary that the optimizer saves.
"""

import math
from typing import Any, NamedTuple

from specgrad.optim.schedule import share_of_peak

Run = dict[str, Any]

USUAL, MOST = 0.25, 0.45  # rates, over the weights' size
FRAGILE = 1 / 25  # of both, in the fine-tunings that formats 1 to 3 stored
LONG_RUN, HORIZON = 500, 4000  # steps
QUICKEST_DECAY = 12  # steps, about as long as the momentum remembers
HELD = 0.4  # under decay, the weights can hold this share of the travel of a run without it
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
    kept: float = 1.0  # the share of each matrix that its decay leaves


def fresh() -> Run:
    """The state before the weights have been seen."""
    return {"rate": UNKNOWN, "first_size": 0.0, "fragile": None, "swinging": 0.0}


def admit(run: Run, size: float, is_deep: bool, is_first: bool) -> None:
    """Take account of fresh weights that begin to train: all at the first step, or more later."""
    if is_deep and not run["first_size"]:
        run["first_size"] = size
    if is_first:
        run["rate"] = USUAL * _unit(run, min(size, 1.0) or BLANK)
    elif size:
        run["rate"] = min(run["rate"], MOST * _unit(run, size))


def adopt(run: Run, size: float, look_trained: bool) -> None:
    """Go on from a state of format 1 or 2, whose rate says what its weights bear."""
    run["fragile"] = look_trained and run["rate"] < math.sqrt(FRAGILE) * USUAL * _unit(run, size)
    run["first_size"] = size if run["fragile"] else min(run["first_size"], size)


def pace(run: Run, decay_steps: float | None = None) -> Pace:
    """The pace of step number ``run["steps"]``.

    Under decay a weight is at most the rate times the time scale, so a short one raises the rate.
    """
    step, total = run["steps"], run["total_steps"]
    share, measures = share_of_peak(step, total), step <= LATE * (total or math.inf)
    scale = max(decay_steps or math.inf, QUICKEST_DECAY)
    haste = max(1, HELD * min(length(run), LONG_RUN) * slowing(run) / scale)
    return Pace(run["rate"] * share * haste, run["swinging"], measures, math.exp(-share / scale))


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


def slowing(run: Run) -> float:
    """Noise alone moves a weight by the rate times √steps, so a longer run takes a lower rate."""
    return math.sqrt(max(1, length(run) / LONG_RUN))


def length(run: Run) -> float:
    """The number of steps to plan for."""
    return min(run["total_steps"] or math.inf, HORIZON + run["steps"])


def _unit(run: Run, size: float) -> float:
    return size * (FRAGILE if run["fragile"] else 1) / slowing(run)
