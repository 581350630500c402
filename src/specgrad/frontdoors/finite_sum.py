"""Descent on a mean of many terms: incremental, stochastic, minibatch or batch."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from specgrad.errors import check_choice, check_count, check_number
from specgrad.solvers.core.backward import outside_inference_mode
from specgrad.solvers.core.evaluator import Evaluator, FunctionEvaluator, Jacobian, Value
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.monitor import Callback, Monitor
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.regions import Region
from specgrad.solvers.core.result import Result, Status, Stop
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.core.tensors import seeded
from specgrad.solvers.loop import Loop
from specgrad.solvers.parts.backtracking import Armijo, finite_step

SUM_METHODS = ("batch", "stochastic", "minibatch", "incremental")
RATES = ("armijo", "constant", "step_decay", "diminishing")
_MINIBATCH_SHARE = 0.05
_SLIDES_DELTA = 0.1


def minimize_sum(
    fun: Callable[[Tensor, Tensor], Value],
    x0: Nest,
    size: int,
    method: str = "minibatch",
    *,
    jac: Jacobian = None,
    rate: str = "armijo",
    lr: float | None = None,
    decay: float = 0.1,
    decay_every: int = 10,
    batch_size: int | None = None,
    seed: int = 0,
    tol: float = 1e-6,
    norm: float = float("inf"),
    max_iter: int | None = 1000,
    max_eval: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    history: bool = False,
) -> Result:
    """Minimise the mean of ``size`` terms. ``fun(x, rows)`` is the mean of those in ``rows``.

    An iteration is an epoch, after which the stopping test is made on the whole sum. ``nfev``
    counts evaluations of batches too. The other arguments are those of ``minimize``.

    Args:
        method: A step uses all terms ("batch"), a random one ("stochastic"), ``batch_size``
            random ones ("minibatch"; 5 % by default), or the next in turn ("incremental").
        rate: In epoch k, halved from ``lr`` until the batch meets Armijo's test with δ = 0.1
            ("armijo"); ``lr`` ("constant"); lr · decay^⌊k / decay_every⌋ ("step_decay"); or
            lr / (k + 1) ("diminishing").
        lr: By default 1 for "armijo" and 0.1 for the others.
    """
    check_count("size", size)
    check_choice("method for minimize_sum", method, SUM_METHODS)
    check_choice("rate", rate, RATES)
    first = (1.0 if rate == "armijo" else 0.1) if lr is None else lr
    check_number("lr", first, "(0, inf)")
    check_number("decay", decay, "(0, 1]")
    check_count("decay_every", decay_every)
    rows_per_batch = max(1, round(_MINIBATCH_SHARE * size)) if batch_size is None else batch_size
    check_count("batch_size", rows_per_batch, 1, size)
    test, budget = StoppingTest(tol, norm=norm), Budget(max_iter, max_eval, max_time)
    with outside_inference_mode(not jac):
        layout, generator = Layout(x0), seeded(seed)
        all_rows = torch.arange(size, device=layout.start.device)

    def evaluator(rows: Tensor) -> Evaluator:
        return FunctionEvaluator(fun, jac, layout, (rows,))

    everything = evaluator(all_rows)
    objective = Objective(everything, Region(), budget, layout.start, layout.eps)
    armijo = Armijo(1, _SLIDES_DELTA, "halving")

    def epoch(point: Point, step: float) -> Point:
        if method == "batch":
            if rate == "armijo":
                return armijo(objective, point, -point.g, step)
            return finite_step(objective, point, point.g, -step)
        batches = _batches(method, size, rows_per_batch, generator, point.x.device)
        current = evaluator(next(batches))
        with objective.using(current):
            point = objective.at(point.x)
        for following in itertools.chain(map(evaluator, batches), [everything]):
            if rate == "armijo":
                with objective.using(current):
                    x = _searched(armijo, objective, point, step)
            with objective.using(following):
                if rate == "armijo":
                    point = objective.at(x)
                else:  # the next batch's evaluation also shows whether a fixed step was finite
                    point = finite_step(objective, point, point.g, -step)
            current = following
        return point

    def epochs(point: Point) -> Iterator[Point]:
        for k in itertools.count():
            factors = {"step_decay": decay ** (k // decay_every), "diminishing": 1 / (k + 1)}
            point = epoch(point, first * factors.get(rate, 1.0))
            yield point

    with outside_inference_mode(not jac):
        return Loop(objective, test, layout, Monitor(callback, history)).run(epochs)


def _searched(armijo: Armijo, objective: Objective, point: Point, step: float) -> Tensor:
    try:
        return armijo(objective, point, -point.g, step).x
    except Stop as stop:
        if stop.status is not Status.STALLED:
            raise
        return point.x  # this batch is at its own minimum; the next may not be


def _batches(
    method: str, size: int, batch_size: int, generator: torch.Generator, device: torch.device
) -> Iterator[Tensor]:
    """The rows of one epoch's steps. Each minibatch is drawn afresh, without repeats in it."""
    if method == "incremental":
        rows = torch.arange(size)[:, None]
    elif method == "stochastic":
        rows = torch.randint(size, (size, 1), generator=generator)
    else:
        # NumPy draws k of n without repeats in O(k), where torch would permute all n.
        draw = np.random.default_rng(int(torch.randint(2**62, (), generator=generator))).choice
        batches = [draw(size, batch_size, replace=False) for _ in range(-(-size // batch_size))]
        rows = torch.from_numpy(np.stack(batches))
    rows = rows.to(device)
    return (rows[k] for k in range(len(rows)))
