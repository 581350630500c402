"""``core.examination`` for a batch: the same probes and findings, with masks for its branches."""

import math
from typing import Any

import torch
from torch import Tensor

from specgrad.solvers.batch.columns import dots, largest
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.runs import RUNNING, Chord, Runs
from specgrad.solvers.core.examination import (
    LOST,
    MOST_DIRECTIONS,
    MOST_TRIALS,
    ROUNDING_NOISE,
    ROUNDS,
    VISIBLE,
    at_zero,
)
from specgrad.solvers.core.result import Finding, Status
from specgrad.solvers.core.settled import (
    DOUBLE_RESIDUAL,
    FAR,
    SLOPE_LEFT,
    VANISHED,
    is_double,
    resolution,
    sizes,
)
from specgrad.solvers.core.tensors import seeded


class Examination:
    """Probes round the iterates of ``runs``. They count as evaluations, and each is one wait."""

    def __init__(self, function: BatchFunction, runs: Runs, eps: float, max_eval: float) -> None:
        self.function, self.runs, self.eps, self.max_eval = function, runs, eps, max_eval
        self.g = runs.free_gradient()
        self.free = (self.g == runs.g) & (runs.lower < runs.upper)
        size = sizes(runs.x, runs.x0)
        usual = size.amax(0)
        self.size = size.where(size > 0, usual.where(usual > 0, 1.0))
        tiny = torch.finfo(size.dtype).tiny
        self.noise = resolution(runs.x.T, self.g.T, runs.f, eps).clamp_(min=tiny)
        # f is not finite on any step downhill that is long enough to show
        self.walled_in = torch.zeros_like(runs.f, dtype=torch.bool)
        # How the slopes change as x moves by its size, from the first probe of the gradient.
        self.bend = torch.full_like(self.g, math.nan)

    def judge(self, stalled: Tensor) -> None:
        """Give each ``stalled`` run a finding, or move it to a better point to go on from."""
        runs, rounding, examined = self.runs, self.noise, stalled
        for multiple in (3, -7):  # over so short a step, all that the slopes leave is noise
            if chord := self._chord(multiple * self.eps * self._spread() * self.free, stalled):
                self.noise = self.noise.maximum(chord.mismatch.abs().where(chord.finite, 0.0))
        most_noise = rounding.maximum(ROUNDING_NOISE * runs.f.abs().maximum(runs.f0 - runs.f))
        better, target = torch.zeros_like(stalled), [runs.x, runs.f, runs.g]

        def keep(chord: Chord, where: Tensor) -> None:
            better.logical_or_(where)
            ends = (chord.x, chord.f, chord.g)
            target[:] = (new.where(where, old) for new, old in zip(ends, target, strict=True))

        runs.end(stalled, Finding.NOISE)
        for _ in range(ROUNDS):
            if not stalled.any():
                break
            step, gain = self._newton_step(stalled)
            lost = stalled & (gain <= LOST * self.noise)
            # An exact fit, begun at its answer, has only noise for f. There the gradient decides.
            reach = self._reach(step) / math.sqrt(self.eps)
            precise = lost & ((self.noise <= most_noise) | (reach < 0.1))
            runs.end(precise, Finding.PRECISION)
            # The gradient may show a gain that f is too coarse for.
            residual = runs.residual()
            unmet = (residual > DOUBLE_RESIDUAL) & is_double(self.eps) | (self._reach(step) > FAR)
            if chord := self._chord(step, precise & unmet):
                left = largest(chord.g.clamp(chord.x - runs.upper, chord.x - runs.lower))
                keep(chord, (left < residual / 4) & (chord.rise <= LOST * self.noise))

            stalled = stalled & ~lost
            slight = reach < 0.01  # far less than at a kink
            trying, stray = stalled, torch.zeros_like(gain)
            for _ in range(MOST_TRIALS):
                if not (chord := self._chord(step, trying)):
                    break
                keep(chord, chord.finite & (chord.rise < -2 * self.noise))
                trying = trying & ~better & ~(chord.before.abs() <= LOST * self.noise)
                # Over a long step, f may bend both ways, and stray for that reason alone.
                mild = trying & chord.finite & (chord.curvature.abs() < 10 * chord.before.abs())
                stray = chord.stray.where(mild, stray)
                plain = mild & (stray > chord.before.abs() / 4) & (self._reach(step) < FAR)
                trying, step = trying & ~plain, step / 8
            explained = stalled & (slight | (stray <= LOST * self.noise))
            runs.end(explained, Finding.KINK)
            runs.end(explained & (slight | (gain <= 4 * LOST * self.noise)), Finding.PRECISION)
            stalled = stalled & ~better & ~explained
            self.noise = stray.where(stalled, self.noise)

        runs.end(self.walled_in, Finding.EDGE)
        runs.end(examined & (runs.nfev >= self.max_eval), Status.MAX_EVAL)
        Chord(runs, *target).move(runs, better)
        runs.outcome = runs.outcome.masked_fill(better, RUNNING)
        self.noise = rounding.where(self.noise > most_noise, self.noise)

    def check_gradients(self, doubted: Tensor) -> None:
        """End the ``doubted`` runs whose gradient is wrong.

        One direction may miss the error. So if any problem shows it, the rest are probed again.
        """
        for seed in range(3):
            wrong = self._slope_is_wrong(doubted, self._spread(seed))
            self.runs.end(wrong, Finding.WRONG_GRADIENT)
            doubted = doubted & ~wrong
            if seed == 0 and not wrong.any():
                break

    def is_on_plateau(self, solved: Tensor) -> Tensor:
        """Whether a variable that mattered has lost all effect, as in ``DefaultStop``.

        Or all have nearly lost it, as when a fitted peak has left the data.
        """
        runs, size, slope = self.runs, self.runs.x.abs(), self.runs.g.abs()
        span = runs.f.abs().minimum(runs.f0 - runs.f)
        mattered = (slope != 0) & (runs.steepest * size > SLOPE_LEFT * span)
        lost = (mattered & (slope * size < VANISHED * span)).any(0)
        tilt, bend = (largest(part * self.size * self.free) for part in (slope, self.bend))
        # On a tail the slope fades gently; at the rim of a flat minimum it ends at once.
        level = (tilt + bend < SLOPE_LEFT * span) & (bend * self.eps ** (1 / 3) < 8 * tilt)
        level &= solved & (mattered & self.free).any(0)
        # At a minimum as flat as that of x⁴, f still rises further on.
        if chord := self._chord(-self.g.sign() * self.size / 2, level):
            lost |= level & (chord.rise <= LOST * self.noise)
        return solved & lost

    def _slope_is_wrong(self, doubted: Tensor, direction: Tensor) -> Tensor:
        """Compare gᵀd with differences of f, along a d that moves every variable.

        Noise gives a mismatch that does not grow with the step, and curvature one that grows as
        its cube. Only a wrong slope gives one in proportion, at three lengths. A kink does too,
        but there the slope jumps to make it.
        """
        runs = self.runs
        above, below = runs.upper - runs.x, runs.x - runs.lower
        has_room = torch.where(direction > 0, above, below) > FAR * self.size
        direction = direction.where(has_room, self.size.copysign(above - below))
        step = self.eps ** (1 / 3) / 16 / self._reach(direction)
        # The mismatch and the curvature for a unit of the step, at the last three lengths.
        rates, lengths = step.new_zeros(3, 2, len(step)), torch.zeros_like(runs.nit)
        for _ in range(MOST_TRIALS):
            if not (chord := self._chord(step * direction, doubted)):
                break
            seen = chord.rise.abs().maximum(chord.before.abs()).maximum(chord.after.abs())
            self.bend = (chord.y.abs() / self._reach(chord.s)).where(self.bend.isnan(), self.bend)
            fresh = lengths == 0
            faint = fresh & (seen < VISIBLE * self.noise)
            excused = 20 * self.noise + 0.01 * chord.curvature.abs() * fresh
            strays = doubted & ~faint & (chord.mismatch.abs() > excused) & (chord.rise != 0)
            newest = torch.stack([chord.mismatch, chord.curvature]) / step
            rates = torch.cat([rates[1:], newest[None]]).where(strays, rates)
            lengths = lengths + strays
            doubted = doubted & chord.finite & (faint | strays) & (lengths < 3)
            growth = 1.5 * (VISIBLE * self.noise / seen).sqrt().clamp(max=1e3)
            step = (step * growth.where(faint, 4.0)).where(doubted, step)
        near, middle, far = rates
        extrapolate: Any = at_zero
        (error, bend), (again, _) = extrapolate(near, middle), extrapolate(middle, far)
        alike = _between(middle[0] / near[0], 0.5, 2) & _between(again / error, 0.7, 1.4)
        wrong = (lengths == 3) & alike & (bend.abs() < error.abs())
        # Near its zero, a term such as log cosh rounds to nothing, while its slope stays.
        vanishes = (far[0] * step).abs() <= max(VISIBLE * self.eps, 1e-10) * (runs.f0 - runs.f)
        shift = (error * step / far[1]).abs() * largest(direction)  # of the minimum, by that error
        harmless = vanishes & (
            shift < 3 * math.sqrt(self.eps) * largest(runs.x.abs() + runs.x0.abs())
        )
        return wrong & ~harmless

    def _newton_step(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Minimise along conjugate directions. Return the step, and the fall that it promises.

        Few variables are taken one by one, which no choice of units can upset. For more, the
        directions come from the gradient that is left, scaled in turn by size and by steepness.
        """
        runs, n = self.runs, len(self.g)
        left, step, gain = self.g, torch.zeros_like(self.g), torch.zeros_like(self.noise)
        pairs: list[tuple[Tensor, Tensor]] = []
        for k in range(min(n, MOST_DIRECTIONS)):
            if n <= MOST_DIRECTIONS:
                direction = torch.zeros_like(step)
                direction[k] = self.size[k] * self.free[k]
            else:
                weights = (1 / runs.steepest if k % 2 else self.size) * self.free
                product = (left * weights).nan_to_num_(0, 0, 0)
                direction = (product / largest(product) * weights).nan_to_num_(0, 0, 0)
            for s, u in pairs:
                direction = direction - s * dots(u, direction)
            direction = direction.where(dots(left, direction) <= 0, -direction)
            s, y = self._visible_step(direction, wanted & (largest(direction) > 0))
            slope, curvature = dots(left, s), dots(s, y)
            convex = curvature > 0
            length = torch.where(convex, -slope / curvature, slope < 0)
            step, left = step + length * s, left + length * convex * y
            gain = gain - length * slope * torch.where(convex, 0.5, 1.0)
            pairs.append((s, (y / curvature).where(convex, 0.0)))
        return step, gain

    def _visible_step(self, direction: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """s and y for a step that f can show, and short enough for f to be quadratic."""
        step = 10 * math.sqrt(self.eps) / self._reach(direction)
        s, y, grown = torch.zeros_like(self.g), torch.zeros_like(self.g), torch.zeros_like(wanted)
        blocked = shown = grown
        for _ in range(MOST_TRIALS):
            if not (chord := self._chord(step * direction, wanted)):
                break
            found = wanted & chord.finite
            held = found & (chord.s == s).all(0)  # by a bound
            s, y = chord.s.where(found, s), (chord.y * self.free).where(found, y)
            bend = chord.curvature.abs()
            seen = chord.before.abs().maximum(bend) / self.noise
            bent = (chord.mismatch.abs() > bend / 4) & (bend / 4 > chord.before.abs())
            faint = found & (seen < VISIBLE)
            wild = ~grown & (~chord.finite | bent & (seen > VISIBLE**3))
            step = step * torch.where(faint, (3 * (VISIBLE / seen).sqrt()).clamp(max=1e4), 0.01)
            blocked, shown = blocked | wanted & ~found & ~grown, shown | found & ~faint
            wanted, grown = wanted & ~held & (faint | wild), grown | faint
        self.walled_in |= blocked & ~shown
        return s, y

    def _chord(self, step: Tensor, wanted: Tensor) -> Chord | None:
        """The chords of the ``wanted`` problems, and empty ones for the rest; None for nobody."""
        runs = self.runs
        wanted = wanted & (runs.nfev < self.max_eval)
        index = wanted.nonzero().view(-1)
        if not len(index):
            return None
        x = runs.project(runs.x + step.nan_to_num(0, 0, 0) * wanted)
        f, g = self.function(x[:, index], runs.problems[index])
        runs.nfev = runs.nfev + wanted
        return Chord(runs, x, runs.f.index_copy(0, index, f), runs.g.index_copy(1, index, g))

    def _reach(self, step: Tensor) -> Tensor:
        """The largest share of its size by which ``step`` moves a variable."""
        return largest(step / self.size)

    def _spread(self, seed: int = 0) -> Tensor:
        """A move of each variable by about its size, in no special direction."""
        shares = torch.empty(len(self.size), 1, dtype=torch.float32, device="cpu")
        shares.uniform_(0.5, 1.5, generator=seeded(seed))
        shares[1 - seed % 2 :: 2] *= -0.4  # so that neither equal nor opposite errors cancel
        return self.size * shares.to(self.size)


def _between(values: Tensor, low: float, high: float) -> Tensor:
    return (low < values) & (values < high)
