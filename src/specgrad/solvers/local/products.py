"""Products with the Hessian: from differences of the gradient, and on a convex face."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from specgrad.solvers.core.regions import Penalised, Proximal
from specgrad.solvers.core.rows import MatVec, dots, largest, random_signs
from specgrad.solvers.local.curvature import MaskedMatVec
from specgrad.solvers.local.neighbourhood import MEASURABLE, Neighbourhood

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
        seen = curvature / (MEASURABLE * near.noise)
        faint = found & (seen < 1) & (length < most)
        is_bent = (seen > 1e4) & ((ahead.mismatch + behind.mismatch).abs() > curvature / 16)
        near.lead = ahead.s.where((is_bent & near.is_lower(ahead))[:, None], near.lead)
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

    def __init__(self, near: Neighbourhood, term: Proximal, products: MaskedMatVec) -> None:
        x, g = near.at.x, near.at.g
        self.term, sizes = term, term.sizes or [x.shape[1]]
        steps = [math.inf] * len(sizes)
        if isinstance(term, Penalised):
            steps = natural_steps(lambda v: products(v, near.everyone), x, sizes)
        parts = zip(x.split(sizes, 1), g.split(sizes, 1), steps, strict=True)
        found = x.new_tensor([_step_and_nudge(*part, near.eps) for part in parts])
        self.t, self.nudge = found.repeat_interleave(found.new_tensor(sizes).long(), 0).T
        self.z = x - self.t * g
        self.normal = self._normal(self.z)
        self.is_penalised = torch.ones_like(x)
        if isinstance(term, Penalised):
            near.retract = lambda x: term.prox(x + self.normal[0], self.t)
            self.is_penalised = self.normal != 0

    def slope(self, x: Tensor, g: Tensor) -> Tensor:
        """The part of g that the set does not hold back."""
        return g + self._normal(x - self.t * g) / self.t

    def restricted(self, products: MaskedMatVec) -> MaskedMatVec:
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
        size = largest(v * self.is_penalised / self.nudge)[:, None]
        nudge = (v / size).nan_to_num(0, 0, 0)
        return (self._normal(self.z + nudge) - self.normal) * size


def natural_steps(matvec: MatVec, like: Tensor, sizes: Sequence[int]) -> list[float]:
    """For each part of x, one over its typical curvature, which shows its units; or infinity."""
    found, signs = [], random_signs(like)
    for k, size in enumerate(sizes):
        v, first = torch.zeros_like(like), sum(sizes[:k])
        v[:, first : first + size] = signs[first : first + size]
        image = matvec(v)[0, first : first + size].double()
        found.append(float((math.sqrt(size) / image.norm()).nan_to_num(math.inf, math.inf)))
    return [step or math.inf for step in found]


def _step_and_nudge(x: Tensor, g: Tensor, natural: float, eps: float) -> tuple[float, float]:
    """Past the ``natural`` step, a prox would take the small entries of x for zeros."""
    width = float(largest(x)) or 1.0
    t, nudge = min(float(_OUTSIDE * width / largest(g)), natural), eps ** (1 / 3) / 10 * width
    if natural < math.inf:
        nudge = min(nudge, max(eps**0.25 * t * _typical(g), math.sqrt(eps) * _typical(x)) or nudge)
    return t if 0 < t < math.inf else 1.0, nudge


def _typical(values: Tensor) -> float:
    return float(values[values != 0].abs().median().nan_to_num(0))
