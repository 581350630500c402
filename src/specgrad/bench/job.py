"""One run: load, solve, and judge the returned point by the study's own test."""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import torch

from specgrad import generators
from specgrad.bench import history, sources
from specgrad.bench.solvers import Solver, find_solver
from specgrad.bench.user_code import method_code, own_rule
from specgrad.files.study_format import Job, Row, lost_run
from specgrad.problems.quadratic import Quadratic
from specgrad.regression.polynomial import Regression
from specgrad.solvers.constrained.function import ConstraintFunction
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Budget, Point
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.regions import make_region
from specgrad.solvers.core.result import Result, Status
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.user_code import fingerprint


def run_job(job: Job, on_start: Callable[[], None]) -> Row:
    """``on_start`` is called when the loading is over, and the time limit begins."""
    sys.path.extend(folder for folder in job["import_paths"] if folder not in sys.path)
    settings, options = job["settings"], job["method"]["options"]
    problem = _loaded(json.dumps(job["problem"]))
    solver = _warm(json.dumps(job["method"]), isinstance(problem, Quadratic))
    if edited := _edited(json.dumps(job["method"]), json.dumps(job["problem"])):
        return lost_run(f"The worker found other code for {edited} than the study began with.")
    if solver.refuses(problem):
        return {"status": "unsupported", "message": "The method does not take this problem."}
    if "seed" in solver.options:
        options = {"seed": job["seed"]} | options
    test = StoppingTest(settings["tol"], norm=float(settings["norm"]))
    budget = Budget(settings["max_iter"], settings["max_eval"], settings["max_time"])
    generators.seed_all(job["seed"])  # for the user's code, which may draw from them
    on_start()
    began = time.process_time()
    with warnings.catch_warnings(record=True) if own_rule(options) else nullcontext() as caught:
        result = solver.solve(problem, budget, test, True, **options)
    row = {key: getattr(result, key) for key in ("nit", "nfev", "ngev", "seconds")}
    if caught:
        row["warning"] = " ".join(str(caught[-1].message).split())
    if problem.constraints is not None:
        row["cpu_seconds"] = time.process_time() - began
        return row | _judge_constrained(problem, result, settings["tol"])
    row |= _judge(problem, result, test)
    if isinstance(problem, Regression):
        row |= problem.errors(result.x)
    if result.history is not None:
        # A method that misjudges its own success may misreport its values too.
        trusted = row["status"] != "false_success"
        row["progress"] = history.progress(result.history if trusted else {"nfev": [], "fun": []})
        if job["problem"]["traced"]:
            row["trace"] = history.trace(result.history)
    return row


@functools.lru_cache(maxsize=1)
def _loaded(spec: str) -> Problem:
    generators.seed_all(0)  # every method must meet the same problem, also a random one
    problem = sources.load(json.loads(spec))
    start = problem.x0.clamp(problem.lower, problem.upper)
    problem.value_and_grad(start)  # compiles
    if problem.constraints is not None:
        problem.constraints.fun(start)
    return problem


@functools.cache
def _warm(spec: str, on_matrix: bool) -> Solver:
    method = json.loads(spec)
    solver = find_solver(method["method"], on_matrix)
    solver.rehearse(method["options"])
    return solver


@functools.lru_cache(maxsize=1024)
def _edited(method_spec: str, problem_spec: str) -> str | None:
    """The name of what this worker has imported in another version than the plan's, if any."""
    method, problem = json.loads(method_spec), json.loads(problem_spec)
    if method["code"] != method_code(method["method"], method["options"], as_imported=True):
        return method["name"]
    is_same = not problem["code"] or problem["code"] == fingerprint(problem["target"], True)
    return None if is_same else problem["name"]


def _judge(problem: Problem, result: Result, test: StoppingTest) -> Row:
    x = result.x
    value, gradient = problem.value_and_grad(x)
    point = Point(x.flatten(), float(value), gradient.flatten())
    residual = test.residual(make_region(x, (problem.lower, problem.upper), None), point)
    feasible = bool(((problem.lower <= x) & (x <= problem.upper) & x.isfinite()).all())
    # Far out on an unbounded problem, a small gradient is no solution.
    holds = feasible and point.finite and test.holds(residual, point, None)
    if holds and result.status is not Status.UNBOUNDED:
        status = Status.CONVERGED.value
    else:
        status = "false_success" if result.success else result.status.value
    return {"status": status, "fun": point.f, "residual": residual}


def _judge_constrained(problem: Problem, result: Result, tol: float) -> Row:
    """Only feasibility can be checked here. The report compares f with the best that is known."""
    assert problem.constraints is not None
    x, rows = result.x, ConstraintFunction([problem.constraints], Layout(result.x))
    beyond = x - x.clamp(problem.lower, problem.upper)
    outside = [rows.outside(rows(x.flatten()).c), beyond.flatten()]
    violation = torch.cat(outside).abs().max().item()
    status = "false_success" if result.success and not violation <= tol else result.status.value
    return {"status": status, "fun": float(problem.value(x)), "violation": violation}
