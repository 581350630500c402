"""Hager and Zhang's conjugate gradient method."""

import math
from collections.abc import Iterator

from specgrad.errors import check_number
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.tensors import dot, norm2
from specgrad.solvers.parts.line_search import LineSearch, line_search


@method()
def cg_descent(
    objective: Objective,
    point: Point,
    *,
    eta: float = 0.01,
    search: str | LineSearch = "hager_zhang",
) -> Iterator[Point]:
    """d₊ = −g₊ + βd, with β = (y − 2d‖y‖²/dᵀy)ᵀg₊ / dᵀy, and at least −1/(‖d‖ min(η, ‖g‖))."""
    check_number("eta", eta, "(0, inf)")
    search, direction = line_search(search), -point.g_array
    while True:
        previous, point = point, search(objective, point, direction)
        yield point
        y = point.g_array - previous.g_array
        dy, scale = dot(direction, y), norm2(direction) * min(eta, norm2(previous.g_array))
        beta = 0.0
        if dy > 0 and scale > 0:
            beta = (dot(y, point.g_array) - 2 * dot(y, y) * dot(direction, point.g_array) / dy) / dy
            beta = max(beta, -1 / scale)
        direction = beta * direction - point.g_array
        if not -math.inf < dot(point.g_array, direction) < 0:  # only rounding can cause this
            direction = -point.g_array
