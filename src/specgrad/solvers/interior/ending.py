"""What an attempt has reached: whether it is feasible, and what the verdict says of it."""

import math

import torch
from torch import Tensor

from specgrad.solvers.constrained.lagrangian import MOST_DECREASES
from specgrad.solvers.core.result import RUNNING, Finding, Status, has_converged, is_any
from specgrad.solvers.core.rows import is_finite, largest, random_signs
from specgrad.solvers.core.state import State
from specgrad.solvers.interior.crossover import active_bounds
from specgrad.solvers.interior.iterates import DIVERGING, Iterates, Linearisation
from specgrad.solvers.interior.lagrangian import Candidate, LagrangianOracle
from specgrad.solvers.interior.program import Program, ProgramPoint
from specgrad.solvers.verdict.judge import judge

FAULTS = Finding.WRONG_GRADIENT, Finding.PLATEAU, Finding.KINK, Finding.NOISE, Finding.EDGE


class Ending(Candidate):
    """It ``has_fallen`` if the verdict found a lower Lagrangian, at ``lowest``.

    It ``is_convex`` unless the Hessian curves down along the constraints. It ``is_near`` if it
    is feasible in the first half of the digits.
    """

    is_feasible: Tensor
    is_near: Tensor
    is_convex: Tensor
    has_fallen: Tensor
    lowest: Tensor


def conclude(end: Ending, at: Iterates, is_on_face: Tensor) -> None:
    """Take the iterates, with the outcome to report if no later attempt does better."""
    program, local = at.program, at.linearise()
    point, everyone = local.point, torch.ones_like(is_on_face)
    end.set_iterate(program, point, at.multipliers)
    end.extent = end.extent.maximum(at.extent.maximum(at.general_size / 10) * at.x_scale)
    end.outcome = torch.full_like(at.outcome, RUNNING)
    end.is_convex, end.has_fallen, end.lowest = everyone, ~everyone, end.x
    end.is_feasible, end.is_near = _feasibility(end, at, local)
    meets_tol = program.meets_tol(point, end.y, end.g + end.Jt_y)
    is_cut_short = is_any(at.outcome, Status.MAX_ITER, Status.MAX_EVAL, Status.DIVERGED)
    wanted = end.is_feasible & ~is_cut_short & ~meets_tol
    end.set_outcome(_is_constant(program, end, point, wanted), Finding.NO_GAIN)
    if (is_judged := wanted & (end.outcome == RUNNING)).any():
        with end.part(is_judged) as part:
            _examine(program, part, _pinned(at, local, is_on_face)[is_judged])
    end.end_if_running(is_judged & is_on_face & ~end.has_fallen, Finding.NO_GAIN)
    is_outside = ~end.is_feasible & ~end.is_near
    end.end_if_running(is_outside & is_any(at.outcome, Status.INFEASIBLE), Status.INFEASIBLE)
    end.end_if_running(is_outside & ~local.finite, Status.NON_FINITE)
    end.end_if_running(everyone, Status.STALLED)
    if program.tol is not None:
        end.set_outcome(has_converged(end.outcome), Finding.BEYOND_TOL)
        end.set_outcome(meets_tol, Status.CONVERGED)


def _feasibility(end: Ending, at: Iterates, local: Linearisation) -> tuple[Tensor, Tensor]:
    """Whether each violation is lost in rounding or in c's noise; and whether it is near."""
    program, point = at.program, local.point
    outside = program.outside(point.c, at.problems).abs() * at.c_scale
    tolerance = local.tolerance * (100 if program.eps < 1e-10 else 8)
    holds = (outside <= tolerance).all(1)
    is_near = (
        outside
        <= math.sqrt(program.caller_eps or program.eps)
        * (local.sizes + local.J.largest_in_rows() * largest(at.u[:, : at.n])[:, None]).clamp(min=1)
    ).all(1)
    if (is_near & ~holds).any():
        # Third differences, along a line so short that only rounding shows in them.
        step = program.inward(point, end.size) * random_signs(end.x).abs() * program.eps**0.75
        line = torch.stack([program.values(end.x + k * step, at.problems)[1] for k in range(1, 6)])
        noise = line.diff(3, 0).abs().amax(0).nan_to_num(0) * at.c_scale
        holds = (outside <= tolerance + noise).all(1)
    # Far out, rounding excuses any violation.
    counts = at.was_within | (largest(at.u[:, : at.n]) < DIVERGING)
    return holds & local.finite & counts, is_near & counts


def _pinned(at: Iterates, local: Linearisation, is_on_face: Tensor) -> Tensor:
    """The bounds on x that are as good as reached, where an infinite slope keeps x off them."""
    gains = at.z * at.gaps * at.n
    is_spent = active_bounds(at) & (gains <= at.program.eps * local.terms[:, None, None])
    return (is_spent & ~is_on_face[:, None, None])[..., : at.n]


def _is_constant(program: Program, at: Ending, point: ProgramPoint, wanted: Tensor) -> Tensor:
    """Whether f is, as in a system of equations. Any feasible point is then an answer."""
    if not (holds := wanted & ~at.g.any(1) & (at.f == at.first)).any():
        return holds
    there = at.x + program.inward(point, at.size) * random_signs(at.x).abs()
    return holds & (program.values(there.clamp(at.lower, at.upper), at.problems)[0] == at.f)


def _examine(program: Program, at: Ending, pinned: Tensor) -> None:
    """The verdict may move a point within the constraints. A finding outside may not count."""
    bounds = at.lower, at.upper
    at.lower, at.upper = at.x.where(pinned[:, 0], at.lower), at.x.where(pinned[:, 1], at.upper)
    oracle, index = LagrangianOracle(program, at), torch.arange(len(at.f), device=at.f.device)
    x, lower, upper = (t.to(program.dtype) for t in (at.x, at.lower, at.upper))
    state = State(index, x, *oracle.evaluate(x, index), lower, upper)
    before, state.first, state.extent = state.f, at.first.to(x), at.extent.to(x)
    state.nfev, has_active = program.spent(at.problems), oracle.is_active.any(1)
    if (is_defined := state.f.isfinite() & is_finite(state.g)).any():
        with state.part(is_defined) as part:
            most = index.new_tensor(MOST_DECREASES)[has_active[part.problems].long()]
            judge(oracle, part, most, caller_eps=program.caller_eps)
    at.decrement, at.noise, at.lowest = (
        t.double() for t in (state.decrement, state.noise, state.x)
    )
    at.is_convex = oracle.is_convex
    at.has_fallen = state.f < before - program.eps**0.5 * oracle.terms
    is_within = ~(is_moved := (state.x != x).any(1))
    if is_moved.any():
        point, moved = program.point(at.lowest, at.problems), at.take(index)
        residual = oracle.residual(point.c, index)
        is_within |= (residual.abs() <= 16 * program.eps * oracle.sizes).all(1)
        moved.set_iterate(program, point, at.y)
        at.put(kept := (is_moved & is_within).nonzero()[:, 0], moved.take(kept))
    found, (at.lower, at.upper) = state.outcome, bounds
    is_no_lower = ~at.has_fallen & ~is_any(found, Finding.SLOPE)
    counts = is_within | is_no_lower | is_any(found, Finding.WRONG_GRADIENT)
    is_own_edge = is_any(found, Finding.EDGE) & oracle.has_refused
    at.outcome = found.masked_fill(~counts | is_own_edge, RUNNING)
