"""SPG and its relatives, by the conventions of Ferreira's thesis and Andretta's slides."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from specgrad import steps
from specgrad.errors import InputError, check_number
from specgrad.rules import RuleLike, find_rule
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.regions import Penalised
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import Array, array_namespace, dot, max_abs
from specgrad.solvers.methods.proximal import ProximalSearch
from specgrad.solvers.parts.backtracking import finite_step
from specgrad.solvers.parts.line_search import LineSearch, line_search

# From the new point, s, y and their inner products, to a direction that replaces SPG's.
Proposal = Callable[[Objective, Point, Array, Array, steps.Secant], Array | None]


def spectral_descent(
    objective: Objective,
    point: Point,
    rule: steps.StepRule,
    propose: Proposal | None,
    *,
    memory: int = 100,
    search: str | LineSearch = "interpolation",
    sufficient_decrease: float = 1e-4,
    first_step: float | str = "gradient",
    lambda_min: float = 1e-30,
    lambda_max: float = 1e30,
    probe_rel: float = 1e-7,
    probe_abs: float = 1e-10,
) -> Iterator[Point]:
    """Search along d = P(x − λg) − x, with λ from ``rule``, and ``lambda_max`` if sᵀy ≤ 0.

    With a penalty, its prox takes the place of P and the search shortens λ, which is SpaRSA.
    ``first_step`` is λ₀, or "gradient" for 1 / ‖P(x − g) − x‖∞, or "probe" for the rule's value
    on a step of max(probe_rel · ‖x₀‖∞, probe_abs) times −g.
    """
    is_penalised = isinstance(objective.region, Penalised)
    if is_penalised and search != "interpolation":
        raise InputError("This penalty's step is shortened inside the prox: leave search out.")
    search = line_search(search, memory, sufficient_decrease)
    check_number("lambda_min", lambda_min, "(0, inf)")
    check_number("lambda_max", lambda_max, f"[{lambda_min}, inf)")
    region = objective.region

    def spectral_step(secant: steps.Secant) -> float:
        step = rule(secant) if secant.sy > 0 else lambda_max
        return lambda_max if math.isnan(step) else step

    if first_step == "gradient":
        step = 1 / (point.residual(region) or 1.0)
    elif first_step == "probe":
        check_number("probe_rel", probe_rel, "[0, inf)")
        check_number("probe_abs", probe_abs, "(0, inf)")
        length = max(probe_rel * max_abs(point.x_array), probe_abs)
        step = spectral_step(
            _secant(point, finite_step(objective, point, point.g_array, -length))[2]
        )
    elif isinstance(first_step, str):
        raise InputError(f"first_step must be 'gradient', 'probe' or a number, not {first_step!r}.")
    else:
        check_number("first_step", first_step, "(0, inf)")
        step = first_step

    if is_penalised:
        sparsa = ProximalSearch(objective, memory, sufficient_decrease)
        step = sparsa.first_length(point, step)
    direction = None
    while True:
        step = min(max(step, lambda_min), lambda_max)
        if is_penalised:
            new = sparsa(point, step).point
        else:
            if direction is None:
                direction = _spectral_direction(objective, point, step)
            new = search(objective, point, direction)
        yield new
        direction = None
        s, y, secant = _secant(point, new)
        point, step = new, spectral_step(secant)
        if propose is not None:
            direction = propose(objective, point, s, y, secant)
        del s, y


def _secant(old: Point, new: Point) -> tuple[Array, Array, steps.Secant]:
    s, y = new.x_array - old.x_array, new.g_array - old.g_array
    return s, y, steps.Secant(dot(s, s), dot(s, y), dot(y, y))


def _spectral_direction(objective: Objective, point: Point, step: float) -> Array:
    if step > 1e10:  # λg must not overflow, as it can in float32
        most = float(array_namespace(point.g_array).finfo(point.g_array.dtype).max)
        step = min(step, most / 16 / max(1.0, point.largest_slope))
    return objective.region.direction(point.x_array, point.g_array * -float(step))


@method(bounds=True, extends=spectral_descent)
def spg(
    objective: Objective, point: Point, *, rule: RuleLike = "bb1", **options: Any
) -> Iterator[Point]:
    """The spectral projected gradient method (Birgin, Martínez and Raydan, 2000).

    It searches along P(x − λg) − x with λ from ``rule``, by default BB1 = sᵀs / sᵀy, and lets f
    rise for a while.
    """
    return spectral_descent(objective, point, find_rule(rule).start(), None, **options)


@method(bounds=True, extends=spectral_descent)
def abb(
    objective: Objective, point: Point, *, threshold: float = steps.ABB_THRESHOLD, **options: Any
) -> Iterator[Point]:
    """SPG with λ = BB2 if BB2/BB1 < ``threshold``, else BB1 (Zhou, Gao and Dai, 2006)."""
    return spectral_descent(objective, point, steps.ABB(threshold), None, **options)


@method(bounds=True, extends=spectral_descent)
def abbmin(
    objective: Objective,
    point: Point,
    *,
    threshold: float = steps.ABBMIN_THRESHOLD,
    window: int = steps.ABBMIN_WINDOW,
    **options: Any,
) -> Iterator[Point]:
    """SPG with the least of the last ``window`` BB2 if BB2/BB1 < ``threshold``, else BB1.

    From Frassoldati, Zanni and Zanghirati (2008).
    """
    return spectral_descent(objective, point, steps.ABBmin(threshold, window), None, **options)


@method(bounds=True, extends=spectral_descent)
def dai_kou(
    objective: Objective,
    point: Point,
    *,
    rule: RuleLike = "bb1",
    first_step: float | str = 1.0,
    **options: Any,
) -> Iterator[Point]:
    """Dai and Kou's minimiser of a BB model on span{g, s}; SPG's direction where that fails.

    d = μg + νs, where [[ρ, gᵀy], [gᵀy, sᵀy]] (μ, ν) = −(gᵀg, gᵀs) and ρ = 1.5 gᵀg · yᵀy / sᵀy.
    """
    options = {"first_step": first_step} | options
    return spectral_descent(
        objective, point, find_rule(rule).start(), _subspace_direction, **options
    )


def _subspace_direction(
    objective: Objective, point: Point, s: Array, y: Array, secant: steps.Secant
) -> Array | None:
    if not secant.sy > 0:
        return None
    g = point.g_array
    gg, gs, gy = dot(g, g), dot(g, s), dot(g, y)
    rho = 1.5 * (secant.yy / secant.sy) * gg
    delta = rho * secant.sy - gy * gy
    if not delta > 0:
        return None
    mu, nu = (gy * gs - secant.sy * gg) / delta, (gy * gg - rho * gs) / delta
    direction = objective.region.direction(point.x_array, mu * g + nu * s)
    return direction if -math.inf < dot(g, direction) < 0 else None
