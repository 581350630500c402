"""The verdict in general: try the Newton step, and say what kind of place this is."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.result import RUNNING, Finding, has_converged
from specgrad.solvers.core.rows import largest
from specgrad.solvers.local.model import FEW_PRODUCTS, NewtonModel
from specgrad.solvers.local.neighbourhood import MEASURABLE, Neighbourhood, Oracle, VerdictState
from specgrad.solvers.local.noise import check_derivatives
from specgrad.solvers.verdict.plateau import is_on_plateau, leave_saddle, null_step
from specgrad.solvers.verdict.steps import backtrack, take_newton_steps, try_zeros

NEAR = 0.1  # the relative change in H up to which a model holds
_MOST_EFFORT, _POOR_ROUND = 1500, 30  # a round that keeps its promise costs 1
_MOST_NULL_STEPS, _DECREASES_PER_NULL_STEP, _DECREASES_BACK = 12, 32, 8
_TOLERABLE = 1e-3  # of |f|: noise, or a decrement that no step realises


def examine(oracle: Oracle, at: VerdictState, most_decreases: Tensor | int) -> NewtonModel | None:
    """Make rounds until each problem has an outcome, or f has fallen in ``most_decreases``."""
    model = _settle(oracle, at, most_decreases)
    if len(index := at.null_step.any(1).nonzero().view(-1)):
        _follow_valley(oracle, at, index)
    return model


def _follow_valley(oracle: Oracle, at: VerdictState, index: Tensor) -> None:
    """A level valley may be a symmetry of f, or fall for ever, or end in a fall."""

    def walk(
        walker: VerdictState, index: Tensor, step: Tensor, is_back: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Step and settle. Return where that lowered f, and where the walker did not come back."""
        near, x = Neighbourhood(oracle, walker), walker.x
        trial = near.trial(step, near.everyone)
        near.move(trial, trial.finite)
        walker.outcome, walker.decreases = torch.full_like(index, RUNNING), torch.zeros_like(index)
        fell = ~near.everyone
        for most in range(1, (_DECREASES_BACK if is_back else _DECREASES_PER_NULL_STEP) + 1):
            _settle(oracle, walker, most * (~fell | is_back))  # from a fall, the method goes on
            fell = walker.f < at.f[index] - 8 * walker.noise.fmax(at.noise[index])
        return fell, largest((walker.x - x) / near.local_size) > largest(step / near.local_size) / 4

    walker = at.take(index)
    fell, has_moved = walk(walker, index, -2 * walker.null_step, is_back=True)
    walker.set_outcome(
        fell & has_moved & (at.f[index] - walker.f < walker.f.abs() / 100), Finding.SLOPE
    )
    at.put(index[fell], walker.take(fell.nonzero().view(-1)))
    index = index[~fell]
    walker = at.take(index)
    for _ in range(_MOST_NULL_STEPS):
        if not len(index):
            break
        fell, has_moved = walk(walker, index, step := walker.null_step)
        # Far out, noise may have hidden a slope. So go on from a level point that has much less.
        blur = 8 * at.noise[index]
        fell = fell | (has_moved & (512 * walker.noise < blur) & (walker.f < at.f[index] + blur))
        walker.outcome = walker.outcome.masked_fill(fell & has_moved, RUNNING)
        at.put(index[fell], walker.take(fell.nonzero().view(-1)))
        walker.null_step = walker.null_step.where(walker.null_step.any(1, keepdim=True), step / 2)
        going = (~fell & has_moved & has_converged(walker.outcome)).nonzero().view(-1)
        index, walker = index[going], walker.take(going)


def _settle(oracle: Oracle, at: VerdictState, most_decreases: Tensor | int) -> NewtonModel | None:
    model = None
    while True:
        going = (at.outcome == RUNNING) & (at.decreases < most_decreases)
        plain = going & ~at.by_differences
        index = (plain | (going & ~plain.any())).nonzero().view(-1)
        if not len(index):
            return model
        with at.part(index) as part:
            model = _round(Neighbourhood(oracle, part), bool(part.by_differences[0]))


def _round(near: Neighbourhood, by_differences: bool) -> NewtonModel:
    """Make a model of f, and learn all that it can show."""
    at = near.at
    try_zeros(near)
    matvec = None if by_differences else near.oracle.curvature(at.x, at.problems)
    model = NewtonModel(near, matvec)
    x, f, near.fell, condition = at.x, at.f, ~near.everyone, model.lengths.amax(1)
    check = check_derivatives(near, matvec, condition.clamp(1, 1e3))
    if matvec is not None:
        at.by_differences = model.is_broken | check.wrong_curvature
    # Differences over steps that were lost in the noise must be taken again.
    is_sound = ~(check.is_biased | (check.is_noisier if matvec is None else at.by_differences))
    step, promised = model.step(at.x, at.g)
    was_settled = promised <= near.threshold
    decrement = take_newton_steps(near, model, step, promised, is_sound)

    # Off the floor of a valley, H may look well conditioned though it is not on it.
    change = ((f - at.f) / at.f).abs().sqrt().fmin(largest((at.x - x) / near.local_size))
    has_its_face = (model.free | near.held | ~near.movable).all(1)
    still_holds = model.is_regular & (change * condition < NEAR) & has_its_face
    settled = (decrement <= near.threshold) & (still_holds | (was_settled & ~near.fell))
    unmoved = (at.x == x).all(1)
    stuck, near.fell = is_sound & unmoved & ~settled, near.fell & ~settled
    at_edge, at_kink = backtrack(near, model, step, decrement, stuck)
    # Up against a kink, ever shorter steps gain ever less.
    is_slight = stuck & (f - at.f < math.sqrt(near.eps) * f.abs())
    near.fell = near.fell & ~(is_slight & at_kink)
    ends = is_sound & (stuck | settled & (unmoved | ~check.wrong_gradient)) & ~near.fell
    leave_saddle(near, model, ends & ~check.wrong_gradient)
    on_plateau = is_on_plateau(near, model, ends & ~check.wrong_gradient & ~near.fell)

    is_poor = ~(f - at.f > promised / 100) | check.wrong_gradient
    at.effort = at.effort + torch.where(is_poor, _POOR_ROUND, 1) + model.iterations // FEW_PRODUCTS
    at.nhev, at.was_wrong = at.nhev + model.iterations, at.was_wrong | check.wrong_gradient
    at.decrement, at.noise, at.extent = decrement, near.threshold, at.extent.maximum(at.x.abs())
    faults = {
        Finding.WRONG_GRADIENT: check.wrong_gradient,
        Finding.KINK: at_kink,
        Finding.EDGE: at_edge,
        Finding.PLATEAU: on_plateau,
    }
    _conclude(near, model, ends & ~near.fell, stuck, faults)
    at.decreases = at.decreases + near.fell
    at.relative_noise = at.relative_noise.where(~near.fell, 1.0)
    at.null_step = null_step(near, model).where(has_converged(at.outcome)[:, None], 0.0)
    return model


def _conclude(
    near: Neighbourhood,
    model: NewtonModel,
    ends: Tensor,
    stuck: Tensor,
    faults: dict[Finding, Tensor],
) -> None:
    """A run that ``ends``, or has had all its effort, gets the first finding that holds."""
    at, size, eps = near.at, near.at.f.abs(), near.eps
    is_in_noise = at.decrement <= 100 * near.threshold
    tolerable = size * torch.where(is_in_noise, _TOLERABLE, min(_TOLERABLE, eps ** (1 / 3)))
    # An f that has fallen to zero may keep a few digits of x in float64, and else one.
    is_much = at.decrement > tolerable + near.rounding * (1e6 if eps < 1e-10 else 100)
    terms = size + (at.x * near.root_diagonal).square().sum(1)
    is_noisy = near.noise > _TOLERABLE * size + MEASURABLE * eps * terms + near.rounding
    faults = faults | {Finding.NOISE: ends & (is_noisy | (is_much & is_in_noise))}
    faults |= {Finding.SLOPE: is_much | ~ends}
    has_fault = torch.stack([*faults.values()]).any(0)
    # What is left of such a loss is lost in the rounding of its terms, as in log(1 + e⁻ˣ).
    is_spent = (at.f >= 0) & (at.f < eps * at.first.clamp(max=1)) & (at.decrement <= 100 * eps)
    saw_nothing = (model.free & (model.scale == 0)).any(1)
    findings = [
        (Finding.NO_GAIN, has_fault & is_spent),
        (Finding.WRONG_GRADIENT, has_fault & at.was_wrong),
        *faults.items(),
        (Finding.ROUNDED, model.out_of_reach > size / 100),
        (Finding.UNSOLVED, ~model.is_solved),
        (Finding.NO_GAIN, stuck | saw_nothing),
        (Finding.MINIMUM, ends),
    ]
    if (is_over := ends | (at.effort > _MOST_EFFORT)).any():
        for finding, holds in findings:
            at.end_if_running(is_over & holds, finding)
