"""The outer loop (Algorithm A), and the restoration phase, which runs the same loop (§3.3)."""

import math

import torch
from torch import Tensor

from specgrad.solvers.core.objective import UNBOUNDED_FACTOR
from specgrad.solvers.core.result import RUNNING, Status, is_any
from specgrad.solvers.core.rows import dots, largest, pick
from specgrad.solvers.interior.iterates import (
    DIVERGING,
    Iterates,
    Linearisation,
    Trial,
    inward_sum,
)
from specgrad.solvers.interior.newton import Newton
from specgrad.solvers.interior.program import MEETS_TOL
from specgrad.solvers.interior.search import MOST_TINY_STEPS, search

_KAPPA_EPS, _KAPPA_MU, _THETA_MU = 10.0, 0.2, 1.5  # when μ falls, and how far (7)
_S_MAX = 100.0
_RHO, _KAPPA_RESTORATION = 1e3, 0.9
_LEAST_MU_OF_RESTORATION = 1e-9
_MOST_ITERATIONS = 3000


def follow_path(at: Iterates, last_mu: float) -> None:
    """Iterate until the barrier problem of ``last_mu`` is solved, or there is another outcome.

    DIVERGED says that the scaling no longer suits, and INFEASIBLE that restoration failed.
    """
    while (running := at.outcome == RUNNING).any():
        with at.part(running) as part:
            _iterate(part, last_mu)


def _iterate(at: Iterates, last_mu: float) -> None:
    local = at.linearise()
    at.end_if_running(~local.finite, Status.NON_FINITE)
    at.outcome = at.see(local).where(local.finite, at.outcome)
    at.end_if_running(_is_far(at, local), Status.DIVERGED)
    _lower_mu(at, local, last_mu)
    at.end_if_running(at.nit >= _MOST_ITERATIONS, Status.STALLED)
    if not (going := at.outcome == RUNNING).any():
        return
    newton = Newton(at, at.hessian(local.point), local.J.finite_part(), at.diagonal())
    is_lost, at.nit = search(at, local, newton, going), at.nit + 1
    if is_lost.any():
        with at.part(is_lost) as part:
            part.reset() if isinstance(part, Restoration) else restore(part)


def _is_far(at: Iterates, local: Linearisation) -> Tensor:
    has_run_off = (largest(at.u[:, : at.n]) > DIVERGING) | (at.f < -UNBOUNDED_FACTOR)
    is_steep = (largest(local.g[:, : at.n]) > DIVERGING) & (at.obj_scale > 1)
    return (
        has_run_off | is_steep | ((local.J.largest_in_rows() > DIVERGING) & (at.c_scale > 1)).any(1)
    )


def _lower_mu(at: Iterates, local: Linearisation, last_mu: float) -> None:
    """For as long as the error E_μ (5) is within a multiple of μ, or the steps are tiny."""
    sides, total = at.bounded.sum((1, 2)), at.z.sum((1, 2))
    s_c, s_d = (total / sides.clamp(min=1), (total + at.y.abs().sum(1)) / (sides + at.m))
    s_c, s_d = ((mean / _S_MAX).clamp(min=1) for mean in (s_c, s_d))
    slope = local.slope + inward_sum(at.mu[:, None, None] * at.damping - at.z)
    error = (largest(slope.where(~at.fixed, 0.0)) / s_d).maximum(largest(at.residual(at.u, at.c)))
    products, is_idle, before = at.z * at.gaps, at.tiny_steps >= MOST_TINY_STEPS, at.mu
    while True:
        gap = ((products - at.mu[:, None, None]) * at.bounded).abs().amax((1, 2)) / s_c
        is_solved = (is_idle | (error.maximum(gap) <= _KAPPA_EPS * at.mu)) & (at.outcome == RUNNING)
        at.end_if_running(is_solved & (at.mu <= last_mu), Status.CONVERGED)
        if not (falls := is_solved & (at.mu > last_mu)).any():
            break
        lower = (_KAPPA_MU * at.mu).minimum(at.mu**_THETA_MU).maximum(at.mu / 1e4)
        at.mu, is_idle = lower.where(falls, at.mu), torch.zeros_like(is_idle)
    if (has_fallen := at.mu < before).any():
        at.previous_sigma = pick(has_fallen, at.z / at.gaps, at.previous_sigma)
        at.tiny_steps = at.tiny_steps * ~has_fallen
        at.reset_filter(has_fallen)


def restore(at: Iterates, share: float = _KAPPA_RESTORATION) -> None:
    """Lower the violation to this ``share``, at a point that the filter accepts."""
    phase = Restoration(at, share)
    follow_path(phase, _LEAST_MU_OF_RESTORATION)
    at.move(phase.as_trial(), torch.ones_like(at.f, dtype=torch.bool))
    at.nit, at.y = at.nit + phase.nit, torch.zeros_like(at.y)
    at.z = (at.mu[:, None, None] / at.gaps).clamp(max=1e3) * at.bounded
    is_over = is_any(phase.outcome, Status.CONVERGED, Status.STALLED)
    if is_over.any():  # at a feasible point it is only the filter that stands in the way
        is_feasible = (at.residual(at.u, at.c).abs() <= 100 * at.linearise().tolerance).all(1)
        at.reset_filter(is_over)
        at.tiny_steps = at.tiny_steps.masked_fill(is_over, MOST_TINY_STEPS)
        at.end_if_running(is_over & ~is_feasible, Status.INFEASIBLE)
    at.outcome = at.outcome.where(is_over | (phase.outcome == Restoration.DONE), phase.outcome)


class Restoration(Iterates):
    """Minimise ρ‖c − s‖₁ + (√μ / 2)‖D(u − u_R)‖² (29), with two more slacks p ≥ 0 and n ≤ 0."""

    DONE = -2

    def __init__(self, origin: Iterates, share: float) -> None:
        scales = origin.x_scale, torch.zeros_like(origin.obj_scale), origin.c_scale
        super().__init__(origin.program, origin.problems, scales)
        self.origin, self.goal, zeros = origin, share * origin.theta, torch.zeros_like(origin.c)
        self.own = origin.u.shape[1]
        mu = origin.mu.maximum(largest(origin.residual(origin.u, origin.c)))
        self.lower = torch.cat([self.lower, zeros, zeros - math.inf], 1)
        self.upper = torch.cat([self.upper, zeros + math.inf, zeros], 1)
        self.centre = torch.cat([origin.u, zeros, zeros], 1)
        self.cost = torch.cat([0 * origin.u, zeros + _RHO, zeros - _RHO], 1)
        x = origin.u[:, : self.n]
        self.nearness = torch.cat([x.abs().clamp(min=1) ** -2, zeros, zeros, zeros], 1)
        self.c, self.mu = origin.c, mu
        self.start(self._with_best_slacks(origin.u), 0 * origin.f, origin.c, mu)
        self.gaps = torch.cat([origin.gaps, self.gaps[..., self.own :]], 2)
        self.z = torch.cat([origin.z.clamp(max=_RHO), self.z[..., self.own :]], 2)
        self.original_f = origin.f

    def objective(self, u: Tensor, f: Tensor) -> Tensor:
        return dots(self.cost, u) + dots(self._proximity(), (u - self.centre).square()) / 2

    def gradient(self, g: Tensor) -> Tensor:
        return self.cost + self._proximity() * (self.u - self.centre)

    def diagonal(self) -> Tensor:
        return super().diagonal() + self._proximity()

    def as_trial(self) -> Trial:
        """The iterates, as points of the original problem."""
        u, gaps, origin = self.u[:, : self.own], self.gaps[..., : self.own], self.origin
        theta = origin.residual(u, self.c).abs().sum(1)
        phi = origin.barrier(u, gaps, self.original_f)
        return Trial(u, gaps, self.original_f, self.c, theta, phi)

    def see(self, local: Linearisation) -> Tensor:
        """End where the original problem can go on."""
        self.original_f = local.point.f * self.origin.obj_scale
        trial, told = self.as_trial(), self.program.advance(local.point, 0 * self.y, local.point.g)
        told = told.masked_fill(told == MEETS_TOL, RUNNING)
        is_done = (trial.theta <= self.goal) & self.origin.filter_accepts(trial.theta, trial.phi)
        return told.masked_fill((told == RUNNING) & is_done & (self.nit > 0), self.DONE)

    def reset(self) -> None:
        """Its own restoration: the best p and n for this x. If that does not help, μ falls."""
        self.u = self._with_best_slacks(self.u[:, : self.own])
        self.gaps = torch.cat([self.gaps[..., : self.own], self._gaps(self.u)[..., self.own :]], 2)
        self.safeguard()

    def _proximity(self) -> Tensor:
        return self.mu.sqrt()[:, None] * self.nearness

    def _with_best_slacks(self, u: Tensor) -> Tensor:
        """(33), in a form that does not cancel."""
        r, t = self.c - u[:, self.n :], self.mu[:, None] / _RHO
        smaller = (t + t**2 / (r.hypot(t) + r.abs())) / 2
        return torch.cat([u, smaller + r.clamp(min=0), r.clamp(max=0) - smaller], 1)
