"""The diagonal quadratics with clustered spectra of Grillo and Santos (§2)."""

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import check_count, check_number
from specgrad.solvers.core.problem import Problem

MU, L = 1.0, 1000.0


def clustered_spectrum(
    n: int, clusters: int, isolate_low: bool, isolate_high: bool, tightness: float, seed: int
) -> np.ndarray:
    """Eigenvalues from μ to L, uniform in evenly spaced clusters.

    The paper gives no formulas. Here the clusters tile [μ, L], leaving half a cluster's width
    free beside an isolated end, and each shrinks to a share 1 − ``tightness`` of its tile,
    towards the end that it holds, or else towards its middle.
    """
    width = (L - MU) / (clusters + (isolate_low + isolate_high) / 2)
    starts = MU + width * (np.arange(clusters) + isolate_low / 2)
    anchors = np.full(clusters, 0.5)
    if clusters > 1 or isolate_low != isolate_high:
        anchors[0] = anchors[0] if isolate_low else 0.0
        anchors[-1] = anchors[-1] if isolate_high else 1.0
    which = np.arange(n - 2) % clusters
    rng = np.random.default_rng([seed, n, clusters, isolate_low, isolate_high])
    inside = tightness * anchors[which] + (1 - tightness) * rng.random(n - 2)
    return np.sort([MU, *(starts[which] + width * inside), L])


def clustered_quadratic(
    n: int = 200,
    clusters: int = 1,
    isolate_low: bool = False,
    isolate_high: bool = False,
    tightness: float = 0.0,
    start: int = 0,
) -> Problem:
    """½ Σ dᵢxᵢ², from the ``start``-th random point with ‖x₀‖∞ = 1."""
    check_count("n", n, 3, 10**7)
    check_count("clusters", clusters, 1, 1000)
    check_number("tightness", tightness, "[0, 1]")
    check_count("start", start, 0)
    shape = (n, clusters, bool(isolate_low), bool(isolate_high))
    spectrum = torch.from_numpy(clustered_spectrum(*shape, tightness, seed=0))
    x0 = np.random.default_rng([1, start, *shape, round(100 * tightness)]).uniform(-1, 1, n)

    def value_and_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        gradient = spectrum * x
        return gradient.dot(x) / 2, gradient

    return Problem(value_and_gradient, x0 / np.abs(x0).max(), jac=True, name="clustered")
