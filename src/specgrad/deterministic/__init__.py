"""First-order solvers on torch tensors, and the problems to try them on."""

from specgrad.deterministic.batch.minimize import minimize_batch
from specgrad.deterministic.batch.result import BatchResult
from specgrad.deterministic.compare import Comparison, compare
from specgrad.deterministic.core.objective import Objective, Point
from specgrad.deterministic.core.problem import Problem
from specgrad.deterministic.core.regions import Box
from specgrad.deterministic.core.registry import method
from specgrad.deterministic.core.result import InverseHessian, Iterate, Result, Status, Stop
from specgrad.deterministic.finite_sum import minimize_sum
from specgrad.deterministic.fit_module import fit_module
from specgrad.deterministic.minimize import minimize
from specgrad.deterministic.parts.backtracking import Armijo
from specgrad.deterministic.parts.hager_zhang import HagerZhang
from specgrad.deterministic.parts.line_search import LineSearch, line_search
from specgrad.deterministic.parts.projected_wolfe import ProjectedWolfe
from specgrad.deterministic.problems.classic import classic_problem
from specgrad.deterministic.problems.pycutest_bridge import load_pycutest
from specgrad.deterministic.problems.sif.load import load_sif
from specgrad.deterministic.projections import ball, half_space, simplex
from specgrad.deterministic.scipy_bridge import scipy_method
from specgrad.deterministic.spd import solve_spd
from specgrad.deterministic.stationary import classify_stationary

__all__ = [
    "Armijo",
    "BatchResult",
    "Box",
    "Comparison",
    "HagerZhang",
    "InverseHessian",
    "Iterate",
    "LineSearch",
    "Objective",
    "Point",
    "Problem",
    "ProjectedWolfe",
    "Result",
    "Status",
    "Stop",
    "ball",
    "classic_problem",
    "classify_stationary",
    "compare",
    "fit_module",
    "half_space",
    "line_search",
    "load_pycutest",
    "load_sif",
    "method",
    "minimize",
    "minimize_batch",
    "minimize_sum",
    "scipy_method",
    "simplex",
    "solve_spd",
]
