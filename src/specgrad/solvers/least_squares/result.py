"""The results of fits: those of ``minimize`` and ``minimize_batch``, with errors."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.solvers.batch.result import BatchResult
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.result import Result
from specgrad.solvers.least_squares.errors import Errors

_MOST_LINES = 30
_AT_BOUND, _UNDETERMINED = "on a bound", "not determined by the data"


@dataclass(frozen=True, repr=False)
class _WithErrors:
    _errors: Errors = field(kw_only=True)
    _layout: Layout = field(kw_only=True)

    @cached_property
    def covariance(self) -> Tensor:
        """Of the parameters, in float64, in the order in which x0 lists them."""
        found = self._errors.covariance()[0]
        return found if isinstance(self, BatchResult) else found[0]

    @cached_property
    def stderr(self) -> Any:
        """The standard errors, in the form of x0: infinite where there is none, NaN on failure."""
        return self._shaped(self._variances[0].sqrt())

    @cached_property
    def at_bound(self) -> Any:
        """In the form of x0: which parameters are on a bound."""
        return pytree.tree_map(Tensor.bool, self._shaped(self._errors.at_bound))

    @cached_property
    def undetermined(self) -> Any:
        """In the form of x0: which parameters the data do not determine."""
        return pytree.tree_map(Tensor.bool, self._shaped(self._variances[1]))

    @cached_property
    def _variances(self) -> tuple[Tensor, Tensor]:
        return self._errors.covariance(diagonal=True)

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
    """A ``Result`` whose ``fun`` is the sum of squares, with errors that are computed on demand."""

    def __repr__(self) -> str:
        x, names = self._layout.flatten("x", self.x).tolist(), self._names()
        variances, lost, held = (t[0].tolist() for t in (*self._variances, self._errors.at_bound))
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
        lines, (variances, lost) = ["BatchFit" + BatchResult.__repr__(self)[5:-1]], self._variances
        x = torch.cat([t.detach().reshape(len(self), -1) for t in pytree.tree_leaves(self.x)], 1)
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
    if at_bound or undetermined:
        return f"{name} = {value:.6g}, {_AT_BOUND if at_bound else _UNDETERMINED}"
    if math.isnan(error):
        return f"{name} = {value:.6g}"
    ratio = abs(value) / error if error else math.inf
    digits = 2 + math.ceil(math.log10(min(max(ratio, 1e4), 1e13)))
    return f"{name} = {value:.{digits}g} ± {error:.2g}"
