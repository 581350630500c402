"""Linear CG and DWGM for symmetric positive definite systems."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike
from torch import Tensor

from specgrad.errors import InputError, check_choice, check_number
from specgrad.problems.quadratic import NOT_SPD, Quadratic, quadratic_value
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.monitor import Callback, Monitor
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Result, Status
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.core.tensors import as_vector, dot, norm2
from specgrad.solvers.loop import Loop
from specgrad.solvers.methods.dwgm import delay_weight, minimal_gradient_step

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Product = Callable[[Tensor], Tensor]
Recurrence = Iterator[tuple[Tensor, Tensor]]  # x, and the residual Ax − b by recurrence

SPD_METHODS = ("cg", "dwgm")
_BETAS = ("conjugate", "polak_ribiere", "fletcher_reeves")
_FRUITLESS_RESTARTS = 5
_SYMMETRY_CHECKS = 4


def solve_spd(
    A: "Tensor | ArrayLike | sparray | spmatrix | Product | Quadratic",
    b: Tensor | ArrayLike | None = None,
    method: str = "dwgm",
    tol: float = 1e-7,
    *,
    x0: Tensor | ArrayLike | None = None,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    norm: float = math.inf,
    history: bool = False,
    beta: str = "fletcher_reeves",
) -> Result:
    """Solve Ax = b until ‖Ax − b‖∞ ≤ ``tol``, with one matrix product per iteration.

    Success is confirmed on the true residual, which the result has as ``grad``; ``fun`` is
    ½xᵀAx − bᵀx, and ``nfev`` counts products. The other arguments are those of ``minimize``.

    Args:
        A: A dense or sparse tensor, a NumPy or SciPy matrix, or a function v ↦ Av.
        method: "cg" or "dwgm", Algorithms 3 and 4 of Grippa's report.
        beta: For CG, "fletcher_reeves", "polak_ribiere" or "conjugate" (its equation 20).
    """
    check_choice("method for solve_spd", method, SPD_METHODS)
    check_choice("beta", beta, _BETAS)
    check_number("tol", tol, "[0, inf)")
    test = StoppingTest(tol, norm=norm)
    Budget(max_iter, max_eval, max_time)
    system = A if isinstance(A, Quadratic) else Quadratic(A, b)
    if system is A and b is not None:
        system = Quadratic(system.product, _like_b("b", b, system))
    x, b = system.x0 if x0 is None else _like_b("x0", x0, system), system.b
    # One product is held back for the true residual at the end.
    spare = None if max_eval is None else max(1, max_eval - 1)
    objective = Objective(system.evaluator(x), Region(), Budget(max_iter, spare, max_time), b)

    def iterates(point: Point) -> Iterator[Point]:
        product = _checked_product(system.product, objective)
        least, fruitless = math.inf, 0
        while fruitless < _FRUITLESS_RESTARTS:
            start = (product, point.x, point.g)
            for x, g in _cg(*start, beta) if method == "cg" else _dwgm(*start):
                if test.length(g) <= tol or not dot(g, g):
                    break
                yield _Estimate(x, quadratic_value(x, g, b), g)
            # The recurrence drifts from Ax − b; if it claimed too much, restart from the truth.
            point = objective.at(x)
            yield point
            fruitless = 0 if test.length(point.g) < least else fruitless + 1
            least = min(least, test.length(point.g))

    return _ConfirmingLoop(objective, test, Layout(x), Monitor(callback, history)).run(iterates)


def _like_b(name: str, values: Tensor | ArrayLike, system: Quadratic) -> Tensor:
    vector = as_vector(name, values).to(system.b)
    if vector.shape != system.b.shape:
        raise InputError(f"{name} has shape {tuple(vector.shape)}, and A has {system.n} rows.")
    return vector


class _Estimate(Point):
    """An iterate whose residual comes from the recurrence, and not from Ax − b."""


class _ConfirmingLoop(Loop):
    """A run that is cut short ends on the true residual too, with the product held back."""

    def conclude(self, status: Status) -> Status:
        if not isinstance(self.point, _Estimate):
            return status
        self.point = self.objective.unbudgeted(self.point.x)
        self.residual = self.test.residual(self.objective.region, self.point)
        return Status.CONVERGED if self.test.holds(self.residual, self.point, None) else status


def _checked_product(product: Product, objective: Objective) -> Product:
    """Count the products, and test on the first few that uᵀAv = vᵀAu, which needs no more."""
    early: list[tuple[Tensor, Tensor]] = []

    def checked(v: Tensor) -> Tensor:
        objective.charge()
        w = product(v)
        if objective.nfev <= _SYMMETRY_CHECKS:
            for u, image in early:
                scale = norm2(u) * norm2(w) + norm2(v) * norm2(image)
                if abs(dot(u, w) - dot(v, image)) > math.sqrt(objective.eps) * scale:
                    raise InputError(f"{NOT_SPD}: uᵀAv differs from vᵀAu.")
            early.append((v, w))
        else:
            early.clear()
        return w

    return checked


def _check_curvature(curvature: float) -> None:
    if curvature <= 0:
        raise InputError(f"{NOT_SPD}: there is a v with vᵀAv = {curvature:.3g}.")


def _cg(product: Product, x: Tensor, g: Tensor, rule: str) -> Recurrence:
    d = -g
    while True:
        w = product(d)
        curvature = dot(d, w)
        _check_curvature(curvature)
        alpha = -dot(g, d) / curvature
        x, previous, g = x + alpha * d, g, g + alpha * w
        yield x, g
        if rule == "conjugate":
            beta = dot(w, g) / curvature
        else:
            beta = dot(g, g - previous if rule == "polak_ribiere" else g) / dot(previous, previous)
        d = beta * d - g


def _dwgm(product: Product, x: Tensor, g: Tensor) -> Recurrence:
    delayed_x, delayed_g = x, g
    while True:
        w = product(g)
        _check_curvature(dot(g, w))
        alpha = minimal_gradient_step(g, w)
        y, r = x - alpha * g, g - alpha * w
        beta = delay_weight(delayed_g, r)
        following = delayed_x + beta * (y - delayed_x), delayed_g + beta * (r - delayed_g)
        delayed_x, delayed_g, (x, g) = x, g, following
        yield x, g
