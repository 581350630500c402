"""The training optimizer, driven by exact gradients."""

from collections.abc import Iterator
from typing import Any

from specgrad.errors import check_count
from specgrad.optim.bb import BB, default_beta
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.registry import method
from specgrad.solvers.parts.backtracking import finite_step


@method(bounds=True, extends=BB)
def epoch_bb(
    objective: Objective, point: Point, *, steps_per_epoch: int = 10, **options: Any
) -> Iterator[Point]:
    """``specgrad.optim.BB`` with its own options. An iteration is one step, then a projection."""
    check_count("steps_per_epoch", steps_per_epoch)
    weights = point.x.clone()
    beta = options.pop("beta", None)
    optimizer = BB(
        [weights], beta=default_beta(steps_per_epoch) if beta is None else beta, **options
    )
    while True:
        for _ in range(steps_per_epoch):
            weights.grad = point.g
            optimizer.step()
            point = finite_step(objective, point, weights - point.x)
            weights.copy_(point.x)
            yield point
        optimizer.end_epoch()  # by hand, so that the secant sees the projected point
