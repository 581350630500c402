"""AutoBB's peak rate, steered by what a step did to the gradient of its own batch.

Everything here is plain numbers, kept in the dictionary that the optimizer saves.
"""

import math
from typing import Any, NamedTuple

from specgrad.optim.schedule import WARM_UP, share_of_peak

Run = dict[str, Any]

FIRST_RATE = 1e-3
GAIN = 1.4  # the rate sought, over the Barzilai–Borwein step
REACH = 10.0  # one sample moves the rate by at most this factor
LEAST_WEIGHT, FORGETTING = 0.1, 0.75  # sample k has the weight k^−0.75 in the mean
LEAST_AIM = 0.1  # smaller changes of a gradient are mostly rounding and kinks
LATE, LATE_AIM = 0.4, 2.0  # after this share of the run, only a gross excess lowers the rate
TOO_LONG = 4.0  # a step with more excess is cut back
CEILING_AT_START, CEILING = 0.5, 0.05  # of the weights' size, as they began and as they are
FLOOR = 0.04  # of the size of normalised weights
LONG_RUN = 500  # steps; in a longer run the ceiling and the floor are lower
CHECK_EVERY = 16  # probes
FADED, FADED_SAMPLES = 1e-3, 3


class Sample(NamedTuple):
    """What one step and the gradients on both sides of it tell. Sizes are root mean squares."""

    bb1: float  # sᵀDs / |sᵀy|
    change: float  # ‖y‖ / ‖g‖, averaged over the tensors by their part in the descent
    size: float  # of the median weight matrix; 0 if the model has no hidden layer
    normalised_size: float  # of the weights, if most are followed by a normalisation; else 0
    signal: float  # the median weight matrix's share of the gradient's norm


def fresh() -> Run:
    """The estimate's state before any sample."""
    counts = {"probes": 0, "samples": 0, "faded_samples": 0}
    return counts | {"rate": FIRST_RATE, "first_size": 0.0, "signal": 0.0, "repeatable": True}


def current(run: Run) -> float:
    """The rate of step number ``run["steps"]``."""
    return run["rate"] * share_of_peak(run["steps"], run["total_steps"])


def probe_is_due(run: Run) -> bool:
    """Spend at most a tenth more gradients, most of them early, where the rate is found."""
    total = run["total_steps"]
    budget = max(1, min(total // 10, math.isqrt(9 * total)))
    progress = min(1, (run["steps"] + 1) / total)
    return run["repeatable"] and run["probes"] < budget * progress**0.4


def check_is_due(run: Run) -> bool:
    """Whether this probe should take no step, to see if a repeat gives the same gradient."""
    return run["probes"] % CHECK_EVERY == 1 and run["total_steps"] >= 40


def absorb(run: Run, sample: Sample | None) -> float:
    """Update the peak rate. Return the share of the measured step that should stand.

    None stands for a step that left the loss's domain.
    """
    if sample is None:
        run["rate"] /= 2 if run["samples"] else REACH
        return 0.0
    # The second bound holds on straight stretches, as under a fresh head, where BB1 is huge.
    # Under batch norm it would measure only how many kinks the step crossed.
    change = 0.0 if sample.normalised_size else sample.change
    excess = max(current(run) / (GAIN * sample.bb1), change, 1e-30)
    rate = run["rate"] / _correction(run, excess, sample.signal)

    # Where curvature cannot guide the rate, the weights' size does. A long straight stretch
    # would raise it until the hidden units saturate. Under batch norm, a step of any useful
    # length is past its linear range, and would lower it without end.
    run["first_size"] = run["first_size"] or sample.size
    # Noise alone moves each weight by about the rate times √steps, so both bounds allow for that.
    drift = math.sqrt(max(1.0, run["total_steps"] / LONG_RUN))
    ceiling = max(CEILING_AT_START * run["first_size"], CEILING * sample.size) / drift or 1e30
    run["rate"] = max(min(rate, ceiling), FLOOR * sample.normalised_size / drift, 1e-30)
    return 1 / excess if excess > TOO_LONG else 1.0


def _correction(run: Run, excess: float, signal: float) -> float:
    """What to divide the peak rate by, after a step that was ``excess`` times too long."""
    step, total = run["steps"], run["total_steps"]
    aim = max(LEAST_AIM, min(1.0, math.sqrt(step / (WARM_UP * total))))
    _watch_signal(run, signal)
    if not run["samples"] and excess < aim / REACH:  # too short to feel the curvature
        return 1 / REACH
    if step > LATE * total and run["samples"]:
        ratio = max(1.0, excess / LATE_AIM)
    else:
        ratio = max(excess / aim, 1.0 if run["faded_samples"] else 0.0)
    run["samples"] += 1
    weight = max(LEAST_WEIGHT, run["samples"] ** -FORGETTING)
    # A mean of curvatures, not of rates: a sharp batch counts at once, a flat one hardly.
    return 1 - weight + weight * min(ratio, REACH)


def has_just_collapsed(run: Run) -> bool:
    """Whether the gradient has ceased to reach most layers, for the last few samples."""
    return run["faded_samples"] == FADED_SAMPLES


def _watch_signal(run: Run, signal: float) -> None:
    run["signal"] = max(run["signal"], signal)
    run["faded_samples"] = run["faded_samples"] + 1 if signal < FADED * run["signal"] else 0
