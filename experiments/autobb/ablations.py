"""AutoBB, whole or with its BB rate taken out."""

from specgrad.optim import AutoBB


def fixed_rate(params, steps, rate):
    """AutoBB's metric, momentum and schedule, at a peak rate that is given and never measured."""
    optimizer = AutoBB(params, steps)
    optimizer.param_groups[0].update(rate=rate, repeatable=False, probes=1)
    return optimizer


def variant(name, rate):
    """A function of the parameters and the number of steps."""
    return {
        "autobb": AutoBB,
        "fixed_rate": lambda params, steps: fixed_rate(params, steps, rate),
    }[name]
