"""The vectors on which the solvers compute: NumPy's if short and on the CPU, else torch's.

A call costs NumPy a third of what it costs torch, and on a short vector the call is all the cost.
Each formula is written once, with the operators that the two share and the functions here.
"""

import math
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor

from specgrad.errors import InputError, check_count

Array: TypeAlias = Any  # an ndarray or a Tensor; one formula never mixes the two
_Function = TypeVar("_Function", bound=Callable[..., Any])

# The longest vector and the largest matrix for which NumPy's BLAS starts no threads. They would
# compete with torch's.
MOST_FOR_NUMPY, SERIAL_MATRIX = 10_000, 400_000
_SHORT_VECTOR, _LARGE_MATRIX = 500, 2**20


def as_array(vector: Array, like: Array = None) -> Array:
    """A view of ``vector`` in the library of ``like``, or else in the one that suits it."""
    if type(vector) is ndarray:
        return vector
    if like is None:
        is_plain = type(vector) is Tensor and not torch._C._are_functorch_transforms_active()
        if not (is_plain and vector.is_cpu and vector.numel() <= MOST_FOR_NUMPY):
            return vector
    elif type(like) is not ndarray:
        return vector
    try:
        return vector.numpy()  # in half the time of the next
    except (RuntimeError, TypeError):
        return vector.numpy(force=True)


def as_tensor(array: Array) -> Tensor:
    """An ndarray is copied, since torch's sums may depend on how their memory is aligned."""
    return torch.from_numpy(array).clone() if type(array) is ndarray else array


def plain(tensor: Tensor) -> Tensor:
    """Data of a subclass pass it on to f and g, and must not pass it on to x."""
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)


def is_mapped(tensor: Tensor | None) -> bool:
    """Whether it stands for many, under ``vmap`` or another of ``torch.func``'s transforms."""
    return tensor is not None and is_functorch_wrapped_tensor(tensor)


def array_namespace(array: Array) -> Any:
    """``numpy`` or ``torch``, for a function that has one name and one meaning in both."""
    return np if type(array) is ndarray else torch


def zeros(like: Array, *shape: int) -> Array:
    """Zeros of the library, the dtype and the device of ``like``."""
    return np.zeros(shape, like.dtype) if type(like) is ndarray else like.new_zeros(shape)


def converted(values: Array, like: Array) -> Array:
    """In the dtype of ``like``, without a needless copy."""
    return values.astype(like.dtype, copy=False) if type(values) is ndarray else values.to(like)


def ignoring_fp_errors(function: _Function) -> _Function:
    """Make NumPy overflow in silence, as torch does. The solvers test what comes out."""
    return np.errstate(all="ignore")(function)


def with_caller_errstate(function: _Function) -> _Function:
    """Keep NumPy's present handling of errors for the caller's function, inside a quiet run."""
    return np.errstate(**np.geterr())(function)


def uncompiled() -> AbstractContextManager[Any]:
    """A compiled function has no second derivatives, and each dtype would compile it anew."""
    can_tell = "torch._dynamo" in sys.modules and hasattr(torch.compiler, "set_stance")
    return torch.compiler.set_stance("force_eager") if can_tell else nullcontext()


def floats(*scalars: Array) -> list[float]:
    """Fetch several numbers, with one wait for the device if the first is a tensor."""
    if isinstance(scalars[0], np.generic):
        return [*map(float, scalars)]
    return torch.stack(scalars).tolist()


def dot(a: Array, b: Array) -> float:
    """aᵀb, fetched from the device."""
    return float(a.dot(b)) if type(a) is ndarray else a.dot(b).item()


def largest(vector: Array) -> Array:
    """‖vector‖∞, left on the device. It is NaN if an entry is."""
    if type(vector) is ndarray:
        sizes = abs(vector)
        return sizes[sizes.argmax()]  # in half the time of max
    if vector.numel() <= _SHORT_VECTOR:
        return torch.linalg.vector_norm(vector, math.inf)
    low, high = vector.aminmax()  # on the CPU, several times quicker than the norm
    return high.maximum(low.neg_()).abs_()


def max_abs(vector: Array) -> float:
    """‖vector‖∞, fetched from the device."""
    return float(largest(vector))


def norm2(vector: Array) -> float:
    """‖vector‖₂, fetched from the device."""
    if type(vector) is ndarray:
        return math.sqrt(vector.dot(vector))
    return torch.linalg.vector_norm(vector).item()


def all_finite(vector: Array) -> bool:
    """Whether no entry is NaN or infinite. The sum settles it without a temporary, as a rule."""
    if type(vector) is ndarray:
        return math.isfinite(largest(vector))
    return math.isfinite(vector.sum().item()) or bool(vector.isfinite().all())


def finite_part(vector: Array) -> Array:
    """``vector`` with zeros where it is NaN or infinite, without a wait for the device."""
    if type(vector) is not ndarray:
        return vector.nan_to_num(0.0, 0.0, 0.0)
    return vector if math.isfinite(vector.dot(vector)) else np.where(np.isfinite(vector), vector, 0)


def equal(a: Array, b: Array) -> bool:
    """Whether all entries are."""
    return not np.count_nonzero(a != b) if type(a) is ndarray else a.equal(b)


def moved(x: Array, direction: Array, step: float) -> Array:
    """x + step · direction."""
    if step == 1:
        return x + direction
    if type(x) is ndarray or not abs(step) < 1e38:  # torch refuses an alpha beyond the dtype
        return x + float(step) * direction
    return x.add(direction, alpha=step)


def add_square(total: Array, vector: Array, weight: float) -> None:
    """Add ``weight`` · ``vector``² to ``total``, entry by entry."""
    if type(total) is ndarray or not weight < 1e38:
        root = vector * math.sqrt(weight)
        total += root * root
    else:
        total.addcmul_(vector, vector, value=weight)


def root_of_ratio(a: Array, b: Array) -> Array:
    """√(a / b), entry by entry. Both may be overwritten."""
    return np.sqrt(a / b) if type(a) is ndarray else b.div_(a).rsqrt_()  # twice as quick as sqrt


def product(matrix: Array, vector: Array) -> Array:
    """``matrix`` · ``vector``."""
    if type(matrix) is ndarray and matrix.size > SERIAL_MATRIX:
        rows = SERIAL_MATRIX // matrix.shape[1]
        return np.concatenate([matrix[i : i + rows] @ vector for i in range(0, len(matrix), rows)])
    if type(matrix) is ndarray or not _is_for_threads(matrix):
        return matrix @ vector
    parts = matrix.unflatten(0, (torch.get_num_threads(), -1))
    return torch.bmm(vector.expand(len(parts), 1, -1), parts.mT).view(-1)


def plus_product(start: Array, matrix: Array, vector: Array) -> Array:
    """``start`` + ``matrix`` · ``vector``. ``start`` may be overwritten."""
    if type(start) is ndarray:
        return start + (
            product(matrix, vector) if matrix.size > SERIAL_MATRIX else matrix.dot(vector)
        )
    if _is_for_threads(matrix):
        return product(matrix, vector).add_(start)
    return start.addmv_(matrix, vector)


def _is_for_threads(matrix: Tensor) -> bool:
    """MKL may keep a thin matrix on one thread, but shares out a batch of its parts."""
    threads = torch.get_num_threads()
    is_large = matrix.is_cpu and matrix.numel() >= _LARGE_MATRIX
    return is_large and threads > 1 and len(matrix) % threads == 0


def fill(array: Array, index: int, value: float) -> None:
    """Set an entry or a row, without a copy to the device."""
    if type(array) is ndarray:
        array[index] = value
    else:
        array[index].fill_(value)


def ones_where_equal(a: Array, b: Array) -> Array:
    """Overwrite ``a`` with 1 or 0. On the CPU, torch is much slower with masks of booleans."""
    return np.equal(a, b, out=a) if type(a) is ndarray else torch.eq(a, b, out=a)


def chosen(mask: Array, a: Array, b: Array) -> Array:
    """``a`` where ``mask`` is 1, and ``b``, which may be overwritten, where it is 0."""
    return np.where(mask, a, b) if type(a) is ndarray else b.lerp_(a, mask)


def clipped(vector: Array, lower: Array, upper: Array, out: Array = None) -> Array:
    """The nearest point between the limits. ``out`` may be ``vector`` or ``lower``."""
    if type(vector) is ndarray:
        return np.minimum(np.maximum(vector, lower), upper)
    return torch.clamp(vector, lower, upper, out=out)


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
