"""A function of NumPy arrays as one of tensors, which autograd can differentiate once."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import InputError
from specgrad.frontdoors.differences import Differences, Value
from specgrad.solvers.batch.jacobians import FlatOutput
from specgrad.solvers.core.float64 import FLOAT32_EPS
from specgrad.solvers.core.objective import is_domain_error
from specgrad.solvers.core.tensors import ignoring_fp_errors, is_mapped
from specgrad.solvers.sparse.matrix import Matrix

_DOUBLE = np.dtype(float)


def from_numpy(
    function: Callable[..., Any], jac: Callable[..., Any] | None = None
) -> "NumpyFunction":
    """``function(x, *args)`` of NumPy arrays, as a function of tensors for any solver.

    It may also be one part of a function of tensors. Each tensor that it is given arrives as an
    array, and x in float64.

    Args:
        function: Returns a number or an array.
        jac: Has the same arguments, and returns the gradient in the form of x; or for m values the
            m × n Jacobian, which may be one of SciPy's sparse matrices. None takes differences.
    """
    for name, given in (("function", function), ("jac", jac or function)):
        if not callable(given):
            raise InputError(f"from_numpy's {name} must be callable, not {type(given).__name__}.")
    return NumpyFunction(function, jac)


class NumpyFunction:
    """What ``from_numpy`` returns."""

    def __init__(self, function: Callable[..., Any], jac: Callable[..., Any] | None) -> None:
        self.function, self.jac = function, jac
        self.box: tuple[np.ndarray, np.ndarray] | None = None

    def __call__(self, *arguments: Any) -> Tensor:
        leaves, form = pytree.tree_flatten(arguments)
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        if any(map(is_mapped, tensors)):
            return _Each.apply(lambda *own: self(*form.unflatten(own)), *leaves)
        own = len(pytree.tree_leaves(arguments[0]))
        with torch._C.DisableTorchFunction():  # the promotion to float64 has nothing to do here
            arrays = [_as_array(leaf, k < own) for k, leaf in enumerate(leaves)]
            groups = [list(range(own)), *([k] for k in range(own, len(leaves)))]
            whole = Flat(self, form, arrays, groups[0])
            value = whole.value(whole.start)
            result = torch.tensor(value, dtype=torch.float64).view(whole.shape)
            if tensors:
                is_float32 = whole.is_float32 or tensors[0].dtype is torch.float32
                result = result.to(tensors[0].device, torch.float32 if is_float32 else None)
            # A node for each argument, so that autograd asks only for the derivatives it needs.
            for group in groups if torch.is_grad_enabled() else ():
                if any(getattr(leaves[k], "requires_grad", False) for k in group):
                    flat = whole if group is groups[0] else Flat(self, form, arrays, group)
                    inputs = torch.cat([torch.as_tensor(leaves[k]).reshape(-1) for k in group])
                    result = result + _Link.apply(inputs, flat, value, result.detach())
        return result

    def on_flat_arrays(self, x: Any, args: tuple[Any, ...]) -> "Flat":
        """As a function of the flat form of ``x``."""
        leaves, form = pytree.tree_flatten((x, *args))
        own = len(pytree.tree_leaves(x))
        arrays = [_as_array(leaf, k < own) for k, leaf in enumerate(leaves)]
        return Flat(self, form, arrays, list(range(own)))


class Flat:
    """The function, of the ``group`` of its ``arrays`` as one vector. Its values are flat too."""

    def __init__(
        self, source: NumpyFunction, form: pytree.TreeSpec, arrays: list[Any], group: list[int]
    ) -> None:
        is_x, parts = group[0] == 0, [np.asarray(arrays[k], float) for k in group]
        self.function, self.jac = source.function, source.jac if is_x else None
        self.form, self.arrays, self.group, self.parts = form, arrays, group, parts
        self.start = np.concatenate([part.ravel() for part in parts])
        self.arguments = form.unflatten(arrays)
        self.is_plain = is_x and self.arguments[0] is arrays[0]
        far = np.full(len(self.start), math.inf)
        self.box = source.box if is_x and source.box else (-far, far)
        self.differences = Differences(self._values, *self.box, _DOUBLE)
        self.calls, self.is_float32 = 0, False

    def value(self, x: np.ndarray) -> Value:
        """A float if the function returns one, and else a vector."""
        self.calls += 1
        found = np.asarray(given := self.function(*self._arguments(x)))
        if found.dtype.kind not in "fiu":
            raise InputError(
                f"A NumPy function must return a real number or array, not {type(given).__name__}"
                f" of {found.dtype}. Join several arrays by np.concatenate, and give complex ones "
                "as their real and imaginary parts."
            )
        self.shape, self.is_float32 = found.shape, found.itemsize < 8 and found.dtype.kind == "f"
        return found.astype(float).ravel() if found.ndim else float(found)

    def slopes(self, x: np.ndarray, value: Value, rough: bool = False) -> Any:
        """Jᵀ, which is sparse if ``jac`` makes it so."""
        if self.jac is not None:
            return self._given_slopes(x, np.size(value))
        self.nan = value * math.nan
        found = self.differences(x, value, rough)
        if math.isnan(found.sum()):  # x may be on the edge of the domain
            for box in ((x, self.box[1]), (self.box[0], x)):
                is_lost = np.isnan(found).reshape(len(x), -1).any(1) & (box[0] < box[1])
                low, high = (np.where(is_lost, side, x) for side in box)
                found[is_lost] = Differences(self._values, low, high, _DOUBLE)(x, value)[is_lost]
        return found.reshape(len(x), -1)

    def _arguments(self, x: np.ndarray) -> Sequence[Any]:
        if self.is_plain:
            return x.astype(float).reshape(self.parts[0].shape), *self.arguments[1:]
        arrays, first = list(self.arrays), 0
        for k, part in zip(self.group, self.parts, strict=True):
            arrays[k] = (
                x[first : (first := first + part.size)].astype(float).reshape(part.shape)[()]
            )
        return self.form.unflatten(arrays)

    def _values(self, points: Sequence[np.ndarray]) -> list[Value]:
        found = []
        for point in points:
            try:
                found.append(self.value(point))
            except Exception as error:
                if not is_domain_error(error):
                    raise
                found.append(self.nan)
        return found

    def _given_slopes(self, x: np.ndarray, m: int) -> Any:
        assert self.jac is not None
        found, n, form = self.jac(*(arguments := self._arguments(x))), len(x), arguments[0]
        is_nest = not self.is_plain and isinstance(found, Mapping | tuple | list)
        if is_nest and len(found) == len(form):
            ordered = {key: found[key] for key in form} if isinstance(found, Mapping) else found
            found = np.hstack([np.reshape(part, (m, -1)) for part in pytree.tree_leaves(ordered)])
        if type(found) is np.ndarray or not scipy.sparse.issparse(found):
            found = np.array(found, float)
            if found.size == m * n and (min(m, n) == 1 or found.shape != (n, m) or m == n):
                found = found.reshape(m, n)
        if found.shape != (m, n):
            raise InputError(f"jac must return shape {(m, n)}, not {found.shape}.")
        return found.T


class OnArrays:
    """``host.Residuals`` of a NumPy function."""

    def __init__(self, flat: Flat, vector: FlatOutput) -> None:
        self.flat, self.vector, self.is_differenced = flat, vector, flat.jac is None

    @property
    def eps(self) -> float:
        return max(self.vector.eps, self.flat.differences.eps, FLOAT32_EPS * self.flat.is_float32)

    def values(self, x: np.ndarray) -> np.ndarray:
        self.raw = self.vector.checked(np.atleast_1d(self.flat.value(x)))
        self.vector.shapes = [self.flat.shape]
        return self.raw

    def columns(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._slopes(x, True), self.raw[None]])

    def gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        g = 2 * self._slopes(x, False) @ self.raw
        return self.raw @ self.raw, g

    def _slopes(self, x: np.ndarray, rough: bool) -> np.ndarray:
        r = self.values(x)
        found = self.flat.slopes(x.astype(float), r if self.flat.shape else r[0], rough)
        return found if type(found) is np.ndarray else found.toarray()


def with_difference_bounds(fun: Any, lower: Tensor, upper: Tensor) -> Any:
    """If it is ``from_numpy``'s, a copy whose differences keep to these flat bounds.

    Of a batch's, which are columns, it takes the widest.
    """
    if isinstance(fun, NumpyFunction):
        fun, sides = copy.copy(fun), (lower, upper)
        sides = (lower.amin(1), upper.amax(1)) if lower.dim() > 1 else sides
        fun.box = tuple(side.double().numpy(force=True) for side in sides)
    return fun


def _as_array(leaf: Any, is_x: bool) -> Any:
    if not isinstance(leaf, Tensor):
        return leaf
    return (leaf.double() if is_x else leaf).numpy(force=True).copy()


class _Link(torch.autograd.Function):
    """Zero, with the function's derivative by ``inputs``."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor, flat: Flat, value: Value, like: Tensor) -> Tensor:
        @cache
        @ignoring_fp_errors
        def transposed() -> Matrix:
            slopes = flat.slopes(flat.start, value)
            if type(slopes) is not np.ndarray:
                return Matrix.from_scipy(scipy.sparse.coo_array(slopes, dtype=float), like.device)
            return Matrix.of(torch.from_numpy(slopes).to(like.device))

        ctx.transposed = transposed
        ctx.save_for_backward(inputs)
        return torch.zeros_like(like)

    @staticmethod
    def backward(ctx: Any, u: Tensor) -> tuple[Tensor, None, None, None]:
        (inputs,) = ctx.saved_tensors
        found = ctx.transposed().matvec(u.reshape(1, -1).double())[0].to(inputs.dtype)
        return found + _Opaque.apply(inputs) if torch.is_grad_enabled() else found, None, None, None


class _Opaque(torch.autograd.Function):
    """Zero, which says that a second derivative is missing. The solvers then take differences."""

    @staticmethod
    def forward(ctx: Any, inputs: Tensor) -> Tensor:
        return torch.zeros_like(inputs)

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> Tensor:
        raise RuntimeError("A function from from_numpy has first derivatives only.")


class _Each(torch.autograd.Function):
    """Under ``vmap``, a loop over the problems."""

    @staticmethod
    def forward(*_: Any) -> Tensor:
        raise RuntimeError(
            "Of torch.func's transforms, a function from from_numpy takes only vmap."
        )

    @staticmethod
    def setup_context(*_: Any) -> None:
        pass

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], call: Any, *leaves: Any) -> tuple[Tensor, int]:
        pairs = zip(leaves, dims[1:], strict=True)
        columns = [[t] * info.batch_size if dim is None else t.unbind(dim) for t, dim in pairs]
        return torch.stack([call(*own) for own in zip(*columns, strict=True)]), 0
