"""An objective with its start, its bounds and its constraints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils._pytree import tree_leaves

from specgrad.solvers.core.backward import outside_inference_mode
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds
from specgrad.solvers.core.evaluator import Evaluator, FunctionEvaluator, Jacobian, Value, as_args
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.tensors import as_vector


@dataclass(frozen=True, eq=False)
class Constraint:
    """``lower`` ≤ ``fun(x)`` ≤ ``upper``, entry by entry. Where the two are equal, an equality.

    Args:
        fun: Maps x, in the form of ``x0``, to a tensor of any shape or a nest of them.
        lower, upper: Each a number, None for no limit, or like what ``fun`` returns.
        jac: Gives the Jacobian, dense or sparse, with a row for each entry of ``fun`` and a column
            for each of x. By default it comes from autograd.
        args: Further arguments of ``fun`` and ``jac``. In a batch they are as ``minimize_batch``'s.
        name: For messages: one name, or one for each entry.
    """

    fun: Callable[..., Any]
    lower: Nest | None = None
    upper: Nest | None = None
    args: Any = ()
    _: KW_ONLY
    jac: Callable[..., Any] | None = None
    name: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "args", as_args(self.args))


class TwiceDifferentiable(ABC):
    """A constraint's ``jac`` that knows the second derivatives too."""

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """The Jacobian."""

    @abstractmethod
    def products(self, x: Tensor, y: Tensor) -> Callable[[Tensor], Tensor]:
        """v ↦ Hv for the Hessian of yᵀc."""


class Problem:
    """A named objective with a start and bounds; the arguments are those of ``minimize``.

    ``x0``, ``lower`` and ``upper`` are tensors of one shape, and an absent bound is infinite.
    ``constraints`` is None, or one ``Constraint``.
    """

    constraints: Constraint | None = None

    def __init__(
        self,
        fun: Callable[[Tensor], Value],
        x0: Tensor | ArrayLike,
        jac: Jacobian = None,
        bounds: Bounds | None = None,
        name: str = "problem",
        constraints: Constraint | None = None,
    ) -> None:
        self.name, self.constraints = name, constraints
        self.x0 = as_vector("x0", x0)
        sides = read_flat_bounds(bounds, Layout(self.x0))
        self.lower, self.upper = (side.contiguous().view(self.x0.shape) for side in sides)
        self._fun, self._jac = fun, jac

    @property
    def n(self) -> int:
        """The number of variables, fixed ones included."""
        return self.x0.numel()

    @property
    def m(self) -> int:
        """The number of general constraints."""
        if self.constraints is None:
            return 0
        values = self.constraints.fun(self.x0.clamp(self.lower, self.upper), *self.constraints.args)
        return sum(part.numel() for part in tree_leaves(values))

    @property
    def bounded(self) -> bool:
        """Whether any bound is finite."""
        return bool(self.lower.isfinite().any() or self.upper.isfinite().any())

    def value(self, x: Tensor) -> Tensor:
        """f(x) as a scalar tensor, through which autograd can go if the function allows it."""
        value = self._fun(x)
        return torch.as_tensor(
            value[0] if isinstance(value, tuple | list) else value, dtype=x.dtype
        )

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f(x), and its gradient in the shape of x."""
        with outside_inference_mode(not self._jac):
            value, gradient = self.evaluator(x)(x.detach().reshape(-1).clone())
            gradient = gradient if isinstance(gradient, Tensor) else gradient()
        return torch.as_tensor(value, dtype=x.dtype, device=x.device), gradient.view(x.shape)

    def evaluator(self, like: Tensor) -> Evaluator:
        """What the solvers call: from a flat x, of ``like``'s dtype and device, to f and g.

        A subclass overrides it where it has a quicker way.
        """
        return FunctionEvaluator(self._fun, self._jac, Layout(self.x0.to(like)))

    def __repr__(self) -> str:
        has = " and ".join(["bounds"] * self.bounded + ["constraints"] * bool(self.constraints))
        return f"<Problem {self.name}: n={self.n}{has and ', with '}{has}>"
