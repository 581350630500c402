"""What the line searches have in common, and the choice of one by a method's option."""

import copy
from typing import Any, Protocol, cast

from torch import Tensor

from specgrad.errors import check_choice
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.tensors import Array, as_tensor
from specgrad.solvers.parts.backtracking import Armijo
from specgrad.solvers.parts.hager_zhang import HagerZhang
from specgrad.solvers.parts.projected_wolfe import ProjectedWolfe


class LineSearch(Protocol):
    """Chooses how far to go along a direction in which f falls."""

    def __call__(
        self, objective: Objective, point: Point, direction: Tensor, step: float | None = None
    ) -> Point:
        """Return the accepted point, or raise ``Stop``. ``step`` is the first to try."""
        ...


def line_search(
    search: str | LineSearch, memory: int = 1, sufficient_decrease: float = 1e-4
) -> LineSearch:
    """A fresh search for one run, from a method's option ``search``.

    "interpolation" and "halving" are ``Armijo`` with the other two arguments, "wolfe" is
    ``ProjectedWolfe`` and "hager_zhang" is ``HagerZhang``. Searches learn as they go, so one that
    is given as an object is copied.
    """
    if callable(search):
        own = copy.deepcopy(search)
        return own if type(own) in (Armijo, HagerZhang, ProjectedWolfe) else _on_tensors(own)
    check_choice("search", search, ("interpolation", "halving", "wolfe", "hager_zhang"))
    if search == "wolfe":
        return ProjectedWolfe()
    return HagerZhang() if search == "hager_zhang" else Armijo(memory, sufficient_decrease, search)


def _on_tensors(search: LineSearch) -> LineSearch:
    """The built-in methods may hold a direction in NumPy, and a user's search takes a tensor."""

    def wrapped(objective: Objective, point: Point, direction: Array, *step: Any) -> Point:
        return search(objective, point, as_tensor(direction), *step)

    return cast(LineSearch, wrapped)
