"""A function that returns a vector for each problem, and its Jacobian, checked by differences."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import InputError, is_out_of_memory
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.core.float64 import EPS, REFUSALS, can_widen
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.rows import combine, is_finite, pick
from specgrad.solvers.core.state import State, select
from specgrad.solvers.core.tensors import plain, uncompiled
from specgrad.solvers.local.differences import (
    Map,
    central_differences,
    check_step,
    passes_taylor_test,
    typical_size,
)
from specgrad.solvers.parts.jacobian import jacobian
from specgrad.solvers.sparse.derivative import Derivative
from specgrad.solvers.sparse.matrix import Matrix, TooLarge
from specgrad.solvers.sparse.products import Operator

MOST_DENSE_ENTRIES = 2**27  # of a dense J and of the matrices beside it: a gibibyte
_LEAST_SPARSE = 200  # variables: with fewer, J is dense whatever its pattern
FOR_NUMPY = "For a function of NumPy arrays, pass from_numpy(function), or use curve_fit."


class FlatOutput:
    """What ``fun`` returns, a tensor or a nest of them, as one vector; or as rows, if ``batched``.

    ``eps`` is the coarsest precision that it has had.
    """

    def __init__(self, fun: Callable[..., Any], name: str, batched: bool, eps: float) -> None:
        if not callable(fun):
            raise InputError(f"{name} must be a function, not {type(fun).__name__}.")
        self.fun, self.name, self.lead, self.eps, self.length = fun, name, int(batched), eps, 0
        self.form: pytree.TreeSpec | None = None
        self.shapes: list[tuple[int, ...]] = []

    def __call__(self, *arguments: Any) -> Tensor:
        try:
            found = self.fun(*arguments)
        except (RuntimeError, TypeError, AttributeError) as error:
            if not self.length and not is_out_of_memory(error) and self._takes_numpy(arguments):
                raise InputError(
                    f"The {self.name} can be computed on a NumPy array, but not by autograd. Use "
                    f"torch operations, and make each NumPy array a tensor. {FOR_NUMPY}"
                ) from error
            raise
        parts, form = ([found], None) if isinstance(found, Tensor) else pytree.tree_flatten(found)
        for part in parts or [found]:
            if not isinstance(part, Tensor) or not part.is_floating_point():
                kind = part.dtype if isinstance(part, Tensor) else type(part).__name__
                raise InputError(
                    f"The {self.name} must be real floating-point tensors, not {kind}. Compute "
                    "them with torch operations, and pass complex ones through torch.view_as_real. "
                    + FOR_NUMPY
                )
            self.eps = max(self.eps, torch.finfo(part.dtype).eps)
        self.form, self.shapes = form, [part.shape[self.lead :] for part in parts]
        parts = [p if p.dim() == self.lead + 1 else self._flat(p) for p in parts]
        return self.checked(parts[0] if len(parts) == 1 else torch.cat(parts, -1))

    def checked(self, values: Any) -> Any:
        """The ``values``, if there are as many as before."""
        if not (m := values.shape[-1]):
            raise InputError(f"There are no {self.name}: the function returned an empty tensor.")
        if self.length not in (0, m):
            raise InputError(f"The number of {self.name} changed from {self.length} to {m}.")
        self.length = m
        return values

    def unflatten(self, values: Tensor) -> Any:
        """Their last dimension in the form that ``fun`` returns."""
        pieces = values.split([math.prod(shape) for shape in self.shapes], -1)
        parts = [p.reshape((*p.shape[:-1], *s)) for p, s in zip(pieces, self.shapes, strict=True)]
        return parts[0] if self.form is None else pytree.tree_unflatten(parts, self.form)

    def _flat(self, part: Tensor) -> Tensor:
        return torch.atleast_1d(part)[..., None].flatten(self.lead)

    def _takes_numpy(self, arguments: tuple[Any, ...]) -> bool:
        try:
            self.fun(*pytree.tree_map_only(Tensor, lambda t: t.numpy(force=True), arguments))
        except Exception as error:  # the first error is the one to report
            return "numpy" in str(error).lower() and not isinstance(error, TypeError)
        return True


class JacobianFunction(BatchFunction):
    """A call gives each problem's values as a last row under Jᵀ, in float64.

    ``start`` is the state of the whole batch, for its bounds and the sizes of its variables.
    """

    squares_beside = 0  # the n × n matrices that its user needs

    def __init__(
        self,
        fun: FlatOutput,
        layout: Layout,
        args: tuple[object, ...],
        start: State,
        is_single: bool,
    ) -> None:
        super().__init__(fun, layout, args, len(start.f), bool(fun.lead), False)
        self.vector, self.start, self.checks = fun, start, False
        self.by_differences = torch.zeros_like(start.f, dtype=torch.bool)
        self.derivative: Derivative | None = None  # while J may be sparse
        if is_single:
            self.take_singly()
            if (n := len(layout.start)) >= _LEAST_SPARSE:
                self.derivative = Derivative(most_dense=0, most_products=n)

    @property
    def eps(self) -> float:
        """The precision of the values."""
        return self.vector.eps

    def checked(self, x: Tensor, problems: Tensor) -> Any:
        """A call in which J is held to a difference. Where it fails, differences take over."""
        self.checks = True
        try:
            return self(x, problems)
        finally:
            self.checks = False

    def at_start(self) -> Any:
        """A checked call at the ``start``, in float64 if the function allows it."""
        x, problems = self.start.x, self.start.problems
        if can_widen(x):
            with suppress(*REFUSALS):
                return self.checked(x.double().T, problems)
        return self.checked(x.T, problems)

    def _shaped(self, f: Tensor, count: int | None) -> Tensor:
        if count not in (None, len(f)):
            raise InputError(
                f"With batched=True, the first dimension of the {self.vector.name} must run over "
                f"the {count} problems that were given. Give each problem's own data in args."
            )
        return f

    def _evaluate(self, mapped: Callable[..., Tensor], x: Tensor, problems: Tensor) -> Any:
        with torch.inference_mode(False), torch.enable_grad(), uncompiled():
            leaf = x.T.clone(memory_format=torch.contiguous_format).requires_grad_()
            self.calls = torch.ones_like(problems)
            return self._differentiate(self._raw(mapped, leaf, problems), leaf, problems)

    def _raw(self, mapped: Callable[..., Tensor], rows: Tensor, problems: Tensor) -> Tensor:
        return mapped(rows.clone(), *(select(self.leaves[k].detach(), problems) for k in self.own))

    def _changed(self, raw: Tensor) -> Tensor:
        """What is differentiated, from what the function returned."""
        return raw

    def _differentiate(self, raw: Tensor, leaf: Tensor, problems: Tensor) -> Any:
        return self.columns(raw, leaf, problems)

    def columns(self, values: Tensor, leaf: Tensor, problems: Tensor) -> Tensor:
        """What a call gives, from the ``values`` that were computed from ``leaf``.

        Differences take over where J is NaN, as 0 · ∞ makes it; and for good where it is wrong.
        """
        check_size(values.shape[1], leaf.shape[1], self.squares_beside)
        slopes, r = plain(self._jacobian(values, leaf).mT), plain(values.detach())
        sums = slopes.sum((1, 2))
        if self.checks or sums.isnan().any() or self.by_differences[problems].any():
            at, is_defined = self._at(leaf, r, problems), is_finite(r)
            is_lost = sums.isnan() & self._needs_slopes(r, problems)
            wanted = self.by_differences[problems] | is_lost
            doubted = ~wanted & self.checks
            doubted &= ~self._is_right(at, doubted & is_defined, slopes)
            if len(index := ((wanted | doubted) & is_defined).nonzero()[:, 0]):
                part = at.take(index)
                size = typical_size(part.x, part.extent, self.present_eps)
                found = self._differences(self._on(at, index), part, size)
                found = slopes.index_copy(0, index, found.to(slopes))
                # If these disagree too, the values are noisy, and the verdict says so.
                is_wrong = doubted & self._is_right(at, doubted, found)
                self.by_differences = self.by_differences.index_fill(0, problems[is_wrong], True)
                slopes = pick(wanted | is_wrong, found, slopes)
        return torch.cat([slopes, r[:, None]], 1).double()

    def sparse_jacobian(self, values: Tensor, leaf: Tensor, problems: Tensor) -> Matrix | None:
        """None from the time that it proves dense, wrong, or NaN where the values are not."""
        if (derivative := self.derivative) is None:
            return None
        at, self.derivative = self._at(leaf, plain(values.detach()), problems), None
        try:
            J = derivative(Operator.of_graph(values, leaf, torch.ones_like(at.x).double()))
        except (TooLarge, RuntimeError):  # the second, if there is no such derivative
            return None
        if (is_defined := is_finite(at.f)) and J.values.isnan().any():
            return None
        columns = J.T.largest_in_rows()[..., None].to(at.x)
        if not self._is_right(
            at, is_defined & self.checks, columns, lambda s: J.matvec(s.double())
        ):
            return None
        self.derivative = derivative
        return J

    @property
    def present_eps(self) -> float:
        """That of the call that is being made."""
        return EPS if self.is_wide else self.eps

    def _differences(self, values: Map, at: State, size: Tensor) -> Tensor:
        return central_differences(values, at.x, size, at.lower, at.upper, self.present_eps)

    def _needs_slopes(self, values: Tensor, problems: Tensor) -> Tensor | bool:
        return True

    def _jacobian(self, values: Tensor, leaf: Tensor) -> Tensor:
        return jacobian(values, leaf)

    def _at(self, leaf: Tensor, values: Tensor, problems: Tensor) -> State:
        """The point of this call, with the values as its f."""
        at = self.start.take(problems)
        at.x, at.f, at.problems = leaf.detach(), values, problems
        return at

    def _on(self, at: State, index: Tensor) -> Map:
        """The values of the problems at ``index``, each of which pays for a call."""

        def values(rows: Tensor) -> Tensor:
            self.calls[index] += 1
            raw = self._raw(self.mapped, rows.clone().requires_grad_(), at.problems[index])
            return plain(self._changed(raw).detach())

        return values

    def _is_right(
        self, at: State, wanted: Tensor, slopes: Tensor, matvec: Map | None = None
    ) -> Tensor:
        """Whether Jᵀ agrees with a difference. Where that is not ``wanted``, it counts as right."""
        if not len(index := wanted.nonzero()[:, 0]):
            return ~wanted
        part, values, eps = at.take(index), self._on(at, index), self.present_eps
        step = check_step(part.x, part.f, slopes[index], part.lower, part.upper, eps)
        within = partial(torch.clamp, min=part.lower, max=part.upper)
        matvec = matvec or partial(combine, rows=slopes[index])
        found = passes_taylor_test(
            lambda x: values(x) - part.f, matvec, part.x, step, within, eps**0.25
        )
        return (~wanted).index_copy(0, index, found)

    def _undefined(self, x: Tensor) -> Any:
        return x.new_full((1, len(x) + 1, self.vector.length), math.nan, dtype=torch.float64)

    def _joined(self, parts: list[Any]) -> Any:
        return torch.cat(parts)


def check_size(m: int, n: int, squares_beside: int) -> None:
    """Refuse a dense Jacobian that is too large."""
    if (m + squares_beside * n) * n > MOST_DENSE_ENTRIES:
        raise InputError(
            f"A dense Jacobian of {f'{m:,} values by ' * (m > 0)}{n:,} variables is too large. "
            "For a fit, give the sum of squares to minimize, which needs only its gradient."
        )
