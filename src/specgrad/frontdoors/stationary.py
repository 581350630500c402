"""Classifying a stationary point by its Hessian."""

import math
from collections.abc import Callable

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from specgrad.errors import InputError, check_number
from specgrad.solvers.core.backward import outside_inference_mode
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.tensors import as_vector, max_abs

MAX_VARIABLES = 5000


@outside_inference_mode()
def classify_stationary(
    fun: Callable[[Tensor], Tensor] | Problem, x: Tensor | ArrayLike, tol: float = 1e-6
) -> str:
    """Return "minimum", "maximum", "saddle", or "inconclusive" for a semidefinite Hessian.

    ``x`` must have ‖g‖∞ ≤ ``tol``. Bounds play no part. An eigenvalue counts as zero below
    √eps times the largest.
    """
    check_number("tol", tol, "[0, inf]")
    x = as_vector("x", x)
    if x.numel() > MAX_VARIABLES:
        raise InputError(f"The Hessian is dense: the limit is {MAX_VARIABLES:,} variables.")
    problem = fun if isinstance(fun, Problem) else Problem(fun, x)
    residual = max_abs(problem.value_and_grad(x)[1])
    if not residual <= tol:
        raise InputError(f"x is not stationary: ‖g‖∞ = {residual:.3g}, above tol = {tol}.")
    with torch.enable_grad():
        if not problem.value(x.clone().requires_grad_()).requires_grad:
            raise InputError("The Hessian needs an objective that autograd can differentiate.")
    hessian = torch.autograd.functional.hessian(problem.value, x).reshape(x.numel(), -1)
    if not hessian.isfinite().all():
        raise InputError("The Hessian at x is not finite.")
    eigenvalues = torch.linalg.eigvalsh(hessian)
    zero = math.sqrt(torch.finfo(x.dtype).eps) * max_abs(eigenvalues)
    least, greatest = eigenvalues[0].item(), eigenvalues[-1].item()
    if least > zero:
        return "minimum"
    if greatest < -zero:
        return "maximum"
    return "saddle" if least < -zero and greatest > zero else "inconclusive"
