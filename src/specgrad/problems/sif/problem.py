"""A SIF model behind the ``Problem`` interface."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.problems.sif.codegen import write_kernel
from specgrad.problems.sif.compiled import CompiledEvaluator
from specgrad.problems.sif.constraints import SifConstraints
from specgrad.problems.sif.model import Model
from specgrad.problems.sif.torch_evaluator import TorchEvaluator
from specgrad.solvers.core.evaluator import Evaluator, gradient_products
from specgrad.solvers.core.problem import Constraint, Problem
from specgrad.solvers.core.tensors import check_has_float64, is_mapped


class SifProblem(Problem):
    """It computes in float64. An x that requires a gradient always goes through torch."""

    def __init__(self, name: str, model: Model, device: torch.device, compiled: bool) -> None:
        check_has_float64(device, "A SIF problem")
        x0, lower, upper = (
            torch.from_numpy(values).to(device) for values in (model.x0, model.lower, model.upper)
        )
        super().__init__(self.value, x0, bounds=(lower, upper), name=name)
        self.relaxed = model.has_integers  # as in CUTEst, integer variables are taken as real
        self._model, self._use_compiled = model, compiled
        self._by_device: dict[torch.device, TorchEvaluator] = {}
        if (rows := model.constraints) is not None:
            functions = SifConstraints(rows, self.n, self._takes_compiled)
            sides = (torch.from_numpy(side).to(device) for side in (rows.lower, rows.upper))
            self.constraints = Constraint(functions.values, *sides, jac=functions, name=rows.names)

    @property
    def m(self) -> int:
        """The number of general constraints."""
        return len(self._model.constraints.names) if self._model.constraints else 0

    @cached_property
    def _compiled(self) -> CompiledEvaluator:
        return CompiledEvaluator(write_kernel(self._model), self.n)

    def value(self, x: Tensor) -> Tensor:
        """f(x), through which autograd can go."""
        if self._takes_compiled(x):
            return self.value_and_grad(x)[0]
        return self._torch(x)(x.double(), with_gradient=False)[0].to(x.dtype)

    def value_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f(x) and its gradient, both in the dtype of x."""
        if self._takes_compiled(x):
            value, gradient = self._run_compiled(x)
            return torch.from_numpy(np.array(value)), gradient
        f, g = self._torch(x)(x.double(), with_gradient=True)
        assert g is not None
        return (f, g) if x.dtype is torch.float64 else (f.to(x.dtype), g.to(x.dtype))

    def evaluator(self, like: Tensor) -> Evaluator:
        """The compiled kernel itself where it applies, which skips the checks on each call."""
        evaluate: Any = partial(self.value_and_grad)
        if self._takes_compiled(like):
            self._run_compiled(like)  # compiles, before the solver's clock starts
            evaluate = partial(self._run_compiled)
            evaluate.on_arrays = self._compiled
        if self.constraints is not None:  # without them, differences of g cost less
            evaluate.products = self._products
        return evaluate

    @torch.enable_grad()
    def _products(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return gradient_products(
            self.value_and_grad(leaf := x.detach().requires_grad_())[1], [leaf]
        )

    def _takes_compiled(self, x: Tensor) -> bool:
        # Checked on every call, because the kernel does not check its indices.
        if not isinstance(x, Tensor) or x.shape != self.x0.shape or not x.is_floating_point():
            raise InputError(f"{self.name} takes a floating-point tensor of shape ({self.n},).")
        if is_mapped(x):  # under torch.func's transforms, x has no storage
            return False
        return self._use_compiled and x.is_cpu and x.dtype is torch.float64 and not x.requires_grad

    def _run_compiled(self, x: Tensor) -> tuple[float, Tensor]:
        value, gradient = self._compiled(x.contiguous().numpy())
        return value, torch.from_numpy(gradient)

    def _torch(self, x: Tensor) -> TorchEvaluator:
        if x.device not in self._by_device:
            check_has_float64(x.device, "A SIF problem")
            self._by_device[x.device] = TorchEvaluator(self._model, x.device)
        return self._by_device[x.device]
