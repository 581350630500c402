"""``torch.optim.LBFGS``'s interface on the solver ``auto``, with bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils._pytree import tree_map_only

from specgrad.errors import InputError, check_choice, check_count, check_number
from specgrad.optim.base import check_stored
from specgrad.optim.variables import Variables, as_real
from specgrad.solvers.core.bounds import read_bounds
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import Budget, Objective, Point
from specgrad.solvers.core.result import Status
from specgrad.solvers.core.stall import MONOTONE
from specgrad.solvers.core.stopping import StoppingTest
from specgrad.solvers.core.tensors import max_abs
from specgrad.solvers.loop import Loop
from specgrad.solvers.methods.auto import MOST_MEMORY, QuasiNewton
from specgrad.solvers.parts.projected_wolfe import ProjectedWolfe

FORMAT_VERSION = 1
_FIRST_SEARCH = 25  # evaluations that a step's first iteration may take, as in torch
_Loss = TypeVar("_Loss", Tensor, float)


class LBFGS(torch.optim.Optimizer):
    """Limited-memory BFGS with a line search and bounds, in place of ``torch.optim.LBFGS``.

    All groups form one problem, so they may differ only in ``bounds``. What it has learnt of the
    curvature is kept between steps and in ``state_dict``.

    Args:
        lr: The length of the first trial step. Later lengths come from the line search.
        max_iter: Iterations in one ``step``.
        max_eval: Calls of the closure in one ``step``, by default 1.25 · ``max_iter``. A step's
            first line search may overrun it, so that every step moves.
        tolerance_grad: A step ends once ‖P(x − g) − x‖∞ is this small; P clips to the bounds.
        tolerance_change: A step ends once an iteration changes the loss or x by less.
        history_size: The secant pairs that are kept, each of two vectors.
        line_search_fn: None or "strong_wolfe". The search is made in either case.
        maximize: Whether to seek the greatest loss.
        bounds: ``(lower, upper)``, each None, a number, or a tensor that broadcasts to every
            parameter of the group.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1,
        max_iter: int = 20,
        max_eval: int | None = None,
        tolerance_grad: float = 1e-7,
        tolerance_change: float = 1e-9,
        history_size: int = 100,
        line_search_fn: str | None = None,
        *,
        maximize: bool = False,
        bounds: tuple[Tensor | float | None, Tensor | float | None] | None = None,
    ) -> None:
        check_number("max_iter", max_iter, "[0, inf)")
        defaults = {
            "lr": lr,
            "max_iter": max_iter,
            "max_eval": max_iter * 5 // 4 if max_eval is None else max_eval,
            "tolerance_grad": tolerance_grad,
            "tolerance_change": tolerance_change,
            "history_size": history_size,
            "line_search_fn": line_search_fn,
            "maximize": maximize,
            "bounds": bounds,
        }
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add variables to the problem. The next step starts with no secant pairs."""
        for key in _SHARED if self.param_groups else ():
            param_group.setdefault(key, self.param_groups[0][key])
        super().add_param_group(param_group)
        try:
            _check_group(param_group, self.param_groups[0])
        except InputError:
            self.param_groups.pop()
            raise

    @torch.no_grad()
    def step(self, closure: Callable[[], _Loss] | None = None) -> _Loss:  # type: ignore[override]
        """Take up to ``max_iter`` iterations, and return the loss from before them.

        ``closure`` zeroes the gradients, computes the loss, calls ``backward`` and returns the
        loss. It may change between steps, but not within one.
        """
        if closure is None:
            raise InputError("LBFGS.step needs a closure that computes and returns the loss.")
        closure, settings = torch.enable_grad()(closure), self.param_groups[0]
        variables = Variables(self.param_groups)
        if not variables.params:
            loss = closure()
            if not (variables := Variables(self.param_groups)).params:
                return loss
        first_loss: list[_Loss] = []

        def evaluate(x: Tensor) -> tuple[Tensor | float, Tensor]:
            variables.write(x)
            loss = closure()
            if not first_loss:
                first_loss.append(loss)
            f, g = _as_scalar(loss, x), variables.gradient()
            return (-f, g.neg_()) if settings["maximize"] else (f, g)

        x = variables.read()
        objective = Objective(evaluate, variables.region(), Budget(), x, variables.eps)
        state, start = self._state(), objective.start(x)
        if len(Variables(self.param_groups).params) > len(variables.params):
            return self.step(closure)  # it has given more of them a gradient
        try:
            if start.finite and settings["lr"] > 0 and settings["max_iter"]:
                self._descend(objective, start, variables, state)
        finally:
            state["func_evals"] += objective.nfev
        return first_loss[0]

    def _descend(
        self, objective: Objective, point: Point, variables: Variables, state: dict[str, Any]
    ) -> None:
        settings, search = self.param_groups[0], ProjectedWolfe()
        solver = QuasiNewton(point.x, settings["history_size"], search, float(settings["lr"]))
        problem, goes_on = [settings["history_size"], *variables.places], False
        if state.get("problem") == problem:
            # Only then is this the function and the point at which the last step ended.
            goes_on = state["ended_at"] == [point.f, point.residual(objective.region)]
            solver.load_state(state["solver"], goes_on)
            search.noise, search.noise_limit = state["noise"] if goes_on else (0.0, None)
        if goes_on and state["stalled"]:
            state["n_iter"] += 1  # as in torch, an iteration that fails counts
            return
        test = _TorchTest(max(0.0, settings["tolerance_grad"]), change=settings["tolerance_change"])
        loop, status = Loop(objective, test, Layout(point.x), patience=MONOTONE), None
        loop.start(partial(solver.descend, objective), point)
        try:
            status = loop.resume(budget=Budget(1, max(settings["max_eval"] - 1, _FIRST_SEARCH)))
            if status is Status.MAX_ITER and (left := settings["max_eval"] - objective.nfev) > 0:
                status = loop.resume(budget=Budget(int(settings["max_iter"]) - 1, int(left)))
        finally:  # after Ctrl-C too, the parameters hold an iterate and never a trial point
            point = loop.point
            variables.leave(point.x, -point.g if settings["maximize"] else point.g)
            # Clients end their loop when n_iter grows by one, or else when it stays.
            has_rested = status is Status.CONVERGED and (not goes_on or state.get("rested"))
            state["n_iter"] += loop.nit or int(not has_rested)
            ended_at = [point.f, point.residual(objective.region)]
            state.update(problem=problem, ended_at=ended_at, stalled=status is Status.STALLED)
            state.update(solver=solver.state(), noise=[search.noise, search.noise_limit])
            state.update(rested=not loop.nit)

    def _state(self) -> dict[str, Any]:
        """As in torch, the state of the whole problem is filed under its first parameter."""
        state = self.state[next(p for group in self.param_groups for p in group["params"])]
        state.setdefault("func_evals", 0)
        state.setdefault("n_iter", 0)
        return state

    def state_dict(self) -> dict[str, Any]:
        """A copy of the settings and of the memory, which ``weights_only=True`` can load."""
        saved = super().state_dict()
        saved["state"] = tree_map_only(Tensor, torch.clone, saved["state"])
        saved["param_groups"][0].update(format_version=FORMAT_VERSION, kind="LBFGS")
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from ``state_dict``, on this optimizer's device."""
        check_stored(state_dict["param_groups"][0], "LBFGS", FORMAT_VERSION)
        sizes = [as_real(p).numel() for group in self.param_groups for p in group["params"]]
        for state in state_dict["state"].values():
            if any(sizes[k : k + 1] != [size] for k, size in state.get("problem", [])[1:]):
                raise InputError("This optimizer state is for parameters of other shapes.")
        # torch would round the memory to the first parameter's dtype, and share it.
        super().load_state_dict(state_dict | {"state": {}})
        for state in state_dict["state"].values():
            self._state().update(tree_map_only(Tensor, torch.clone, state))


_SHARED = (
    "lr",
    "max_iter",
    "max_eval",
    "tolerance_grad",
    "tolerance_change",
    "history_size",
    "maximize",
)


def _check_group(group: dict[str, Any], first: dict[str, Any]) -> None:
    if isinstance(group["lr"], Tensor) and group["lr"].numel() == 1:
        group["lr"] = group["lr"].item()
    for key in ("lr", "max_iter", "max_eval", "tolerance_grad", "tolerance_change"):
        check_number(key, group[key], "[-inf, inf)" if "tolerance" in key else "[0, inf)")
        # A NumPy number would not load with weights_only.
        group[key] = int(group[key]) if "max" in key else float(group[key])
    check_count("history_size", group["history_size"], 1, MOST_MEMORY)
    group["history_size"] = int(group["history_size"])
    if group["line_search_fn"] is not None:
        check_choice("line_search_fn", group["line_search_fn"], ["strong_wolfe"])
    for key in _SHARED:
        if group[key] != first[key]:
            raise InputError(f"LBFGS's groups form one problem, so they must have the same {key}.")
    if group["bounds"] is not None:
        for p in group["params"]:
            if p.is_complex():
                raise InputError("A complex parameter cannot have bounds.")
            read_bounds(group["bounds"], p.detach())
        group["bounds"] = tuple(_plain(side) for side in group["bounds"])


def _plain(side: Any) -> Tensor | float | None:
    if side is None or isinstance(side, Tensor):
        return side
    return torch.tensor(side, dtype=torch.float64) if np.ndim(side) else float(side)


def _as_scalar(loss: object, x: Tensor) -> Tensor | float:
    if isinstance(loss, Tensor) and loss.numel() == 1:
        return loss.detach().reshape(()) if loss.device == x.device else float(loss.item())
    try:
        return float(loss)  # type: ignore[arg-type]
    except (TypeError, ValueError, RuntimeError):
        raise InputError("LBFGS's closure must return the loss, as one number.") from None


@dataclass(frozen=True)
class _TorchTest(StoppingTest):
    """torch's: a small gradient, or an iteration that changes the loss or x by little."""

    change: float = 0.0

    def holds(self, residual: float, point: Point, previous: Point | None) -> bool:
        if previous is None or super().holds(residual, point, previous):
            return super().holds(residual, point, previous)
        change = self.change
        return abs(point.f - previous.f) < change or max_abs(point.x - previous.x) <= change
