"""First-order solvers on torch tensors, and the problems to try them on."""

from specgrad.deterministic.compare import Comparison, compare
from specgrad.frontdoors.curve_fit import curve_fit
from specgrad.frontdoors.finite_sum import minimize_sum
from specgrad.frontdoors.fit_module import fit_module
from specgrad.frontdoors.from_numpy import from_numpy
from specgrad.frontdoors.least_squares import least_squares, least_squares_batch
from specgrad.frontdoors.likelihood import fit_likelihood, fit_likelihood_batch
from specgrad.frontdoors.minimize import minimize
from specgrad.frontdoors.minimize_batch import minimize_batch
from specgrad.frontdoors.projections import ball, half_space, l1_ball, simplex
from specgrad.frontdoors.scipy_bridge import scipy_method
from specgrad.frontdoors.spd import solve_spd
from specgrad.frontdoors.stationary import classify_stationary
from specgrad.problems.classic import classic_problem
from specgrad.problems.pycutest_bridge import load_pycutest
from specgrad.problems.sif.load import load_sif
from specgrad.solvers.batch.result import BatchResult
from specgrad.solvers.core.objective import Objective, Point
from specgrad.solvers.core.problem import Constraint, Problem
from specgrad.solvers.core.regions import Box
from specgrad.solvers.core.registry import method
from specgrad.solvers.core.result import Finding, InverseHessian, Iterate, Result, Status, Stop
from specgrad.solvers.least_squares.result import BatchFitResult, FitResult
from specgrad.solvers.parts.backtracking import Armijo
from specgrad.solvers.parts.hager_zhang import HagerZhang
from specgrad.solvers.parts.line_search import LineSearch, line_search
from specgrad.solvers.parts.projected_wolfe import ProjectedWolfe
from specgrad.solvers.penalties.terms import Penalty, group_l1, l1, nuclear, total_variation

__all__ = [
    "Armijo",
    "BatchFitResult",
    "BatchResult",
    "Box",
    "Comparison",
    "Constraint",
    "Finding",
    "FitResult",
    "HagerZhang",
    "InverseHessian",
    "Iterate",
    "LineSearch",
    "Objective",
    "Penalty",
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
    "curve_fit",
    "fit_likelihood",
    "fit_likelihood_batch",
    "fit_module",
    "from_numpy",
    "group_l1",
    "half_space",
    "l1",
    "l1_ball",
    "least_squares",
    "least_squares_batch",
    "line_search",
    "load_pycutest",
    "load_sif",
    "method",
    "minimize",
    "minimize_batch",
    "minimize_sum",
    "nuclear",
    "scipy_method",
    "simplex",
    "solve_spd",
    "total_variation",
]
