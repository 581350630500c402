"""Time one small fit, errors included, beside SciPy's least_squares at its defaults.

    python -m experiments.fitting.one_fit

The problems are 40 of the peak fits of solvers/batch_speed.py: four parameters and 32 points.
"""

import time

import numpy as np
import scipy.optimize
import torch

from experiments.solvers.batch_speed import Peak, T, make_data
from experiments.timing import race
from specgrad.deterministic import curve_fit, from_numpy, least_squares

DATA, TIMES, BOUNDS = make_data(Peak, 40), torch.from_numpy(T), (Peak.lower, Peak.upper)


def model(t, *p):
    return Peak.curve(p, t, np.exp)


def in_numpy(p, y):
    return Peak.curve(p, T, np.exp) - y


def in_torch(p, y, t):
    return Peak.curve(p.unbind(), t, torch.exp) - y


def by_scipy(y, bounds=(-np.inf, np.inf)):
    fit = scipy.optimize.least_squares(in_numpy, Peak.start, bounds=bounds, args=(y,))
    return np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal() * 2 * fit.cost / (len(T) - 4))


def by_torch(y, bounds=None, dtype=torch.float64):
    start, args = (
        torch.tensor(Peak.start, dtype=dtype),
        (torch.tensor(y, dtype=dtype), TIMES.to(dtype)),
    )
    return least_squares(in_torch, start, bounds, args).stderr


def by_numpy(y):
    start = torch.tensor(Peak.start, dtype=torch.float64)
    return least_squares(from_numpy(in_numpy), start, args=(y,)).stderr


WAYS = {
    "SciPy's least_squares": by_scipy,
    "  with bounds": lambda y: by_scipy(y, BOUNDS),
    "SciPy's curve_fit": lambda y: scipy.optimize.curve_fit(model, T, y, Peak.start),
    "ours, a torch model": by_torch,
    "  with its bounds": lambda y: by_torch(y, BOUNDS),
    "  in float32": lambda y: by_torch(y, dtype=torch.float32),
    "ours, a NumPy model": by_numpy,
    "our curve_fit": lambda y: curve_fit(model, T, y, Peak.start),
}


def main():
    torch.set_num_threads(1)
    contenders = {name: lambda way=way: list(map(way, DATA)) for name, way in WAYS.items()}
    times = race(contenders, 9, time.process_time)
    for name, seconds in times.items():
        ratio = seconds / times["SciPy's least_squares"]
        print(f"{name:24}{1000 * seconds / len(DATA):6.2f} ms{ratio:6.1f}×")


if __name__ == "__main__":
    main()
