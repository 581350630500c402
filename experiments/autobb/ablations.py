"""AutoBB with one part taken out at a time."""

import torch

from specgrad.optim import AutoBB


class FirstProbesOnly(AutoBB):
    _PROBE_EVERY = 10**9


class NoProbe(AutoBB):
    """Adam's usual rate of 1e-3, with everything else in place."""

    def _probe_is_due(self):
        return False


class NoMetric(AutoBB):
    def _metric(self, squares, counts):
        return [torch.ones_like(square) for square in squares]


class MeanOfRates(AutoBB):
    def _blend(self, rate, sample, weight):
        return (1 - weight) * rate + weight * sample


class NoWarmUp(AutoBB):
    _WARM_UP = 1e-9


class NoDecay(AutoBB):
    _DECAY = 1e-9


ABLATIONS = {
    "no_probe": NoProbe,
    "first_probes": FirstProbesOnly,
    "no_metric": NoMetric,
    "mean_of_rates": MeanOfRates,
    "no_warm_up": NoWarmUp,
    "no_decay": NoDecay,
}
