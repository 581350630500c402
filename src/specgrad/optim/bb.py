"""Stochastic gradient descent with an epoch-level Barzilai–Borwein rate."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from specgrad import steps
from specgrad.errors import InputError, check_count, check_number
from specgrad.optim import rounding
from specgrad.optim.base import SpectralOptimizer, gradients
from specgrad.optim.own_rule import OwnRule
from specgrad.optim.tensors import inner_products, is_sharded, working_dtype
from specgrad.rules import BUILT_IN, RuleLike, find_rule

RULES = ("constant", *BUILT_IN)
_MODEL_WIDE = ("beta", "tau0", "tau_min", "tau_max", "steps_per_epoch", "rule", "scaled")


def default_beta(steps_per_epoch: int | None) -> float:
    """The newest gradient's weight in the average: 4 / steps (Liang et al., 2019)."""
    return 0.01 if steps_per_epoch is None else min(1.0, 4 / steps_per_epoch)


class SparseGradientError(InputError, RuntimeError):
    """Also a RuntimeError, which is what torch's own optimizers raise."""


class BB(SpectralOptimizer):
    """Algorithm 4 of Ferreira's thesis, after Liang et al. (2019).

    A step is ``v = momentum·v + (1 − dampening)·g; x −= λ·v``. In each epoch an average starts
    at zero and follows ``ḡ = (1 − β)·ḡ + β·g``. Epochs 1 and 2 use λ = ``lr``. Epoch k ≥ 3 uses
    λ = sᵀs / |sᵀy|, where s is the last epoch's move over its number of steps and y is the
    change in ḡ. Outside [tau_min, tau_max] / k, λ is replaced by tau0 / k.

    Args:
        params: Parameters or groups. A group's own ``lr`` scales λ by its ratio to ``lr``.
            Groups may also have their own ``momentum``, ``dampening`` and ``weight_decay``.
        beta: None means min(1, 4 / steps_per_epoch), or 0.01 when that is not given.
        steps_per_epoch: When given, epochs end by themselves; else call ``end_epoch``.
        rule: "bb1", "bb2", "abb", "abbmin", or "constant" for plain SGD. Or your own: a function
            from a ``steps.Secant`` to λ, a class for one with state, or "module:name". To resume,
            make the optimizer with the same rule, and then load its state.
        weight_decay: An L2 term added to the gradient, as in ``torch.optim.SGD``.
        scaled: Multiply λ by (1 − momentum) / (1 − dampening), before the safeguard. A velocity
            moves the weights that much further than λ·g, so the bare quotient is too large for λ.
            This is not in the thesis. The factor is the first group's.
        adamw: ``maximize``, and AdamW's other options, as ``AutoBB`` takes them.
    """

    _kind = "BB"
    _format_version = 3  # which adds the user's own rules, and the residues of rounding
    _carrier = "average"
    _own: OwnRule | None = None

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        momentum: float = 0.0,
        beta: float | None = None,
        tau0: float = 1.0,
        tau_min: float = 1e-5,
        tau_max: float = 3.0,
        steps_per_epoch: int | None = None,
        rule: RuleLike = "bb1",
        *,
        weight_decay: float = 0.0,
        dampening: float = 0.0,
        scaled: bool = False,
        **adamw: Any,
    ) -> None:
        check_number("lr", lr, "(0, inf)")
        if rule != "constant" and (found := find_rule(rule)).is_own:
            self._own = OwnRule(found)
        if steps_per_epoch is not None:
            check_count("steps_per_epoch", steps_per_epoch)
            steps_per_epoch = int(steps_per_epoch)
        beta = default_beta(steps_per_epoch) if beta is None else beta
        check_number("beta", beta, "(0, 1]")
        check_number("tau0", tau0, "(0, inf)")
        check_number("tau_min", tau_min, "[0, inf)")
        check_number("tau_max", tau_max, "(0, inf]")
        if tau_min > tau_max:
            raise InputError(f"tau_min ({tau_min}) must not exceed tau_max ({tau_max}).")
        defaults = {
            "lr": float(lr),
            "momentum": momentum,
            "dampening": dampening,
            "weight_decay": weight_decay,
            "beta": float(beta),
            "tau0": float(tau0),
            "tau_min": float(tau_min),
            "tau_max": float(tau_max),
            "steps_per_epoch": steps_per_epoch,
            "rule": self._own.label if self._own else rule,
            "scaled": bool(scaled),
        }
        super().__init__(params, defaults, adamw)
        self._start(
            epoch=0,
            epoch_steps=0,
            first_rate=float(lr),
            rate=float(lr),
            raw_rate=None,
            replaced=False,
            recent_bb2=[],
            **self._own.first_state() if self._own else {},
        )

    def _to_saved(self, saved: dict[str, Any]) -> dict[str, Any]:
        if self._own:  # or the list would go on growing in a state that is kept
            saved["param_groups"][0]["rule_calls"] = list(self._shared["rule_calls"])
        return super()._to_saved(saved)

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes the rule along, which ``state_dict`` only names."""
        return super().__getstate__() | {"_own": self._own and OwnRule(self._own.rule)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._own = self._own and OwnRule(self._own.rule)  # it has yet to see this state's calls

    def _from_saved(self, saved: dict[str, Any]) -> dict[str, Any]:
        saved = super()._from_saved(saved)
        theirs = saved["param_groups"][0]["rule"]
        ours = self._own.label if self._own else self._shared["rule"]
        # A function is the same rule from whichever module it comes. Built-in names go on as saved.
        if theirs.partition(":")[2] != ours.partition(":")[2]:
            theirs, ours = (name.removeprefix("own:") for name in (theirs, ours))
            raise InputError(
                f"This optimizer state is of the rule {theirs}, and this BB has {ours}. "
                "Make it with the same rule: a state holds no code, and imports none."
            )
        return saved

    @property
    def epoch(self) -> int:
        """How many epochs have ended."""
        return self._shared["epoch"]

    @property
    def raw_rate(self) -> float | None:
        """This epoch's λ before the safeguard; None if there was no finite one."""
        return self._shared["raw_rate"]

    @property
    def replaced(self) -> bool:
        """Whether the safeguard replaced this epoch's λ."""
        return self._shared["replaced"]

    def _prepare_group(self, group: dict[str, Any]) -> None:
        self._check_ranges(
            group, lr="[0, inf)", momentum="[0, 1)", dampening="[0, 1)", weight_decay="[0, inf)"
        )
        for key in _MODEL_WIDE:
            if group[key] != self.defaults[key]:
                raise InputError(f"{key} is shared by the whole model: a group cannot set it.")
        group["lr_scale"] = group["lr"] / self._shared.get("first_rate", self.defaults["lr"])
        if self._shared.get("epoch", 0) >= 2 and self._shared["rule"] != "constant":
            group["lr"] = self._shared["rate"] * group["lr_scale"]

    def _step(self) -> None:
        active = [(group, _with_gradients(group)) for group in self.param_groups]
        if "initial_lr" in self._shared and self._shared["rule"] != "constant":
            self._warn_once(
                "A scheduler overwrites BB's rate, which makes it plain SGD. Remove the scheduler. "
                "Under transformers, use specgrad's SpectralTrainer."
            )
        for group, params in active:
            if params:
                self._update(group, params)
        shared = self._shared
        shared["epoch_steps"] += 1
        if shared["epoch_steps"] == shared["steps_per_epoch"]:
            self.end_epoch()

    def _update(self, group: dict[str, Any], params: list[Any]) -> None:
        exact = [rounding.exact(p, self.state.get(p, {})) for p in params]
        grads = gradients(group, params, exact, group["weight_decay"])
        if self._shared["rule"] != "constant":
            averages = [self._state_for_secant(p)["average"] for p in params]
            torch._foreach_lerp_(averages, grads, self._shared["beta"])
        if group["momentum"]:
            for p, x in zip(params, exact, strict=True):
                if "momentum_buffer" not in self.state[p]:
                    self.state[p]["momentum_buffer"] = torch.zeros_like(x)
            velocities = [self.state[p]["momentum_buffer"] for p in params]
            _momentum_step(group, exact, grads, velocities)
        else:
            torch._foreach_add_(exact, grads, alpha=-group["lr"])
        for p, x in zip(params, exact, strict=True):
            if x is not p and group["lr"]:  # a dry run, at a rate of zero, must add no key
                rounding.store(p, self.state[p], x)

    def _state_for_secant(self, p: Tensor) -> dict[str, Any]:
        """Every key exists from the first step, since distributed checkpoints load no others."""
        state = self.state[p]
        if "has_last" not in state:
            zeros = torch.zeros_like(p, dtype=working_dtype(p))
            fresh = {
                "average": zeros,
                "last_average": zeros.clone(),
                "last_point": rounding.exact(p.detach(), state).clone(),
            }
            state.update(fresh | state, has_last="last_point" in state)
        return state

    def _upgrade(self) -> None:
        for group in (self.defaults, *self.param_groups):
            group.setdefault("scaled", False)
        for p, _ in self._averaged():
            self._state_for_secant(p)

    @torch.no_grad()
    def end_epoch(self) -> None:
        """Close the epoch and set the next one's rate. With no step since the last, do nothing."""
        shared = self._shared
        if shared["epoch_steps"] == 0:
            return
        if shared["rule"] != "constant":
            ss, sy, yy = inner_products(self._secant_pairs())
            count = shared["epoch_steps"]
            if shared["epoch"] >= 1:
                self._set_rate(steps.Secant(ss / count**2, abs(sy) / count, yy))
            self._remember_epoch()
        shared["epoch"] += 1
        shared["epoch_steps"] = 0

    def _averaged(self) -> Iterator[tuple[Tensor, dict[str, Any]]]:
        return ((p, self.state[p]) for p in self._params() if "average" in self.state.get(p, ()))

    def _secant_pairs(self) -> Iterator[tuple[Tensor, Tensor]]:
        for p, state in self._averaged():
            if state["has_last"]:
                move = rounding.exact(p, state) - state["last_point"]
                yield move, state["average"] - state["last_average"]

    def _remember_epoch(self) -> None:
        for p, state in self._averaged():
            state.update(last_point=rounding.exact(p, state).clone(), has_last=True)
            state["last_average"] = state["average"]
            state["average"] = torch.zeros_like(state["average"])

    def _set_rate(self, secant: steps.Secant) -> None:
        shared = self._shared
        if self._own:
            raw = self._own.step(secant, shared)
        elif shared["rule"] == "abbmin":
            abbmin = steps.ABBmin(recent=shared["recent_bb2"])
            raw, shared["recent_bb2"] = abbmin(secant), list(abbmin.recent)
        else:
            raw = find_rule(shared["rule"]).start()(secant)
        if shared["scaled"]:
            raw *= (1 - shared["momentum"]) / (1 - shared["dampening"])
        rate, replaced = steps.tau_safeguard(
            raw, shared["epoch"] + 1, shared["tau0"], shared["tau_min"], shared["tau_max"]
        )
        shared.update(rate=rate, raw_rate=raw if math.isfinite(raw) else None, replaced=replaced)
        for group in self.param_groups:
            group["lr"] = rate * group["lr_scale"]


def _with_gradients(group: dict[str, Any]) -> list[Tensor]:
    params = [p for p in group["params"] if p.grad is not None]
    if any(p.grad.layout is not torch.strided for p in params):
        raise SparseGradientError(
            "BB does not support sparse gradients. Build the embedding with sparse=False."
        )
    return params


def _momentum_step(
    group: dict[str, Any], params: list[Tensor], grads: list[Tensor], velocities: list[Tensor]
) -> None:
    momentum, dampening, lr = group["momentum"], group["dampening"], group["lr"]
    # On the CPU, foreach makes three passes over memory. torch's fused kernel makes one, which
    # pays for the gradient average, but it assumes that all three tensors are laid out alike.
    # It rounds differently too, so plain SGD, which has no average, stays torch's bit for bit.
    if group["rule"] != "constant" and all(
        p.is_cpu
        and not is_sharded(p)
        and p.is_contiguous()
        and g.is_contiguous()
        and v.is_contiguous()
        for p, g, v in zip(params, grads, velocities, strict=True)
    ):
        plain: dict[str, Any] = {"nesterov": False, "maximize": False, "is_first_step": False}
        torch._fused_sgd_(
            params,
            grads,
            velocities,
            weight_decay=0.0,
            momentum=momentum,
            lr=lr,
            dampening=dampening,
            **plain,
        )
    else:
        torch._foreach_mul_(velocities, momentum)
        torch._foreach_add_(velocities, grads, alpha=1 - dampening)
        torch._foreach_add_(params, velocities, alpha=-lr)
