"""The usual case, for one small problem: a well-conditioned minimum, next to x.

It asks more than a round of the verdict does, and so needs few tests. They run on the host, where
they cost less than one evaluation. What they cannot confirm is left as it was.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from specgrad.solvers.core.result import Finding, code
from specgrad.solvers.core.rows import random_signs
from specgrad.solvers.core.stall import wanted_residual
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import ignoring_fp_errors
from specgrad.solvers.local.model import WELL_CONDITIONED
from specgrad.solvers.local.neighbourhood import NOISE_FACTOR, Oracle, effects, rounding_error
from specgrad.solvers.verdict.plateau import FAINT, least_effect
from specgrad.solvers.verdict.rounds import NEAR

_MOST_STEPS = 4
MOST_EVALUATIONS = _MOST_STEPS + 1  # if the Hessian is known
_PROBE, _ERROR = 2**16, 2**10  # times the noise: sᵀHs of the probe, and the error of f


class _Irregular(Exception):
    pass


def _require(holds: object) -> None:
    if not holds:
        raise _Irregular


class Minimum(NamedTuple):
    """A confirmed one. H⁻¹ = WᵀW on the free variables."""

    x: np.ndarray
    f: float
    g: np.ndarray
    decrement: float
    noise: float
    W: np.ndarray


def confirm(oracle: Oracle, at: State) -> Tensor | None:
    """End the run at its minimum, and return the W of it; or None."""

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        f, g = oracle.evaluate(at.x.new_tensor(x[None]), at.problems)
        value, *slopes = torch.cat([f, g[0]]).tolist()
        return value, np.array(slopes)

    def hessian(free: np.ndarray) -> np.ndarray | None:
        if (matvec := oracle.curvature(at.x, at.problems)) is None:
            return None
        units = at.x.new_tensor(np.eye(len(free))[free, None])
        return np.array(torch.cat([matvec(unit) for unit in units]).tolist())

    rows = at.x, at.g, at.lower, at.upper, at.extent, at.f.expand_as(at.x)
    x, g, lower, upper, extent, (f, *_) = np.array(torch.cat(rows).tolist())
    if not (found := regular_minimum(evaluate, hessian, x, f, g, lower, upper, extent, oracle.eps)):
        return None
    row = np.concatenate([found.x, found.g, [found.f, found.decrement, found.noise]])
    at.x, at.g, figures = at.x.new_tensor(row[None]).split([len(x), len(x), 3], 1)
    at.f, at.decrement, at.noise = figures.T
    at.outcome = torch.full_like(at.outcome, code(Finding.MINIMUM))
    return at.x.new_tensor(found.W)


@ignoring_fp_errors
def regular_minimum(*problem: Any) -> Minimum | None:
    """That next to x, if there is one. The arguments are those of ``_confirm``."""
    with suppress(_Irregular):
        return _confirm(*problem)
    return None


def _confirm(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]],
    hessian: Callable[[np.ndarray], np.ndarray | None],  # the rows that a mask marks, if known
    x: np.ndarray,
    f: float,
    g: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    extent: np.ndarray,
    eps: float,
) -> Minimum:
    size = np.maximum(abs(x), extent)
    held = (np.where(g > 0, x - lower, upper - x) <= 2 * eps * abs(x)) & (g != 0)
    free, outward = ~held & (lower < upper), -np.sign(g)
    size[size == 0] = 1

    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        _require(((lower <= x) & (x <= upper)).all())
        return function(x)

    def inward(step: np.ndarray) -> np.ndarray:
        return np.where((lower <= x + step) & (x + step <= upper), step, -step)

    _require(free.any())
    if (H := hessian(free)) is None:
        steps = np.diag(inward(eps ** (1 / 3) * size))[free]
        H = np.array([(evaluate(x + s)[1] - g) / s.sum() for s in steps])
    root_diagonal = np.zeros_like(x)
    root_diagonal[free] = root = np.sqrt(H[:, free].diagonal())
    scaled = H[:, free] / root / root[:, None]
    _require(np.isfinite(scaled).all())
    try:
        inverse = np.linalg.inv(np.linalg.cholesky((scaled + scaled.T) / 2))
    except np.linalg.LinAlgError:
        raise _Irregular from None
    _require((condition := (inverse**2).sum()) < WELL_CONDITIONED)
    W = np.zeros((len(H), len(x)))
    W[:, free] = inverse / root

    start, first, decrement = x, f, ((W @ g) ** 2).sum() / 2
    for _ in range(_MOST_STEPS):
        x, before, promised = x - W @ g @ W, f, decrement
        f, g = evaluate(x)
        noise = rounding_error(f, g, root_diagonal, x * free, eps)
        decrement = ((W @ g) ** 2).sum() / 2
        _require(
            f <= before + _ERROR * noise and decrement <= max(promised / 20, NOISE_FACTOR * noise)
        )
        if decrement <= NOISE_FACTOR * noise and abs(g[free]).max() <= wanted_residual(eps):
            break
    change = np.fmin(np.sqrt(abs((first - f) / np.float64(f))), abs((x - start) / size).max())
    _require(decrement <= NOISE_FACTOR * noise and change * condition < NEAR)
    effect = effects(g, root_diagonal, size)[free]
    _require(effect.min() > least_effect(f, noise) and effect.sum() > FAINT * abs(f))

    # The derivatives must foretell a step that f can show, and the bounds must hold firmly.
    step = np.zeros_like(x)
    step[free] = math.sqrt(_PROBE * noise / len(H)) / root
    step = inward(step * random_signs(x))
    firm = held & (lower < upper)
    _require((-g * outward * size > least_effect(f, noise))[firm].all())
    step[firm] = (-outward * _PROBE * noise / abs(g) / len(x))[firm]
    s = x + step - x
    there, slopes = evaluate(x + s)
    error, y = (slopes - g)[free] - H @ s, slopes - g
    _require(abs(error / root).max() * max(8, condition) < abs(y[free] / root).max())
    _require(abs(there - f - (g + y / 2) @ s) <= _ERROR * noise)
    return Minimum(x, f, g, decrement, NOISE_FACTOR * noise, W)
