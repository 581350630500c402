"""What a method's name means: the same in a study, in ``specgrad solve`` and in ``compare``."""

from specgrad.bench.solvers import Solver, find_solver
from specgrad.deterministic.core.registry import METHODS
from specgrad.deterministic.spd import SPD_METHODS


def solver_for(name: str, on_matrix: bool) -> Solver:
    """On a matrix, ``cg`` and ``dwgm`` are ``solve_spd``'s. Only ``dwgm`` has a general form."""
    is_linear = name in SPD_METHODS and (on_matrix or name not in METHODS)
    return find_solver(f"linear_{name}" if is_linear else name)
