"""The classic augmented Lagrangian, which needs only products with Jᵀ (Birgin and Martínez, 2014).

An ordinary method minimises f + μᵀr + ½ ρ‖r / scale‖² within the bounds, where r is c's distance
from its shifted limits. Then μ takes the multipliers y = μ + ρr / scale², and ρ grows if r is slow
to fall.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.lagrangian import AugmentedLagrangian
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.monitor import Monitor
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.regions import Box, Region, is_held
from specgrad.solvers.core.result import Finding, Status, Stop, Verdict
from specgrad.solvers.core.stall import LONG, MONOTONE
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.core.tensors import max_abs, norm2
from specgrad.solvers.loop import Loop
from specgrad.solvers.methods.auto import auto

Inner = Callable[[Objective, Point], Iterator[Point]]

_PROBES, _FEW_STEPS, _MANY_STEPS = 8, 10, 100
_INEXACT = 0.1  # an inner solve ends when its error in x is this share of r
_LOCAL = 1e3  # times the distance to the constraints: how far the last move onto them may go
_FIRST_RHO, _GROWTH = 10.0, 5.0
_SUSPECT, _HOPELESS = 5, 16  # growths of ρ that did not halve r


class MatrixFree:
    """Call it with the run and its start. ``method`` solves the inner problems."""

    def __init__(self, method: Inner, is_monotone: bool) -> None:
        self.method, self.patience = method, MONOTONE if is_monotone else LONG

    def __call__(self, run: Run, point: Point, values: ConstraintValues) -> Status:
        self.run, self.extent, mu = run, point.x.abs(), torch.zeros_like(values.c)
        self.random = torch.Generator(point.x.device).manual_seed(0)
        self.sides = run.constraints.lower, run.constraints.upper
        run.advance(point, values.c, mu, point.g)
        self.rho, self.curvature, least, growths = _FIRST_RHO, 1.0, math.inf, 0
        self._rescale()
        self.first_f, self.reach = point.f, math.inf
        self.tol: float | None = None  # of the inner solves
        while growths < _HOPELESS:
            before = run.snapshot
            if (status := self._solve(mu)) is Status.UNBOUNDED:
                far = run.snapshot
                is_within = self._meets(run.constraints.outside(run.c), run.eps**0.5)
                self.extent = before[0].x.abs()
                run.set_iterate(*before)
                if self._is_infeasible():
                    return Status.INFEASIBLE
                if is_within:
                    run.set_iterate(*far)
                    return status
                # f outruns the penalty far from the constraints, so keep near them.
                self.reach = norm2(run.point.x) + 10 * norm2(mu * self.scale) / self.rho or 1.0
                self.rho, growths = self.rho * _GROWTH**2, growths + 2
                continue
            if self._is_stale():
                self._rescale()
                least = math.inf
                continue
            is_over, distance = status is not Status.CALLBACK, norm2(self.r / self.scale)
            if is_over and self._is_negligible(self.r) and self._meets(self.r, run.eps**0.5):
                is_sound = status is Status.CONVERGED and self._is_level()
                if is_sound and run.tol is not None and self.tol is None:
                    self.tol, least = 0.0, math.inf  # go on, by the gradient alone
                elif self.tol is not None and distance >= least / 2:
                    return self._finish(Status.CONVERGED)
                elif self.tol is None and (is_sound or status is not Status.CONVERGED):
                    return self._finish(status)
            if is_over and self.tol is None and self._meets(self.r, 4 * run.eps):
                # Only c's rounding is left, and ρ magnifies it.
                self.rho, growths = self.rho / _GROWTH**4, growths + 1
                continue
            mu, growths = run.y, growths + 1 if distance > least / 2 else 0
            self.rho *= _GROWTH if growths else 1
            if growths == _SUSPECT and self._is_infeasible():
                return Status.INFEASIBLE
            least = distance if growths < 2 else min(least, distance)
        return Status.STALLED

    def _solve(self, mu: Tensor) -> Status:
        """One inner problem. CALLBACK says that it was solved as exactly as r deserves."""
        run, weights = self.run, self.rho / self.scale**2
        function, first = AugmentedLagrangian(run, weights, self.sides, mu), run.nit
        if (ceiling := self.rho * self.reach**2) < math.inf:
            function.allows = lambda x, r, penalty: penalty <= ceiling

        def is_enough(point: Point, is_new: bool = True) -> bool:
            own, c, self.r = function.behind(point)
            (run.advance if is_new else run.set_iterate)(
                own, c, function.multipliers(self.r), point.g
            )
            if run.nit > first + _FEW_STEPS and self._is_stale():
                return True
            error = norm2(run.objective.region.projected_gradient(point.x, point.g / self.rho))
            return error < _INEXACT * norm2(self.r / self.scale) and not self._is_negligible(self.r)

        status, self.loop = self._drive(function, run.objective.region, self.tol, is_enough)
        is_enough(self.loop.point, is_new=False)
        self.extent = self.extent.maximum(run.point.x.abs())
        return status

    def _drive(
        self,
        function: AugmentedLagrangian,
        region: Region,
        tol: float | None,
        is_enough: Callable[[Point], bool],
    ) -> tuple[Status, Loop]:
        """Minimise from the run's point: until the verdict, or with a tol while that gains."""
        run, x = self.run, self.run.point.x
        stops: list[Stop] = []
        objective = Objective(function, region, Budget(), x, run.eps)

        def callback(_: object) -> bool:
            try:
                return is_enough(loop.point)
            except Stop as stop:  # the run's end, which the loop would take for its own
                stops.append(stop)
                return True

        is_own = function.mu is not None
        method, patience = (self.method, self.patience) if is_own else (auto, MONOTONE)
        test = StoppingTest(tol)
        loop = Loop(objective, test, Layout(x), Monitor(callback), patience)
        loop.start(partial(method, objective), start := objective.start(x))
        objective.floor = run.objective.floor
        status = loop.resume()
        run.objective.nhev += objective.nhev
        if is_own:
            run.gain += start.f - loop.point.f
            run.newton_gain += loop.newton_gain
        if stops or status in (Status.MAX_EVAL, Status.MAX_TIME):
            raise stops[0] if stops else Stop(status)
        # The function may well ignore a variable that only the inactive constraints use.
        return Status.CONVERGED if loop.verdict.finding is Finding.PLATEAU else status, loop

    def _finish(self, status: Status) -> Status:
        """Put x on the active constraints, which changes the Lagrangian only to second order."""
        run, region = self.run, self.run.objective.region
        x, y, face = run.point.x, run.y, region
        if isinstance(region, Box):
            held = is_held(x, run.gradient, region.lower, region.upper)
            face = Box(x.where(held, region.lower), x.where(held, region.upper))
        active = run.active_sides
        is_feasible = self._restore(active, face, 0.0) or self._restore(self.sides, region, 0.0)
        point, values = run.at(run.point.x) or (run.point, run.constraints(run.point.x))
        run.set_iterate(point, values.c, y, point.g + values.rmatvec(y))
        run.verdict = self.loop.verdict if is_feasible else Verdict()
        if is_feasible and status is Status.CONVERGED and self._is_level():
            return run.settle()
        return Status.NON_FINITE if status is Status.NON_FINITE else Status.STALLED

    def _restore(self, sides: tuple[Tensor, Tensor], region: Region, tol: float | None) -> bool:
        """Minimise the violation of ``sides`` alone. Return whether only rounding is left."""
        run, sizes = self.run, self._sizes()
        r = run.c - run.c.clamp(*sides)
        if (r.abs() <= run.eps * sizes).all():
            return True
        function = AugmentedLagrangian(run, (self.scale * norm2(r / self.scale)) ** -2, sides)
        if tol is not None:  # a long step could end on the far side of a curved constraint
            start, radius = run.point.x, _LOCAL * norm2(r / self.scale)
            function.allows = lambda x, r, penalty: norm2(x - start) <= radius

        def is_enough(point: Point) -> bool:
            return bool((function.behind(point)[2].abs() <= max(run.eps, 1e-13) * sizes).all())

        status, loop = self._drive(function, region, tol, is_enough)
        self.is_least = status is Status.CONVERGED  # the violation, by the verdict
        own, c, r = function.behind(loop.point)
        run.set_iterate(own, c, torch.zeros_like(c), own.g)
        return self._meets(r, max(16 * run.eps, 1e-11))

    def _is_infeasible(self) -> bool:
        run, self.is_least = self.run, False
        self._restore(self.sides, run.objective.region, None)
        return self.is_least and not self._meets(run.constraints.outside(run.c), run.eps**0.5)

    def _is_negligible(self, r: Tensor) -> bool:
        """Whether the penalty is lost in the rounding of the Lagrangian."""
        run = self.run
        terms = self._terms() + run.eps**0.5 * abs(self.first_f - run.point.f)  # f may end at 0
        return self.rho * norm2(r / self.scale) ** 2 <= run.eps * terms or not terms

    def _is_level(self) -> bool:
        """Whether the Lagrangian is, to first order. A large ρ can hide a slope in rounding."""
        run, point = self.run, self.run.point
        move = run.objective.region.projected_gradient(point.x, run.gradient.sign() * point.x.abs())
        return float(run.gradient @ move) <= 0.01 * (self._terms() + abs(self.first_f - point.f))

    def _terms(self) -> float:
        point = self.run.point
        return abs(point.f) + float(point.g.abs() @ point.x.abs())

    def _meets(self, r: Tensor, share: float) -> bool:
        return bool((r.abs() <= share * self._sizes()).all())

    def _sizes(self) -> Tensor:
        """Of the terms in each row of c, to which its rounding is relative."""
        return self.probe(self.run.point.x.abs() + self.extent / 1000)[0] + self.run.c.abs()

    def _is_stale(self) -> bool:
        """Whether x has gone far since the rows were scaled, or long: one row may have changed."""
        x = self.run.point.x
        if self.run.nit > 2 * self.scaled_nit + _MANY_STEPS:
            return True
        return norm2(x - self.scaled_at) > (norm2(x) + norm2(self.extent) / 100) / 4

    def _rescale(self) -> None:
        """Estimate the length of each row's gradient, and f's curvature, which ρ follows."""
        run, x = self.run, self.run.point.x
        typical = max_abs(x) + max_abs(self.extent) / 100 or 1.0
        slopes, bend = self.probe(torch.full_like(x, typical))
        gap = torch.minimum(*((run.c - side).abs() for side in self.sides)).nan_to_num(posinf=0)
        scale = (slopes + gap / 100) / typical
        self.scale, self.scaled_at, self.scaled_nit = scale.where(scale > 0, 1.0), x, run.nit
        curvature = max(bend, norm2(run.point.g)) / (typical * len(x) ** 0.5) or self.curvature
        self.rho, self.curvature = self.rho * curvature / self.curvature, curvature

    def probe(self, lengths: Tensor) -> tuple[Tensor, float]:
        """The root mean square change in each row of c, and in g, for random moves of x."""
        run, x, h = self.run, self.run.point.x, self.run.eps ** (1 / 3)
        slopes, bend = torch.zeros_like(run.c), 0.0
        for _ in range(_PROBES):
            move = torch.empty_like(x).normal_(std=h, generator=self.random).mul_(lengths)
            if found := run.at(x + move):
                slopes = slopes.hypot(found[1].c - run.c)
                bend = math.hypot(bend, norm2(found[0].g - run.point.g))
        return slopes / (h * _PROBES**0.5), bend / (h * _PROBES**0.5) if bend < math.inf else 0.0
