"""The eigenbasis in which a weight matrix's gradient is scaled (SOAP; Vyas et al., 2024).

A tensor is read as a matrix G, with its first dimension for rows. Each side that is short enough
keeps a running Gram matrix, GGᵀ or GᵀG, and its eigenvectors, L or R. Moments are kept for
LᵀGR. With neither side, the basis is the usual one and the metric is Adam's.
"""

from typing import Any

import torch
from torch import Tensor

State = dict[str, Any]

LONGEST_SIDE = {"auto": 256, "diagonal": 0, "matrix": 1024}
KEYS = ("left", "right", "left_gram", "right_gram")
GRAM_DECAY = 0.95
TIE_BREAK = 3e-3  # of the trace


def start(state: State, metric: str) -> None:
    """Give each side that ``metric`` covers its Gram matrix and its basis."""
    mean = state["mean"]
    sizes = mean.flatten(1).shape if mean.ndim > 1 else (0, 0)
    for side, size in zip(("left", "right"), sizes, strict=True):
        if min(sizes) > 1 and size <= LONGEST_SIDE[metric]:
            state[f"{side}_gram"] = mean.new_zeros(size, size)
            state[side] = torch.eye(size, dtype=mean.dtype, device=mean.device)


def into(state: State, tensor: Tensor) -> Tensor:
    """LᵀGR."""
    left, right = state.get("left"), state.get("right")
    return _between(None if left is None else left.T, tensor, right)


def out_of(state: State, tensor: Tensor) -> Tensor:
    """LGRᵀ."""
    left, right = state.get("left"), state.get("right")
    return _between(left, tensor, None if right is None else right.T)


def observe(state: State, gradient: Tensor) -> None:
    """Add a gradient to the Gram matrices."""
    for side in ("left", "right"):
        if side in state:
            rows = gradient.flatten(1) if side == "left" else gradient.flatten(1).T
            gram = state[f"{side}_gram"].addmm_(rows, rows.T, beta=GRAM_DECAY)
            # The first Gram matrices have low rank. Rounding must not choose the rest of the basis.
            if state["count"] == 1:
                ramp = torch.linspace(0, TIE_BREAK, len(gram), dtype=gram.dtype, device=gram.device)
                gram.diagonal().add_(ramp * gram.trace())


def refresh(state: State) -> None:
    """Turn the basis to the Gram matrices' eigenvectors, and the moments with it."""
    turns: State = {}
    mixes: State = {}
    for side in ("left", "right"):
        if side in state:
            old, state[side] = state[side], _eigenvectors(state[f"{side}_gram"])
            turns[side] = old.T @ state[side]
            mixes[side] = turns[side].square()
    if turns:
        state["mean"].copy_(into(turns, state["mean"]))
        state["square"].copy_(into(mixes, state["square"]))  # as variances mix


def _eigenvectors(gram: Tensor) -> Tensor:
    # eigh fails on NaN and on numbers near underflow, and Apple's GPUs do not have it.
    unit = (gram / gram.trace()).nan_to_num_(0.0, 0.0, 0.0)
    unit = unit.masked_fill_(unit.abs() < 1e-15, 0).to("cpu" if gram.is_mps else gram.device)
    try:
        vectors = torch.linalg.eigh(unit).eigenvectors
    except torch.linalg.LinAlgError:
        vectors = torch.linalg.eigh(unit.double()).eigenvectors
    return vectors.to(gram).contiguous()


def _between(left: Tensor | None, tensor: Tensor, right: Tensor | None) -> Tensor:
    if left is None and right is None:
        return tensor
    matrix = tensor if tensor.ndim == 2 else tensor.flatten(1)
    if left is not None:
        matrix = left.mm(matrix)
    if right is not None:
        matrix = matrix.mm(right)
    return matrix if tensor.ndim == 2 else matrix.view(tensor.shape)
