"""Arithmetic that holds for any precision and device, and for sharded tensors."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor


def working_dtype(tensor: Tensor) -> torch.dtype:
    """At least float32: running averages vanish in the rounding of half precision."""
    return torch.promote_types(tensor.dtype, torch.float32)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, as FSDP2 makes. Importing that class would take a second."""
    return hasattr(tensor, "full_tensor")


def whole(tensor: Any) -> Tensor:
    """A result that every process shares. For a DTensor, they all must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over all processes, in the widest precision that the device has."""
    return whole((a.to(torch.float32 if a.is_mps else torch.float64) * b).sum())


def leading_direction(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The largest singular value and its right vector, roughly, by the power method."""
    vector = matrix[matrix.norm(dim=1).argmax()]
    for _ in range(8):
        vector = matrix.T @ (matrix @ (vector / vector.norm()))
    return vector.norm().sqrt(), vector / vector.norm()


def to_host(tensors: list[Tensor]) -> list[Any]:
    """Small tensors of one shape as Python's numbers, in one transfer."""
    return (
        torch.stack([tensor.to(tensors[0].device) for tensor in tensors]).tolist()
        if tensors
        else []
    )


def inner_products(pairs: Iterable[tuple[Tensor, Tensor]]) -> list[float]:
    """Return the sums of sᵀs, sᵀy and yᵀy over ``pairs``."""
    rows = to_host([torch.stack([dot(s, s), dot(s, y), dot(y, y)]) for s, y in pairs])
    return [sum(column) for column in zip(*rows, [0.0] * 3, strict=True)]
