"""Time minimize beside scikit-learn and skglm, on the linear models that they are made for.

    python -m experiments.penalties.peers

skglm is left out unless it is installed. Each peer gets the loosest tolerance, in powers of ten,
that brings it within 1e-7 of the least value; ours has its default stop. Times are CPU seconds on
one thread, after a first call.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")  # before NumPy loads

import time
import warnings
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from sklearn import linear_model
from torch.nn.functional import softplus

from experiments.penalties.problems import correlated, randn, sparse_vector
from experiments.timing import race
from specgrad.deterministic import group_l1, l1, minimize


def along(weights, make, A, y):
    """A peer's answers, each from the one before."""

    def solve(tol):
        model, found = make(tol=tol, fit_intercept=False, warm_start=True), []
        for weight in weights:
            given = {"C": 1 / (len(y) * weight)} if hasattr(model, "C") else {"alpha": weight}
            found.append(torch.tensor(model.set_params(**given).fit(A, y).coef_).squeeze().t())
        return found

    return solve


def compare(name, fun, shape, penalty, weights, data, peers):
    def ours():
        x = torch.zeros(shape, dtype=torch.float64)
        return [x := minimize(fun, x, penalty=penalty(w), verbose=False).x for w in weights]

    def values(path):
        return np.array([fun(x) + penalty(w).value(x) for w, x in zip(weights, path, strict=True)])

    A, y = np.asfortranarray(data[0]), data[1].numpy()
    solvers = {peer: along(weights, make, A, y) for peer, make in peers.items()}
    least = np.min([values(solve(1e-8)) for solve in solvers.values()], 0)
    contenders = {"ours": ours}
    for peer, solve in solvers.items():
        tols = (10.0**-k for k in range(2, 9))
        tol = next((t for t in tols if (values(solve(t)) <= least * (1 + 1e-7)).all()), 1e-8)
        contenders[peer] = partial(solve, tol)
    times = race(contenders, 3, time.process_time)
    excess = (values(ours()) / least - 1).max()
    print(name, *(f"{peer} {t:.3f} s;" for peer, t in times.items()), f"our excess {excess:.0e}")


def rivals(name, of_sklearn):
    found = {"scikit-learn": of_sklearn}
    if find_spec("skglm"):
        import skglm

        found["skglm"] = getattr(skglm, name)
    return found


def main():
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    A = correlated(m := 500, n := 2000, 0.8)
    y, tasks = A @ sparse_vector(n, 40) + randn(m), randn(n, 10) * (torch.rand(n, 1) < 0.02)
    Y, signs, top = A @ tasks + randn(m, 10), y.sign(), float((y @ A).abs().max()) / m

    def squares(y):
        return lambda x: (A @ x - y).square().sum() / (2 * m)

    lassos = rivals("Lasso", partial(linear_model.Lasso, max_iter=10_000))
    compare("lasso:", squares(y), n, l1, [top / 50], (A, y), lassos)
    path = (top * np.geomspace(1, 0.01, 50)).tolist()
    compare("a path of 50 weights:", squares(y), n, l1, path, (A, y), lassos)
    liblinear = partial(
        linear_model.LogisticRegression, l1_ratio=1, solver="liblinear", max_iter=100
    )
    compare(
        "logistic:",
        lambda x: softplus(-signs * (A @ x)).mean(),
        n,
        l1,
        [float((signs @ A).abs().max()) / m / 50],
        (A, signs),
        rivals("SparseLogisticRegression", liblinear),
    )
    weight = float((A.T @ Y).norm(dim=1).max()) / m / 30
    many = rivals("MultiTaskLasso", linear_model.MultiTaskLasso)
    compare("ten tasks:", squares(Y), (n, 10), group_l1, [weight], (A, Y), many)


if __name__ == "__main__":
    main()
