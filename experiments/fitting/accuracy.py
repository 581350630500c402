"""Is least_squares right, and are its errors?

    python -m experiments.fitting.accuracy nist FOLDER    # NIST's certified values and deviations
    python -m experiments.fitting.accuracy fits [--seed N] [--every N]    # of solvers/problems.py
    python -m experiments.fitting.accuracy coverage    # how often ± stderr holds the truth

The peer is SciPy's least_squares with exact Jacobians, at its defaults and with tight tolerances.
"""

import argparse
import math
from collections import Counter
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.optimize
import scipy.stats
import torch

from experiments.solvers.nist_regressions import read_fit
from experiments.solvers.problems import TIGHT, problems
from specgrad.deterministic import fit_likelihood_batch, least_squares, least_squares_batch
from specgrad.solvers.parts.jacobian import jacobian


def through_scipy(residuals, x0, bounds=None, args=(), **options):
    """SciPy works in float64, on a function that keeps the problem's own dtype."""

    def values(x):
        return residuals(torch.tensor(x).to(x0), *args).double().numpy()

    def slopes(x):
        leaf = torch.tensor(x).to(x0).requires_grad_()
        return jacobian(residuals(leaf, *args), leaf).double().numpy()

    box = (-np.inf, np.inf) if bounds is None else [side.double().numpy() for side in bounds]
    try:
        with np.errstate(all="ignore"):
            found = scipy.optimize.least_squares(
                values, x0.double().numpy(), slopes, box, **options
            )
    except ValueError:  # something is not finite
        return SimpleNamespace(x=x0, success=False, nfev=1)
    return SimpleNamespace(x=torch.tensor(found.x), success=found.success, nfev=found.nfev)


def as_a_batch(residuals, x0, bounds=None, args=()):
    found = least_squares_batch(lambda x: residuals(x, *args), x0[None], bounds)
    return SimpleNamespace(x=found.x[0], success=bool(found.success), nfev=int(found.nfev))


SOLVERS = {
    "least_squares": least_squares,
    "least_squares_batch": as_a_batch,
    "SciPy": through_scipy,
    "SciPy, tight": partial(through_scipy, x_scale="jac", max_nfev=5000, **TIGHT),
}


def report(name, runs):
    """Each run is its name, whether it is right, and its result."""
    counts = Counter((right, bool(result.success)) for _, right, result in runs)
    print(
        f"{name}: {counts[True, True] + counts[True, False]} of {len(runs)} right "
        f"({counts[True, False]} without saying so), {counts[False, True]} false successes, "
        f"{sum(result.nfev for *_, result in runs):,} evaluations"
    )
    for run, right, result in runs if name == "least_squares" else ():
        if not (right and result.success):
            print(f"    {run}: {'right' if right else 'wrong'}, {result.status}")


def digits(found, certified):
    return -math.log10((found / certified - 1).abs().nan_to_num(1, 1).max().clamp(1e-11, 1))


def nist(args):
    """Right is four digits of every parameter."""
    files = {path.stem: read_fit(path) for path in sorted(args.folder.glob("*.dat"))}
    for name, solve in SOLVERS.items():
        runs, worst = [], []
        for stem, (residuals, starts, certified, deviations) in files.items():
            for number, start in enumerate(starts, 1):
                result = solve(residuals, start)
                runs.append((f"{stem} {number}", digits(result.x, certified) >= 4, result))
                if solve is least_squares:
                    worst.append((digits(result.stderr, deviations), runs[-1][0]))
        report(name, runs)
        if worst:
            fewest = ", ".join(f"{run} {count:.1f}" for count, run in sorted(worst)[:4])
            print(f"    the fewest digits of the standard deviations: {fewest}")


def fits(args):
    chosen = [p for p in problems(args.seed, args.every) if p.residuals and p.project is None]
    for name, solve in SOLVERS.items():
        results = [(p, solve(p.residuals, p.x0, p.bounds, p.args)) for p in chosen]
        report(name, [(p.name, p.is_right(result.x), result) for p, result in results])


def coverage(args):
    """A decay a·exp(−kt) + c. An estimated variance makes the share Student's, and not 68.3 %."""
    torch.manual_seed(0)
    truth = torch.tensor([5.0, 3.0, 1.0], dtype=torch.float64)
    print(f"Sampling error: ± {math.sqrt(0.683 * 0.317 / args.fits):.1%}")
    cases = {
        "equal noise": {},
        "equal noise, 10 points": {"points": 10},
        "equal noise, float32": {"dtype": torch.float32},
        "known, unequal σ": {"absolute_sigma": True},
    } | {f"5 % outliers, {loss}": {"loss": loss} for loss in ("huber", "soft_l1", "cauchy")}
    for name, options in cases.items():
        points, dtype = options.pop("points", 100), options.pop("dtype", torch.float64)
        t = torch.linspace(0, 2, points, dtype=dtype)
        is_known = "absolute_sigma" in options
        sigma, noise = 0.05 * (1 + t * is_known), torch.randn(args.fits, points, dtype=dtype)
        if "loss" in options:
            noise *= 1 + 19 * (torch.rand_like(noise) < 0.05)

        def residuals(p, y, t=t, sigma=sigma):
            return (p[0] * torch.exp(-p[1] * t) + p[2] - y) / sigma

        y = (residuals(truth.to(dtype), 0) + noise) * sigma
        x0 = torch.ones(args.fits, 3, dtype=dtype)
        result = least_squares_batch(residuals, x0, args=(y,), f_scale=1.5, **options)
        shares = ((result.x - truth).abs() <= result.stderr).double().mean(0)
        law = scipy.stats.norm() if is_known else scipy.stats.t(points - 3)
        found = "  ".join(f"{share:.1%}" for share in shares)
        failed = int((~result.success).sum())
        print(f"{name:26}{found}  in theory {2 * law.cdf(1) - 1:.1%}; {failed} fits failed")
    poisson_coverage(args.fits)


def poisson_coverage(count):
    """Counts in 30 bins, from a decay with about 70 in all and half a count of background."""
    t, truth = torch.linspace(0, 2, 30).double(), torch.tensor([10, 3, 0.5]).double()

    def rate(p):
        return p[0] * torch.exp(-p[1] * t) + p[2]

    counts = torch.poisson(rate(truth).expand(count, -1))
    fits = fit_likelihood_batch(
        lambda p, n: (rate(p) - torch.xlogy(n, rate(p))).sum(),
        torch.ones(count, 3, dtype=torch.float64),
        (0, None),
        (counts,),
    )
    for level, width in ((0.683, 1), (0.95, 1.96)):
        ends = fits.x - width * fits.stderr, fits.x + width * fits.stderr
        for name, (low, high) in {"stderr": ends, "interval": fits.interval(level)}.items():
            found = "  ".join(
                f"{s:.1%}" for s in ((low <= truth) & (truth <= high)).double().mean(0)
            )
            print(f"{'Poisson, ' + name:26}{found}  of {level:.1%}; {(~fits.success).sum()} failed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("nist").add_argument("folder", type=Path)
    generated = commands.add_parser("fits")
    generated.add_argument("--seed", type=int, default=0)
    generated.add_argument("--every", type=int, default=1, help="an odd number takes a slice")
    commands.add_parser("coverage").add_argument("--fits", type=int, default=10_000)
    args = parser.parse_args()
    if args.command == "nist" and not any(args.folder.glob("*.dat")):
        parser.error(f"{args.folder} holds no .dat file")
    torch.set_num_threads(1)
    {"nist": nist, "fits": fits, "coverage": coverage}[args.command](args)


if __name__ == "__main__":
    main()
