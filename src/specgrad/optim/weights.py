"""What AutoBB reads from the weights themselves. Each of these waits for the device."""

import math
from statistics import median, median_low

import torch
from torch import Tensor

from specgrad.optim.base import dot, to_host, whole, working_dtype

LEAST_GAIN, MOST_GAIN = 0.05, 1.9  # the usual initialisations give a layer 0.3 to 1.4
NARROW = 64  # a layer's shorter side
TRAINED = 1.3  # a random matrix's largest singular value is 1, in the units of _structure
ORTHOGONAL = 0.05  # of the alignment that chance gives
SAMPLED = 16  # matrices


def matrices(params: list[Tensor]) -> list[Tensor]:
    """The weights that are not vectors or numbers."""
    return [p for p in params if p.ndim > 1 and p.numel()]


def has_hidden(params: list[Tensor]) -> bool:
    """Whether the model has two matrices or more."""
    return len(matrices(params)) > 1


def layers(params: list[Tensor]) -> list[Tensor]:
    """The matrices whose size tells what step a network bears.

    They pass a signal on at about its own strength. Tables of embeddings are far larger, and
    LoRA's second matrices and hash grids begin at about zero.
    """
    found = matrices(params)
    gains = (norm / math.sqrt(len(p)) for p, norm in zip(found, _norms(found), strict=True))
    return [p for p, gain in zip(found, gains, strict=True) if LEAST_GAIN < gain < MOST_GAIN]


def size(params: list[Tensor], layers: list[Tensor]) -> float:
    """The root mean square of the median layer, or with no hidden layer of the median tensor.

    A wide layer counts for less: a step's entries add up along a row, where random weights cancel.
    """
    if not has_hidden(params):
        return median_low(_sizes(params) or [0.0])
    sizes = _sizes(layers, by_width=True) or _sizes(matrices(params), by_width=True)
    return math.exp(median(map(math.log, sizes))) if sizes else 0.0


def signal(params: list[Tensor]) -> float:
    """The median matrix's gradient norm, over the largest."""
    norms = _norms([p.grad for p in matrices(params) if p.grad is not None])
    largest = max(norms, default=0.0)
    return median_low(norms) / largest if largest else 0.0


def are_trained(params: list[Tensor]) -> bool:
    """Whether most matrices have the few large singular values that training leaves."""
    found = to_host([_structure(p) for p in _sample(params)])
    return 2 * sum(structure > TRAINED for structure in found) > len(found)


def are_fragile(params: list[Tensor]) -> bool:
    """Whether most matrices are trained already, and no normalisation follows them."""
    found = to_host([torch.stack([_structure(p), _alignment(p)]) for p in _sample(params)])
    return 2 * sum(s > TRAINED and not a < ORTHOGONAL for s, a in found) > len(found)


def _sample(params: list[Tensor]) -> list[Tensor]:
    found = matrices(params)
    return found[:: len(found) // SAMPLED + 1]


def _sizes(tensors: list[Tensor], by_width: bool = False) -> list[float]:
    sizes = []
    for p, norm in zip(tensors, _norms(tensors), strict=True):
        if 0 < norm < math.inf:
            width = min(len(p), p.numel() // len(p)) if by_width else 1
            sizes.append(norm / math.sqrt(p.numel() * max(1, width / NARROW)))
    return sizes


def _norms(tensors: list[Tensor]) -> list[float]:
    dense = (t if t.layout is torch.strided else t.to_dense() for t in tensors)
    return to_host([whole(torch.linalg.vector_norm(t, dtype=working_dtype(t))) for t in dense])


def _matrix(tensor: Tensor) -> Tensor:
    return whole(tensor).to_dense().flatten(1).to(working_dtype(tensor))


def _structure(p: Tensor) -> Tensor:
    """The largest singular value, over that of a random matrix of the same spread."""
    matrix = _matrix(p)
    matrix = (matrix - matrix.mean()) / matrix.std(correction=0)
    vector = matrix[0] + matrix[-1]
    for _ in range(8):
        vector = matrix.T @ (matrix @ (vector / vector.norm()))
    return vector.norm().sqrt() / sum(map(math.sqrt, matrix.shape))


def _alignment(p: Tensor) -> Tensor:
    """The squared inner products of the weights' and the gradient's rows, over what chance gives.

    A normalisation makes the loss blind to the length of each row, so then it is zero.
    """
    assert p.grad is not None
    terms = _matrix(p) * _matrix(p.grad)
    along = terms.sum(1)
    return (dot(along, along) / dot(terms, terms)).to(terms)
