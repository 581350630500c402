"""The objective as a method sees it: every evaluation is counted and paid for here."""

import math
import operator
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from numpy import ndarray
from torch import Tensor

from specgrad.errors import InputError, check_count, check_number
from specgrad.solvers.core.evaluator import Evaluator
from specgrad.solvers.core.precision import Precision
from specgrad.solvers.core.regions import Box, Penalised, Proximal, Region
from specgrad.solvers.core.result import InverseHessian, Status, Stop
from specgrad.solvers.core.tensors import (
    Array,
    array_namespace,
    as_array,
    as_tensor,
    floats,
    largest,
    max_abs,
    moved,
    with_caller_errstate,
)

UNBOUNDED_FACTOR = 1e20
_NO_FAULT_OF_X = (InputError, NotImplementedError, RecursionError, torch.OutOfMemoryError)


def is_domain_error(error: Exception) -> bool:
    """Whether a function raises this outside its domain, as opposed to for a bug or to stop.

    A library's own kind of ``RuntimeError`` counts, as torch's and GPyTorch's failed Cholesky
    factorisations do. NumPy's is a ``ValueError``.
    """
    kind = type(error)
    is_own = isinstance(error, RuntimeError) and kind is not RuntimeError
    is_of_x = is_own and kind.__name__ != "AcceleratorError"
    is_of_x = is_of_x or isinstance(error, ValueError | ArithmeticError)
    return is_of_x and not isinstance(error, _NO_FAULT_OF_X)


@contextmanager
def suppressing_domain_errors() -> Iterator[None]:
    """As ``contextlib.suppress``, for what ``is_domain_error``."""
    try:
        yield
    except Exception as error:
        if not is_domain_error(error):
            raise


class Budget:
    """The limits of a run, checked when it is made. None is no limit, and becomes infinity."""

    def __init__(
        self,
        max_iter: float | None = None,
        max_eval: float | None = None,
        max_time: float | None = None,
    ) -> None:
        limits = (math.inf if limit is None else limit for limit in (max_iter, max_eval, max_time))
        self.max_iter, self.max_eval, self.max_time = limits
        for name, least in (("max_iter", 0), ("max_eval", 1)):
            if (limit := getattr(self, name)) != math.inf:
                whole = isinstance(limit, float) and limit.is_integer()  # people write 1e4
                check_count(name, int(limit) if whole else limit, least)
        check_number("max_time", self.max_time, "[0, inf]")


class Point:
    """A flat ``x``, its value ``f``, and its gradient ``g``, which is computed on first use.

    Treat ``x`` and ``g`` as read-only: the loop may return them. ``x_array`` and ``g_array`` are
    the same vectors as the built-in methods take them: NumPy's, if short and on the CPU.
    """

    __slots__ = (
        "_g",
        "_gradient",
        "_largest",
        "_objective",
        "_residual",
        "_subgradient",
        "_x",
        "f",
        "x_array",
    )

    def __init__(
        self,
        x: Array,
        f: float,
        gradient: Array | Callable[[], Array],
        objective: "Objective | None" = None,
    ) -> None:
        self.x_array, self.f = x if type(x) is ndarray else as_array(x), f
        self._x, self._gradient, self._objective = x, gradient, objective
        self._g: Array = None
        self._largest: float | None = None
        self._residual: float | None = None
        self._subgradient: float | None = None  # under a penalty: the ‖·‖∞ of one, if it is known

    @property
    def x(self) -> Tensor:
        """The flat point."""
        self._x = as_tensor(self._x)
        return self._x

    @property
    def g(self) -> Tensor:
        """The flat gradient; NaN where the function refused x."""
        if self._g is None:
            self._take_gradient()
        self._gradient = as_tensor(self._gradient)
        return self._gradient

    @property
    def g_array(self) -> Array:
        return self._take_gradient() if self._g is None else self._g

    def _take_gradient(self) -> Array:
        objective, gradient, self._objective = self._objective, self._gradient, None
        if objective is not None:
            objective.ngev += 1
        if callable(gradient):
            try:
                gradient = gradient() if objective is None else objective.call(gradient)
            except Exception as error:
                if objective is None:
                    raise
                gradient = objective._refused(error, self.x_array)
        self._gradient = gradient
        self._g = gradient if type(gradient) is ndarray else as_array(gradient, self.x_array)
        return self._g

    @property
    def largest_slope(self) -> float:
        """‖g‖∞."""
        if self._largest is None:
            self._largest = max_abs(self.g_array)
        return self._largest

    @property
    def finite(self) -> bool:
        """Whether the value and the gradient both are."""
        return math.isfinite(self.f) and (self._largest or self.largest_slope) < math.inf

    def residual(self, region: Region) -> float:
        """‖P(x − g) − x‖∞, which is zero just where x is stationary in the run's region."""
        if type(region) is Region:
            return self._largest or self.largest_slope
        if self._residual is None:
            self._residual = max_abs(region.projected_gradient(self.x_array, self.g_array))
        return self._residual


class Watcher(Protocol):
    """Hears of each evaluation, and may end the method before the next."""

    def see_trial(self, point: Point) -> None: ...

    def check(self) -> None: ...


class Objective:
    """What a method evaluates through. It projects, counts, and ends the run on a spent budget.

    ``region`` is the feasible set. A method that keeps a model of the inverse Hessian may put it
    in ``hess_inv``, for the result.
    """

    def __init__(
        self,
        evaluate: Evaluator,
        region: Region,
        budget: Budget,
        like: Tensor,
        eps: float | None = None,
    ) -> None:
        self.evaluate, self.region = evaluate, region
        self.precision = Precision(eps or torch.finfo(like.dtype).eps)
        self.nfev = self.ngev = self.nhev = 0
        self.first = 0.0  # f at the start
        self.floor = -math.inf  # below it, the problem counts as unbounded
        self.hess_inv: InverseHessian | None = None
        self.least_residual_point: Point | None = (
            None  # of the points measured, that with the least residual
        )
        self.refusal: str | None = None  # what the last evaluation that failed raised
        self.watcher: Watcher | None = None
        self.call = with_caller_errstate(operator.call)
        self._started = time.perf_counter()
        self.allow(budget)

    @property
    def eps(self) -> float:
        """The relative precision in which f is really computed."""
        return self.precision.eps

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return time.perf_counter() - self._started

    def allow(self, budget: Budget) -> None:
        """Let the run spend ``budget`` from now on."""
        self.budget = budget
        self.max_time, self.max_eval = self.seconds + budget.max_time, self.nfev + budget.max_eval

    @contextmanager
    def using(self, evaluate: Evaluator) -> Iterator[None]:
        """For a while evaluate another function, such as a part of a sum, on the same budget."""
        own, self.evaluate = (self.evaluate, self.watcher), evaluate
        self.watcher = None
        try:
            yield
        finally:
            self.evaluate, self.watcher = own

    def start(self, x0: Tensor) -> Point:
        """Evaluate the first point. An error there is raised as it is."""
        point = self.at(x0)
        self.first = point.f
        self.floor = -UNBOUNDED_FACTOR * max(1.0, abs(point.f))
        return point

    def at(self, x: Array) -> Point:
        """Evaluate at the projection of ``x``, so that not even rounding leaves the region.

        f is NaN where the function raises ``ValueError``, ``ArithmeticError`` or a library's own
        kind of ``RuntimeError``.
        """
        point, f = self._evaluate(x)
        point.f = float(f)
        self._note(point)
        return point

    def along(self, point: Point, direction: Array, step: float = 1.0) -> Point:
        """Evaluate at the projection of x + ``step`` · ``direction``."""
        x = point.x_array
        return self.at(moved(x, as_array(direction, x), step))

    def measure(
        self, x: Array, wanted: Callable[[Point], Sequence[Array]]
    ) -> tuple[Point, list[float]]:
        """``at``, and the scalars that ``wanted`` computes from the new point's x and g.

        They come with f and the residual in one wait for the device. If f is known at once not
        to be finite, the list is empty.
        """
        (point, f), region = self._evaluate(x), self.region
        if not math.isfinite(point.f):
            return point, []
        g, is_box = point.g_array, isinstance(region, Box)
        scalars = [largest(g), *wanted(point)]
        if is_box:
            scalars.append(largest(region.projected_gradient(point.x_array, g)))
        if isinstance(f, float):
            point._largest, *found = floats(*scalars)
        else:
            point._largest, *found, point.f = floats(*scalars, f)
        if is_box:
            point._residual = found.pop()
        if point.finite and not isinstance(region, Proximal):
            best = self.least_residual_point
            if point.residual(region) < (best.residual(region) if best else math.inf):
                self.least_residual_point = point
        self._note(point)
        return point, found

    def unbudgeted(self, x: Tensor) -> Point:
        """Evaluate at ``x`` and count it, whatever the budget says: for one that was held back."""
        self.nfev += 1
        f, gradient = self.evaluate(x)
        return Point(x, float(f), gradient, self)

    def charge(self) -> None:
        """Pay for one evaluation, or end the run if the budget does not allow it."""
        if self.nfev >= self.max_eval:
            raise Stop(Status.MAX_EVAL)
        if self.max_time < math.inf and self.nfev and self.seconds >= self.max_time:
            raise Stop(Status.MAX_TIME)
        self.nfev += 1

    def noise(self, f: float) -> float:
        """A change in ``f`` that rounding alone may explain."""
        return 16 * self.precision.eps * abs(f)

    def _evaluate(self, x: Array) -> tuple[Point, float | Tensor]:
        """The point, and its value. While that is a tensor, the point has 0 in its place."""
        if self.watcher is not None:
            self.watcher.check()
        self.charge()
        x = self.region.project(x if type(x) is ndarray else as_array(x))
        evaluate: Any = self.evaluate
        try:
            if type(x) is not ndarray:
                f, gradient = self.call(evaluate, x)
            elif on_arrays := getattr(evaluate, "on_arrays", None):
                f, gradient = on_arrays(x)
            else:
                f, gradient = self.call(evaluate, torch.from_numpy(x))
        except Exception as error:
            f, gradient = math.nan, self._refused(error, x)
        if isinstance(self.region, Penalised):
            f = f + self.region.value(as_tensor(x))
        return Point(x, f if isinstance(f, float) else 0.0, gradient, self), f

    def _refused(self, error: Exception, x: Array) -> Array:
        if not is_domain_error(error) or self.nfev <= 1:
            raise error
        self.refusal = f"{type(error).__name__}: {error}"
        return array_namespace(x).full_like(x, math.nan)

    def _note(self, point: Point) -> None:
        self.precision.see_value(point.f)
        if self.watcher is not None:
            self.watcher.see_trial(point)
