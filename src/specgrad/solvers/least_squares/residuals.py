"""The caller's residuals: as a linear model for the steps, and as one sum for the verdict."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.jacobians import FOR_NUMPY, FlatOutput, JacobianFunction, check_size
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.precision import Precision
from specgrad.solvers.core.state import State
from specgrad.solvers.core.tensors import plain
from specgrad.solvers.least_squares.linear import GaussNewtonModel, QRModel
from specgrad.solvers.least_squares.losses import Loss
from specgrad.solvers.least_squares.sparse import SparseModel
from specgrad.solvers.sparse.ordering import Ordering


class ResidualFunction(JacobianFunction):
    """A call gives the ``GaussNewtonModel`` of each problem. One large problem's may be sparse."""

    squares_beside = 4

    def __init__(
        self,
        fun: FlatOutput,
        layout: Layout,
        args: tuple[object, ...],
        start: State,
        is_single: bool,
        loss: Loss,
    ) -> None:
        super().__init__(fun, layout, args, start, is_single)
        self.loss, self._precision, self._looks = loss, Precision(layout.eps), 0
        self.args, self.ordering = args, Ordering()
        self.to_beat = torch.full_like(start.f, math.inf, dtype=torch.float64)
        if self.derivative is None:
            check_size(0, len(layout.start), self.squares_beside)

    @cached_property
    def squares(self) -> "_Squares":
        """The same function as one sum."""
        return _Squares(self, self.args)

    @property
    def eps(self) -> float:
        """The precision of the residuals: that of their dtype, or less if their slopes show it."""
        return max(self.vector.eps, self._precision.eps)

    def at_trial(self, x: Tensor, problems: Tensor, to_beat: Tensor) -> GaussNewtonModel:
        """A call that pays for no differences where J is NaN, unless f is below ``to_beat``."""
        self.to_beat[problems] = to_beat
        try:
            return self(x, problems)
        finally:
            self.to_beat[problems] = math.inf

    def see_precision(self, r: Tensor, leaf: Tensor) -> None:
        """Look at the digits of a gradient, in the first few calls or while they are few."""
        if not r.requires_grad:
            raise InputError(
                "Autograd cannot trace the residuals back to x. Compute them with torch "
                f"operations. {FOR_NUMPY}"
            )
        if self.vector.eps < 1e-10 and (self._looks < 3 or self.eps > self.vector.eps):
            (g,) = backward(r, [leaf], r, retain_graph=True, materialize_grads=True)
            self._precision.see_gradient(g.flatten())
            self._looks += 1

    def _needs_slopes(self, values: Tensor, problems: Tensor) -> Tensor:
        return values.double().square().sum(1) < self.to_beat[problems]

    def _changed(self, raw: Tensor) -> Tensor:
        return self.loss(raw)

    def _differentiate(self, raw: Tensor, leaf: Tensor, problems: Tensor) -> GaussNewtonModel:
        self.see_precision(r := self.loss(raw), leaf)
        raw = plain(raw.detach())
        linear: GaussNewtonModel
        if (J := self.sparse_jacobian(r, leaf, problems)) is not None:
            linear = SparseModel(J, plain(r.detach()).double(), self.ordering)
            counted = (raw != 0) | (J.largest_in_rows() != 0)
        else:
            linear = QRModel(columns := self.columns(r, leaf, problems))
            counted = (raw != 0) if raw.all() else columns.any(1)
        linear.scatter = self.loss.scatter(raw.double(), counted, leaf.shape[1])
        linear.count, linear.calls = counted.sum(1), self.calls
        return linear

    def _undefined(self, x: Tensor) -> GaussNewtonModel:
        size = len(x) + 1 if self.derivative is None else 1  # a sparse fit only asks for f
        linear = QRModel(x.new_full((1, size, size), math.nan, dtype=torch.float64))
        linear.scatter, linear.count = linear.squares, torch.zeros_like(linear.squares).long()
        linear.calls = linear.count + 1
        return linear

    def _joined(self, parts: list[Any]) -> GaussNewtonModel:
        return GaussNewtonModel.join(parts)


class _Squares(BatchFunction):
    """The sum of the losses, and its gradient, which costs far less than J."""

    def __init__(self, model: ResidualFunction, args: tuple[object, ...]) -> None:
        def total(*arguments: object) -> Tensor:
            return model.loss(model.fun(*arguments)).square().sum(-1)

        super().__init__(total, model.layout, args, len(model.start.f), model.batched, False)
        self.model = model
        if model.is_single:
            self.take_singly()

    def __call__(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        self.piece = self.model.piece
        if (is_unsound := self.model.by_differences[problems]).all():
            f, g = torch.empty_like(x[0]), torch.empty_like(x)
        else:
            f, g = super().__call__(x, problems)
            is_unsound |= g.sum(0).isnan() & f.isfinite()
        if len(index := is_unsound.nonzero()[:, 0]):
            linear = self.model(x[:, index], problems[index])
            f[index], g[:, index] = linear.squares.to(x), linear.gradient().to(x).T
        return f, g
