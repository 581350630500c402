"""What AutoBB reads from the weights themselves. Each of these waits for the device."""

import math
from statistics import median, median_low

import torch
from torch import Tensor

from specgrad.optim.tensors import to_host, whole, working_dtype

LEAST_GAIN, MOST_GAIN = 0.05, 1.9  # the usual initialisations give a layer 0.3 to 1.4
VECTOR_GAIN = 1.5  # assumed where only vectors train
NARROW = 64  # a layer's shorter side


def matrices(params: list[Tensor]) -> list[Tensor]:
    """The weights that are not vectors or numbers."""
    return [p for p in params if p.ndim > 1 and p.numel()]


def layers(params: list[Tensor]) -> list[Tensor]:
    """The matrices whose size tells what step a network bears.

    They pass a signal on at about its own strength. Tables of embeddings are far larger, and
    LoRA's second matrices and hash grids begin at about zero.
    """
    found = matrices(params)
    return [
        p for p, gain in zip(found, _gains(found), strict=True) if LEAST_GAIN < gain < MOST_GAIN
    ]


def sizable(params: list[Tensor]) -> list[Tensor]:
    """All but the matrices that begin at about zero, whose size says nothing."""
    found = matrices(params)
    blank = {p for p, gain in zip(found, _gains(found), strict=True) if gain < LEAST_GAIN}
    return [p for p in params if p not in blank]


def size(params: list[Tensor], layers: list[Tensor], is_deep: bool) -> float:
    """The root mean square of the median layer, or with no hidden layer of the median tensor.

    A wide layer counts for less: a step's entries add up along a row, where random weights cancel.
    """
    if not is_deep:
        return median_low(_sizes(params) or [0.0])
    sizes = _sizes(layers, by_width=True) or _sizes(matrices(params), by_width=True)
    return math.exp(median(map(math.log, sizes))) if sizes else 0.0


def reach(params: list[Tensor]) -> float:
    """How far a step of rate 1 can move a trained network, in which the layers' changes add up.

    A step's spectral norm is at most the root of its number of entries, and counts against the
    median matrix's gain (compare the modular norm; Large et al., 2024).
    """
    gains = [gain for gain in _gains(matrices(params)) if LEAST_GAIN < gain < math.inf]
    return sum(math.sqrt(p.numel()) for p in params) / median(gains or [VECTOR_GAIN])


def _gains(found: list[Tensor]) -> list[float]:
    return [norm / math.sqrt(len(p)) for p, norm in zip(found, norms(found), strict=True)]


def _sizes(tensors: list[Tensor], by_width: bool = False) -> list[float]:
    sizes = []
    for p, norm in zip(tensors, norms(tensors), strict=True):
        if 0 < norm < math.inf:
            width = min(len(p), p.numel() // len(p)) if by_width else 1
            sizes.append(norm / math.sqrt(p.numel() * max(1, width / NARROW)))
    return sizes


def norms(tensors: list[Tensor]) -> list[float]:
    """The Euclidean norm of each."""
    dense = (t if t.layout is torch.strided else t.to_dense() for t in tensors)
    return to_host([whole(torch.linalg.vector_norm(t, dtype=working_dtype(t))) for t in dense])
