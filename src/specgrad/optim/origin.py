"""Which weights are fresh, as far as the weights themselves show. This waits for the device."""

import math
from collections import Counter
from enum import IntEnum

from torch import Tensor

from specgrad.optim.tensors import leading_direction, to_host, whole, working_dtype
from specgrad.optim.weights import matrices, norms

RANDOM, TRAINED = 1.05, 1.3  # in the units of _structure, where a random matrix has about 1
SAMPLED = 16  # matrices
THIN = 4  # an adapter's long side is over this many times its rank
EXPERT = 16  # the least side of a matrix in a stack; a convolution's kernel is shorter
VECTORS = 4  # a layer has at most a bias, a norm's two, and a scale


class Origin(IntEnum):
    """Each has a rate of its own. States store these numbers."""

    FRESH = 0  # of a new network
    TRAINED = -1  # of a trained one, or of its adapters
    HEAD = -2  # a new matrix on a trained network


def are_trained(params: list[Tensor]) -> bool:
    """Whether most matrices have the few large singular values that training leaves."""
    found = matrices(params)
    sample = found[:: len(found) // SAMPLED + 1]
    return 2 * sum(s > TRAINED for s in to_host(list(map(_structure, sample)))) > len(sample)


def sort(told: dict[Tensor, bool | None]) -> dict[Tensor, Origin]:
    """The origin of each, given whether the user says that it is pretrained."""
    found = _read(list(told))
    trained = [p for p in told if told[p]]
    knows_head = any(found[p] is Origin.TRAINED for p in trained)  # else the reading is wrong
    found |= {p: Origin.TRAINED for p in trained if not (knows_head and found[p] is Origin.HEAD)}
    return found | {p: Origin.FRESH for p in told if told[p] is False}


def _read(params: list[Tensor]) -> dict[Tensor, Origin]:
    """Only what is evidently a new network is FRESH."""
    found = [p for p in matrices(params) if min(p.flatten(1).shape) > 1]
    structures = to_host([_structure(whole(p)[0] if _may_be_stack(p) else p) for p in found])
    new, vectors = found, set(params) - set(found)
    # Training leaves no mark on some matrices. Among those that have one, all count as trained.
    if marked := [index for index, structure in enumerate(structures) if structure > TRAINED]:
        outside = (i for i in range(len(found)) if not marked[0] <= i <= marked[-1])
        new = [found[index] for index in outside if not structures[index] > RANDOM]
    if _are_adapters(new):
        shapes = Counter(p.shape for p in new)
        new = [p for p in new if shapes[p.shape] == 1]
    elif 4 * len(new) >= 3 * len(found) and len(vectors) <= VECTORS * (len(new) + 2):
        return dict.fromkeys(params, Origin.TRAINED) | dict.fromkeys([*new, *vectors], Origin.FRESH)
    return dict.fromkeys(params, Origin.TRAINED) | dict.fromkeys(new, Origin.HEAD)


def _are_adapters(found: list[Tensor]) -> bool:
    """Adapters begin at zero, or lead down to a low rank and up again, layer after layer."""
    flat = [p.shape for p in found if p.ndim == 2]
    down = Counter(rows for rows, columns in flat if THIN * rows < columns)
    up = Counter(columns for rows, columns in flat if THIN * columns < rows)
    pairs, zeros = (down & up).total(), norms(found).count(0)
    return (pairs > 1 and 3 * pairs >= len(found)) or (zeros > 2 and 4 * zeros > len(found))


def _may_be_stack(p: Tensor) -> bool:
    return p.ndim == 3 and min(p.shape[1:]) >= EXPERT


def _structure(p: Tensor) -> Tensor:
    """The largest singular value, over that of a random matrix of the same spread."""
    matrix = whole(p).flatten(1).to(working_dtype(p))
    largest, _ = leading_direction((matrix - matrix.mean()) / matrix.std(correction=0))
    return largest / sum(map(math.sqrt, matrix.shape))
