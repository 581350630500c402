"""Two gradients of one batch, and the sample that they give."""

import math
from collections.abc import Callable
from statistics import median, median_low
from typing import NamedTuple

import torch
from torch import Tensor

from specgrad import steps
from specgrad.optim.base import dot, to_host, whole, working_dtype
from specgrad.optim.rate import Sample

Gradients = dict[Tensor, Tensor]

MOST_NORMALISED = 0.7  # of the descent
ORTHOGONAL = 0.05  # of the alignment that chance gives


class _Products(NamedTuple):
    """Of one tensor's weights p, gradient g, step s and change y in the gradient."""

    sy: float
    sg: float
    yy: float
    gg: float
    size: float
    alignment: float


class Probe:
    """Holds the weights and gradients from before a step, until the batch has been repeated.

    Args:
        gradients: Returns the present gradient of each parameter that has one.
        batches: The repeat covers one of this many batches of the step, and stands for them all.
        is_check: No step is taken, so the repeat should give the same gradient.
    """

    def __init__(self, gradients: Callable[[], Gradients], batches: int, is_check: bool) -> None:
        self.gradients, self.batches, self.is_check = gradients, batches, is_check
        self.before = {p: (p.detach().clone(), g.clone()) for p, g in gradients().items()}
        self.squared_length = 0.0  # sᵀDs, which the step fills in

    def found_gradients(self) -> bool:
        """Whether the repeat ran a backward pass, if the first pass did."""
        return not self.before or bool(self.gradients())

    def difference(self) -> float:
        """‖y‖ / ‖g‖ for the whole model."""
        tensors = self._products()
        return math.sqrt(sum(t.yy for t in tensors) / (sum(t.gg for t in tensors) or math.inf))

    def had_gradient(self) -> bool:
        """A step from a zero gradient tells nothing."""
        return any(whole(g.abs().sum()) > 0 for _, g in self.before.values())

    def sample(self) -> Sample | None:
        """None if the second gradient is not finite."""
        tensors = self._products()
        if not math.isfinite(sum(t.sy + t.yy for t in tensors)):
            return None
        # Weighing by descent silences tensors whose gradient is only rounding, or still zero.
        descent = sum(abs(t.sg) for t in tensors)
        parts = [(abs(t.sg) / descent, t) for t in tensors if t.sg and t.gg]
        normalised = [(part, t.size) for part, t in parts if t.alignment < ORTHOGONAL]
        is_normalised = sum(part for part, _ in normalised) > MOST_NORMALISED
        matrices = [t for p, t in zip(self.before, tensors, strict=True) if p.ndim > 1]
        sizes = [t.size for t in matrices if t.size] if len(matrices) > 1 else []
        total = sum(t.gg for t in tensors)
        sy = abs(sum(t.sy for t in tensors))
        return Sample(
            bb1=steps.bb1(steps.Secant(self.squared_length or math.inf, sy, math.nan)),
            change=sum(part * math.sqrt(t.yy / t.gg) for part, t in parts),
            size=median(sizes or [0.0]),
            normalised_size=is_normalised * sum(part * size for part, size in normalised),
            signal=math.sqrt(median_low([t.gg for t in matrices] or [total]) / (total or math.inf)),
        )

    @torch.no_grad()
    def cut_step(self, share: float) -> None:
        """Keep only ``share`` of the step."""
        for p, (weights, _) in self.before.items() if share < 1 else ():
            p.copy_(weights.lerp(p, share) if share else weights)

    @torch.no_grad()
    def _products(self) -> list[_Products]:
        after, rows = self.gradients(), []
        for p, (weights, g) in self.before.items():
            weights = weights.to(working_dtype(p))
            s, y = p - weights, (after.get(p, g) - g) * self.batches
            size = (dot(weights, weights) / max(1, p.numel())).sqrt()
            products = [dot(s, y), dot(s, g), dot(y, y), dot(g, g), size]
            rows.append(torch.stack([*products, _alignment(weights, g).to(size)]))
        return [_Products(*row) for row in to_host(rows)]


def _alignment(weights: Tensor, gradient: Tensor) -> Tensor:
    """The squared inner products of the two's rows, over what random signs would give.

    A normalisation makes the loss blind to the length of each row, so then it is zero. The
    inputs' units cancel in each term.
    """
    if weights.ndim < 2:
        return torch.tensor(math.nan)
    terms = (weights * gradient).flatten(1)
    along = terms.sum(1)
    return dot(along, along) / dot(terms, terms)
