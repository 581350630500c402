"""Signs in the gradients that a run has gone wrong. An optimizer does not see the loss."""

import math
from dataclasses import dataclass
from statistics import median_low

from torch import Tensor

from specgrad.optim import weights
from specgrad.optim.rate import window
from specgrad.optim.tensors import leading_direction, whole, working_dtype

GROWN = 1e3  # times the first gradient
FADED = 1e-3  # of the most that the gradient has reached the median matrix
ALIKE, SHRUNK = 0.04, 0.2  # a spread of the last layer's inputs; and its share of their widest
STEADY = 0.9  # a cosine
OUTPUTS = 3  # with fewer, the gradient may have rank one whatever the inputs
LOOKS = 6  # after a bad sign, every step is looked at; it must show at this many in a row


@dataclass
class Watch:
    """It changes nothing, so it is not saved: a resumed run is compared with its own start."""

    first: float = 0.0
    signal: float = 0.0
    spread: float = 0.0
    last: tuple[Tensor, Tensor] | None = None  # the leading input and error of the last layer
    bad_looks: int = 0

    def is_due(self, step: int) -> bool:
        """A look waits for the device, so it comes when the rate does that too."""
        return self.bad_looks < LOOKS and (
            step == 1 or self.bad_looks > 0 or step % window(step) == 0
        )

    def look(self, gradients: list[Tensor], may_grow: bool) -> str | None:
        """What has gone wrong, if anything. Weights that begin near zero ``may_grow`` unseen."""
        norms = weights.norms(gradients)
        self.first = self.first or max(norms)
        matrices = [(g, norm) for g, norm in zip(gradients, norms, strict=True) if g.ndim > 1]
        if not math.isfinite(sum(norms)):
            self.bad_looks = LOOKS
            return "blown up: its gradient is not finite"
        if max(norms) > GROWN * self.first and not may_grow:
            sign = "blown up: its gradient has grown a thousandfold"
        elif matrices and self._has_faded([norm for _, norm in matrices]):
            sign = "collapsed: the gradient has ceased to reach most of its layers"
        elif matrices and self._inputs_are_alike(*matrices[-1]):
            sign = "collapsed: its last layer gets nearly the same input from every example"
        else:
            sign = None
        self.bad_looks = self.bad_looks + 1 if sign else 0
        return sign if self.bad_looks == LOOKS else None

    def _has_faded(self, norms: list[float]) -> bool:
        signal = median_low(norms) / (max(norms) or 1)
        self.signal = max(self.signal, signal)
        return signal < FADED * self.signal

    def _inputs_are_alike(self, gradient: Tensor, norm: float) -> bool:
        """The rows of a layer's gradient are mixtures of its inputs."""
        if not norm or gradient.is_sparse or min(gradient.flatten(1).shape) < OUTPUTS:
            return False
        matrix = whole(gradient).flatten(1).to(working_dtype(gradient)) / norm
        along, inputs = leading_direction(matrix)
        before, self.last = self.last, (inputs, matrix @ inputs / along)
        spread = math.sqrt(max(0, 1 - float(along) ** 2))
        self.spread = max(self.spread, spread)
        if spread >= min(ALIKE, SHRUNK * self.spread):
            return False
        if not (self.bad_looks and before) or (len(before[1]), len(before[0])) != matrix.shape:
            return True
        # Where one example outweighs its batch, the next step has another input. In a narrow valley
        # the errors stay as they were too.
        same_inputs, same_errors = (
            bool(abs(old.to(new) @ new) > STEADY)
            for old, new in zip(before, self.last, strict=True)
        )
        return same_inputs and not same_errors
