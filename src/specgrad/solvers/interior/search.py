"""The filter line search, with its second-order correction (Algorithm A, steps 5 to 7)."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.rows import dots, largest, pick
from specgrad.solvers.interior.iterates import DIVERGING, Iterates, Linearisation, Trial
from specgrad.solvers.interior.newton import Newton

_GAMMA_THETA, _GAMMA_PHI = 1e-5, 1e-8  # the filter's margins
_ETA_PHI, _GAMMA_ALPHA = 1e-8, 0.05  # Armijo's share, and the safety of the least step
_S_THETA, _S_PHI = 1.1, 2.3  # of the switching condition
_THETA_MIN, _THETA_MAX = 1e-4, 1e4  # times the first θ
_CORRECTIONS, _KAPPA_SOC = 4, 0.99
_SHORT, _CRAWL = 1e-2, 10  # so many short steps in a row count as a failure
_LEAP = 1e3  # times y: a change in it that says nothing
_MOST_RISE = 1e5  # of φ, as in IPOPT
MOST_TINY_STEPS = 2  # tiny steps in a row, after which a barrier problem counts as solved
_LEAST_STEP, _TAU_MIN = 1e-12, 0.99


def search(at: Iterates, local: Linearisation, newton: Newton, wanted: Tensor) -> Tensor:
    """Take a step in the ``wanted`` problems, and return those that need the restoration phase.

    A *tiny* step promises less than rounding can show, and so is taken on trust (§3.9).
    """
    eps, barrier_slope, residual = at.program.eps, at.barrier_slope(), at.residual(at.u, at.c)
    slope = local.slope + barrier_slope
    du, dy = newton.step(slope, residual, wanted)
    theta, phi, noise = at.theta, at.barrier(at.u, at.gaps, at.f), 10 * eps * local.terms
    descent = -dots(local.g + barrier_slope, du)
    is_feasible = (residual.abs() <= 100 * local.tolerance).all(1)
    is_tiny = is_feasible & (dots(slope, du).abs() <= noise)
    is_close = (residual.abs() <= math.sqrt(eps) * local.sizes).all(1)
    is_modest = theta <= _THETA_MIN * at.first_theta
    switch = theta**_S_THETA / descent**_S_PHI  # NaN unless φ falls along the step
    least = (
        (_GAMMA_PHI * theta / descent).where(descent > 0, 1.0).fmin(switch.where(is_modest, 1.0))
    )
    least = (_GAMMA_ALPHA * least.clamp(max=_GAMMA_THETA)).clamp(min=_LEAST_STEP)
    margins = (1 - _GAMMA_THETA) * theta, phi - _GAMMA_PHI * theta + noise

    def accept(trial: Trial, du: Tensor, dy: Tensor, length: Tensor) -> Tensor:
        """Tests (18) to (20), which go by ``alpha`` also after a correction."""
        is_switched = (alpha > switch) & is_modest
        has_fallen = trial.phi <= phi - _ETA_PHI * alpha * descent + noise
        is_better = (trial.theta <= margins[0]) | (trial.phi <= margins[1])
        holds = has_fallen.where(is_switched, is_better) & at.filter_accepts(trial.theta, trial.phi)
        holds = (holds | is_tiny) & (trial.theta < _THETA_MAX * at.first_theta)
        holds &= trial.phi.isfinite() & (trial.phi - phi <= _MOST_RISE * phi.abs().clamp(min=10))
        if holds.any():
            dz = at.mu[:, None, None] * at.bounded / at.gaps - at.z * (1 + at.moves(du) / at.gaps)
            at.z = pick(holds, at.z + _to_boundary(at, at.z, dz)[:, None, None] * dz, at.z)
            # Where the linearised constraints conflict, dy is only their residual over δ_c.
            is_sound = ~newton.is_singular | (largest(dy) <= _LEAP * largest(at.y).clamp(min=1))
            at.y = pick(holds & is_sound, at.y + length[:, None] * dy, at.y)
            at.augment_filter(*margins, holds & ~is_tiny & ~(has_fallen & (alpha > switch)))
            at.move(trial, holds)
        return holds

    def correct(trial: Trial, going: Tensor) -> Tensor:
        """Aim at the violation that the whole step left (27)."""
        aim, length, before, done = residual, alpha, theta, torch.zeros_like(going)
        for _ in range(_CORRECTIONS):
            if not going.any():
                break
            aim = length[:, None] * aim + at.residual(trial.u, trial.c)
            du, dy = newton.again(slope, aim, going)
            length = _to_boundary(at, at.gaps, at.moves(du))
            before, trial = trial.theta, at.trial(length[:, None] * du, going)
            done = done | accept(trial, du, dy, length)
            going = going & ~done & (trial.theta <= _KAPPA_SOC * before)
        return done

    # Much further out, rounding alone would raise θ past its ceiling.
    alpha = _to_boundary(at, at.gaps, at.moves(du)).minimum(2 * DIVERGING / largest(du[:, : at.n]))
    left = going = wanted
    is_first = True
    while going.any():
        trial = at.trial(alpha[:, None] * du, going)
        done = accept(trial, du, dy, alpha)
        if is_first:
            has_grown = trial.theta >= theta.maximum(100 * local.tolerance.sum(1))
            done = done | correct(trial, ~done & has_grown)
        left, is_first = left & ~done, False
        alpha = (alpha / 2).where(left, alpha)
        going = left & (alpha >= least)
    at.safeguard()
    at.short_steps = (at.short_steps + 1) * ((alpha < _SHORT) & ~is_tiny)
    left = left | (wanted & (at.short_steps >= _CRAWL))
    at.short_steps = at.short_steps * ~left
    at.augment_filter(*margins, left)
    is_slight = is_close & (dots(slope, du).abs() <= 1e3 * noise) & (at.theta > 0.9 * theta)
    is_slight &= newton.is_singular  # so that the steps cannot mend the violation
    at.tiny_steps = (at.tiny_steps + 1) * (is_tiny | is_slight)
    is_solved = left & is_close  # as nearly as it can be
    at.tiny_steps = at.tiny_steps.masked_fill(is_solved, MOST_TINY_STEPS)
    return left & ~is_close


def _to_boundary(at: Iterates, values: Tensor, change: Tensor) -> Tensor:
    """The longest step, up to 1, that leaves a share 1 − τ of each value (15)."""
    tau = (1 - at.mu).clamp(_TAU_MIN, 1 - 1e-12)
    return tau / (-change / values).nan_to_num(0).flatten(1).amax(1).maximum(tau)
