"""The points under examination, and the probes of f round them."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from specgrad.solvers.core.regions import is_held
from specgrad.solvers.core.result import RUNNING, Finding, code
from specgrad.solvers.core.tensors import signs

Times = Callable[[Tensor], Tensor]

LOST = 4  # times the noise: a change in f that may be noise itself
VISIBLE = 256  # times the noise: a change in f that can be measured
_MOST_DOUBLINGS = 24


class Subject(Protocol):
    """The problems to judge. ``problems`` says to which of them the rows of ``x`` belong."""

    @property
    def eps(self) -> float:
        """The relative precision in which f is computed."""

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        """f and g. They are NaN outside the domain."""

    def curvature(self, x: Tensor, problems: Tensor) -> Times | None:
        """v ↦ Hv at ``x``, or None to have it taken from differences of g."""


class Standing:
    """Where each problem stands, and what the verdict has found.

    ``extent`` is the largest |xᵢ| that the run has had. ``project`` is the projection onto a convex
    set, for one problem. ``outcome`` is a code of ``result.OUTCOMES``, or ``RUNNING``. ``gain`` is
    what a Newton step promises, and ``threshold`` the most that noise explains. ``strikes`` counts
    the rounds that did not settle it, so a run that comes back must bring them along.
    """

    def __init__(
        self,
        problems: Tensor,
        x: Tensor,
        f: Tensor,
        g: Tensor,
        lower: Tensor,
        upper: Tensor,
        extent: Tensor,
    ) -> None:
        self.problems, self.x, self.f, self.g = problems, x, f, g
        self.lower, self.upper, self.extent = lower, upper, extent
        self.project: Times | None = None
        self.first = f  # at the start of the run
        self.strikes = torch.zeros_like(problems)
        self.outcome, self.falls = torch.full_like(problems, RUNNING), torch.zeros_like(problems)
        self.gain = self.threshold = torch.full_like(f, math.nan)
        self.stride = torch.zeros_like(x)  # along a level valley, if the run ended in one
        self.coarseness = torch.ones_like(f)  # the noise of f over its rounding
        self.by_differences = self.was_wrong = torch.zeros_like(f, dtype=torch.bool)

    def take(self, index: Tensor) -> Self:
        """A copy that holds only the rows at ``index``."""
        taken = copy.copy(self)
        for name, value in vars(self).items() if len(index) < len(self.f) else ():
            setattr(taken, name, value[index] if isinstance(value, Tensor) else value)
        return taken

    def put(self, index: Tensor, part: Self) -> None:
        """The inverse of ``take``."""
        is_all = len(index) == len(self.f)
        for name, value in vars(part).items():
            if isinstance(value, Tensor) and not is_all:
                value = getattr(self, name).index_copy(0, index, value)
            setattr(self, name, value)

    def end(self, where: Tensor, finding: Finding) -> None:
        """End the runs that ``where`` marks. The last call counts."""
        self.outcome = self.outcome.masked_fill(where, code(finding))


class Chord(NamedTuple):
    """A step s to ``x``, with the rise in f, gᵀs before it, and the ``bend`` sᵀy."""

    x: Tensor
    f: Tensor
    g: Tensor
    s: Tensor
    rise: Tensor
    before: Tensor
    bend: Tensor
    finite: Tensor

    @property
    def mismatch(self) -> Tensor:
        """The rise that the trapezoid rule on the slopes does not explain."""
        return self.rise - self.before - self.bend / 2

    def is_kinked(self, noise: Tensor) -> Tensor:
        """Whether f rose at the final slope all along, so that the slope jumped at the start."""
        share = self.mismatch / self.bend
        return (self.bend > VISIBLE / LOST * noise) & (share > 0.3) & (share < 0.55)


class Site:
    """Probes ``subject`` round the points of ``at``, and moves them."""

    def __init__(self, subject: Subject, at: Standing) -> None:
        self.subject, self.at, self.eps = subject, at, subject.eps
        self.movable, self.everyone = at.lower < at.upper, torch.ones_like(at.by_differences)
        size = at.x.abs().maximum(at.extent)
        self.size = size.where(size > 0, (at.upper - at.lower).clamp(max=1).where(self.movable, 1))
        self.stiffness = torch.zeros_like(at.x)  # √|Hᵢᵢ|, once it is known
        self.fell = ~self.everyone
        self.measure()

    def measure(self) -> None:
        """The noise of f is its own rounding and what that of x causes, times the coarseness."""
        at, limits = self.at, torch.finfo(self.at.f.dtype)
        self.held = is_held(at.x, at.g, at.lower, at.upper)
        grain = self.eps * at.x.abs() * ~self.held
        caused = grain * at.g.abs() + (grain * self.stiffness).square() / 2
        self.rounding = (self.eps * at.f.abs() + caused.sum(1)).clamp(min=limits.tiny / limits.eps)
        self.noise = self.rounding * at.coarseness
        self.threshold = LOST * self.noise

    def chord(self, step: Tensor, wanted: Tensor) -> Chord:
        """Evaluate the ``wanted`` rows after ``step``, within the region. No other is finite.

        A lone problem may take several steps at once, as rows, unless it has a projection.
        """
        at, x = self.at, self.at.x + step
        wanted = wanted & is_finite(x)
        x = x.where(wanted[:, None], at.x)
        x = x.clamp(at.lower, at.upper) if at.project is None else at.project(x)
        s = x - at.x
        index, f, g = (wanted & s.any(1)).nonzero().view(-1), at.f, at.g
        if len(x) > len(f):
            found = [(f, g)] * len(x)
            for i in index.tolist():
                found[i] = self.subject.evaluate(x[i : i + 1], at.problems)
            f, g = map(torch.cat, zip(*found, strict=True))
        elif len(index) == len(x):
            f, g = self.subject.evaluate(x, at.problems)
        elif len(index):
            values, slopes = self.subject.evaluate(x[index], at.problems[index])
            f, g = f.index_copy(0, index, values), g.index_copy(0, index, slopes)
        finite = wanted & f.isfinite() & is_finite(g)
        return Chord(x, f, g, s, f - at.f, dots(at.g, s), dots(g - at.g, s), finite)

    def is_lower(self, chord: Chord) -> Tensor:
        """Whether f fell by more than noise, also that of terms which cancel after a long step."""
        cancelled = self.eps * largest(chord.s * self.stiffness) * self.at.f.abs().sqrt()
        return chord.finite & (chord.rise < -self.threshold - cancelled)

    def move(self, chord: Chord, where: Tensor) -> None:
        """Go to the end of the chord."""
        at, rows = self.at, where[:, None]
        self.fell = self.fell | (where & self.is_lower(chord))
        at.x, at.g = chord.x.where(rows, at.x), chord.g.where(rows, at.g)
        at.f = chord.f.where(where, at.f)
        self.measure()

    def extend(self, step: Tensor, wanted: Tensor) -> None:
        """Go on along a step that was just taken, twice as far each time, while that pays.

        A way that gains little of f, and moves a variable by its whole size, leads to a plateau.
        """
        for _ in range(_MOST_DOUBLINGS):
            if not wanted.any():
                break
            chord = self.chord(step := 2 * step, wanted)
            pays = (self.reach(step) < 1) | (chord.rise < -chord.f.abs() / 100)
            self.move(chord, wanted := self.is_lower(chord) & pays)

    def reach(self, step: Tensor) -> Tensor:
        """The largest share of its size by which ``step`` moves a variable."""
        return largest(step / self.size)

    @property
    def local_size(self) -> Tensor:
        """|x|, but not much less than it has been."""
        return self.at.x.abs().maximum(self.size / 100)

    def inward(self, step: Tensor) -> Tensor:
        """Where there is room for ``step``, or at least as much as on the other side."""
        above, below = self.at.upper - self.at.x, self.at.x - self.at.lower
        ahead, behind = above.where(step > 0, below), below.where(step > 0, above)
        return ahead >= behind.minimum(step.abs())

    def scatter(self, seed: int = 0) -> Tensor:
        """Entries of about ±1, in no special direction, and the same for each problem."""
        return signs(self.at.x.shape[1], seed).to(self.at.x) * self.movable


def dots(a: Tensor, b: Tensor) -> Tensor:
    """aᵀb, over the last dimension."""
    return torch.linalg.vecdot(a, b)


def largest(rows: Tensor) -> Tensor:
    """‖v‖∞, over the last dimension."""
    return rows.abs().amax(-1)


def is_finite(rows: Tensor) -> Tensor:
    """Whether a row holds no NaN or infinity."""
    return largest(rows) < math.inf
