"""An optimizer that measures its own rate with a secant on one minibatch."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from specgrad import steps
from specgrad.errors import InputError, check_count
from specgrad.optim.base import SpectralOptimizer, inner_products, working_dtype
from specgrad.optim.replay import Randomness, leaving_no_trace, watching_accumulation

Closure = Callable[[], Any]


class _Update(NamedTuple):
    """One group's step: each parameter moves by −rate · lr_scale · direction."""

    group: dict[str, Any]
    params: list[Any]
    metric: list[Tensor]
    directions: list[Tensor]


class AutoBB(SpectralOptimizer):
    """Nesterov momentum in Adam's diagonal metric D, at a Barzilai–Borwein rate.

    Now and then the closure runs again on the same minibatch after a trial step s. The change y
    in the gradient gives the curvature |sᵀy| / sᵀDs, which is 1/BB1 in that metric. The rate is
    the inverse of a running mean of those, times a warm-up and a decay towards ``total_steps``.

    Args:
        params: Parameters or groups. A group may set ``lr_scale``, ``momentum``, ``weight_decay``.
        total_steps: The run's length in optimizer steps.
        weight_decay: An L2 term added to the gradient.
        accumulation_steps: Needed only if gradients accumulate outside the closure, as under
            Lightning's ``accumulate_grad_batches``: the number of batches in a step.
    """

    _kind = "AutoBB"
    _GAIN = 1.25
    _SMOOTHING = 0.03  # the weight of a probe in the running mean
    _PROBE_EVERY, _EARLY_PROBES = 12, 3
    _FIRST_RATE, _REACH = 1e-3, 10.0  # a probe vouches for rates up to _REACH times its own
    _WARM_UP, _DECAY = 0.1, 0.7  # shares of the run
    _SQUARES_DECAY = 0.99
    _METRIC_FLOOR = 1e-3  # of a tensor's mean, so that the loss's scale does not matter

    def __init__(
        self,
        params: ParamsT,
        total_steps: int,
        *,
        momentum: float = 0.9,
        weight_decay: float = 0.0,
        accumulation_steps: int = 1,
    ) -> None:
        check_count("total_steps", total_steps)
        check_count("accumulation_steps", accumulation_steps)
        super().__init__(
            params, {"momentum": momentum, "weight_decay": weight_decay, "lr_scale": 1.0}
        )
        self._start(
            total_steps=int(total_steps),
            accumulation_steps=int(accumulation_steps),
            steps=0,
            probes=0,
            samples=0,
            rate=self._FIRST_RATE,
        )

    def _prepare_group(self, group: dict[str, Any]) -> None:
        if "lr" in group:
            raise InputError("AutoBB finds its own lr. To slow or hasten a group, give lr_scale.")
        self._check_ranges(group, lr_scale="[0, inf)", momentum="[0, 1)", weight_decay="[0, inf)")
        group["lr"] = 0.0

    def step(self, closure: Closure | None = None) -> Any:
        if closure is None:
            raise InputError(
                "AutoBB needs step(closure), where the closure zeroes the gradients, calls "
                "backward and returns the loss. GradScaler passes none: use bfloat16 autocast."
            )
        shared = self._shared
        if self._probe_is_due():
            loss, updates = self._evaluate_and_probe(closure)
        else:
            with torch.enable_grad():
                loss = closure()
            updates = self._updates()
        if shared["steps"] == shared["total_steps"]:
            warnings.warn(
                f"AutoBB is past total_steps={shared['total_steps']}, and stays at its last, "
                "very small rate. Give it the run's true length.",
                stacklevel=3,
            )
        shared["steps"] += 1
        rate = shared["rate"] * self._schedule(shared["steps"], shared["total_steps"])
        for group in self.param_groups:
            group["lr"] = rate * group["lr_scale"]
        _move(updates, rate)
        return loss

    def _schedule(self, step: int, total: int) -> float:
        remaining = max(1, total + 1 - step)
        return min(1.0, step / (self._WARM_UP * total), remaining / (self._DECAY * total))

    def _probe_is_due(self) -> bool:
        shared = self._shared
        affordable = shared["probes"] < max(1, shared["total_steps"] // 10)
        early = shared["samples"] < self._EARLY_PROBES
        return affordable and (early or (shared["steps"] + 1) % self._PROBE_EVERY == 0)

    @torch.no_grad()
    def _updates(self) -> list[_Update]:
        active = [(group, self._with_gradients(group)) for group in self.param_groups]
        return [self._update(group, params) for group, params in active if params]

    def _update(self, group: dict[str, Any], params: list[Any]) -> _Update:
        gradients, momentum = _gradients(group, params), group["momentum"]
        means, squares = (self._buffers(params, key, precise=True) for key in ("mean", "square"))
        for p in params:
            self.state[p]["count"] = self.state[p].get("count", 0) + 1
        counts = [self.state[p]["count"] for p in params]
        torch._foreach_lerp_(means, gradients, 1 - momentum)
        torch._foreach_mul_(squares, self._SQUARES_DECAY)
        torch._foreach_addcmul_(squares, gradients, gradients, 1 - self._SQUARES_DECAY)
        metric = self._metric(squares, counts)
        directions = list(torch._foreach_lerp(means, gradients, 1 - momentum))
        torch._foreach_div_(directions, [1 - momentum ** (count + 1) for count in counts])
        torch._foreach_div_(directions, metric)
        return _Update(group, params, metric, directions)

    def _metric(self, squares: list[Tensor], counts: list[int]) -> list[Tensor]:
        metric = list(torch._foreach_div(squares, [1 - self._SQUARES_DECAY**t for t in counts]))
        torch._foreach_sqrt_(metric)
        for diagonal in metric:
            diagonal.add_(diagonal.mean(), alpha=self._METRIC_FLOOR)
        torch._foreach_add_(metric, 1e-20)  # √ of the least square that float32 holds
        return metric

    def _evaluate_and_probe(self, closure: Closure) -> tuple[Any, list[_Update]]:
        shared, params = self._shared, [p for group in self.param_groups for p in group["params"]]
        batches, randomness = shared["accumulation_steps"], Randomness(params)
        earlier = [p.grad.clone() if batches > 1 and p.grad is not None else None for p in params]
        with torch.enable_grad(), watching_accumulation(params) as accumulated:
            loss = closure()
        if any(accumulated) and batches == 1:
            raise InputError(
                "The closure added to earlier gradients. Zero them inside it; or, to accumulate "
                "over k batches, pass accumulation_steps=k to AutoBB."
            )
        updates = self._updates()
        # Under accumulation the closure holds one batch of the mean, and only that one moves.
        share = 1 / batches if any(accumulated) else 1.0
        with leaving_no_trace(params) as saved:
            _move(updates, shared["rate"])
            for p, gradient in zip(params, earlier, strict=True):
                p.grad = gradient
            randomness.restore()
            torch.clear_autocast_cache()
            with torch.enable_grad():
                closure()
            with torch.no_grad():
                ss, sy, yy = inner_products(_secant_pairs(updates, saved))
        shared["probes"] += 1
        if any(bool(d.any()) for update in updates for d in update.directions):
            self._absorb(steps.Secant(ss, abs(sy) / share, yy))
        return loss, updates

    def _absorb(self, secant: steps.Secant) -> None:
        shared = self._shared
        if not math.isfinite(secant.sy):  # the trial step left the loss's domain
            shared["rate"] /= 2 if shared["samples"] else self._REACH
            return
        reach = self._REACH * shared["rate"]
        # With sᵀs = 0 the trial step was lost in the rounding of the weights.
        sample = min(self._GAIN * steps.bb1(secant), reach) if secant.ss else reach
        if sample == reach and not shared["samples"]:
            shared["rate"] = min(reach, 1e30)  # still too short to feel the curvature
            return
        shared["samples"] += 1
        weight = max(self._SMOOTHING, 1 / shared["samples"])
        shared["rate"] = self._blend(shared["rate"], sample, weight)

    def _blend(self, rate: float, sample: float, weight: float) -> float:
        """Average curvatures, not rates: a sharp batch counts at once, a flat one hardly."""
        return 1 / ((1 - weight) / rate + weight / max(sample, 1e-30))


def _gradients(group: dict[str, Any], params: list[Any]) -> list[Tensor]:
    gradients = [p.grad.to(working_dtype(p)) for p in params]
    if group["weight_decay"]:
        return list(torch._foreach_add(gradients, params, alpha=group["weight_decay"]))
    return gradients


@torch.no_grad()
def _move(updates: list[_Update], rate: float) -> None:
    for update in updates:
        torch._foreach_add_(
            update.params, update.directions, alpha=-rate * update.group["lr_scale"]
        )


def _secant_pairs(
    updates: list[_Update], saved: dict[Tensor, tuple[Tensor, Any]]
) -> Iterator[tuple[Tensor, Tensor]]:
    """s and y in the coordinates in which the metric is the identity."""
    for group, params, metric, _ in updates:
        for p, diagonal in zip(params, metric, strict=True):
            if p.grad is not None and group["lr_scale"]:
                (weight, gradient), root = saved[p], (diagonal / group["lr_scale"]).sqrt()
                s = p.to(root.dtype) - weight
                y = p.grad.to(root.dtype) - gradient
                yield s * root, y.add_(s, alpha=group["weight_decay"]) / root
