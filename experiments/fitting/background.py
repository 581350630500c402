"""Time a map of fits whose pixels all have a signal, and then with as many of pure noise.

    python -m experiments.fitting.background

A fit to noise often has no minimum. Times are CPU seconds, the median of three runs.
"""

import argparse
import collections

import torch

from experiments.timing import timed
from specgrad.deterministic import least_squares_batch

ECHOES = torch.linspace(10, 160, 16, dtype=torch.float64)
PLACES = torch.linspace(-4, 4, 32, dtype=torch.float64)

# Each has a model, its true parameters, the start and the noise.
MAPS = {
    "a·exp(−t/τ)": (lambda p: p[0] * torch.exp(-ECHOES / p[1]), (800, 60), (500, 50), 20),
    "a·exp(−kt) + c": (
        lambda p: p[0] * torch.exp(-ECHOES * p[1]) + p[2],
        (800, 0.02, 50),
        (500, 0.01, 0),
        20,
    ),
    "a peak on a base": (
        lambda p: p[0] * torch.exp(-0.5 * ((PLACES - p[1]) / p[2]) ** 2) + p[3],
        (3, 0.3, 0.8, 0.5),
        (2, 0, 1, 0),
        0.1,
    ),
}


def timed_fits(model, start, data, bounds):
    x0, options = data.new_tensor(start).expand(len(data), -1), {"args": (data,), "verbose": False}
    runs = [
        timed(least_squares_batch, lambda p, y: model(p) - y, x0, bounds, **options)
        for _ in range(3)
    ]
    return sorted(runs, key=lambda run: run[0])[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pixels", type=int, default=2000, help="of each kind")
    count = parser.parse_args().pixels
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for name, (model, truth, start, noise) in MAPS.items():
        truths = ECHOES.new_tensor(truth) * (0.8 + 0.4 * torch.rand(count, len(truth)))
        signal = torch.vmap(model)(truths)
        data = torch.cat([signal, 0 * signal])
        data += noise * torch.randn_like(data)
        for bounds in (None, (0, None)):
            alone, _ = timed_fits(model, start, data[:count], bounds)
            both, fits = timed_fits(model, start, data, bounds)
            ends = collections.Counter(map(str, fits.finding[count:]))
            print(
                f"{name}, bounds={bounds}: {alone:.2f} s, then {both:.2f} s: {both / alone:.0f}×; "
                f"at most {fits.nfev.max()} evaluations\n    {dict(ends.most_common())}"
            )


if __name__ == "__main__":
    main()
