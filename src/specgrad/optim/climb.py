"""AutoBB's peak rate for weights that are trained already, or that adapt a trained network.

Such a network collapses at the rate that suits a fresh one, and then its slope gives no warning.
So the peak starts far below, and climbs while the Barzilai–Borwein quotient finds the steps short.
"""

import math
from dataclasses import dataclass

from torch import Tensor

from specgrad.optim import rate, weights
from specgrad.optim.schedule import decay

BUDGET = 6.0  # the guide, times how far a step of rate 1 can move the network
CAP = 0.1  # of the weights' size: the most that the guide may be, where few weights train
RAISED = 30.0  # the most by which a measured guide may exceed the weights'
FIRST = 0.1  # of the guide
SURE = 0.15  # a slope counts up to ±SURE
NOISY = 0.15  # noise alone takes this off the slope at the best rate, and the decay wins it back
GROWN, HARMED = 1.4, 2.0  # gradients that have grown so much show that the noise does harm
FIRST_STEPS = 8  # whose gradients the later ones are compared with
LIFT, PULL = 0.2, 0.5  # of the guide, up and down: too high a rate does more harm
CEILING = 2.5  # of the guide during the climb, since a slope stays steep right up to a collapse
HEAD_MOVE = 0.05  # of its size: a change that a head is sure to bear
SPEED, QUICK = 0.4, 15  # the weight of a measurement falls as 1/t after QUICK steps
EVERY_STEP = 48  # the climb lasts this long at the least; then it is read in windows


@dataclass
class Climb:
    """The state of the climb. It counts its own steps, since weights may join a run late."""

    tensors: int = 0
    guide: float = math.inf
    peak: float = 0.0
    steps: int = 0
    votes: Tensor | float = 0.0  # summed on the device, so that only a window's last step waits
    size: float = 0.0  # of the weights, when they began to move
    first: float = 0.0  # the size of the gradients then
    recent: float = 0.0

    def numbers(self) -> tuple[float, ...]:
        """What makes this climb again."""
        return tuple((vars(self) | {"votes": float(self.votes)}).values())

    def admit(self, run: rate.Run, params: list[Tensor]) -> None:
        """Take account of the weights that move. If they now bear much less, start anew."""
        if len(params) <= self.tensors:
            return
        self.tensors = len(params)
        self.size = weights.size(weights.sizable(params), [], bool(weights.matrices(params)))
        most = CAP * (self.size or rate.BLANK)
        guide = min(BUDGET / (weights.reach(params) or 1), most) / rate.slowing(run)
        if guide < self.guide / 2:
            self.peak, self.steps, self.votes = FIRST * guide, 0, 0.0
        self.guide = min(guide, self.guide)

    def pace(self, run: rate.Run) -> rate.Pace:
        """The pace of the run's present step. The climb takes the place of a warm-up."""
        total = run["total_steps"]
        share = decay(run["steps"], total) if total else 1.0
        return rate.Pace(self.peak * share, 0.0, self.steps < EVERY_STEP or rate.pace(run).measures)

    def steer(self, products: Tensor, measured: float, params: list[Tensor]) -> None:
        """Move the peak, given the products of a step and the guide that the gradients suggest.

        The slope gets an allowance while the gradients of ``params``, if any, have not grown.
        """
        self.steps += 1
        window = 1 if self.steps <= EVERY_STEP else rate.window(self.steps)
        if self.steps % window == 0:
            self._see(sum(weights.norms([p.grad for p in params if p.grad is not None])))
        slope = (products[0] / products[1]).nan_to_num(0.0) + self._allowance()
        self.votes = self.votes + (slope / SURE).clamp(-1, 1)
        if self.steps % window == 0:
            guide = min(max(self.guide, measured), RAISED * self.guide)
            gap = math.log(guide / self.peak)
            rise = float(self.votes) / window + (LIFT if gap > 0 else PULL) * gap
            self.peak *= math.exp(SPEED * min(1, QUICK / self.steps) * window * min(1, rise))
            self.peak = min(self.peak, CEILING * guide * max(1, self.steps / EVERY_STEP))
            self.votes = 0.0

    def _see(self, gradient: float) -> None:
        if self.steps <= FIRST_STEPS:
            self.first = self.recent = self.first + (gradient - self.first) / self.steps
        else:
            self.recent += (gradient - self.recent) / 4

    def _allowance(self) -> float:
        """What is added to the slope, since the quotient looks only one step ahead."""
        growth = self.recent / self.first if self.first else math.inf
        share = min(1.0, (HARMED - growth) / (HARMED - GROWN)) if growth < HARMED else 0.0
        return NOISY * share * min(1, self.steps / EVERY_STEP)
