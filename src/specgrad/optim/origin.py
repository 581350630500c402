"""Which weights are fresh, as far as the weights themselves show. This waits for the device."""

import math
from collections import Counter
from enum import IntEnum

import torch
from torch import Tensor

from specgrad.optim.basis import COORDINATES
from specgrad.optim.tensors import leading_direction, to_host, whole, working_dtype
from specgrad.optim.weights import NARROW, matrices, norms

RANDOM, TRAINED = 1.05, 1.3  # in the units of _structure, where a random matrix has about 1
DEPENDENT = 6.0  # standard deviations
ROWS, COLUMNS = 128, 2048  # of a matrix, are enough to tell that
SAMPLED = 16  # matrices
THIN = 4  # an adapter's long side is over this many times its rank
EXPERT = 16  # the least side of a matrix in a stack; a convolution's kernel is shorter
VECTORS = 4  # a layer has at most a bias, a norm's two, and a scale


class Origin(IntEnum):
    """Each has a rate of its own. States store these numbers."""

    FRESH = 0  # of a new network
    TRAINED = -1  # of a trained one, or of its adapters
    HEAD = -2  # a new layer on a trained network


def are_trained(params: list[Tensor]) -> bool:
    """Whether most matrices have the few large singular values that training leaves."""
    found = matrices(params)
    sample = found[:: len(found) // SAMPLED + 1]
    return 2 * sum(s > TRAINED for s in to_host(list(map(_structure, sample)))) > len(sample)


def sort(told: dict[Tensor, bool | None]) -> dict[Tensor, Origin]:
    """The origin of each, given whether the user says that it is pretrained."""
    found = _read(list(told))
    trained = [p for p in told if told[p]]
    if not any(found[p] is Origin.TRAINED for p in trained):  # so the reading is wrong
        found |= dict.fromkeys(trained, Origin.TRAINED)
        found |= dict.fromkeys(_output_layer(trained), Origin.HEAD)
    found |= {p: Origin.TRAINED for p in trained if found[p] is Origin.FRESH}
    return found | {p: Origin.FRESH for p in told if told[p] is False}


def _read(params: list[Tensor]) -> dict[Tensor, Origin]:
    """Only what is evidently a new network is FRESH."""
    found = matrices(params)  # one of a single row is a token, unless it is the output layer
    found = [p for p in found if p.numel() > len(p) and (len(p) > 1 or p is found[-1])]
    new, others = _unmarked(found), set(params) - set(found)
    vectors = [p for p in params if p in others]
    adapters, origins = _adapters(new, vectors), dict.fromkeys(params, Origin.TRAINED)
    if not adapters and 4 * len(new) >= 3 * len(found) and _are_theirs(vectors, new, params):
        return origins | dict.fromkeys([*new, *vectors], Origin.FRESH)
    head = [p for p in new if p not in adapters] or new[-1:]
    layer = _output_layer([*head, *vectors])
    return origins | dict.fromkeys([*layer, *(p for p in head if p not in adapters)], Origin.HEAD)


def _unmarked(found: list[Tensor]) -> list[Tensor]:
    """Training leaves no mark on some matrices. Amid many that have one, all count as trained."""
    layers = (whole(p)[0] if _may_be_stack(p) else whole(p) for p in found)  # one at a time
    tests = to_host([torch.stack([_structure(p), _dependence(p)]) for p in layers])
    marked = [index for index, (top, z) in enumerate(tests) if top > TRAINED or z > DEPENDENT]
    if not marked or 3 * len(marked) <= marked[-1] - marked[0]:  # odd ones, made by a formula
        return [p for index, p in enumerate(found) if index not in marked]
    outside = (index for index in range(len(found)) if not marked[0] <= index <= marked[-1])
    return [found[index] for index in outside if not tests[index][0] > RANDOM]


def _adapters(new: list[Tensor], vectors: list[Tensor]) -> set[Tensor]:
    """They begin at zero, or lead down to a low rank and up again, or are a prompt's few rows."""
    shapes = Counter(p.shape for p in new)
    is_wide = all(THIN * p.numel() < p.shape[-1] ** 2 for p in new)
    widths = {shape[-1] for shape in shapes}  # a prefix has a row for every layer at once
    is_parallel = all(w % min(widths) == 0 for w in widths) and widths.isdisjoint(map(len, new))
    if is_wide and len(shapes) > 1 and is_parallel:  # none feeds another
        return set(new) - set(_output_layer([*new, *vectors]) or new[-1:])
    lengths = {p.numel() for p in vectors}

    def ranks(sides: list[tuple[int, ...]]) -> Counter[int]:
        """A network's layer is not that thin, and has a bias or a norm."""
        return Counter(a for a, b in sides if (a if a not in lengths else THIN * a) < b)

    flat = [tuple(p.shape) for p in new if p.ndim == 2]
    pairs, zeros = ranks(flat) & ranks([shape[::-1] for shape in flat]), norms(new).count(0)
    repeats = max(pairs.values(), default=0)  # an autoencoder has each rank once
    are_paired = repeats + bool(zeros) > 1 and 3 * pairs.total() >= len(new)
    if not (are_paired or (zeros > 2 and 4 * zeros > len(new))):
        return set()
    return {p for p in new if shapes[p.shape] > 1 or min(p.shape[:2]) in pairs} or set(new)


def _are_theirs(vectors: list[Tensor], new: list[Tensor], params: list[Tensor]) -> bool:
    """Whether a new network with these matrices could have these vectors.

    It has few, and a long one is the bias of an earlier matrix, or constant as a new norm is.
    """
    outputs, strays = set(), []
    for p in params:
        if p.ndim > 1:
            outputs.add(len(p))
        elif p.numel() >= NARROW and len(p) not in outputs:
            strays.append(whole(p).max() > whole(p).min())
    return len(vectors) <= VECTORS * (len(new) + 2) and not 0 < len(new) < sum(to_host(strays))


def _output_layer(params: list[Tensor]) -> list[Tensor]:
    """The last matrix that leads down to as many outputs as some vector has, and that bias."""
    biases = {len(p): p for p in params if p.ndim == 1}
    found = [p for p in params if p.ndim == 2 and len(p) in biases and len(p) < p.shape[1]]
    return [found[-1], biases[len(found[-1])]] if found else []


def _may_be_stack(p: Tensor) -> bool:
    return p.ndim == 3 and min(p.shape[1:]) >= EXPERT


def _structure(p: Tensor) -> Tensor:
    """The largest singular value, over that of a random matrix of the same spread."""
    matrix = whole(p).flatten(1).to(working_dtype(p))
    largest, _ = leading_direction((matrix - matrix.mean()) / matrix.std(correction=0))
    return largest / sum(map(math.sqrt, matrix.shape))


def _dependence(p: Tensor) -> Tensor:
    """Schott's test of independence (2005), which is about standard normal for a random matrix.

    It sees training that has left no large singular value, as AutoBB's own does.
    """
    matrix = p.flatten(1)
    rows = (matrix if len(matrix) <= matrix.shape[1] else matrix.T)[:ROWS, :COLUMNS]
    rows, pairs = rows.to(working_dtype(p)), math.comb(len(rows), 2)
    if len(rows) <= COORDINATES:
        return rows.new_zeros(())
    squares = rows.corrcoef().nan_to_num().triu(1).square().sum()
    return ((rows.shape[1] - 1) * squares - pairs) / math.sqrt(2 * pairs)
