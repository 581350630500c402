"""The driver can be resumed, with a tolerance and a budget for each call."""

from functools import partial

from helpers import f64
from specgrad.deterministic import Status, minimize
from specgrad.solvers.core.evaluator import FunctionEvaluator
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Budget, Objective
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.loop import Loop
from specgrad.solvers.methods.auto import auto

START = f64([-1.2, 1, 0])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def started():
    layout = Layout(START)
    objective = Objective(FunctionEvaluator(rosenbrock, None, layout), Region(), Budget(), START)
    loop = Loop(objective, StoppingTest(1e-2), layout)
    loop.start(partial(auto, objective), objective.start(layout.start))
    return loop


def test_a_run_in_parts_is_the_run_in_one():
    loop, whole = started(), minimize(rosenbrock, START, tol=1e-8)
    assert loop.resume(budget=Budget(max_iter=3)) is Status.MAX_ITER
    assert loop.resume(budget=Budget(max_iter=4)) is Status.MAX_ITER and loop.nit == 7
    assert loop.resume(budget=Budget()) is Status.CONVERGED
    result = loop.result(loop.resume(StoppingTest(1e-8)))
    assert result.success and result.x.equal(whole.x) and result.nfev == whole.nfev


def test_a_run_goes_on_to_the_verdict_after_its_evaluations_were_spent():
    loop = started()
    assert loop.resume(budget=Budget(max_eval=5)) is Status.MAX_EVAL and loop.objective.nfev == 6
    result = loop.result(loop.resume(StoppingTest(None), Budget()))
    assert result.success and (result.x - 1).abs().max() < 1e-8
