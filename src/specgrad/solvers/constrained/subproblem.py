"""The model of the augmented Lagrangian, and its minimiser, which costs no evaluation.

    minimise  gᵀs + ½ sᵀBs + μᵀr + (ρ/2) ‖r‖²,  r = Js − t,  over s and t within their bounds

Here t is the change in c that is aimed at. The model's multipliers are y = μ + ρr. With g = 0 and
t fixed it is Levenberg–Marquardt's, and as ρ grows it becomes the subproblem of SQP.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class Step(NamedTuple):
    """``held`` is −1 or 1 for each entry of (s, t) that rests on its lower or its upper bound."""

    s: np.ndarray
    t: np.ndarray
    y: np.ndarray
    held: np.ndarray


@dataclass
class Subproblem:
    """The terms above. ``low`` and ``high`` bound s and t, joined into one vector."""

    g: np.ndarray
    b: np.ndarray
    j: np.ndarray
    mu: np.ndarray
    rho: float
    low: np.ndarray
    high: np.ndarray

    def minimise(self, held: np.ndarray) -> Step:
        """An active-set method from the guess ``held``.

        It holds every bound that a step crosses for as long as that gains, and after that only
        the first, which always gains.
        """
        n, low, high = len(self.g), self.low, self.high
        held = np.where(low == high, 1, held)
        best, least, is_bold, seen = None, np.inf, True, set()
        z = np.zeros(len(low))
        for _ in range(50 + 3 * len(low)):
            aim, y = self._on_face(held)
            crossed = (aim > high).astype(int) - (aim < low)
            if crossed.any() and is_bold:
                held = held + crossed
            elif crossed.any():
                ratios = np.full_like(z, np.inf)
                np.divide(aim.clip(low, high) - z, aim - z, ratios, where=crossed != 0)
                held = held + crossed * (ratios == ratios.min())
                z = (z + ratios.min() * (aim - z)).clip(low, high)
            else:
                s, change = aim[:n], y - self.mu
                value = s @ (self.g + self.b @ s / 2) + change @ (y + self.mu) / (2 * self.rho)
                if best is None or value < least or not is_bold:
                    best, least = Step(s, aim[n:], y, held), value
                else:
                    is_bold, seen = False, set()
                z, held = np.concatenate([best.s, best.t]), self._released(best)
                if np.array_equal(held, best.held) or (not is_bold and held.tobytes() in seen):
                    break
                seen.add(held.tobytes())
        assert best is not None
        return best

    def _released(self, step: Step) -> np.ndarray:
        """Without the bounds from which the model's gradient pulls away by more than rounding."""
        slope = np.concatenate([self.g + self.b @ step.s + step.y @ self.j, -step.y])
        terms = abs(self.g) + abs(self.b) @ abs(step.s) + abs(step.y) @ abs(self.j)
        rounding = 1e-14 * np.concatenate([terms, np.zeros(len(step.y))])
        return step.held * ((step.held * slope <= rounding) | (self.low == self.high))

    def _on_face(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The minimiser (s, t) with only the bounds ``held``, and its multipliers."""
        n = len(self.g)
        z = np.where(held > 0, self.high, np.where(held < 0, self.low, 0.0))
        free, active = np.flatnonzero(held[:n] == 0), np.flatnonzero(held[n:])
        s, y, a = z[:n], np.zeros(len(self.mu)), self.j[active][:, free]
        wanted = (z[n:] - self.j @ s - self.mu / self.rho)[active]
        basis = None
        if len(active) > len(free):  # more rows than a step can meet: the rest keep a residual
            basis, a = np.linalg.qr(a)
            y[active] = self.rho * (basis @ (basis.T @ wanted) - wanted)
            wanted = basis.T @ wanted
        # This form stays well conditioned for a large ρ, where B + ρJᵀJ does not.
        k = len(free)
        system = np.empty((k + len(a),) * 2)
        system[:k, :k], system[k:, :k], system[:k, k:] = self.b[free][:, free], a, a.T
        system[k:, k:] = np.eye(len(a)) / -self.rho
        right = np.concatenate([-(self.g + self.b @ s)[free], wanted])
        try:
            solution = np.linalg.solve(system, right)
        except np.linalg.LinAlgError:
            solution = np.linalg.lstsq(np.nan_to_num(system, posinf=0, neginf=0), right)[0]
        s[free] = solution[:k]
        y[active] += solution[k:] if basis is None else basis @ solution[k:]
        z[n:] = np.where(held[n:], z[n:], self.j @ s + self.mu / self.rho)
        return z, y
