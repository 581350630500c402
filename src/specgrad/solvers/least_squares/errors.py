"""The covariance of fitted parameters, from the triangle at the answer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from specgrad.solvers.parts.damped import norms

MARGIN = 8  # a doubtful rank counts as deficient
_ENTRIES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Errors:
    """A row for each fit: ``factor`` is an A with AᵀA = JᵀJ, and ``count`` is of the residuals.

    ``scatter`` is their sum of squares, or None if they are in units of σ. A singular
    value of the scaled A counts as zero below ``tolerance`` times the largest.
    """

    factor: Tensor
    scatter: Tensor | None
    count: Tensor
    at_bound: Tensor
    success: Tensor
    tolerance: Tensor

    def covariance(self, diagonal: bool = False) -> tuple[Tensor, Tensor]:
        """The covariances, or their diagonals; and which parameters are undetermined."""
        places = torch.arange(len(self.count), device=self.count.device)
        pieces = places.split(max(1, _ENTRIES_AT_ONCE // self.at_bound.shape[1] ** 2))
        found, undetermined = zip(*(self._piece(rows, diagonal) for rows in pieces), strict=True)
        return torch.cat(found), torch.cat(undetermined)

    def _piece(self, rows: Tensor, diagonal: bool) -> tuple[Tensor, Tensor]:
        at_bound, a = self.at_bound[rows], self.factor[rows]
        is_finite = a.isfinite().all(1).all(1, keepdim=True)
        a = a.where(is_finite[..., None] & ~at_bound[:, None], 0.0)
        scale = norms(a).where(a.any(1), 1.0)
        root, rank, lost = _inverse(a / scale[:, None], self.tolerance[rows])
        root = root / scale[..., None]
        if self.scatter is not None:
            spare = self.count[rows] - rank
            variance = (self.scatter[rows] / spare).where(spare > 0, torch.inf)
            root = root * variance.sqrt()[:, None, None]
        lost = lost & ~at_bound & is_finite
        unknown = lost | at_bound | ~root.isfinite().all(2)
        variances = root.square().sum(2).where(self.success[rows, None], torch.nan)
        variances = variances.masked_fill(unknown & (self.success[rows, None] | lost), torch.inf)
        if diagonal:
            return variances, lost
        known = variances.isfinite()
        whole = (root @ root.mT).where(known[:, None] & known[..., None], torch.nan)
        return whole.diagonal_scatter(variances, 0, 1, 2), lost


def _inverse(a: Tensor, tolerance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a triangle with unit columns: W with WWᵀ = (AᵀA)⁺, the rank, and what is undetermined.

    That is each variable whose variance would come mostly from the directions that were left out.
    """
    n = a.shape[2]
    identity = torch.eye(n, dtype=a.dtype, device=a.device)
    root = torch.linalg.solve_triangular(a, identity, upper=True)
    rank, lost = a.new_full((len(a),), n), torch.zeros_like(a[:, 0], dtype=torch.bool)
    if len(rows := (~(norms(root.flatten(1)) * tolerance * n < 1)).nonzero()[:, 0]):
        _, sizes, right = torch.linalg.svd(a[rows])
        least = tolerance[rows, None] * sizes[:, :1].clamp(min=1)
        kept, spread = (sizes > least)[:, None], right.mT / sizes.maximum(least)[:, None]
        root[rows], rank[rows] = spread * kept, kept.sum((1, 2), dtype=a.dtype)
        lost[rows] = (spread * ~kept).square().sum(2) > (spread * kept).square().sum(2)
    return root, rank, lost
