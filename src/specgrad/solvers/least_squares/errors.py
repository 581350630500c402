"""The covariance of fitted parameters: the inverse of JᵀJ, or of a likelihood's Hessian."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.batch.jacobians import MOST_DENSE_ENTRIES
from specgrad.solvers.core.float64 import EPS
from specgrad.solvers.core.rows import as_row, lengths, only_row
from specgrad.solvers.parts.trust_region import rank_tolerance
from specgrad.solvers.sparse.inverse import SparseInverse
from specgrad.solvers.sparse.normal import Normal

MARGIN = 8  # a doubtful rank counts as deficient
_ENTRIES_AT_ONCE = 2**18


class Spread(NamedTuple):
    """Of some quantities of each fit: their variances, and which are undetermined."""

    variances: Tensor
    lost: Tensor


class _Root(NamedTuple):
    """The inverse is WWᵀ for the ``kept`` W. ``null`` has the directions that were left out."""

    kept: Tensor
    null: Tensor | None
    rank: Tensor


@dataclass(frozen=True)
class Errors:
    """A row for each fit. ``factor`` is an A with AᵀA = JᵀJ; or JᵀJ itself, of one sparse fit.

    ``count`` is of the residuals, and ``scatter`` their sum of squares, or None if they are in
    units of σ. A singular value of the scaled A counts as zero below ``tolerance`` times the
    largest. What is ``at_bound`` is held there. A likelihood has neither count nor scatter.
    """

    factor: Tensor | Normal
    scatter: Tensor | None
    count: Tensor | None
    at_bound: Tensor
    success: Tensor
    tolerance: Tensor

    @cached_property
    def of_parameters(self) -> Spread:
        """A variance is infinite if there is none, and NaN if the fit failed."""
        variances, lost = self._scaled(*self._unscaled[:2])
        return Spread(variances.masked_fill(self.at_bound & self.success[:, None], torch.inf), lost)

    def of_functions(self, slopes: Tensor) -> Spread:
        """The same for functions with these gradients, which are rows."""
        return self._scaled(*self._spread(slopes.where(~self.at_bound[:, None], 0.0))[:2])

    @cached_property
    def dof(self) -> Tensor:
        """The residuals, less the parameters that they determine."""
        assert self.count is not None
        return self.count - self._unscaled[2]

    @cached_property
    def unit_variance(self) -> Tensor:
        """s², that of one residual."""
        if self.scatter is None:
            return torch.ones_like(self.tolerance)
        return (self.scatter / self.dof).where(self.dof > 0, torch.inf)

    def width(self, level: float) -> Tensor:
        """Half of an interval, in standard errors: Student's quantile if s² was estimated."""
        if self.scatter is None:
            return torch.full_like(self.tolerance, scipy.special.ndtri((1 + level) / 2))
        dof = self.dof.clamp(min=1).numpy(force=True)
        return self.tolerance.new_tensor(scipy.special.stdtrit(dof, (1 + level) / 2))

    def covariance(self) -> Tensor:
        """It is NaN beside a variance that is not finite."""
        if (n := self.at_bound.shape[1]) ** 2 > MOST_DENSE_ENTRIES:
            raise InputError(
                f"The covariance of {n:,} parameters is too large. Use stderr, or propagate."
            )
        whole = torch.cat([root.kept @ root.kept.mT for _, root in self._roots()])
        if isinstance(self.factor, Normal):
            whole += self._tensor(self._sparse.solve(np.eye(n)))
        whole *= self.unit_variance[:, None, None]
        known = (variances := self.of_parameters.variances).isfinite()
        whole = whole.where(known[:, None] & known[..., None], torch.nan)
        return whole.diagonal_scatter(variances, 0, 1, 2)

    @cached_property
    def _unscaled(self) -> tuple[Tensor, ...]:
        return self._spread(None)

    def _scaled(self, variances: Tensor, lost: Tensor) -> Spread:
        variances = (variances * self.unit_variance[:, None]).where(variances != 0, 0.0)
        variances = variances.where(self.success[:, None], torch.nan)
        return Spread(variances.masked_fill(lost, torch.inf), lost)

    def _spread(self, slopes: Tensor | None) -> tuple[Tensor, ...]:
        """The variances for s² = 1; what would vary more along null directions; and the rank."""
        parts = []
        for rows, (kept, null, rank) in self._roots():
            own = None if slopes is None else slopes[rows]
            variances = _squares(own, kept)
            if isinstance(self.factor, Normal):
                variances += self._tensor(
                    self._sparse.variances(own if own is None else only_row(own))
                )
            lost = variances < 0
            if null is not None:
                lost = _squares(own, null, 100 * self.tolerance[rows, None, None]) > variances
            parts.append((variances, lost, rank))
        return tuple(map(torch.cat, zip(*parts, strict=True))) if parts[1:] else parts[0]

    def _roots(self) -> Iterator[tuple[slice, _Root]]:
        if isinstance(self.factor, Normal):
            found = self._sparse
            yield slice(1), _Root(*map(self._tensor, (found.kept, found.null, found.rank)))
            return
        count, n = self.at_bound.shape
        for first in range(0, count, size := max(1, _ENTRIES_AT_ONCE // n**2)):
            rows = slice(first, first + size)
            yield rows, _root(self.factor[rows], ~self.at_bound[rows], self.tolerance[rows])

    @cached_property
    def _sparse(self) -> SparseInverse:
        assert isinstance(self.factor, Normal)
        return SparseInverse(self.factor, only_row(~self.at_bound), float(self.tolerance) ** 2)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sparse"}

    def _tensor(self, values: object) -> Tensor:
        return as_row(values).to(self.at_bound.device)


def _squares(slopes: Tensor | None, root: Tensor, rounding: Tensor | None = None) -> Tensor:
    """What is left of terms that cancel to within their ``rounding`` counts as zero."""
    parts = root if slopes is None else slopes @ root
    if slopes is not None and rounding is not None:
        parts = parts * (parts.abs() > rounding.clamp(max=1e-3) * (slopes.abs() @ root.abs()))
    return parts.square().sum(2)


def _root(a: Tensor, free: Tensor, tolerance: Tensor) -> _Root:
    """From a triangle."""
    n, is_finite = a.shape[2], a.sum((1, 2))[:, None].isfinite()
    a = a.where((is_finite & free)[:, None], 0.0)
    scale = lengths(a.mT)
    a = a / (scale := scale.masked_fill(scale == 0, 1))[:, None]
    identity = torch.eye(n, dtype=a.dtype, device=a.device)
    root = torch.linalg.solve_triangular(a, identity, upper=True)
    rank, null = torch.full_like(tolerance, n, dtype=torch.long), None
    if len(rows := (~(lengths(root.flatten(1)) * tolerance * n < 1)).nonzero()[:, 0]):
        _, sizes, right = torch.linalg.svd(a[rows])
        greatest, null = sizes[:, :1].clamp(min=1), torch.zeros_like(root)
        kept = (sizes > tolerance[rows, None] * greatest)[:, None]
        spread = right.mT / sizes.maximum(MARGIN * rank_tolerance(EPS) * greatest)[:, None]
        spread = spread * (free & is_finite)[rows, :, None]
        root[rows], rank[rows], null[rows] = spread * kept, kept.sum((1, 2)), spread * ~kept
        null = null / scale[..., None]
    return _Root(root / scale[..., None], null, rank)
