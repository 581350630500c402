"""The results of fits: those of ``minimize`` and ``minimize_batch``, with errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import InputError, check_number
from specgrad.solvers.batch.jacobians import FlatOutput, JacobianFunction
from specgrad.solvers.batch.result import BatchResult
from specgrad.solvers.core.backward import allowing_missing_data
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.result import Result
from specgrad.solvers.core.state import State
from specgrad.solvers.least_squares.errors import Errors
from specgrad.solvers.least_squares.fitted import FitProblem
from specgrad.solvers.least_squares.intervals import profile_end

ONE_SIGMA = math.erf(math.sqrt(0.5))
_MOST_LINES, _MOST_PROFILES = 30, 1000
_AT_BOUND, _UNDETERMINED = "on a bound", "not determined by the data"


@dataclass(frozen=True, repr=False)
class _WithErrors:
    _errors: Errors = field(kw_only=True)
    _layout: Layout = field(kw_only=True)
    _box: tuple[Tensor, Tensor, Tensor] = field(kw_only=True)  # x and its bounds, as rows
    _fitted: FitProblem | None = field(kw_only=True)

    @cached_property
    def covariance(self) -> Tensor:
        """Of the parameters, in float64, in the order in which x0 lists them."""
        return self._own(self._errors.covariance())

    @cached_property
    def stderr(self) -> Any:
        """The standard errors, in the form of x0: infinite where there is none, NaN on failure."""
        return self._shaped(self._errors.of_parameters.variances.sqrt())

    @cached_property
    def at_bound(self) -> Any:
        """In the form of x0: which parameters are on a bound."""
        return pytree.tree_map(Tensor.bool, self._shaped(self._errors.at_bound))

    @cached_property
    def undetermined(self) -> Any:
        """In the form of x0: which parameters the data do not determine."""
        return pytree.tree_map(Tensor.bool, self._shaped(self._errors.of_parameters.lost))

    @cached_property
    def residuals(self) -> Any:
        """What your function returns at x, before any loss. It is None for a likelihood."""
        if self._errors.count is None:
            return None
        fitted = self._problem("residuals")
        rows = fitted.evaluate(self._state())[1].to(self._layout.start.dtype)
        return fitted.unflatten(self._own(rows))

    @cached_property
    def dof(self) -> Any:
        """The residuals less the parameters that were fitted. It is None for a likelihood."""
        return None if self._errors.count is None else self._numbers(self._errors.dof)

    @cached_property
    def reduced_chi_square(self) -> Any:
        """``fun`` over ``dof``: about 1 if the residuals are in units of σ, and the model fits."""
        if self._errors.count is None:
            return None
        dof = self._errors.dof
        return self._numbers((self._state().f / dof).where(dof > 0, math.inf))

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """``g(x)`` and its standard error, each in the form that ``g`` returns.

        ``g`` takes one fit's x, by torch operations. A parameter on a bound counts as exact, but
        the error of what depends on such parameters alone is infinite, unless they are fixed.
        """
        state, is_single = self._state(), not isinstance(self, BatchResult)
        vector = FlatOutput(g, "values of g", False, self._layout.eps)
        with allowing_missing_data():
            columns = JacobianFunction(vector, self._layout, (), state, is_single).at_start()
        slopes, held = columns[:, :-1].mT, self._errors.at_bound[:, None]
        errors = self._errors.of_functions(slopes).variances.sqrt()
        is_unknown = ((slopes != 0) & held & (state.lower < state.upper)[:, None]).any(2)
        errors = errors.masked_fill(is_unknown & (errors == 0), math.inf)
        value, error = (self._own(rows).to(state.x.dtype) for rows in (columns[:, -1], errors))
        return vector.unflatten(value), vector.unflatten(error)

    def interval(self, level: float = ONE_SIGMA, *, of: Any = None) -> tuple[Any, Any]:
        """The low and the high ends of each parameter's profile interval, in the form of x0.

        It fits the others again at a few values of each, so it calls your function.

        Args:
            level: The confidence, such as 0.95. By default, that of one standard error.
            of: A mask in the form of x0, for the parameters that are wanted. The others get NaN.
        """
        check_number("level", level, "(0, 1)")
        errors, fitted, state = self._errors, self._problem("interval"), self._state()
        wanted, ends = self._wanted(of), state.x.new_full((2, *state.x.shape), math.nan)
        if len(index := errors.success.nonzero()[:, 0]):
            at, values = fitted.evaluate(state.take(index))
            width = errors.width(level)[index]
            rise = width.square() * errors.unit_variance[index] * fitted.steepness(values, at)
            stderr = errors.of_parameters.variances[index].sqrt()
            blind = at.x.abs().where(at.x != 0, 1.0) / 10
            guess = (width[:, None] * stderr).where((stderr > 0) & stderr.isfinite(), blind)
            covariance = errors.covariance()[index] if at.x.shape[1] <= _MOST_PROFILES else None
            for i, (k, side) in product(wanted, enumerate((-1, 1))):
                tangent = (
                    0 * at.x if covariance is None else covariance[:, i] / stderr[:, i, None] ** 2
                )
                rest = (t.to(at.x) for t in (rise, guess[:, i], tangent.nan_to_num(0, 0, 0)))
                ends[k, index, i] = profile_end(fitted.refit, at, i, side, *rest).to(ends)
        return self._shaped(ends[0]), self._shaped(ends[1])

    def _wanted(self, mask: Any) -> list[int]:
        layout, places = self._layout, list(range(len(self._layout.start)))
        if mask is not None:
            try:
                parts = [
                    torch.as_tensor(False if part is None else part).cpu().expand(shape).flatten()
                    for (_, part), shape in zip(
                        layout.match("of", mask), layout.shapes, strict=True
                    )
                ]
            except (RuntimeError, TypeError, ValueError):
                parts = [torch.zeros(0)]
            if any(part.dtype is not torch.bool for part in parts):
                raise InputError("of must be a mask in the form of x0, such as {'rate': True}.")
            places = torch.cat(parts).nonzero()[:, 0].tolist()
        if len(places) > _MOST_PROFILES:
            raise InputError(
                f"Each interval takes several fits, and {len(places):,} are too many. Choose up to "
                f"{_MOST_PROFILES:,} by a mask, as in of={{'rate': True}}."
            )
        return places

    def _problem(self, what: str) -> FitProblem:
        if self._fitted is None:
            raise InputError(f"{what} needs your function, which a pickled result has not kept.")
        return self._fitted

    def _state(self) -> State:
        x, lower, upper = self._box
        f = torch.as_tensor(vars(self)["fun"], dtype=torch.float64, device=x.device).detach()
        return State(torch.arange(len(x), device=x.device), x, f.view(-1), x, lower, upper)

    def _own(self, rows: Tensor) -> Tensor:
        return rows if isinstance(self, BatchResult) else rows[0]

    def _numbers(self, rows: Tensor) -> Any:
        return rows if isinstance(self, BatchResult) else rows.item()

    def _shaped(self, rows: Tensor) -> Any:
        rows, unflatten = rows.to(self._layout.start.dtype), self._layout.unflatten
        return torch.vmap(unflatten)(rows) if isinstance(self, BatchResult) else unflatten(rows[0])

    def _names(self) -> list[str]:
        """Of the first few parameters."""
        layout = self._layout
        names = (
            (name[4:-2] if name.count("[") == 1 and name[3] == "'" else "x" + name[2:])
            + (str(list(index)) if index else "")
            for (name, _), shape in zip(layout.match("x0", None), layout.shapes, strict=True)
            for index in product(*map(range, shape))
        )
        return list(islice(names, _MOST_LINES))


@dataclass(frozen=True, repr=False)
class FitResult(_WithErrors, Result):
    """A ``Result`` of a fit, with errors that are computed on demand."""

    def __repr__(self) -> str:
        x, names = self._box[0][0].tolist(), self._names()
        columns = *self._errors.of_parameters, self._errors.at_bound
        variances, lost, held = (column[0].tolist() for column in columns)
        lines = [f"FitResult({self.status}: {self.message}"]
        lines.append(f"fun={self.fun:.8g}, nit={self.nit}, nfev={self.nfev}")
        lines += map(parameter_line, names, x, map(math.sqrt, variances), held, lost)
        if len(x) > (k := len(names)):
            counts = f"{sum(held[k:])} {_AT_BOUND}, {sum(lost[k:])} {_UNDETERMINED}"
            lines.append(f"… and {len(x) - k:,} more: {counts}")
        return "\n    ".join(lines) + ")"


@dataclass(frozen=True, repr=False)
class BatchFitResult(_WithErrors, BatchResult):
    """A ``BatchResult`` with the errors of a ``FitResult``; the batch comes first."""

    def __repr__(self) -> str:
        lines = ["BatchFit" + BatchResult.__repr__(self)[5:-1]]
        x, (variances, lost) = self._box[0], self._errors.of_parameters
        for k, name in enumerate(self._names() if self.success.any() else []):
            value, variance = (t[self.success, k].median().item() for t in (x, variances))
            lines.append(parameter_line(f"    median {name}", value, math.sqrt(variance)))
            for marked, note in ((self._errors.at_bound, _AT_BOUND), (lost, _UNDETERMINED)):
                if count := int(marked[self.success, k].sum()):
                    lines[-1] += f"; {count:,} {note}"
        return "\n".join(lines) + ")"


def parameter_line(
    name: str, value: float, error: float, at_bound: bool = False, undetermined: bool = False
) -> str:
    """Such as ``a = 2.50312 ± 0.013``: six digits, or as many as reach the error's second."""
    if at_bound or undetermined:  # any of its digits may matter to the others
        is_float32 = torch.tensor(value, dtype=torch.float32).item() == value
        digits = 7 if is_float32 and abs(value) < 1e7 else 12
        return f"{name} = {value:.{digits}g}, {_AT_BOUND if at_bound else _UNDETERMINED}"
    if math.isnan(error):
        return f"{name} = {value:.6g}"
    ratio = abs(value) / error if error else math.inf
    digits = 2 + math.ceil(math.log10(min(max(ratio, 1e4), 1e13)))
    return f"{name} = {value:.{digits}g} ± {error:.2g}"
