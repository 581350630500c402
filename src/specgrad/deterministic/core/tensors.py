"""Small tensor helpers. Solvers decide on Python floats and move on tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError, check_count


def dot(a: Tensor, b: Tensor) -> float:
    return a.dot(b).item()


def max_abs(vector: Tensor) -> float:
    low, high = vector.aminmax()  # one pass and no temporary, unlike the inf-norm on the CPU
    return max(-low.item(), high.item()) + 0.0


def norm2(vector: Tensor) -> float:
    return torch.linalg.vector_norm(vector).item()


def all_finite(vector: Tensor) -> bool:
    return math.isfinite(vector.sum().item()) or bool(vector.isfinite().all())


def as_vector(name: str, values: Any) -> Tensor:
    """A detached float32 or float64 copy. Lists and integers become float64."""
    try:
        given = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a tensor or an array of numbers.") from None
    if not (given.is_floating_point() or given.is_complex()):
        given = given.double()
    if given.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} must be float32 or float64, not {given.dtype}.")
    if given.numel() == 0:
        raise InputError(f"{name} is empty.")
    if not all_finite(given.detach()):
        raise InputError(f"{name} must be finite, but holds NaN or infinity.")
    return given.detach().clone(memory_format=torch.contiguous_format)


def seeded(seed: int) -> torch.Generator:
    """A CPU generator, so that a seed gives the same run on every device."""
    check_count("seed", seed, 0, 2**63 - 1)
    return torch.Generator().manual_seed(int(seed))
