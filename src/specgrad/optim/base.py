"""What both optimizers share: model-wide state that survives a checkpoint exactly."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from specgrad.errors import InputError, check_format, check_number
from specgrad.optim import basis, rounding
from specgrad.optim.tensors import working_dtype
from specgrad.optim.wrappers import refuse_hidden_shards, refuse_later_shards

_IDLE_OPTIONS = {"betas", "eps", "foreach", "fused"}
_MISSING_OPTIONS = {"amsgrad", "capturable", "differentiable"}


class SpectralOptimizer(torch.optim.Optimizer):
    """An optimizer with one rate for the whole model.

    Model-wide numbers live in the first parameter group, so that ``state_dict``, pickling and
    ``deepcopy`` carry them with no further code. A newer option is in a group only if it was
    given, since torch.distributed.checkpoint asks an older folder for every key.
    """

    _kind: str
    _format_version: int
    _has_stepped: bool
    _carrier: str  # of the residue of rounding, in a saved state

    def __init__(self, params: ParamsT, defaults: dict[str, Any], adamw: dict[str, Any]) -> None:
        """``adamw`` has the options of a configuration that was written for AdamW."""
        if unknown := adamw.keys() - {"maximize", *_IDLE_OPTIONS, *_MISSING_OPTIONS}:
            raise TypeError(f"{self._kind}() got an unexpected keyword argument {min(unknown)!r}")
        if missing := [name for name in sorted(_MISSING_OPTIONS) if adamw.get(name)]:
            raise InputError(f"{self._kind} has no {missing[0]} form. Leave that option out.")
        if adamw.get("betas") is not None:
            defaults["momentum"] = adamw["betas"][0]
        if adamw.get("maximize"):
            defaults["maximize"] = True
        self._reset_unsaved()
        super().__init__(params, defaults)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take a step. If there is a closure, call it once first, and return what it returns."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._uncompiled_step()
        return loss

    @torch._disable_dynamo  # the rate and the counts are Python's numbers, and change at each step
    def _uncompiled_step(self) -> None:
        if not self._has_stepped and self._measures_a_rate:
            refuse_later_shards(self._kind, self._params())
        self._has_stepped = True
        with torch.no_grad():
            self._step()

    def _step(self) -> None:
        raise NotImplementedError

    @property
    def _measures_a_rate(self) -> bool:
        return self._shared.get("rule") != "constant"

    @property
    def _shared(self) -> dict[str, Any]:
        return self.param_groups[0]

    def _start(self, **shared: Any) -> None:
        self._shared.update(shared, format_version=self._format_version, kind=self._kind)
        if self._measures_a_rate:
            refuse_hidden_shards(self._kind, self._params())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """torch calls this at the end of both unpickling and ``load_state_dict``."""
        super().__setstate__(state)
        if self._shared["format_version"] < self._format_version:
            self._upgrade()
            self._shared["format_version"] = self._format_version
        self._reset_unsaved()

    def _upgrade(self) -> None:
        """Add what a state of an older format lacks."""
        raise NotImplementedError

    def _reset_unsaved(self) -> None:
        self._warned: set[str] = set()
        self._has_stepped = False

    def _warn_once(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)

    def _params(self) -> list[Tensor]:
        return [p for group in self.param_groups for p in group["params"]]

    def _check_ranges(self, group: dict[str, Any], **intervals: str) -> None:
        for key, interval in intervals.items():
            check_number(key, group[key], interval)
            group[key] = float(group[key])  # a NumPy number would not load with weights_only

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict) and param_group.get("betas") is not None:
            param_group.setdefault("momentum", param_group["betas"][0])
        super().add_param_group(param_group)
        try:
            if any(p.is_complex() for p in param_group["params"]):
                raise InputError(f"{self._kind} does not support complex parameters.")
            self._prepare_group(param_group)
        except InputError:
            self.param_groups.pop()
            raise

    def _prepare_group(self, group: dict[str, Any]) -> None:
        """Check a new group's settings and give it the rate in use."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        with self.register_state_dict_post_hook(lambda _, saved: self._to_saved(saved), True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        with self.register_load_state_dict_pre_hook(lambda _, saved: self._from_saved(saved)):
            super().load_state_dict(state_dict)

    def _to_saved(self, saved: dict[str, Any]) -> dict[str, Any]:
        """A hook that runs before the user's."""
        for index, p in self._by_index(saved).items():
            if p.itemsize < 4 and index in saved["state"]:
                saved["state"][index] = rounding.pack(saved["state"][index], self._carrier)
        return saved

    def _from_saved(self, saved: dict[str, Any]) -> dict[str, Any]:
        """A hook that runs after the user's.

        torch would round float32 sums to a parameter's half precision, and share their memory. It
        leaves a state alone that is filed under its parameter, and not under an index.
        """
        check_stored(saved["param_groups"][0], self._kind, self._format_version)
        params, states = self._by_index(saved), {}
        for index, state in saved["state"].items():
            p = params.get(index)
            states[index if p is None else p] = state if p is None else self._own_copy(p, state)
        return saved | {"state": states}

    def _by_index(self, saved: dict[str, Any]) -> dict[Any, Tensor]:
        pairs = zip(saved["param_groups"], self.param_groups, strict=False)
        return {i: p for a, b in pairs for i, p in zip(a["params"], b["params"], strict=False)}

    def _own_copy(self, p: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        state = dict(rounding.unpack(saved, self._carrier))
        for key, value in state.items():
            if isinstance(value, Tensor):
                if not (key in basis.KEYS or is_lazy(p)) and value.shape != p.shape:
                    raise InputError("This optimizer state is for parameters of other shapes.")
                dtype = working_dtype(p) if value.is_floating_point() else value.dtype
                state[key] = value.to(p.device, dtype, copy=True)
        return state


def check_stored(group: dict[str, Any], kind: str, version: int) -> None:
    """Refuse the first group of a state that another optimizer wrote, or a newer release."""
    if group.get("kind", kind) != kind:
        raise InputError(f"This optimizer state is {group['kind']}'s, not {kind}'s.")
    check_format(group.get("format_version"), version, "This optimizer state")


def gradients(
    group: dict[str, Any], params: list[Any], exact: list[Tensor], l2: float
) -> list[Any]:
    """What to descend along: dense, in at least float32, and with the L2 term."""
    found = [p.grad if p.grad.layout is torch.strided else p.grad.to_dense() for p in params]
    found = [g if g.itemsize >= 4 else g.float() for g in found]
    if group.get("maximize"):
        found = list(torch._foreach_neg(found))
    return list(torch._foreach_add(found, exact, alpha=l2)) if l2 else found
