"""The caller's residuals: as a linear model for the steps, and as one sum for the verdict."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import InputError
from specgrad.solvers.batch.function import BatchFunction, _rows
from specgrad.solvers.core.float64 import EPS
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.precision import Precision
from specgrad.solvers.core.rows import combine, is_finite, largest, probe
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import plain, uncompiled
from specgrad.solvers.least_squares.losses import Loss
from specgrad.solvers.local.differences import Map, agrees, central_differences, typical_size
from specgrad.solvers.parts.damped import times
from specgrad.solvers.parts.jacobian import jacobian

MOST_ENTRIES = 2**27  # of J and of the four n × n matrices beside it: a gibibyte in float64
_INDEPENDENT = 1e-6  # the determinant of the scaled products, and so about their least eigenvalue
_UNTRACED = "Autograd cannot trace the residuals back to x. Compute them with torch operations."


class Linearised(BatchFunction):
    """A call gives each problem's *triangle*, and three rows: its scatter, count and calls.

    The triangle is the R of [J r] = QR, in float64. With A its first n columns and c its last,
    ‖Js + r‖ = ‖As + c‖. The count leaves out residuals that are zero for any x, as under a mask.
    ``start`` is the state of the whole batch, for its bounds and the sizes of its variables.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        layout: Layout,
        args: tuple[object, ...],
        start: State,
        batched: bool,
        loss: Loss,
    ) -> None:
        if not callable(fun):
            raise InputError(f"residuals must be a function, not {type(fun).__name__}.")
        count = len(start.f)
        super().__init__(partial(self._vector, fun), layout, args, count, batched, False)
        self.loss, self.start, self.length, self._checks = loss, start, 0, False
        self.by_differences = torch.zeros_like(start.f, dtype=torch.bool)
        self._declared, self._precision, self._looks = layout.eps, Precision(layout.eps), 0
        _check_size(0, len(layout.start))
        self.squares = _Squares(self, args, count)

    @property
    def eps(self) -> float:
        """The precision of the residuals: that of their dtype, or less if their slopes show it."""
        return max(self._declared, self._precision.eps)

    def _alone(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._call(self.layout.unflatten(x), data)

    def _together(self, rows: Tensor, *data: Tensor) -> Tensor:
        r = self._call(self.unflatten(rows.contiguous()), data)
        if len(r) != len(rows):
            raise InputError(
                f"With batched=True, the first dimension of the residuals must run over the "
                f"{len(rows)} problems that were given. Give each problem's own data in args."
            )
        return r

    def _vector(self, fun: Callable[..., Any], *arguments: object) -> Tensor:
        """What ``fun`` returns, a tensor or a nest of them, as one vector for each problem."""
        try:
            found = fun(*arguments)
        except RuntimeError as error:
            if "call numpy()" not in str(error):
                raise
            raise InputError(f"{_UNTRACED} Make each NumPy array a tensor.") from error
        parts = [found] if isinstance(found, Tensor) else pytree.tree_leaves(found) or [found]
        for part in parts:
            if not isinstance(part, Tensor) or not part.is_floating_point():
                kind = part.dtype if isinstance(part, Tensor) else type(part).__name__
                raise InputError(
                    f"The residuals must be real floating-point tensors, not {kind}. Compute them "
                    "with torch operations, and pass complex ones through torch.view_as_real."
                )
            self._declared = max(self._declared, torch.finfo(part.dtype).eps)
        parts = [torch.atleast_1d(p)[..., None].flatten(int(self.batched)) for p in parts]
        r = parts[0] if len(parts) == 1 else torch.cat(parts, -1)
        m = r.shape[-1]
        if not m:
            raise InputError("There are no residuals: the function returned an empty tensor.")
        if self.length not in (0, m):
            raise InputError(f"The number of residuals changed from {self.length} to {m}.")
        _check_size(m, len(self.layout.start))
        self.length = m
        return r

    def checked(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        """A call in which J is held to a difference. Where it fails, differences take over."""
        self._checks = True
        try:
            return self(x, problems)
        finally:
            self._checks = False

    def _evaluate(
        self, mapped: Callable[..., Tensor], x: Tensor, problems: Tensor
    ) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad(), uncompiled():
            leaf = x.T.clone(memory_format=torch.contiguous_format).requires_grad_()
            data = [_rows(self.leaves[k].detach(), problems) for k in self.own]
            raw, self._calls = mapped(leaf.clone(), *data), 1
            if not raw.requires_grad:
                raise InputError(_UNTRACED)
            r = self.loss(raw)
            if self._declared < 1e-10 and (self._looks < 3 or self.eps > self._declared):
                (g,) = torch.autograd.grad(r, leaf, r, retain_graph=True, materialize_grads=True)
                self._precision.see_gradient(g.flatten())
                self._looks += 1

            def residuals(rows: Tensor) -> Tensor:
                self._calls += 1
                return plain(self.loss(mapped(rows.clone().requires_grad_(), *data)).detach())

            slopes, r = plain(jacobian(r, leaf).mT), plain(r.detach())
            if self._checks or slopes.sum().isnan() or self.by_differences[problems].any():
                slopes = self._sound(slopes, r, residuals, leaf.detach(), problems)
            columns = torch.cat([slopes, r[:, None]], 1).double()
        raw = plain(raw.detach())
        counted = (raw != 0) if raw.all() else columns.any(1)
        scatter = self.loss.scatter(raw.double(), counted, len(x))
        calls = torch.full_like(scatter, self._calls)
        return _triangle(columns), torch.stack([scatter, counted.sum(1), calls])

    def _sound(
        self, slopes: Tensor, r: Tensor, residuals: Map, x: Tensor, problems: Tensor
    ) -> Tensor:
        """Jᵀ; from differences where autograd's is wrong, or NaN, as 0 · ∞ makes it."""
        at, eps = self.start.take(problems), EPS if self.is_wide else self.eps
        is_defined = is_finite(r)
        wanted = self.by_differences[problems] | slopes.isnan().any(2).any(1)

        def is_right(slopes: Tensor) -> Tensor:
            columns, size = largest(slopes), x.abs().where(x != 0, 1.0)
            length = largest(r).maximum(largest(columns * x))[:, None] / columns
            step = math.sqrt(eps) * length.minimum(size * eps**-0.25).where(length > 0, size)
            step = step.where(columns > 0, math.sqrt(eps) * size) * probe(x) * is_defined[:, None]
            step = step.where((x + step).clamp(at.lower, at.upper) == x + step, -step)
            within = partial(torch.clamp, min=at.lower, max=at.upper)
            foretold = partial(combine, rows=slopes)
            return agrees(lambda x: residuals(x) - r, foretold, x, step, within, eps**0.25)

        doubted = ~wanted & ~is_right(slopes) if self._checks else torch.zeros_like(wanted)
        if not ((wanted | doubted) & is_defined).any():
            return slopes
        size = typical_size(x, at.extent, eps)
        found = central_differences(residuals, x, size, at.lower, at.upper, eps).to(slopes)
        if doubted.any():  # if these disagree too, the residuals are noisy, and the verdict says so
            wanted = wanted | (doubted & is_right(found))
        self.by_differences = self.by_differences.index_copy(0, problems, wanted & is_defined)
        return found.where(wanted[:, None, None], slopes)

    def _undefined(self, x: Tensor) -> tuple[Tensor, Tensor]:
        nan = x.new_full((1, min(self.length, len(x) + 1), len(x) + 1), math.nan).double()
        return nan, nan.new_tensor([[math.nan], [math.nan], [1]])


class _Squares(BatchFunction):
    """The sum of the losses, and its gradient, which costs far less than J."""

    def __init__(self, model: Linearised, args: tuple[object, ...], count: int) -> None:
        def total(*arguments: object) -> Tensor:
            return model.loss(model.fun(*arguments)).square().sum(-1)

        super().__init__(total, model.layout, args, count, model.batched, False)
        self.model = model

    def __call__(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        self.piece = self.model.piece
        if not self.model.by_differences[problems].any():
            return super().__call__(x, problems)
        f, g = value_and_gradient(self.model(x, problems)[0], x.dtype)
        return f, g.T


def _check_size(m: int, n: int) -> None:
    if (m + 4 * n) * n > MOST_ENTRIES:
        raise InputError(
            f"A Jacobian of {f'{m:,} residuals by ' * (m > 0)}{n:,} variables is too large to "
            "factorise. Give the sum of squares to minimize, which needs only its gradient."
        )


def _triangle(columns: Tensor) -> Tensor:
    """From the columns' products where they are far from dependent, which is quicker than QR."""
    gram = columns @ columns.mT
    factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
    shares = factor.diagonal(dim1=1, dim2=2).square() / gram.diagonal(dim1=1, dim2=2)
    rows = (~(shares.prod(1) > _INDEPENDENT) | (failed > 0)).nonzero()[:, 0]
    if len(rows) == len(columns) or columns.shape[2] < columns.shape[1]:
        return torch.linalg.qr(columns.mT, mode="r")[1]
    factor[rows] = torch.linalg.qr(columns[rows].mT, mode="r")[1]
    return factor


def value_and_gradient(triangle: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """‖r‖² and 2Jᵀr."""
    products = times(triangle.mT, triangle[..., -1]).to(dtype)
    return products[:, -1], 2 * products[:, :-1]
