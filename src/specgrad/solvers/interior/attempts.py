"""The whole solve. Where an attempt ends in doubt, another begins, and the best end is kept."""

import copy
import math

import torch
from torch import Tensor

from specgrad.solvers.constrained.dense import RESTART_DISTANCES
from specgrad.solvers.core import float64
from specgrad.solvers.core.objective import UNBOUNDED_FACTOR
from specgrad.solvers.core.result import RUNNING, Finding, Status, has_converged, is_any
from specgrad.solvers.core.rows import largest, pick, random_signs
from specgrad.solvers.interior.barrier import follow_path, restore
from specgrad.solvers.interior.crossover import active_bounds, crossover
from specgrad.solvers.interior.ending import FAULTS, Ending, conclude
from specgrad.solvers.interior.iterates import DIVERGING, Iterates
from specgrad.solvers.interior.program import MEETS_TOL, Program
from specgrad.solvers.interior.start import begin, first_units, units
from specgrad.solvers.verdict.judge import mark_rounded

_LAST_MUS = 1e-8, 1e-12, 1e-16, 1e-20  # after each, the active bounds are tried
_RESTORED = 1e-4  # the share of the violation that a fresh start leaves to the method itself
_MOST_ATTEMPTS = 8


class Attempts(Ending):
    """The best end so far, and the plan for the next attempt.

    That begins at ``start``, in the units ``unit``: warm, or ``afresh`` with a restoration phase.
    ``fresh_starts`` counts those. ``was_far`` says that x has run off once within the constraints.
    """

    def __init__(self, program: Program, problems: Tensor, x0: Tensor) -> None:
        lower, upper = program.lower[problems], program.upper[problems]
        self.x0 = self.start = x = x0.double().clamp(lower, upper)
        super().__init__(problems, x, x[:, 0] * math.nan, x * math.nan, lower, upper)
        self.Jt_y, self.y = torch.zeros_like(x), torch.zeros_like(program.low[problems])
        self.c, self.violation = self.y * math.nan, torch.full_like(self.f, math.inf)
        self.unit, self.first_unit, self.fresh_starts = x, x, torch.zeros_like(problems)
        never = torch.zeros_like(problems, dtype=torch.bool)
        self.is_feasible = self.is_warm = self.afresh = self.is_over = never
        self.was_far = self.was_near = never
        self.set_outcome(~never, Status.NON_FINITE)


def solve(program: Program, best: Attempts) -> None:
    """A float32 problem is solved in float64, if it is the same problem there."""
    start = copy.copy(best)
    if program.widen(best.x, best.problems):
        try:
            _solve(program, best)
            is_other = ~_round(program, best)
        except float64.NoFloat64:
            program.narrow()
            is_other = torch.ones_like(best.is_over)
        best.put(index := is_other.nonzero()[:, 0], start.take(index))
    _solve(program, best)


def _solve(program: Program, best: Attempts) -> None:
    for count in range(_MOST_ATTEMPTS):
        if not best.is_over.all():
            with best.part(~best.is_over) as part:
                _attempt(program, part, count)
    best.is_over = torch.ones_like(best.is_over)


def _round(program: Program, best: Attempts) -> Tensor:
    """Stand at the nearest x in float32. Return where f and c are the same functions there."""

    def both(x: Tensor, index: Tensor) -> Tensor:
        f, c = program.values(x.clamp(best.lower[index], best.upper[index]), best.problems[index])
        return torch.cat([f[:, None], c], 1)

    program.narrow()
    point, rounded = program.point(best.x.float().double(), best.problems), copy.copy(best)
    wide, narrow = (torch.cat([at.f[:, None], at.c], 1) for at in (best, point))
    rounded.set_iterate(program, point, best.y)
    best.put(index := narrow.isfinite().all(1).nonzero()[:, 0], rounded.take(index))
    mark_rounded(best, wide[:, 0])
    # A constraint that holds may be zero, and then has only the rounding of its terms to go by.
    terms = abs(program.jacobian(point, best.size)).matvec(best.x.abs())
    rounding = 64 * float64.FLOAT32_EPS * torch.nn.functional.pad(terms, (1, 0))
    is_off = (narrow - wide).abs() > rounding
    narrow = narrow.where(is_off & narrow.isfinite(), wide)
    return float64.is_same(narrow, wide, both, best.x) | ~wide.isfinite().all(1)


def _attempt(program: Program, best: Attempts, count: int) -> None:
    if count == 0:
        best.unit = best.first_unit = first_units(program, best.problems, best.x0)
    at = begin(program, best.problems, best.start, best.unit, best.is_warm)
    best.first = best.first.where(best.first.isfinite(), at.f / at.obj_scale)
    # Newton's step means nothing where the equalities outnumber the variables, until they hold.
    is_tall = at.fixed[:, at.n :].sum(1) > (~at.fixed[:, : at.n]).sum(1)
    if (restores := (best.afresh | is_tall) & (at.outcome == RUNNING)).any():
        with at.part(restores) as part:
            restore(part, _RESTORED)
    is_on_face, new = _descend(at), copy.copy(best)
    conclude(new, at, is_on_face)
    is_spent = is_any(at.outcome, Status.MAX_ITER, Status.MAX_EVAL)
    is_far = is_any(at.outcome, Status.DIVERGED)
    is_far_within = is_far & new.is_feasible & (new.f < best.first)
    has_fallen_far = new.is_feasible & (new.f < -UNBOUNDED_FACTOR * best.first.abs().clamp(min=1))
    new.set_outcome((is_far_within & best.was_far) | has_fallen_far, Status.UNBOUNDED)
    is_final = is_any(new.outcome, Status.CONVERGED, Status.UNBOUNDED)

    margin, is_answer = program.eps**0.5 * best.f.abs(), has_converged(new.outcome)
    is_lower = new.is_feasible & (~best.is_feasible | (new.f < best.f - margin))
    is_surer = is_answer & ~has_converged(best.outcome) & (new.f <= best.f + margin)
    is_nearer = ~best.is_feasible & (new.violation < best.violation) & (~is_far | best.f.isnan())
    is_over = is_final | is_spent | (best.is_feasible & ~is_lower) | (is_answer & new.is_convex)
    is_over = is_over | is_any(new.outcome, Finding.BEYOND_TOL, *FAULTS)
    # What may be a saddle is an answer only if the next attempt comes back to it.
    new.set_outcome(is_answer & is_lower & ~new.is_convex & ~is_final, Status.STALLED)
    best.put(index := (is_lower | is_surer | is_nearer | is_final).nonzero()[:, 0], new.take(index))
    best.outcome = at.outcome.where(is_spent & ~is_final, best.outcome)
    best.was_far, best.was_near = is_far_within, best.was_near | (new.is_near & ~is_far)
    best.set_outcome(best.was_near & is_any(best.outcome, Status.INFEASIBLE), Status.STALLED)
    _plan(best, new, at, count)
    best.is_over = is_over | (best.fresh_starts > len(RESTART_DISTANCES))


def _plan(best: Attempts, new: Ending, at: Iterates, count: int) -> None:
    """From a feasible end, or from the first, go on in new units. From any other, start afresh."""
    is_finite, is_first = ~is_any(at.outcome, Status.NON_FINITE), count == 0
    goes_on = new.is_feasible | (is_first & is_finite & (largest(at.u[:, : at.n]) < DIVERGING))
    is_outside = is_first & ~is_finite & (at.nit == 0)  # the push off the bounds left the domain
    nudge = new.size.maximum(new.extent / 10) / 10 * ~new.is_convex[:, None]  # off a saddle
    distances = at.f.new_tensor(RESTART_DISTANCES)
    distance = distances[best.fresh_starts.clamp(max=len(distances) - 1), None]
    reach = distance * best.x0.abs().maximum(best.first_unit)
    step = pick(goes_on, nudge, reach) * random_signs(new.x, count)
    best.start = (pick(goes_on, new.lowest, best.x0) + step).clamp(best.lower, best.upper)
    size = best.start.abs().maximum(at.x_scale * at.general_size / 100)
    best.unit = pick(goes_on, units(size, best.lower, best.upper), best.first_unit)
    best.is_warm, best.afresh = new.is_feasible | is_outside, ~goes_on & ~is_outside
    best.fresh_starts = best.fresh_starts + best.afresh


def _descend(at: Iterates) -> Tensor:
    """Follow the path until the active bounds show. Return where x has been moved onto them."""
    is_on_face = torch.zeros_like(at.f, dtype=torch.bool)
    for last_mu in _LAST_MUS:
        follow_path(at, last_mu)
        is_solved, is_met = is_any(at.outcome, Status.CONVERGED), at.outcome == MEETS_TOL
        if (ready := (is_solved | is_met) & ~is_on_face).any():
            with at.part(ready) as part:
                is_on_face = is_on_face.masked_scatter(ready, crossover(part))
        at.set_outcome(is_met, Status.STALLED)
        at.outcome = at.outcome.masked_fill(is_solved & ~is_on_face, RUNNING)
    if at.program.tol is None:  # for the verdict, only an active constraint has a multiplier
        at.y = at.y * ((active_bounds(at).any(1) | at.fixed)[:, at.n :] | is_on_face[:, None])
    return is_on_face
