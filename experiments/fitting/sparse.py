"""Time large sparse fits beside SciPy's least_squares, which is given the pattern, and Ceres.

    python -m experiments.fitting.sparse [--problems bundle poses curves] [--scale 1]

Times are CPU seconds on one thread. Ceres is left out unless pyceres is installed. Its wheels have
no automatic derivatives for a model written in Python, so it solves the pose graph alone, with a
Jacobian by hand; and the time that it spends in Python is shown apart.
"""

import argparse
import time
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import torch

from experiments.timing import timed
from specgrad.deterministic import least_squares


class Fit(NamedTuple):
    """``residuals(x, xp)`` works in NumPy and torch. Row i depends on the variables ``used[i]``."""

    residuals: Any
    start: np.ndarray
    used: np.ndarray
    graph: Any = None


def bundle(scale, rng):
    """Points, each seen by four of 40 cameras. Nothing fixes the frame or the scale."""
    count, cameras = int(10_000 * scale), 40
    point = np.repeat(np.arange(count), 4)
    camera = (rng.integers(cameras, size=count)[:, None] + np.arange(0, 12, 3)).ravel() % cameras
    poses = np.c_[0.2 * rng.normal(size=(cameras, 3)), rng.normal([0, 0, 10], 1, (cameras, 3))]
    truth = np.r_[poses.ravel(), rng.normal(size=3 * count)]

    def project(x, xp):
        pose, p = x[: 6 * cameras].reshape(-1, 6)[camera], x[6 * cameras :].reshape(-1, 3)[point]
        w, cross = pose[:, :3], xp.linalg.cross  # a rotation, as Cayley's vector
        p = p + 2 * cross(w, p + cross(w, p)) / (1 + (w * w).sum(1))[:, None] + pose[:, 3:]
        return (500 * p[:, :2] / p[:, 2:]).reshape(-1)

    seen = project(truth, np) + 0.5 * rng.normal(size=2 * len(point))
    used = np.c_[6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + range(3)]
    start = truth + 0.03 * rng.normal(size=len(truth))
    return Fit(lambda x, xp: project(x, xp) - xp.asarray(seen), start, used.repeat(2, 0))


def relative(a, b, xp):
    """The plane poses ``b`` as seen from ``a``."""
    (dx, dy, turn), cos, sin = (b - a).T, xp.cos(a[:, 2]), xp.sin(a[:, 2])
    return xp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], 1)


def poses(scale, rng):
    """A robot's laps, with odometry and loop closures, from dead reckoning. A prior holds one."""
    count, lap = int(700 * scale), 100
    angle = 2 * np.pi * np.arange(count) / lap
    truth = np.c_[15 * np.sin(angle), 15 * (1 - np.cos(angle)), angle]
    first = np.r_[np.arange(count - 1), np.arange(0, count - lap, 3)]
    second = first + np.where(np.arange(len(first)) < count - 1, 1, lap)
    sigma = np.array([0.05, 0.05, 0.01])
    seen = relative(truth[first], truth[second], np) + sigma * rng.normal(size=(len(first), 3))
    heading = np.r_[0, seen[: count - 1, 2].cumsum()]
    moves = (seen[: count - 1, :2] @ [1, 1j]) * np.exp(1j * heading[:-1])
    place = np.r_[0, moves.cumsum()]

    def residuals(x, xp):
        x = x.reshape(-1, 3)
        misses = xp.concatenate([relative(x[first], x[second], xp) - xp.asarray(seen), x[:1]])
        return (misses / xp.asarray(sigma)).reshape(-1)

    ends = np.c_[np.r_[first, 0], np.r_[second, 0]]
    used = (3 * ends[..., None] + np.arange(3)).reshape(-1, 6).repeat(3, 0)
    start = np.c_[place.real, place.imag, heading].ravel()
    return Fit(residuals, start, used, (first, second, seen, sigma))


def curves(scale, rng):
    """Decays of 40 points that share two rates. Each has two amplitudes and a base."""
    count, t = int(3000 * scale), np.linspace(0, 5, 40)

    def model(x, xp):
        shapes = xp.exp(-x[:2, None] * xp.asarray(t))
        own = x[2:].reshape(-1, 3)
        return (own[:, :2] @ shapes + own[:, 2:]).reshape(-1)

    truth = np.r_[0.5, 3, rng.uniform([1, 1, 0], [3, 3, 1], (count, 3)).ravel()]
    seen = model(truth, np) + 0.05 * rng.normal(size=count * len(t))
    used = np.c_[np.tile([0, 1], (count, 1)), 2 + np.arange(3 * count).reshape(-1, 3)]
    start = np.r_[1, 2, np.ones(3 * count)]
    return Fit(lambda x, xp: model(x, xp) - xp.asarray(seen), start, used.repeat(len(t), 0))


PROBLEMS = {"bundle": bundle, "poses": poses, "curves": curves}


def by_scipy(fit, **options):
    rows = np.arange(len(fit.used)).repeat(fit.used.shape[1])
    pattern = scipy.sparse.coo_array((np.ones(len(rows)), (rows, fit.used.ravel()))).tocsr()
    return scipy.optimize.least_squares(
        fit.residuals, fit.start, jac_sparsity=pattern, args=(np,), max_nfev=200, **options
    )


def by_ceres(fit):
    """The sum of squares, and the seconds that were spent in Python."""
    import pyceres

    first, second, seen, sigma = fit.graph
    in_python = [0.0]

    class Edge(pyceres.CostFunction):
        def __init__(self, seen):
            super().__init__()
            self.seen = seen
            self.set_num_residuals(3)
            self.set_parameter_block_sizes([3, 3])

        def Evaluate(self, ends, residuals, jacobians):
            began = time.process_time()
            (found,) = relative(ends[0][None], ends[1][None], np)
            residuals[:] = (found - self.seen) / sigma
            if jacobians is not None:
                cos, sin = np.cos(ends[0][2]), np.sin(ends[0][2])
                by_second = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
                by_first = -by_second
                by_first[:2, 2] = found[1], -found[0]
                for part, slopes in zip(jacobians, (by_first, by_second), strict=True):
                    if part is not None:
                        part[:] = (slopes / sigma[:, None]).ravel()
            in_python[0] += time.process_time() - began
            return True

    x, problem = [row.copy() for row in fit.start.reshape(-1, 3)], pyceres.Problem()
    for edge, i, j in zip(edges := list(map(Edge, seen)), first, second, strict=True):
        problem.add_residual_block(edge, None, [x[i], x[j]])
    problem.set_parameter_block_constant(x[0])
    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_NORMAL_CHOLESKY
    options.num_threads = 1
    pyceres.solve(options, problem, summary)
    del edges  # they had to outlive the solve
    return 2 * summary.final_cost, in_python[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--scale", type=float, default=1.0, help="of each problem's size")
    args = parser.parse_args()
    torch.set_num_threads(1)
    for name in args.problems:
        small, fit = (PROBLEMS[name](k, np.random.default_rng(0)) for k in (0.2, args.scale))
        least_squares(small.residuals, torch.tensor(small.start), args=(torch,))  # to warm up
        print(f"{name}: {len(fit.start):,} parameters, {len(fit.used):,} residuals")
        seconds, ours = timed(
            least_squares, fit.residuals, torch.tensor(fit.start), args=(torch,), verbose=False
        )
        more, _ = timed(getattr, ours, "stderr")
        print(f"  ours: {seconds:.2f} s, f = {ours.fun:.9g}, {ours.finding}; stderr {more:.2f} s")
        for options in ({}, {"x_scale": "jac"}):
            seconds, peer = timed(by_scipy, fit, **options)
            print(f"  SciPy {options}: {seconds:.2f} s, f = {2 * peer.cost:.9g}, {peer.message}")
        if fit.graph and find_spec("pyceres"):
            seconds, (f, in_python) = timed(by_ceres, fit)
            print(f"  Ceres: {seconds:.2f} s, f = {f:.9g}; {in_python:.2f} s of it in Python")


if __name__ == "__main__":
    main()
