"""Small tensor helpers. Solvers decide on Python floats and move on tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError, check_count

_SHORT_VECTOR = 500


def floats(*scalars: Tensor) -> list[float]:
    """Fetch several numbers with one wait for the device."""
    return torch.stack(scalars).tolist()


def dot(a: Tensor, b: Tensor) -> float:
    """aᵀb, fetched from the device."""
    return a.dot(b).item()


def largest(vector: Tensor) -> Tensor:
    """‖vector‖∞, left on the device. It is NaN if an entry is."""
    if vector.numel() <= _SHORT_VECTOR:
        return torch.linalg.vector_norm(vector, math.inf)
    low, high = vector.aminmax()  # on the CPU, several times quicker than the norm
    return high.maximum(low.neg_()).abs_()


def max_abs(vector: Tensor) -> float:
    """‖vector‖∞, fetched from the device."""
    return largest(vector).item()


def norm2(vector: Tensor) -> float:
    """‖vector‖₂, fetched from the device."""
    return torch.linalg.vector_norm(vector).item()


def all_finite(vector: Tensor) -> bool:
    """Whether no entry is NaN or infinite. The sum settles it without a temporary, as a rule."""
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


def check_has_float64(device: torch.device | str, what: str) -> None:
    """Refuse Apple's MPS, which has no float64, for something that is defined in it."""
    if torch.device(device).type == "mps":
        raise InputError(f"{what} is computed in float64, which MPS lacks. Use the CPU.")


def seeded(seed: int) -> torch.Generator:
    """A CPU generator, so that a seed gives the same run on every device."""
    check_count("seed", seed, 0, 2**63 - 1)
    return torch.Generator().manual_seed(int(seed))


def signs(n: int, seed: int) -> Tensor:
    """Entries of about ±1 on the CPU, of which no two are equal or opposite."""
    draws = torch.empty(n, dtype=torch.float32, device="cpu").normal_(generator=seeded(seed))
    return draws.sign() + draws / 4
