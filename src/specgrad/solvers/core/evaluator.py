"""The caller's functions, wrapped so that a solver sees flat vectors and checked values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError, is_out_of_memory
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.tensors import is_mapped, plain

# f is a float, or a scalar still on x's device. The gradient may be left to a function.
Evaluation: TypeAlias = tuple[float | Tensor, Tensor | Callable[[], Tensor]]
Evaluator: TypeAlias = Callable[[Tensor], Evaluation]
# An evaluator may have a twin, ``on_arrays``, that takes x and gives g in NumPy, and never warns.
# It may have ``products``, from x to v ↦ Hv. With ``takes_float64``, x may be wider than x0.
Value: TypeAlias = Tensor | float | tuple[Tensor | float, Nest]  # with jac=True, the pair
Jacobian: TypeAlias = Callable[..., Nest] | bool | None

_FOR_NUMPY = (
    "For a function of NumPy arrays, pass from_numpy(fun), or call "
    'scipy.optimize.minimize(fun, x0, method=scipy_method("auto")).'
)


class ArrayEvaluator(ABC):
    """An evaluator that is written in NumPy, and so needs no tensors for a short x."""

    @abstractmethod
    def on_arrays(self, x: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        """f, and the function that gives g. Neither may change x."""

    def __call__(self, x: Tensor) -> tuple[float, Any]:
        f, gradient = self.on_arrays(x.numpy())
        return f, lambda: torch.from_numpy(gradient())


class FunctionEvaluator:
    """``fun(x, *args)`` and its gradient. Each call gets a copy of x, which it may change."""

    takes_float64 = True

    def __init__(
        self, fun: Callable[..., Any], jac: Jacobian, layout: Layout, args: tuple[Any, ...] = ()
    ) -> None:
        if not callable(fun):
            raise InputError(f"fun must be a function or a Problem, not {type(fun).__name__}.")
        if not (jac is None or isinstance(jac, bool) or callable(jac)):
            raise InputError(f"jac must be a function, True or None, not {jac!r}.")
        self.fun, self.jac, self.layout, self.args = fun, jac, layout, args
        self.has_worked = False
        self.products = None if jac else self._products

    def __call__(self, x: Tensor) -> Evaluation:
        if self.jac is True:
            pair = self._call(self.fun, x)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError("With jac=True, fun must return (value, gradient).")
            return as_scalar(pair[0], x), self._gradient(pair[1], x)
        if callable(jac := self.jac):
            value = self._call(self.fun, x)
            return as_scalar(value, x), lambda: self._gradient(self._call(jac, x), x)
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            value = self._call(self.fun, leaf)
        return as_scalar(value, x), lambda: _differentiate(value, leaf)

    @torch.enable_grad()
    def _products(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return hessian_products(self._call(self.fun, leaf := x.detach().requires_grad_()), [leaf])

    def _call(self, function: Callable[..., Any], x: Tensor) -> Any:
        try:
            result = self.layout.call(function, x.clone(), *self.args)
        except (TypeError, AttributeError, RuntimeError) as error:
            if not self.has_worked and not is_out_of_memory(error) and self._takes_numpy(x):
                raise InputError(
                    f"fun works on arrays, but not on tensors. {_FOR_NUMPY}"
                ) from error
            raise
        self.has_worked = True
        return result

    def _takes_numpy(self, x: Tensor) -> bool:
        try:
            value = self.fun(self.layout.unflatten(x.detach().cpu().clone()).numpy(), *self.args)
        except Exception:  # the first error is the one to report
            return False
        return not isinstance(value, Tensor)

    def _gradient(self, given: Any, x: Tensor) -> Tensor:
        if isinstance(given, Tensor) and (given.shape, given.dtype) == (x.shape, x.dtype):
            flat = given.detach() if given.requires_grad else given
        else:
            given = np.array(given) if isinstance(given, np.ndarray) else given  # if read-only
            flat = self.layout.flatten("The gradient", given, x.dtype).detach()
        # A copy, because the caller's function may fill the same buffer next time.
        flat = plain(flat)
        return flat.clone() if flat.device == x.device else flat.to(x.device)


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def as_scalar(value: Any, x: Tensor) -> float | Tensor:
    if type(value) is float:
        return value
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_complex():
        if value.device != x.device or not value.is_floating_point():
            return float(value.item())
        value = plain(value.detach())
        return value.reshape(()) if value.dim() else value
    if isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1:
        return float(np.ravel(value)[0])
    found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
    hint = " For (value, gradient), pass jac=True." if isinstance(value, tuple) else ""
    raise InputError(f"The objective must return a real scalar, not {found}.{hint}")


def _differentiate(value: Any, leaf: Tensor) -> Tensor:
    gradient = None
    if isinstance(value, Tensor) and value.requires_grad:
        (gradient,) = backward(value, [leaf])
    if gradient is None:
        if not torch.as_tensor(value).isfinite():  # a plain inf, for "outside the domain"
            return torch.full_like(leaf.detach(), torch.nan)
        raise InputError(
            "Autograd cannot trace the objective back to x. "
            f"Compute it with torch operations, or pass jac. {_FOR_NUMPY}"
        )
    return plain(gradient).contiguous()


def hessian_products(f: Tensor, leaves: list[Tensor]) -> Callable[[Tensor], Tensor]:
    """v ↦ Hv by autograd, in the shape of v. It is NaN if there are no second derivatives."""
    try:
        parts = backward(f.sum(), leaves, create_graph=True, materialize_grads=True)
    except RuntimeError:
        return lambda v: torch.full_like(v, torch.nan)
    return gradient_products(_joined(parts), leaves)


def gradient_products(g: Tensor, leaves: list[Tensor]) -> Callable[[Tensor], Tensor]:
    """The same, from a flat gradient that has a graph."""

    @torch.inference_mode(False)  # which turns gradients on too
    def times(v: Tensor) -> Tensor:
        if not g.requires_grad:
            return torch.zeros_like(v)
        try:
            # As grad_outputs, which only vmap needs, v makes torch import sympy. That takes 0.4 s.
            seed = v.reshape(-1).to(g.dtype, copy=True)
            outputs, seeds = (g, seed) if is_mapped(v) else (g.dot(seed), None)
            found = backward(outputs, leaves, seeds, retain_graph=True)
        except RuntimeError:  # an operation, or a custom Function, has only a first derivative
            if is_mapped(v):  # or else it is vmap that cannot take it
                raise
            return torch.full_like(v, torch.nan)
        pairs = zip(found, leaves, strict=True)
        parts = tuple(torch.zeros_like(leaf) if part is None else part for part, leaf in pairs)
        return _joined(parts).to(v.dtype).view(v.shape)

    return times


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    flat = [part.to_dense().reshape(-1) for part in parts]  # an embedding's may be sparse
    return plain(torch.cat(flat) if flat[1:] else flat[0])
