"""The eigenbasis in which a weight matrix's gradient is scaled (SOAP; Vyas et al., 2024).

A tensor is read as a matrix G, with its first dimension for rows. Each side keeps a running Gram
matrix, GGᵀ or GᵀG, and its eigenvectors, L or R. Moments are kept for LᵀGR. With neither side,
the basis is the usual one and the metric is Adam's.

A long side is cut into blocks, and its matrices are block-diagonal. Their blocks are stored one
under another, so the cost of a side grows as its length, and not as its square.

The metric "stacked" reads a tensor of three dimensions as a stack of matrices, as experts are kept.
Its bases are stacked too.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]

METRICS = ("auto", "diagonal", "matrix", "stacked")
SIDES = ("left", "right")
KEYS = (*SIDES, "left_gram", "right_gram")
TRAINED = "trained"  # what "auto" means for trained weights, which gain nothing from blocks
WHOLE_SIDE = {"auto": 256, TRAINED: 256, "matrix": 1024}  # a side up to this long is one block
BLOCK, THIN = 384, 4  # else a block is at most this long, and this many times the other side
TABLE_ROWS, TABLE_SHAPE = 16_384, 16  # longer, and this many times its width: a vocabulary
COORDINATES = 4  # so narrow a matrix may list points, which a basis would mix
GRAM_DECAY = 0.95
TIE_BREAK = 3e-3  # of the trace


def block_length(side: int, other: int, metric: str) -> int:
    """The length of a side's blocks, of which the last may be shorter. 0 means no basis."""
    if metric == "diagonal" or min(side, other) < 2:
        return 0
    if metric != "matrix" and other < side and other <= COORDINATES:
        return 0
    if side <= WHOLE_SIDE[metric]:
        return side
    if metric == TRAINED or max(side, other) > max(TABLE_ROWS, TABLE_SHAPE * min(side, other)):
        return 0
    return math.ceil(side / math.ceil(side / min(BLOCK, THIN * other)))


def start(state: State, metric: str, is_stack: bool = False) -> None:
    """Give each side that ``metric`` covers its Gram matrix and its basis."""
    mean = state["mean"]
    copies = mean.shape[:1] if is_stack else ()
    rows, columns = mean.flatten(1 + is_stack).shape[-2:] if mean.ndim > 1 else (0, 0)
    for side, size, other in zip(SIDES, (rows, columns), (columns, rows), strict=True):
        if length := block_length(size, other, metric):
            unit = torch.eye(length, dtype=mean.dtype, device=mean.device)
            state[side] = unit.repeat(*copies, math.ceil(size / length), 1)[..., :size, :].clone()
            state[f"{side}_gram"] = torch.zeros_like(state[side])


def drop_unused(state: State) -> None:
    """Take away each basis that has seen no gradient."""
    for side in filter(state.__contains__, SIDES):
        if not state[f"{side}_gram"].any():
            del state[side], state[f"{side}_gram"]


def count(state: State) -> int:
    """How many sides have a basis."""
    return sum(side in state for side in SIDES)


def into(state: State, tensor: Tensor) -> Tensor:
    """LᵀGR."""
    return _turn(state, tensor, transposed=True)


def out_of(state: State, tensor: Tensor) -> Tensor:
    """LGRᵀ."""
    return _turn(state, tensor, transposed=False)


def observe(state: State, gradient: Tensor) -> None:
    """Add a gradient to the Gram matrices."""
    if stacked := _unstacked(state):
        for each, matrix in zip(stacked, gradient, strict=True):
            observe(each, matrix)
        return
    for side in filter(state.__contains__, SIDES):
        rows = gradient.flatten(1) if side == "left" else gradient.flatten(1).T
        for grams, parts in _blocks(state[f"{side}_gram"], rows):
            grams.baddbmm_(parts, parts.mT, beta=GRAM_DECAY)
            # The first Gram matrices have low rank. Rounding must not choose the rest of the basis.
            if state["count"] == 1:
                ramp = torch.linspace(0, TIE_BREAK, grams.shape[1], dtype=torch.float64).to(grams)
                grams.diagonal(0, 1, 2).add_(ramp * _traces(grams)[:, 0])


def refresh(state: State) -> None:
    """Turn the basis to the Gram matrices' eigenvectors, and the moments with it."""
    if parts := _unstacked(state):
        for part in parts:
            refresh(part)
        return
    turns: State = {}
    for side in filter(state.__contains__, SIDES):
        turns[side] = torch.zeros_like(state[side])
        for grams, vectors, turn in _blocks(state[f"{side}_gram"], state[side], turns[side]):
            new, length = _eigenvectors(grams), grams.shape[1]
            turn[..., :length] = vectors[..., :length].mT @ new
            vectors[..., :length] = new
    if turns:
        state["mean"].copy_(into(turns, state["mean"]))
        mixes = {side: turn.square_() for side, turn in turns.items()}
        state["square"].copy_(into(mixes, state["square"]))  # as variances mix


def _unstacked(state: State) -> list[State]:
    """A view of the state of each matrix in a stack. Empty if it is no stack."""
    stack = state.get("left", state.get("right"))
    return [
        {key: value[index] if isinstance(value, Tensor) else value for key, value in state.items()}
        for index in range(len(stack) if stack is not None and stack.ndim == 3 else 0)
    ]


def _traces(grams: Tensor) -> Tensor:
    return grams.diagonal(0, 1, 2).sum(1)[:, None, None]


def _eigenvectors(grams: Tensor) -> Tensor:
    # eigh fails on NaN and on numbers near underflow, and Apple's GPUs do not have it.
    unit = (grams / _traces(grams)).nan_to_num_(0.0, 0.0, 0.0)
    unit = unit.masked_fill_(unit.abs() < 1e-15, 0).to("cpu" if grams.is_mps else grams.device)
    # In float32 it may fail, or give NaN in silence, where most of a layer's units have died.
    with contextlib.suppress(torch.linalg.LinAlgError):
        if (vectors := torch.linalg.eigh(unit).eigenvectors).isfinite().all():
            return vectors.to(grams)
    return torch.linalg.eigh(unit.double()).eigenvectors.to(grams)


def _blocks(stack: Tensor, *matrices: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """A batch of a stack's square blocks, with the rows of ``matrices`` that belong to each.

    A shorter last block comes as a second batch.
    """
    size, length = stack.shape
    cut = size - size % length
    yield tuple(matrix[:cut].unflatten(0, (-1, length)) for matrix in (stack, *matrices))
    if cut < size:
        yield stack[None, cut:, : size - cut], *(matrix[None, cut:] for matrix in matrices)


def _turn(bases: State, tensor: Tensor, transposed: bool) -> Tensor:
    left, right = bases.get("left"), bases.get("right")
    if left is None and right is None:
        return tensor
    if parts := _unstacked(bases):
        return torch.stack([_turn(*each, transposed) for each in zip(parts, tensor, strict=True)])
    matrix = tensor if tensor.ndim == 2 else tensor.flatten(1)
    if left is not None and left.shape[0] == left.shape[1]:
        matrix = (left.T if transposed else left).mm(matrix)
    elif left is not None:
        before, matrix = matrix, matrix.new_empty(matrix.shape)
        for blocks, rows, turned in _blocks(left, before, matrix):
            torch.bmm(blocks.mT if transposed else blocks, rows, out=turned)
    if right is not None and right.shape[0] == right.shape[1]:
        matrix = matrix.mm(right if transposed else right.T)
    elif right is not None:
        before, matrix = matrix, matrix.new_empty(matrix.shape)
        for blocks, columns, turned in _blocks(right, before.T, matrix.T):
            turned.mT.copy_(columns.mT.bmm(blocks if transposed else blocks.mT))
    return matrix if tensor.ndim == 2 else matrix.view(tensor.shape)
