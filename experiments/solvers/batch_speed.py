"""Time minimize_batch beside a loop over SciPy's L-BFGS-B, and Optimistix under vmap.

    python -m experiments.solvers.batch_speed [--model peak|decays] [--compile] [--large 100000]

Each problem is a bounded least-squares fit of four parameters to 32 noisy points, in float64.
SciPy and specgrad have their default stops, and one thread. Times are CPU seconds, of all threads.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_X64="1", NPROC="1")

import argparse
import multiprocessing
import statistics
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil
import scipy.optimize
import torch

from experiments.timing import timed
from specgrad.deterministic import minimize_batch

T = np.linspace(0, 1, 32)
ROUNDS = 5


class Peak:
    """a·exp(−(t − μ)² / 2σ²) + c"""

    start, lower, upper = [1.5, 0.5, 0.15, 0.2], [0, 0, 0.02, 0], [10, 1, 1, 2]
    truths, noise = ([1, 0.3, 0.08, 0], [3, 0.7, 0.2, 0.5]), 0.05

    @staticmethod
    def curve(p, t, exp):
        a, centre, width, offset = p
        z = (t - centre) / width
        return a * exp(-0.5 * z * z) + offset

    @staticmethod
    def by_hand(p, y):
        a, centre, width, offset = p
        z = (T - centre) / width
        bell = np.exp(-0.5 * z * z)
        r = a * bell + offset - y
        weighted, factor = r * bell, a / width
        slopes = r @ bell, factor * (weighted @ z), factor * (weighted @ (z * z)), r.sum()
        return r @ r, 2 * np.array(slopes)


class Decays:
    """a·exp(−kt) + b·exp(−lt)"""

    start, lower, upper = [1, 2, 1, 12], [0, 0, 0, 0], [10, 80, 10, 80]
    truths, noise = ([0.5, 0.8, 0.5, 8], [2, 3.2, 2, 24]), 0.02

    @staticmethod
    def curve(p, t, exp):
        a, slow, b, fast = p
        return a * exp(-slow * t) + b * exp(-fast * t)

    @staticmethod
    def by_hand(p, y):
        a, slow, b, fast = p
        first, second = np.exp(-slow * T), np.exp(-fast * T)
        r = a * first + b * second - y
        rt = r * T
        return r @ r, 2 * np.array([r @ first, -a * (rt @ first), r @ second, -b * (rt @ second)])


def make_data(model, count):
    generator = np.random.default_rng(0)
    truths = generator.uniform(*model.truths, size=(count, 4))
    return model.curve(truths.T[..., None], T, np.exp) + generator.normal(
        0, model.noise, (count, 32)
    )


def scipy_loop(model, data):
    bounds = list(zip(model.lower, model.upper, strict=True))
    options = {"method": "L-BFGS-B", "jac": True, "bounds": bounds}
    return [scipy.optimize.minimize(model.by_hand, model.start, (y,), **options) for y in data]


def ours(model, data, **options):
    t, y = torch.from_numpy(T), torch.from_numpy(data)
    x0 = torch.tensor(model.start, dtype=torch.float64).expand(len(y), 4)

    def loss(p, y):
        r = model.curve(p.unbind(), t, torch.exp) - y
        return (r * r).sum()

    bounds = model.lower, model.upper
    return lambda: minimize_batch(loss, x0, args=(y,), bounds=bounds, **options)


def optimistix_solvers(model, data):
    """Optimistix's minimisers take no bounds, so these solve the easier problem without them."""
    import jax
    import optimistix as optx

    def residuals(p, y):
        return model.curve(p, T, jax.numpy.exp) - y

    def mapped(solver):
        def solve(y):
            start = jax.numpy.array(model.start, dtype=float)
            found = optx.least_squares(residuals, solver, start, y, throw=False)
            return (residuals(found.value, y) ** 2).sum()

        compiled = jax.jit(jax.vmap(solve))
        return lambda: np.asarray(compiled(data))

    # It has no default tolerance. The table shows how low this one leaves f.
    kinds = {"BFGS": optx.BFGS, "Levenberg-Marquardt": optx.LevenbergMarquardt}
    return {name: mapped(kind(rtol=1e-5, atol=1e-5)) for name, kind in kinds.items()}


def time_and_memory(model, count, ours=ours):
    """Run in a fresh process: the seconds, the successes, and the peak rise in resident bytes."""
    ours(model, make_data(model, 10))()
    solve, process = ours(model, make_data(model, count)), psutil.Process()
    sizes, done = [process.memory_info().rss], threading.Event()

    def watch():
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    seconds, result = timed(solve)
    done.set()
    return seconds, int(result.success.sum()), max(sizes) - sizes[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", choices=("peak", "decays"), default="peak")
    parser.add_argument("--problems", type=int, default=10_000)
    parser.add_argument("--large", type=int, default=100_000, help="for time and memory; 0 skips")
    parser.add_argument("--compile", action="store_true", help="also with compile=True")
    args = parser.parse_args()
    model = {"peak": Peak, "decays": Decays}[args.model]
    data = make_data(model, args.problems)

    # The rivals take turns, so that a noisy moment hits them alike.
    solve, loop_seconds, peers, times = ours(model, data), 0.0, [], []
    solve()
    for part in np.array_split(data, ROUNDS):
        seconds, found = timed(scipy_loop, model, part)
        loop_seconds, peers = loop_seconds + seconds, peers + found
        seconds, result = timed(solve)
        times.append(seconds)
    reference = np.array([peer.fun for peer in peers])

    def row(name, seconds, values, note=""):
        as_low = np.mean(np.asarray(values) <= reference * (1 + 1e-6))
        print(f"{name:46}{seconds:8.2f}{loop_seconds / seconds:9.1f}×{as_low:10.2%}  {note}")

    def first_and_later(name, solve):
        first, values = timed(solve)
        row(name, statistics.median(timed(solve)[0] for _ in range(3)), values)
        row("  with its compile time", first, values)

    print(f"{args.problems:,} fits of {model.__doc__}; as low means within 1e-6 of L-BFGS-B's f")
    print(f"{'':46}{'seconds':>8}{'speed':>10}{'f as low':>10}")
    row(
        "L-BFGS-B loop",
        loop_seconds,
        reference,
        f"{np.mean([p.nfev for p in peers]):.1f} evaluations",
    )
    note = f"{result.nfev.double().mean():.1f} evaluations, {result.success.sum():,} converged"
    row("minimize_batch", statistics.median(times), result.fun, note)
    if args.compile:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
            compiled, started = ours(model, data, compile=True), time.perf_counter()
            compiled()
            first = time.perf_counter() - started  # the C++ compiler is another process
            runs = [timed(compiled) for _ in range(3)]
        row("minimize_batch, compile=True", statistics.median(s for s, _ in runs), runs[0][1].fun)
        row("  with its compile time (on the clock)", first, runs[0][1].fun)
    try:
        rivals = optimistix_solvers(model, data)
    except ImportError:
        rivals = {}
        print("Optimistix is not installed, and is left out: pip install optimistix")
    for name, rival in rivals.items():
        first_and_later(f"Optimistix {name}, no bounds", rival)
    if args.large:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, solved, peak = pool.submit(time_and_memory, model, args.large).result()
        print(
            f"minimize_batch on {args.large:,} problems: {seconds:.2f} s, {solved:,} converged, "
            f"{peak / 2**20:.0f} MiB beyond the data"
        )


if __name__ == "__main__":
    main()
