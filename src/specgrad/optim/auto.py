"""An optimizer that measures its own rate, from the gradients that training computes anyway."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, TypeVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from specgrad.errors import InputError, check_choice, check_count
from specgrad.optim import basis, metric, rate, weights
from specgrad.optim.base import SpectralOptimizer, is_sharded, whole

Batch = TypeVar("Batch")

FADED, FADED_SAMPLES = 1e-3, 3  # of the most that the gradient has reached the median layer
LATE_WARM_UP = 20  # steps, for weights that join a run
_SHARDED = (
    "AutoBB gives sharded weights the diagonal metric, which is Adam's and gains less from a step. "
    'Pass metric="diagonal" to accept that, or use DDP.'
)
_IGNORES_LR = (
    "AutoBB finds its own rate, and ignores any lr that is passed or written to it. Remove the "
    "scheduler, if you can. To slow or hasten a group, give it lr_scale."
)


class AutoBB(SpectralOptimizer):
    """An optimizer with no learning rate: it measures one with Barzilai–Borwein quotients.

    A step is −λ·D⁻¹m, where m is Nesterov's momentum and D is Adam's root mean square, taken in
    the eigenbasis of each weight matrix (SOAP; Vyas et al., 2024). The next batch's gradient shows
    whether a step was too short or too long, and that steers λ. Use it as you would Adam.

    Args:
        params: Parameters or groups. A group may set ``lr_scale``, which multiplies its rate,
            and ``momentum``, ``weight_decay``, ``decoupled_weight_decay`` and ``metric``.
        total_steps: The run's length: epochs × optimizer steps in an epoch. The rate then falls
            to zero at the end, which gives a lower loss. None, −1 and infinity mean unknown.
        momentum: The weight of the past in m.
        weight_decay: An L2 term added to the gradient, unless it is decoupled.
        decoupled_weight_decay: Shrink the weights by λ·``weight_decay`` instead, as AdamW does.
        metric: "auto" cuts the long sides of a weight matrix into blocks, each with its own
            eigenbasis, unless the weights are pretrained. "matrix" always does, and keeps sides
            of up to 1024 whole. "diagonal" is Adam's.
        accumulation_steps: Has no effect: accumulated gradients need no setting.
        lr: Ignored, with a warning. It is here for the frameworks that always pass one.
    """

    _kind = "AutoBB"
    _format_version = 3
    _written: list[float]  # each group's lr, to tell if somebody else sets it

    def __init__(
        self,
        params: ParamsT,
        total_steps: int | None = None,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        decoupled_weight_decay: bool = False,
        metric: Literal["auto", "diagonal", "matrix"] = "auto",
        accumulation_steps: int = 1,
        lr: float | None = None,
    ) -> None:
        if isinstance(total_steps, float) and 0 < total_steps < 1:  # lr, in Adam's place for it
            lr, total_steps = total_steps, None
        if total_steps is None or total_steps in (-1, math.inf):  # Lightning's "no length"
            total_steps = None
        else:
            check_count("total_steps", total_steps)
        check_count("accumulation_steps", accumulation_steps)
        settings = {"lr": rate.UNKNOWN, "lr_scale": 1.0, "momentum": momentum, "metric": metric}
        decay = {"weight_decay": weight_decay, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, settings | decay)
        if lr is not None:
            self._warn_once(_IGNORES_LR)
        self._start(total_steps=total_steps and int(total_steps), **_fresh_run())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, at any time. Its weights warm up over their first 20 steps."""
        if isinstance(param_group, dict) and "lr" in param_group:
            self._warn_once(_IGNORES_LR)
        super().add_param_group(param_group)

    def batches(self, loader: Iterable[Batch]) -> Iterator[Batch]:
        """Yield each batch of ``loader`` once. A loop has no need of this."""
        yield from loader

    @property
    def will_repeat(self) -> bool:
        """False: no batch is evaluated twice."""
        return False

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step. If there is a closure, call it once first, and return what it returns."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            self._start_states()
            alike = [(group, part) for group in self.param_groups for part in self._alike(group)]
            if alike and not self._is_dry_run(alike):
                self._move(alike)
        return loss

    def _alike(self, group: dict[str, Any]) -> Iterable[list[Tensor]]:
        """The parameters with a gradient, in lists that can be stepped together."""
        lists = defaultdict(list)
        for p in group["params"]:
            if p.grad is not None:
                lists[self.state[p]["count"], p.device, is_sharded(p)].append(p)
        return lists.values()

    def _start_states(self) -> None:
        new = {
            p: group["metric"]
            for group in self.param_groups
            for p in group["params"]
            if p.grad is not None and not self.state[p]
        }
        auto = basis.TRAINED if weights.are_trained(list(new)) else "auto"
        for p, asked in new.items():
            if is_sharded(p) and p.ndim > 1 and asked != "diagonal":
                self._warn_once(_SHARDED)
            chosen = "diagonal" if is_sharded(p) else auto if asked == "auto" else asked
            metric.start(self.state[p], p, chosen)

    def _is_dry_run(self, alike: list[tuple[dict[str, Any], list[Any]]]) -> bool:
        """torch.distributed.checkpoint learns the state's form by a step of lr 0 on zeros."""
        if self._shared["steps"] or self._shared["lr"]:
            return False
        return not any(whole(p.grad.abs().sum()) for _, params in alike for p in params)

    def _move(self, alike: list[tuple[dict[str, Any], list[Tensor]]]) -> None:
        run = self._shared
        self._warn_of_misuse()
        moving = [p for group, params in alike if group["lr_scale"] for p in params]
        new = [p for p in moving if not self.state[p]["count"] or run["fragile"] is None]
        if new:
            self._admit(new, moving)
        run["steps"] += 1
        pace = rate.pace(run)
        for group in self.param_groups:
            group["lr"] = pace.rate * group["lr_scale"]
        self._written = [group["lr"] for group in self.param_groups]
        for group, params in alike:
            states = [self.state[p] for p in params]
            warmth = min(1.0, (states[0]["count"] + 1) / min(run["steps"], LATE_WARM_UP))
            with torch.autocast(params[0].device.type, enabled=False):
                found = metric.move(group, params, states, pace._replace(rate=warmth * pace.rate))
            if found is not None:  # summed on the device, so that only a window's last step waits
                run["products"] = found + run["products"].to(found)
        if pace.measures and run["steps"] % rate.window(run["steps"]) == 0:
            (with_next, with_itself), run["products"] = run["products"].tolist(), torch.zeros(2)
            if with_itself > 0 and math.isfinite(with_next) and (size := self._size(moving)):
                rate.steer(run, with_next / with_itself, size)
                self._watch(weights.signal(moving))

    def _admit(self, new: list[Tensor], moving: list[Tensor]) -> None:
        for p in weights.layers(new):
            self.state[p]["is_layer"] = True
        has_hidden = weights.has_hidden(moving)
        fragile = has_hidden and weights.are_fragile(new)
        rate.admit(self._shared, self._size(moving), has_hidden, fragile)

    def _size(self, moving: list[Tensor]) -> float:
        return weights.size(moving, [p for p in moving if self.state[p]["is_layer"]])

    def _watch(self, signal: float) -> None:
        run = self._shared
        run["signal"] = max(run["signal"], signal)
        run["faded_samples"] = run["faded_samples"] + 1 if signal < FADED * run["signal"] else 0
        if run["faded_samples"] == FADED_SAMPLES:
            self._warn_once(
                "The network seems to have collapsed: the gradient has ceased to reach most "
                "of its layers. Scale the inputs and targets to about 1, and start again."
            )

    def _warn_of_misuse(self) -> None:
        run = self._shared
        if run["steps"] == run["total_steps"]:
            self._warn_once(
                f"AutoBB is past total_steps={run['total_steps']}, and stays at its last, "
                "very small rate. Give it the run's true length, or none."
            )
        if any(g["lr"] != lr for g, lr in zip(self.param_groups, self._written, strict=False)):
            self._warn_once(_IGNORES_LR)

    def _prepare_group(self, group: dict[str, Any]) -> None:
        self._check_ranges(group, lr_scale="[0, inf)", momentum="[0, 1)", weight_decay="[0, inf)")
        check_choice("metric", group["metric"], basis.METRICS)
        if group["metric"] == "matrix" and any(map(is_sharded, group["params"])):
            raise InputError('metric="matrix" needs whole matrices, and these are sharded.')
        run = self._shared
        group["lr"] = group["lr_scale"] * (
            rate.pace(run).rate if run.get("steps") else rate.UNKNOWN
        )
        group["decoupled_weight_decay"] = bool(group["decoupled_weight_decay"])

    def _reset_unsaved(self) -> None:
        super()._reset_unsaved()
        self._written = []

    def _upgrade(self) -> None:
        """Format 1 had the diagonal metric alone. Formats 1 and 2 had no products and no masks."""
        added = {"lr": rate.UNKNOWN, "metric": "diagonal", "decoupled_weight_decay": False}
        for group in (self.defaults, *self.param_groups):
            group.update(added | group)
        self._shared.update(_fresh_run() | self._shared)
        for state in filter(None, self.state.values()):
            if "floor" not in state:
                state["floor"] = metric.FLOOR * float(state["square"].sqrt().mean()) + metric.LEAST
            if "bases" in state:  # a partial load of a distributed checkpoint left today's form
                basis.drop_unused(state)
            state["is_layer"] = False
            metric.start_mask(state)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a saved state. Of its ``total_steps`` and this one's, the longer wins."""
        for state in state_dict["state"].values():
            if state.get("bases", 0) > basis.count(state):
                raise InputError(
                    "This optimizer state has lost its eigenbases. Under torch.distributed."
                    "checkpoint, call get_state_dict before you load the model's weights."
                )
        asked = self._shared["total_steps"]
        super().load_state_dict(state_dict)
        self._shared["total_steps"] = max(asked or 0, self._shared["total_steps"] or 0) or None


def _fresh_run() -> rate.Run:
    watched = {"signal": 0.0, "faded_samples": 0}
    return {"steps": 0, "products": torch.zeros(2)} | watched | rate.fresh()
