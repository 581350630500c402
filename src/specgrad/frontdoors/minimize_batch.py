"""The front door for a batch. It checks the input, and runs the loop on a chunk at a time."""

import copy
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from specgrad.errors import InputError, check_count, check_number
from specgrad.frontdoors.constrained_batch import ConstrainedBatch
from specgrad.frontdoors.constraints import read_constraints
from specgrad.frontdoors.from_numpy import with_difference_bounds
from specgrad.frontdoors.penalties import Penalties, Terms, batch_in_x
from specgrad.solvers.batch.function import BatchFunction
from specgrad.solvers.batch.loop import BatchLoop
from specgrad.solvers.batch.methods import find_method
from specgrad.solvers.batch.result import BatchResult, batch_fields
from specgrad.solvers.batch.runs import Runs
from specgrad.solvers.core.bounds import Bounds, read_flat_bounds, warn_if_ambiguous
from specgrad.solvers.core.evaluator import as_args
from specgrad.solvers.core.layout import Layout, Nest
from specgrad.solvers.core.monitor import kept_on_interrupt, progress_bar
from specgrad.solvers.core.objective import Budget
from specgrad.solvers.core.problem import Constraint
from specgrad.solvers.core.state import State
from specgrad.solvers.implicit.solution import ImplicitGradient, Settle, check_setting

_SERIAL_CHUNK, _PARALLEL_CHUNK = 2**16, 2**19  # variables, of all a chunk's problems together


def minimize_batch(
    fun: Callable[..., Tensor],
    x0: Nest,
    method: str = "auto",
    args: tuple[object, ...] = (),
    bounds: Bounds | None = None,
    tol: float | None = None,
    differentiable: bool = False,
    *,
    constraints: Constraint | Sequence[Constraint] | None = None,
    penalty: Penalties | None = None,
    max_iter: int | None = 50_000,
    max_eval: int | None = None,
    batched: bool = False,
    chunk_size: int | None = None,
    compile: bool = False,
    verbose: bool | None = None,
    **options: Any,
) -> BatchResult:
    """Minimise ``fun(x0[i], *(a[i] for a in args))`` for every i, all at once.

    Each problem has its own steps, stopping test and status, which mean what they do in
    ``minimize``. Ctrl-C raises ``KeyboardInterrupt``; its ``result`` has the finished chunks.

    Args:
        fun: Maps one problem's x and args to a scalar, by operations that ``torch.vmap`` takes.
        x0: A float32 or float64 tensor with the batch first, or a dict, list or tuple of them.
        method: "auto", which is quasi-Newton, or "spg", "abb" or "abbmin".
        args: Tensors with the batch first. Anything with no dimension goes to all problems.
        bounds: ``(lower, upper)``, each a number, None, like one problem's x, or like ``x0``.
        tol: A number stops at ‖P(x − g) − x‖∞ ≤ ``tol``. None stops when x is the answer.
        differentiable: Whether ``x`` and ``fun`` of the result carry gradients to ``args``.
        constraints: One ``Constraint`` or a list. Their args and limits may have the batch first.
        penalty: ``l1``, or a nest of it. Its weight broadcasts to x0, so it may have the batch too.
        max_iter: Caps the iterations of each problem.
        max_eval: Caps the evaluations of each problem.
        batched: Whether ``fun`` takes some of the problems together, and returns a value for each.
        chunk_size: The most problems to work on at once. By default it follows their size.
        compile: Whether to pass ``fun`` through ``torch.compile``, which takes seconds.
        verbose: Whether to show a progress bar. By default, long work shows one on a terminal.
        **options: The method's own, such as ``spg``'s ``rule``.
    """
    general = read_constraints(constraints, fun)
    if general and (method != "auto" or options):
        raise InputError("With constraints, a batch takes only the method auto, with no options.")
    started, start_method = time.perf_counter(), find_method(method, options)
    budget = Budget(max_iter, max_eval)
    if tol is not None:
        check_number("tol", tol, "[0, inf)")
    if differentiable:
        check_setting(bounds)
    layout, x, lower, upper = read_start(x0, bounds)
    n, count = x.shape
    args = as_args(args)
    fun = fun if batched else with_difference_bounds(fun, lower, upper)
    shown: Callable[[BatchResult], BatchResult] = copy.copy
    settle: Settle = lambda _: None  # noqa: E731
    if penalty is not None:
        (terms := Terms(penalty, layout)).require_l1("a batch")
        split = terms.split(count)
        unflatten = torch.vmap(layout.unflatten)
        shown, settle = partial(batch_in_x, split, unflatten), split.settle
        form = unflatten if batched else layout.unflatten
        fun, args, general = split.recast(fun, args, general, form)
        x, lower, upper = (
            t.T.contiguous() for t in (split.of(x.T), *split.bounds(lower.T, upper.T))
        )
        layout, n = split.layout(layout), len(x)
    function = BatchFunction(fun, layout, args, count, batched, compile and not general)
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    whole, bar = Runs.unsolved(x, lower, upper), progress_bar(count, " problems", verbose)
    if general:
        with bar:
            batch = ConstrainedBatch(function, general, whole.as_rows(), tol, budget)
            return shown(batch.solve(chunk_size, settle if differentiable else None, bar.update))
    if chunk_size is None:
        # A small chunk fits the cache, but torch shares only long operations among threads.
        is_serial = x.device.type == "cpu" and torch.get_num_threads() == 1
        chunk_size = max(1, (_SERIAL_CHUNK if is_serial else _PARALLEL_CHUNK) // n)

    def result(state: State, steady: Tensor | None = None) -> BatchResult:
        seconds = time.perf_counter() - started
        fields = batch_fields(state, function)
        return shown(BatchResult(**fields, seconds=seconds, differentiable=steady))

    loop = BatchLoop(function, start_method, tol, budget, bar.update)
    with bar, kept_on_interrupt(lambda: result(whole.as_rows()), "the chunks that were finished"):
        for chunk in whole.problems.tensor_split(-(-count // chunk_size)):
            part = whole.take(chunk)
            whole.store(loop.run(chunk, part.x, part.lower, part.upper))
    state, piece = whole.as_rows(), min(chunk_size, function.piece or 1)
    if not differentiable:
        return result(state)
    settle(state)
    return result(state, ImplicitGradient(function.values, state, loop.precision.eps).attach(piece))


def read_start(x0: Nest, bounds: Bounds | None) -> tuple[Layout, Tensor, Tensor, Tensor]:
    """The form of one problem's x; and x0 and its bounds, with a column for each problem."""
    # A start that is NaN fails its own problem, and not the call.
    finite = pytree.tree_map_only(Tensor, lambda leaf: leaf.detach().nan_to_num(), x0)
    whole = Layout(finite)
    counts = {shape[0] if shape else None for shape in whole.shapes}
    if len(counts) > 1 or None in counts:
        shapes = ", ".join(str(tuple(shape)) for shape in whole.shapes)
        raise InputError(f"x0 must have the batch as its first dimension, but has shape {shapes}.")
    count, sizes = whole.shapes[0][0], [shape.numel() for shape in whole.shapes]

    def columns(flat: Tensor) -> Tensor:
        return torch.cat([part.view(count, -1).T for part in flat.split(sizes)]).contiguous()

    def shared_if_equal(side: Tensor) -> Tensor:
        first = side[:, :1].clone().expand_as(side)
        return first if first.equal(side) else side

    if not whole.nested and count > 1 and len(whole.shapes[0]) > 1:
        warn_if_ambiguous(bounds, sizes[0] // count)
    sides = read_flat_bounds(bounds, whole)
    lower, upper = (shared_if_equal(columns(side)) for side in sides)
    layout = Layout(pytree.tree_map(lambda leaf: leaf[0], whole.unflatten(whole.start)))
    return layout, columns(whole.flatten("x0", x0).detach()), lower, upper
