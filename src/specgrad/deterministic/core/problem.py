"""An objective with its start and bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.deterministic.core.regions import read_bounds
from specgrad.deterministic.core.tensors import as_vector
from specgrad.errors import InputError

# From a flat x to f, and the flat gradient or a function that computes it when it is needed.
Evaluator = Callable[[Tensor], tuple[float, Tensor | Callable[[], Tensor]]]


class Problem:
    """A named objective with a start and bounds; the arguments are those of ``minimize``."""

    def __init__(
        self,
        fun: Callable[[Tensor], Any],
        x0: Any,
        jac: Any = None,
        bounds: Any = None,
        name: str = "problem",
    ) -> None:
        self.name = name
        self.x0 = as_vector("x0", x0)
        self.lower, self.upper = (side.contiguous() for side in read_bounds(bounds, self.x0))
        self._fun, self._jac = fun, jac

    @property
    def n(self) -> int:
        return self.x0.numel()

    @property
    def bounded(self) -> bool:
        return bool(self.lower.isfinite().any() or self.upper.isfinite().any())

    def value(self, x: Tensor) -> Tensor:
        value = self._fun(x)
        return torch.as_tensor(value[0] if self._jac is True else value, dtype=x.dtype)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = self._evaluator(x)(x.detach().reshape(-1))
        gradient = gradient if isinstance(gradient, Tensor) else gradient()
        return x.new_tensor(value), gradient.view(x.shape)

    def _evaluator(self, like: Tensor) -> Evaluator:
        """What the solvers call. A subclass overrides it where it has a quicker way."""
        return make_evaluator(self._fun, self._jac, like.shape)

    def __repr__(self) -> str:
        return f"<Problem {self.name}: n={self.n}{', with bounds' if self.bounded else ''}>"


def make_evaluator(fun: Callable[[Tensor], Any], jac: Any, shape: torch.Size) -> Evaluator:
    """Wrap a user's functions, checking what they return."""
    if not callable(fun):
        raise InputError(f"fun must be a function or a Problem, not {type(fun).__name__}.")

    def shaped(x: Tensor) -> Tensor:
        return x if len(shape) == 1 else x.view(shape)

    def by_autograd(x: Tensor) -> tuple[float, Callable[[], Tensor]]:
        leaf = x.detach().requires_grad_()
        with torch.enable_grad():
            value = fun(shaped(leaf))
        return _scalar(value), lambda: _differentiate(value, leaf)

    def by_jac(x: Tensor) -> tuple[float, Callable[[], Tensor]]:
        return _scalar(fun(shaped(x))), lambda: _gradient(jac(shaped(x)), x)

    def by_pair(x: Tensor) -> tuple[float, Tensor]:
        pair = fun(shaped(x))
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError("With jac=True, fun must return (value, gradient).")
        return _scalar(pair[0]), _gradient(pair[1], x)

    if jac is None or jac is False:
        return by_autograd
    if jac is True:
        return by_pair
    if callable(jac):
        return by_jac
    raise InputError(f"jac must be a function, True or None, not {jac!r}.")


def _scalar(value: Any) -> float:
    if type(value) is float:
        return value
    if isinstance(value, Tensor) and value.numel() == 1 and not value.is_complex():
        return float(value.item())
    if isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1:
        return float(np.ravel(value)[0])
    found = f"shape {tuple(value.shape)}" if hasattr(value, "shape") else type(value).__name__
    hint = " For (value, gradient), pass jac=True." if isinstance(value, tuple) else ""
    raise InputError(f"The objective must return a real scalar, not {found}.{hint}")


def _differentiate(value: Any, leaf: Tensor) -> Tensor:
    gradient = None
    if isinstance(value, Tensor) and value.requires_grad:
        (gradient,) = torch.autograd.grad(value, leaf, allow_unused=True)
    if gradient is None:
        raise InputError(
            "Autograd cannot trace the objective back to x. "
            "Compute it with torch operations, or pass jac."
        )
    return gradient.contiguous()


def _gradient(given: Any, x: Tensor) -> Tensor:
    if not isinstance(given, Tensor):
        given = torch.from_numpy(np.array(given, float))
    elif given.requires_grad:
        given = given.detach()
    if given.numel() != x.numel():
        raise InputError(f"The gradient has {given.numel()} entries, and x has {x.numel()}.")
    # A copy, because the user's function may fill the same buffer next time.
    gradient = given.clone() if (given.dtype, given.device) == (x.dtype, x.device) else given.to(x)
    return gradient if gradient.dim() == 1 else gradient.reshape(-1)
