"""Products with the Hessian: from differences of the gradient, and on a convex face."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.regions import Penalised, Proximal
from specgrad.solvers.core.rows import dots, largest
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
    """The face of a convex set or of a penalty that −g pushes x against, as the prox P shows it.

    At z = x − tg, let N = z − P(z) and J = P′(z), which keeps what is tangent. The slope along the
    face is g + N/t, and its Hessian JHJ + (I − J)/t: the last term is the face's own curvature.
    """

    def __init__(self, near: Neighbourhood, term: Proximal, products: Products) -> None:
        x, g = near.at.x, near.at.g
        self.term, width = term, float(largest(x)) or 1.0
        t, self.nudge = float(_OUTSIDE * width / largest(g)), near.eps ** (1 / 3) / 10 * width
        if isinstance(term, Penalised) and g.any():
            # Past the step that suits f, the prox would take x's small parts for zeros.
            unit = g / largest(g)
            bend = dots(unit, products(unit, near.everyone)).abs() / dots(unit, unit)
            t = min(t, float(1 / bend))
            least = math.sqrt(near.eps) * _typical(x)
            self.nudge = min(self.nudge, max(near.eps**0.25 * t * _typical(g), least))
        self.t = t if 0 < t < math.inf else 1.0
        self.z = x - self.t * g
        self.normal = self._normal(self.z)
        self.is_moved = torch.ones_like(x)
        if isinstance(term, Penalised):
            near.retract = lambda x: term.prox(x + self.normal[0], self.t)
            self.is_moved = self.normal != 0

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
        return z - self.term.prox(z[0], self.t)

    def _across(self, v: Tensor) -> Tensor:
        """(I − J)v."""
        size = largest(v * self.is_moved)[:, None] / self.nudge
        nudge = (v / size).nan_to_num(0, 0, 0)
        return (self._normal(self.z + nudge) - self.normal) * size


def _typical(values: Tensor) -> float:
    return float(values[values != 0].abs().median().nan_to_num(0))
