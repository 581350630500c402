"""Time least_squares_batch, errors included, beside a loop over SciPy and Optimistix under vmap.

    python -m experiments.fitting.speed [--large 1000000]

The problems are the bounded peak fits of solvers/batch_speed.py. SciPy gets a hand-written
Jacobian, and its errors are taken from the last one. Times are CPU seconds, of all threads.
"""

import argparse
import multiprocessing
import statistics
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec

from experiments.solvers.batch_speed import (
    ROUNDS,
    Peak,
    T,
    make_data,
    optimistix_solvers,
    time_and_memory,
)

# isort: split
import numpy as np
import scipy.optimize
import torch

from experiments.timing import timed
from specgrad.deterministic import least_squares_batch


def residuals(p, y):
    return Peak.curve(p, T, np.exp) - y


def jacobian(p, _):
    a, centre, width, _ = p
    z, columns = (T - centre) / width, np.ones((4, len(T)))
    columns[0] = bell = np.exp(-0.5 * z * z)
    columns[1] = a / width * bell * z
    columns[2] = columns[1] * z
    return columns.T


def scipy_loop(data, **options):
    found = []
    for y in data:
        fit = scipy.optimize.least_squares(residuals, Peak.start, jacobian, args=(y,), **options)
        variances = np.linalg.inv(fit.jac.T @ fit.jac).diagonal() * 2 * fit.cost / (len(T) - 4)
        found.append((2 * fit.cost, fit.nfev, *np.sqrt(variances)))
    return found


def ours(model, data):
    t, y = torch.from_numpy(T), torch.from_numpy(data)
    x0 = torch.tensor(model.start, dtype=torch.float64).expand(len(y), 4)

    def solve():
        result = least_squares_batch(
            lambda p, y: model.curve(p.unbind(), t, torch.exp) - y,
            x0,
            (model.lower, model.upper),
            (y,),
        )
        assert result.stderr.shape == x0.shape  # they are computed on demand
        return result

    return solve


def by_hand(data):
    """The limit: a compiled loop, with a Jacobian by hand and no bounds, checks or verdict."""
    import numba

    @numba.njit
    def normal_equations(p, y, A, g):
        A[:] = g[:] = f = 0.0
        for k in range(len(T)):
            z = (T[k] - p[1]) / p[2]
            bell = np.exp(-0.5 * z * z)
            r, slope = p[0] * bell + p[3] - y[k], p[0] / p[2] * bell * z
            row, f = (bell, slope, slope * z, 1.0), f + r * r
            for i in range(4):
                g[i] += row[i] * r
                for j in range(4):
                    A[i, j] += row[i] * row[j]
        return f

    @numba.njit
    def fit_all(data, start):
        found = np.empty(len(data))
        A, g, B, h = np.empty((4, 4)), np.empty(4), np.empty((4, 4)), np.empty(4)
        for k in range(len(data)):
            y, p, damping = data[k], start, 1e-2
            f = normal_equations(p, y, A, g)
            for _ in range(100):
                step = np.linalg.solve(A * (1 + damping * np.eye(4)), g)
                if not step @ g > 1e-10 * f:
                    break
                trial = normal_equations(p - step, y, B, h)
                if trial < f:
                    p, f, A, g, B, h, damping = p - step, trial, B, h, A, g, damping / 10
                else:
                    damping *= 10
            found[k] = f
        return found

    return lambda: fit_all(data, np.array(Peak.start))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--large", type=int, default=1_000_000, help="for time and memory; 0 skips")
    args = parser.parse_args()
    data = make_data(Peak, args.problems)

    # The rivals take turns, so that a noisy moment hits them alike.
    solve, times = ours(Peak, data), []
    loops = {"trf": {"bounds": (Peak.lower, Peak.upper)}, "lm": {"method": "lm"}}
    spent, peers = dict.fromkeys(loops, 0.0), {name: [] for name in loops}
    solve()
    for part in np.array_split(data, ROUNDS):
        for name, options in loops.items():
            seconds, found = timed(lambda part=part, options=options: scipy_loop(part, **options))
            spent[name] += seconds
            peers[name] += found
        seconds, result = timed(solve)
        times.append(seconds)
    bounded, unbounded = (np.array(peers[name]) for name in loops)

    def row(name, seconds, values, note=""):
        as_low = np.mean(np.asarray(values) <= bounded[:, 0] * (1 + 1e-6))
        print(f"{name:46}{seconds:8.2f}{spent['trf'] / seconds:9.1f}×{as_low:10.2%}  {note}")

    print(
        f"{args.problems:,} fits of {Peak.__doc__}; as low means within 1e-6 of the first loop's f"
    )
    print(f"{'':46}{'seconds':>8}{'speed':>10}{'f as low':>10}")
    row("SciPy loop", spent["trf"], bounded[:, 0], f"{bounded[:, 1].mean():.1f} evaluations")
    row('SciPy loop, method="lm", no bounds', spent["lm"], unbounded[:, 0])
    note = f"{result.nfev.double().mean():.1f} evaluations, {result.success.sum():,} converged"
    row("least_squares_batch", statistics.median(times), result.fun, note)
    inside = ~result.at_bound.any(1).numpy()
    difference = np.abs(result.stderr.numpy() / bounded[:, 2:] - 1)[inside].max()
    print(f"  off the bounds, its errors differ from the loop's by at most {difference:.1e}")
    try:
        rival = optimistix_solvers(Peak, data)["Levenberg-Marquardt"]
    except ImportError:
        print("Optimistix is not installed, and is left out: pip install optimistix")
    else:
        first, values = timed(rival)
        later = statistics.median(timed(rival)[0] for _ in range(3))
        row("Optimistix, no bounds or errors", later, values)
        row("  with its compile time", first, values)
    if find_spec("numba"):
        (compiled := by_hand(data))()
        row("a loop by hand in Numba, no bounds or errors", *timed(compiled))
    if args.large:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, solved, peak = pool.submit(time_and_memory, Peak, args.large, ours).result()
        print(
            f"least_squares_batch on {args.large:,} problems: {seconds:.1f} s, {solved:,} "
            f"converged, {peak / 2**20:.0f} MiB beyond the data"
        )


if __name__ == "__main__":
    main()
