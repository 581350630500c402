"""Trial steps from the points under examination, and the noise against which they count."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from specgrad.solvers.core.regions import Penalised, Proximal, Region, is_held
from specgrad.solvers.core.rows import MatVec, dots, is_finite, largest, random_signs
from specgrad.solvers.core.stall import SMALL_N
from specgrad.solvers.core.state import State

NOISE_FACTOR = 4  # times the noise: a change in f that may be noise itself
MEASURABLE = 256  # times the noise: a change in f that can be measured
_MOST_DOUBLINGS = 24
_LEAST_IN_FLOAT32 = torch.finfo(torch.float32).tiny / torch.finfo(torch.float32).eps


class Oracle(Protocol):
    """The problems to examine. ``problems`` says to which of them the rows of ``x`` belong."""

    @property
    def eps(self) -> float:
        """The relative precision in which f is computed."""

    def evaluate(self, x: Tensor, problems: Tensor) -> tuple[Tensor, Tensor]:
        """f and g. They are NaN outside the domain."""

    def curvature(self, x: Tensor, problems: Tensor) -> MatVec | None:
        """v ↦ Hv at ``x``, or None to have it taken from differences of g."""


class VerdictState(State):
    """A ``State``, and what one round of an examination leaves to the next.

    ``term`` is a convex set or a penalty, of one problem. If x is in float64 but must
    end in float32, ``caller_eps`` is the eps of that. ``relative_noise`` is f's over its rounding.
    """

    def __init__(self, state: State, term: Proximal | None = None, caller_eps: float = 0) -> None:
        vars(self).update(vars(state))
        self.term, self.caller_eps = term, caller_eps
        self.relative_noise = torch.ones_like(self.f)
        self.decreases, self.null_step = torch.zeros_like(self.nit), torch.zeros_like(self.x)
        self.by_differences = self.was_wrong = torch.zeros_like(self.f, dtype=torch.bool)


class Trial(NamedTuple):
    """A step s to ``x``, with the ``rise`` in f, the ``slope`` gᵀs, and the ``curvature`` sᵀy."""

    x: Tensor
    f: Tensor
    g: Tensor
    s: Tensor
    rise: Tensor
    slope: Tensor
    curvature: Tensor
    finite: Tensor

    @property
    def mismatch(self) -> Tensor:
        """The rise that the trapezoid rule on the slopes does not explain."""
        return self.rise - self.slope - self.curvature / 2

    def is_kinked(self, noise: Tensor) -> Tensor:
        """Whether f rose at the final slope all along, so that the slope jumped at the start."""
        share = self.mismatch / self.curvature
        return (self.curvature > MEASURABLE / NOISE_FACTOR * noise) & (share > 0.3) & (share < 0.55)


def rounding_error(f: Any, g: Any, root_diagonal: Any, x: Any, eps: float) -> Any:
    """That of f itself, and what rounding the free variables ``x`` causes. It takes arrays too."""
    dx = eps * abs(x)
    return eps * abs(f) + (dx * abs(g) + (dx * root_diagonal) ** 2 / 2).sum(-1)


def effects(g: Any, root_diagonal: Any, size: Any) -> Any:
    """By how much the model changes as each variable moves by its size. It takes arrays too."""
    return abs(g) * size + (root_diagonal * size) ** 2


class Neighbourhood:
    """Tries steps from the points of ``at``, and moves them. ``fell`` marks a decrease in f."""

    def __init__(self, oracle: Oracle, at: VerdictState) -> None:
        self.oracle, self.at, self.eps = oracle, at, oracle.eps
        self.movable, self.everyone = at.lower < at.upper, torch.ones_like(at.by_differences)
        size = at.x.abs().maximum(at.extent)
        self.size = size.where(size > 0, (at.upper - at.lower).clamp(max=1).where(self.movable, 1))
        self.root_diagonal = torch.zeros_like(at.x)  # √|Hᵢᵢ|, once it is known
        self.lead = torch.zeros_like(at.x)  # a step that was seen to lower f, and was not taken
        self.fell = ~self.everyone
        self.retract: MatVec = (at.term or Region()).project  # a penalty's face sets its own
        self.measure()

    def measure(self) -> None:
        """Find the bounds that hold x, and the noise of f. A change over ``threshold`` counts."""
        at, limits = self.at, torch.finfo(self.at.f.dtype)
        self.held = is_held(at.x, at.g, at.lower, at.upper)
        rounding = rounding_error(at.f, at.g, self.root_diagonal, at.x * ~self.held, self.eps)
        if at.caller_eps:  # float32 cannot show less, unless f is the square of what it holds
            floor = (self.eps * at.first.abs().fmax(at.f.abs())).clamp(max=_LEAST_IN_FLOAT32)
            rounding = rounding.maximum(floor.where(floor > 0, _LEAST_IN_FLOAT32))
        self.rounding = rounding.clamp(min=limits.tiny / limits.eps)
        self.noise = self.rounding * at.relative_noise
        self.threshold = NOISE_FACTOR * self.noise
        # Products are dear, and x would not show more.
        if at.caller_eps and at.x.shape[1] > SMALL_N:
            self.threshold = self.threshold.maximum(at.caller_eps / 25 * at.f.abs())

    def trial(self, step: Tensor, wanted: Tensor) -> Trial:
        """Evaluate the ``wanted`` rows after ``step``, within the region. No other is finite."""
        at, x = self.at, self.at.x + step
        wanted = wanted & is_finite(x)
        x = x.where(wanted[:, None], at.x)
        x = x.clamp(at.lower, at.upper) if at.term is None else self.retract(x[0])[None]
        s = x - at.x
        index, f, g = (wanted & s.any(1)).nonzero().view(-1), at.f, at.g
        if len(index) == len(x):
            f, g = self.oracle.evaluate(x, at.problems)
        elif len(index):
            values, slopes = self.oracle.evaluate(x[index], at.problems[index])
            f, g = f.index_copy(0, index, values), g.index_copy(0, index, slopes)
        finite = wanted & f.isfinite() & is_finite(g)
        slope = dots(at.g, s)
        if isinstance(at.term, Penalised) and len(index):  # f includes it, and g does not
            slope = slope + (at.term.value(x[0]) - at.term.value(at.x[0]))
        return Trial(x, f, g, s, f - at.f, slope, dots(g - at.g, s), finite)

    def is_lower(self, trial: Trial) -> Tensor:
        """Whether f fell by more than noise."""
        return trial.finite & (trial.rise < -self.threshold)

    def move(self, trial: Trial, where: Tensor) -> None:
        """Go to the trial's point."""
        at, rows = self.at, where[:, None]
        self.fell = self.fell | (where & self.is_lower(trial))
        at.x, at.g = trial.x.where(rows, at.x), trial.g.where(rows, at.g)
        at.f = trial.f.where(where, at.f)
        self.measure()

    def extrapolate(self, step: Tensor, wanted: Tensor) -> None:
        """Go on along a step that was just taken, twice as far each time, while that pays.

        A way that gains little of f, and moves a variable by its whole size, leads to a plateau.
        """
        for _ in range(_MOST_DOUBLINGS):
            if not wanted.any():
                break
            trial = self.trial(step := 2 * step, wanted)
            pays = (largest(step / self.size) < 1) | (trial.rise < -trial.f.abs() / 100)
            self.move(trial, wanted := self.is_lower(trial) & pays)

    @property
    def local_size(self) -> Tensor:
        """|x|, but not much less than it has been."""
        return self.at.x.abs().maximum(self.size / 100)

    def has_room(self, step: Tensor) -> Tensor:
        """Where there is room for ``step``, or at least as much as on the other side."""
        above, below = self.at.upper - self.at.x, self.at.x - self.at.lower
        ahead, behind = above.where(step > 0, below), below.where(step > 0, above)
        return ahead >= behind.minimum(step.abs())

    def random_signs(self, seed: int = 0) -> Tensor:
        """Entries of about ±1 for the variables that are not fixed."""
        return random_signs(self.at.x, seed) * self.movable
