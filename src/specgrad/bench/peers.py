"""Other libraries' solvers, counted and stopped as specgrad's own are.

Their own tests on f and on the gradient are turned off, so only the study's test ends a run well.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import check_count, import_extra
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.monitor import Monitor
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.regions import Box, make_region
from specgrad.solvers.core.result import Result, Status, Stop
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.core.tensors import equal
from specgrad.solvers.loop import Loop
from specgrad.solvers.methods.auto import RESTARTS, default_memory
from specgrad.solvers.parts.projected_wolfe import MAX_TRIALS

_NEVER = 2**31 - 1
_REMEMBERED_POINTS = 3


class Guest:
    """What a peer that runs its own loop gets: the problem, and a hook for each iterate."""

    def __init__(self, objective: Objective, start: Point, on_iterate: Callable[[Point], None]):
        self.objective, self.on_iterate = objective, on_iterate
        self.latest = start
        self.recent = [(self.x0, start)]

    @property
    def x0(self) -> np.ndarray:
        """Where to start, or to start again: a copy of the latest iterate."""
        return np.asarray(self.latest.x_array).copy()

    def point(self, x: np.ndarray) -> Point:
        """Asking for the value and then the gradient at one point costs one evaluation."""
        for known, point in reversed(self.recent):
            if equal(known, x):
                return point
        if equal(np.asarray(self.latest.x_array), x):
            return self.latest
        x = np.array(x)
        point = self.objective.at(
            x if type(self.latest.x_array) is np.ndarray else torch.from_numpy(x)
        )
        self.recent = [*self.recent[1 - _REMEMBERED_POINTS :], (x, point)]
        return point

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The pair in the form that SciPy takes."""
        point = self.point(x)
        return point.f, np.asarray(point.g_array).copy()

    def iterate(self, x: np.ndarray) -> None:
        """Report an iterate. This raises ``Stop`` when the study ends the run."""
        self.latest = self.point(x)
        self.on_iterate(self.latest)


def run_guest(
    peer: Callable[..., None],
    problem: Problem,
    budget: Budget,
    test: StoppingTest,
    history: bool,
    **options: Any,
) -> Result:
    """Run ``peer(guest, **options)``. If it returns by itself, the run has stalled."""
    x0 = problem.x0.flatten()
    region = make_region(problem.x0, (problem.lower, problem.upper), None)
    objective = Objective(problem.evaluator(problem.x0), region, budget, x0)
    loop = Loop(objective, test, Layout(problem.x0), Monitor(history=history))

    def on_iterate(point: Point) -> None:
        if point is not loop.point and (status := loop.advance(point)):
            raise Stop(status)

    try:
        if status := loop.begin(objective.start(x0)):
            raise Stop(status)
        with np.errstate(all="ignore"):
            peer(Guest(objective, loop.point, on_iterate), **options)
    except Stop as stop:
        return loop.result(stop.status)
    return loop.result(Status.STALLED)


def scipy_lbfgsb(guest: Guest, *, maxcor: int = 10, maxls: int = 20) -> None:
    """SciPy's L-BFGS-B as it comes, with ``maxcor`` pairs and ``maxls`` trials in a search."""
    from scipy.optimize import Bounds, minimize

    check_count("maxcor", maxcor)
    check_count("maxls", maxls)
    box = guest.objective.region
    bounds = Bounds(box.lower.numpy(), box.upper.numpy()) if isinstance(box, Box) else None
    never = {"ftol": 0, "gtol": 0, "maxiter": _NEVER, "maxfun": _NEVER}
    minimize(
        guest.value_and_gradient,
        guest.x0,
        method="L-BFGS-B",
        jac=True,
        bounds=bounds,
        callback=guest.iterate,
        options=never | {"maxcor": maxcor, "maxls": maxls},
    )


def scipy_lbfgsb_matched(guest: Guest) -> None:
    """L-BFGS-B with the memory, the trials in a search and the restarts that ``auto`` has."""
    fruitless = 0
    while fruitless <= RESTARTS:
        start = guest.latest
        scipy_lbfgsb(guest, maxcor=default_memory(len(start.x)), maxls=MAX_TRIALS)
        if guest.latest.x.equal(start.x):  # another restart would repeat this one
            return
        has_gained = guest.latest.f < start.f - guest.objective.noise(start.f)
        fruitless = 0 if has_gained else fruitless + 1


def scipy_cg(guest: Guest) -> None:
    """SciPy's Polak–Ribière conjugate gradients."""
    from scipy.optimize import minimize

    never = {"gtol": 0, "maxiter": _NEVER}
    minimize(
        guest.value_and_gradient, guest.x0, (), "CG", True, callback=guest.iterate, options=never
    )


def pycgdescent(guest: Guest, *, memory: int = 11) -> None:
    """Hager and Zhang's own CG_DESCENT, in C."""
    package = import_extra("pycgdescent", "pycgdescent")
    check_count("memory", memory, 0)

    def both(out: np.ndarray, x: np.ndarray) -> float:
        value, out[:] = guest.value_and_gradient(x)
        return value

    def gradient(out: np.ndarray, x: np.ndarray) -> None:
        both(out, x)

    def callback(info: Any) -> int:
        guest.iterate(info.x)
        return 1

    result = package.minimize(
        lambda x: guest.point(x).f,
        guest.x0,
        jac=gradient,
        funjac=both,
        tol=0.0,
        options={"memory": memory, "PrintLevel": 0},
        callback=callback,
    )
    guest.iterate(result.x)


def torch_lbfgs(objective: Objective, point: Point, *, history_size: int = 100) -> Iterator[Point]:
    """``torch.optim.LBFGS`` with its strong Wolfe search, an iteration at a time."""
    check_count("history_size", history_size)
    x, tried = point.x.clone(), [point]
    optimizer = torch.optim.LBFGS(
        [x],
        max_iter=1,
        max_eval=26,  # one for the iterate, and torch's usual 25 for the search
        tolerance_grad=0,
        tolerance_change=0,
        history_size=history_size,
        line_search_fn="strong_wolfe",
    )

    def current() -> Point:
        known = next((old for old in reversed(tried) if torch.equal(old.x, x)), None)
        tried.append(known or objective.at(x.clone()))
        return tried[-1]

    def closure() -> Tensor:
        trial = current()
        x.grad = trial.g.clone()
        return x.new_tensor(trial.f)

    while True:
        optimizer.step(closure)
        tried[:] = [current()]
        yield tried[0]
