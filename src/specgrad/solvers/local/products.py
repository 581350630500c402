"""Products with the Hessian: from differences of the gradient, and within a convex set."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.rows import Times, dots, is_finite, largest
from specgrad.solvers.local.curvature import Products
from specgrad.solvers.local.neighbourhood import VISIBLE, Neighbourhood

_MOST_TRIES = 6
_OUTSIDE = 0.01  # of ‖x‖∞: how far along −g the projection is asked about the set


def by_differences(near: Neighbourhood, v: Tensor, wanted: Tensor) -> Tensor:
    """Hv from a step that f can show, and that is short enough for f to be quadratic."""
    at, product = near.at, torch.zeros_like(v)
    local = at.x.abs().maximum(1e-4 * near.size)
    length = 8 * math.sqrt(near.eps) / largest(v / local)
    most = ((at.upper - at.lower) / (2 * v.abs())).where(v != 0, math.inf).amin(1)
    wanted, has_grown = wanted & (length < math.inf), ~near.everyone
    for _ in range(_MOST_TRIES):
        length = length.minimum(most)
        step = v * length[:, None]
        # What a bound blocks is stepped the other way.
        forward = step.where(near.has_room(step), 0.0)
        ahead, behind = near.trial(forward, wanted), near.trial(forward - step, wanted)
        found, y = ahead.finite & behind.finite, ahead.g - behind.g
        curvature = dots(step, y).abs()
        is_jump = ahead.is_kinked(near.noise) | behind.is_kinked(near.noise)
        product = (y * (~is_jump / length)[:, None]).where(found[:, None], product)
        seen = curvature / (VISIBLE * near.noise)
        faint = found & (seen < 1) & (length < most)
        is_bent = (seen > 1e4) & ((ahead.mismatch + behind.mismatch).abs() > curvature / 16)
        wanted = wanted & (faint | (~has_grown & (~found | is_bent)))
        if not wanted.any():
            break
        length = length * (4 * seen.rsqrt()).clamp(max=1e3).where(faint, 0.01)
        has_grown = has_grown | faint
    return product


class ConvexFace:
    """The face of a convex set that −g pushes x against, as the projection P shows it.

    At z = x − tg, let N = z − P(z) and J = P′(z), which keeps what is tangent. The slope along the
    face is g + N/t, and its Hessian JHJ + (I − J)/t: the last term is the set's own curvature.
    """

    def __init__(self, near: Neighbourhood, project: Times) -> None:
        x, g = near.at.x, near.at.g
        self.project, self.width = project, largest(x).where(x.any(1), 1.0)[:, None]
        t = _OUTSIDE * self.width / largest(g)[:, None]
        self.t = t.where(is_finite(t)[:, None], 1.0)
        self.z, self.share = x - self.t * g, near.eps ** (1 / 3) / 10
        self.normal = self._normal(self.z)

    def slope(self, x: Tensor, g: Tensor) -> Tensor:
        """The part of g that the set does not hold back."""
        return g + self._normal(x - self.t * g) / self.t

    def restricted(self, products: Products) -> Products:
        """``products``, for the function on the face."""

        def along(v: Tensor, wanted: Tensor) -> Tensor:
            across = self._across(v)
            image = products(v - across, wanted)
            return image - self._across(image) + across / self.t

        return along

    def _normal(self, z: Tensor) -> Tensor:
        return z - self.project(z)

    def _across(self, v: Tensor) -> Tensor:
        """(I − J)v."""
        size = largest(v)[:, None] / (self.share * self.width)
        nudge = (v / size).nan_to_num(0, 0, 0)
        return (self._normal(self.z + nudge) - self.normal) * size
