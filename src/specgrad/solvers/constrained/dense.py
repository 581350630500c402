"""The augmented Lagrangian for problems whose Jacobian fits in memory.

Each step minimises ``Subproblem`` under the penalty ``boost`` · ρ, which makes it nearly one of
SQP. It is also the model's step for ρ itself at other multipliers, so the search can be on the
augmented Lagrangian with those and the milder ρ, which accepts longer steps.
"""

import math

import numpy as np
from numpy.linalg import norm

from specgrad.solvers.constrained import curvature
from specgrad.solvers.constrained.function import ConstraintValues
from specgrad.solvers.constrained.restoration import restore
from specgrad.solvers.constrained.run import Run
from specgrad.solvers.constrained.scaled import RELAXATION, ScaledPoint, ScaledProblem
from specgrad.solvers.constrained.subproblem import Step, Subproblem
from specgrad.solvers.core.objective import Point
from specgrad.solvers.core.result import Status

_FIRST_RHO, _FIRST_BOOST, _MOST_BOOST = 10.0, 1e4, 1e9
_HOPELESS = 1e5  # a growth of ρ that did not halve the violation
_DRIFT = 10  # how far a row's scale may lag behind its gradient
_LONGEST, _FARTHEST = 1e3, 1e15  # a step, in sizes of x; and x, in its units
_FAR = 1e4, 1e10  # x has left its start, but its rounding does not yet hide a violation
_DIGITS = 1e-12  # of f, which is all that is asked of float64
_IDLE_STEPS, _DESCENTS = 12, 6
RESTART_DISTANCES = 0.0, 0.1, 0.3, 1.0  # of fresh starts from x0, in sizes of x


def solve_dense(run: Run, first: Point, values: ConstraintValues) -> Status:
    """Descend. Where that ends outside the constraints, look for a point within, and go on."""
    problem, random, ends = ScaledProblem(run, first, values), np.random.default_rng(0), []
    start, rho = problem.point, _FIRST_RHO
    if not start.finite:
        return Status.NON_FINITE
    problem.report(np.zeros_like(start.c))
    n = len(start.x)
    starts = (start.x + d * start.size * random.uniform(-1, 1, n) for d in RESTART_DISTANCES)
    for _ in range(_DESCENTS):
        if (status := _AugmentedSQP(problem, rho).run()) is not Status.INFEASIBLE:
            return status
        while not (is_restored := restore(problem)) and (x := next(starts, None)) is not None:
            ends.append(problem.point)
            point = problem.at(x)
            problem.restart(point if point and point.finite else start)
        ends.append(problem.point)
        if not is_restored:
            break
        rho *= 10
    problem.restart(min(ends, key=lambda point: abs(point.outside).max()))
    problem.report(np.zeros_like(start.c), counts=False)
    return Status.STALLED if problem.is_near() else Status.INFEASIBLE


class _AugmentedSQP:
    """``mu`` has the multipliers, and each row's penalty is ``rho`` / ``scale``²."""

    def __init__(self, problem: ScaledProblem, rho: float) -> None:
        point, n, m = problem.point, len(problem.point.x), len(problem.point.c)
        slope = float(norm(point.g * (problem.lower < problem.upper))) or abs(point.f) or 1.0
        self.problem, self.scale = problem, problem.row_sizes()
        self.rho, self.boost = rho * slope, _FIRST_BOOST
        self.b, self.is_guess = slope * np.eye(n), True
        self.mu, self.held = np.zeros(m), np.zeros(n + m, int)
        self.seen: list[tuple[float, float]] = []  # f and the violation
        self.calm_rho = self.rho  # when the violation last halved
        self.measured_at: ScaledPoint | None = None

    def run(self) -> Status:
        """INFEASIBLE only says that this descent failed. It then stands at the least violation."""
        problem, idle, nearest = self.problem, 0, self.problem.point
        anchor, held_far = nearest, False
        while idle <= _IDLE_STEPS and self.rho < _HOPELESS * self.calm_rho:
            point, sizes = problem.point, problem.row_sizes(self.scale)
            self.scale = self.scale.clip(sizes / _DRIFT, sizes * _DRIFT)
            step = self._step()
            if not np.isfinite(step.s).all():
                break
            problem.report(step.y, counts=point.unscaled is not problem.run.point)
            if point.f < problem.run.objective.floor or abs(point.x).max() > _FARTHEST:
                if problem.is_feasible(RELAXATION) and (held_far or point.size.max() < _FAR[1]):
                    return Status.UNBOUNDED
                problem.restart(anchor)
                return Status.INFEASIBLE
            if point.size.max() < _FAR[1] and problem.is_feasible(RELAXATION):
                held_far = point.size.max() > _FAR[0]
            relaxation = RELAXATION if idle > 3 else 1.0
            may_end = problem.run.tol is None or idle == _IDLE_STEPS
            if may_end and self._is_settled(step, relaxation):
                if not self._is_measured():
                    self._measure(step)
                    continue
                return problem.run.settle()
            idle = 0 if self._advance(step) else idle + 1
            if idle % 4 == 3:
                problem.measure_noise()
                if problem.is_feasible(RELAXATION):
                    self._measure(step)
            has_halved = self._violation(problem.point) < self._violation(nearest) / 2
            if has_halved or problem.is_feasible(RELAXATION):
                nearest, self.calm_rho = problem.point, self.rho
        if problem.is_feasible(RELAXATION):
            return Status.STALLED
        problem.restart(nearest)
        return Status.INFEASIBLE

    def _violation(self, point: ScaledPoint) -> float:
        return float(norm(point.outside / self.scale))

    def _minimiser(self, c: np.ndarray) -> Step:
        problem, scale, k = self.problem, self.scale, self.b.diagonal().mean()
        point, bounds = problem.point, (problem.lower, problem.upper)
        low, high = np.hstack([bounds - point.x, (problem.sides - c) / scale])
        terms = point.g / k, self.b / k, point.j / scale[:, None], self.mu * scale / k
        step = Subproblem(*terms, self.rho * self.boost / k, low, high).minimise(self.held)
        return step._replace(t=step.t * scale, y=step.y * k / scale)

    def _step(self) -> Step:
        """Where the linearised constraints conflict, a boost would only inflate the multipliers."""
        problem, point, scale = self.problem, self.problem.point, self.scale
        while True:
            step = self._minimiser(point.c)
            self.held, left = step.held, norm(problem.outside(point.c + point.j @ step.s) / scale)
            is_modest = norm((step.y - self.mu) * scale) <= norm(self.mu * scale) + norm(point.g)
            is_met = left <= self._violation(point) * min(0.5, 100 / self.boost)
            if self.boost == 1 or is_met or is_modest or problem.is_feasible() or not point.g.any():
                return step
            self.boost = max(1.0, self.boost / 100)

    def _is_settled(self, step: Step, relaxation: float) -> bool:
        """Feasible, and the step would change neither f nor x by more than they are known."""
        problem, point, s = self.problem, self.problem.point, step.s
        x, travel, fall = abs(point.x), problem.travel, (problem.most - problem.least)[-1]
        allowed = problem.f_noise(step.y) + relaxation * _DIGITS * min(abs(point.f), fall)
        allowed += 1e-15 * abs(point.g) @ problem.lengths()
        gaps = abs(step.y) @ np.maximum(abs(step.t) - problem.c_tolerance(relaxation), 0)
        gain = max(s @ self.b @ s, -point.lagrangian_gradient(step.y) @ s) / 2
        small = relaxation * (1e-9 * np.minimum(x, travel) + 1e-14 * np.minimum(travel, point.size))
        is_short = (abs(s) <= small + 2 * problem.run.eps * x).all()
        return problem.is_feasible(relaxation) and gaps + (0 if is_short else gain) <= allowed

    def _is_measured(self) -> bool:
        point, there = self.problem.point, self.measured_at
        reach = self.problem.run.eps**0.4 * point.size
        return there is not None and bool((abs(point.x - there.x) <= reach).all())

    def _measure(self, step: Step) -> None:
        """Measure B, and leave a saddle point."""
        problem, point = self.problem, self.problem.point
        y = step.y * point.g.any()
        self.b, down = curvature.measured(problem, step._replace(y=y), self.b)
        self.measured_at, self.is_guess, self.boost = point, False, _MOST_BOOST
        if down is None:
            return
        level = point.f + y @ point.c - 10 * problem.f_noise(y)
        for length in (0.1, -0.1, 1e-2, -1e-2, 1e-3, -1e-3):
            new = problem.at(point.x + length * down / abs(down / point.size).max())
            reach = 10 * length**2 * self.scale * point.size.max()  # second order, along a tangent
            is_lower = new and new.f + y @ new.c < level and (abs(new.outside) <= reach).all()
            if new and is_lower and new.finite:
                self.mu = y
                problem.move(new)
                return

    def _advance(self, step: Step) -> bool:
        """Search along the step and learn from it. Return whether that gained more than noise."""
        problem, old = self.problem, self.problem.point
        mu = (step.y - (step.y - self.mu) / self.boost) * old.g.any()
        new, length, promised = self._search(step, mu)
        if new is None:
            self.rho *= 1 if problem.is_feasible(RELAXATION) else 10
            self.boost = _MOST_BOOST if self.boost == 1 else max(1.0, self.boost / 1e4)
            return False
        before, after = self._violation(old), self._violation(new)
        fall = self._merit(old.f, old.c, mu) - self._merit(new.f, new.c, mu)
        gained = fall > problem.f_noise(mu) and (new.f != old.f or after < 0.99 * before)
        gained |= after < before / 2 and not problem.is_feasible()
        y = step.y if self.boost == 1 else self.mu + length * (step.y - self.mu)
        self.mu = self.mu + length * (mu - self.mu)
        if old.g.any() or new.g.any():  # with no objective, the steps stay Gauss and Newton's
            self._learn(new.x - old.x, new.lagrangian_gradient(y) - old.lagrangian_gradient(y), new)
        problem.move(new)
        if not problem.is_feasible(RELAXATION):
            penalty, worst = self.rho * after**2, abs(new.outside).max()
            left = norm(problem.outside(old.c + old.j @ step.s) / self.scale)
            is_tangent = self.boost > 1 and after < norm(new.x - old.x) / 10
            if self.boost < 100 and after > before / 2 and promised < penalty / 10:
                self.mu, self.rho = step.y * old.g.any(), 4 * self.rho  # an inner problem is solved
            elif self.boost == _MOST_BOOST and left > before / 2:
                self.rho *= 4  # near a singular root, even the boost is too weak
            elif length < 0.5 and is_tangent and penalty > promised * length / 100:
                self.rho /= 3  # it only keeps the steps from following a curved constraint
            elif any(f <= new.f and v <= worst for f, v in self.seen[:-1]):
                self.rho *= 2  # changing multipliers could make the iterates cycle
        self.seen = [*self.seen[-19:], (new.f, abs(new.outside).max())]
        factor = 100 if length == 1 else 0.1 if length < 0.1 else 1
        self.boost = min(max(1.0, factor * self.boost), _MOST_BOOST)
        return bool(gained)

    def _learn(self, s: np.ndarray, change: np.ndarray, new: ScaledPoint) -> None:
        """Update B. It and ρ began in proportion to a slope, which may have been next to none."""
        level = float(norm(new.g) / new.size.max())
        if self.rho < level:
            self.rho, self.calm_rho = level, self.calm_rho * level / self.rho
        if self.is_guess and s @ change > 0:  # the spectral start
            self.b, self.is_guess = s @ change / (s @ s) * np.eye(len(s)), False
        elif self.is_guess and self.b[0, 0] < level / 100:
            self.b = level * np.eye(len(s))
        self.b = curvature.updated(self.b, s, change)

    def _residual(self, c: np.ndarray, mu: np.ndarray) -> np.ndarray:
        low, high = self.problem.sides
        return (-mu * self.scale**2 / self.rho).clip(c - high, c - low)

    def _merit(self, f: float, c: np.ndarray, mu: np.ndarray) -> float:
        r = self._residual(c, mu)
        return float(f + r @ (mu + self.rho / self.scale**2 * r / 2))

    def _search(self, step: Step, mu: np.ndarray) -> tuple[ScaledPoint | None, float, float]:
        """Backtrack; along an arc, if the constraints' curvature is what spoils the whole step."""
        problem, point, s = self.problem, self.problem.point, step.s
        y = mu + self.rho / self.scale**2 * self._residual(point.c, mu)
        base, noise = self._merit(point.f, point.c, mu), problem.f_noise(y)
        slope = point.lagrangian_gradient(y) @ s
        length, bend = min(1.0, _LONGEST / abs(s / point.size).max()), np.zeros_like(s)
        held = step.held[: len(s)]
        for trial in range(30 if slope < noise else 0):
            x = point.x + length * s + length**2 * bend
            if length == 1:  # exactly onto the bounds
                x = np.select([bend != 0, held > 0, held < 0], [x, problem.upper, problem.lower], x)
            if (abs(x - point.x) <= problem.run.eps / 4 * abs(x)).all():
                break
            new = problem.at(x)
            rise = self._merit(new.f, new.c, mu) - base if new else math.inf
            if new and rise <= 1e-4 * length * slope + noise:
                if new.finite:
                    return new, length, -slope
                rise = math.inf
            if new and length == 1 and trial == 0 and rise < math.inf:
                more = self._minimiser(new.c - point.j @ s).s - s
                hope = self._merit(new.f + point.g @ more, new.c + point.j @ more, mu)
                if norm(more) <= norm(s) and hope < base:
                    bend = more
                    continue
            if -length * slope < noise:
                break
            ratio = -length * slope / (2 * (rise - length * slope))
            length *= min(0.5, max(0.1 ** (1 + trial // 3), ratio))
        return None, 0.0, 0.0
