"""What both optimizers share: model-wide state that survives a checkpoint exactly."""

import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from specgrad.errors import InputError, check_format, check_number
from specgrad.optim import basis
from specgrad.optim.wrappers import refuse_hidden_shards


class SpectralOptimizer(torch.optim.Optimizer):
    """An optimizer with one rate for the whole model.

    Model-wide numbers live in the first parameter group, so that ``state_dict``, pickling and
    ``deepcopy`` carry them with no further code.
    """

    _kind: str
    _format_version: int

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._reset_unsaved()
        super().__init__(params, defaults)

    @property
    def _shared(self) -> dict[str, Any]:
        return self.param_groups[0]

    def _start(self, **shared: Any) -> None:
        self._shared.update(shared, format_version=self._format_version, kind=self._kind)
        if self._shared.get("rule") != "constant":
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

    def _with_gradients(self, group: dict[str, Any]) -> list[Tensor]:
        params = []
        for p in group["params"]:
            if (gradient := p.grad) is not None:
                if gradient.layout is not torch.strided:
                    raise SparseGradientError(
                        f"{self._kind} does not support sparse gradients. "
                        "Build the embedding with sparse=False."
                    )
                params.append(p)
        return params

    def add_param_group(self, param_group: dict[str, Any]) -> None:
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

    def _check_state(self, shared: dict[str, Any]) -> None:
        """Refuse a stored state that this optimizer cannot go on from."""
        check_format(shared.get("format_version"), self._format_version, "This optimizer state")
        if shared["kind"] != self._kind:
            raise InputError(f"This optimizer state is {shared['kind']}'s, not {self._kind}'s.")

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._check_state(state_dict["param_groups"][0])
        tensors = [
            (p, key, value)
            for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=False)
            for p, index in zip(group["params"], saved["params"], strict=False)
            for key, value in state_dict["state"].get(index, {}).items()
            if isinstance(value, Tensor)
        ]
        if any(
            v.shape != p.shape for p, key, v in tensors if not (key in basis.KEYS or is_lazy(p))
        ):
            raise InputError("This optimizer state is for parameters of other shapes.")
        super().load_state_dict(state_dict)
        # torch casts state to the parameter's dtype, which would round the float32 sums kept
        # for half-precision parameters, and it shares memory with the dictionary it was given.
        for p, key, value in tensors:
            dtype = p.dtype if value.itemsize <= p.itemsize else working_dtype(p)
            dtype = dtype if value.is_floating_point() else value.dtype
            if key in self.state[p]:  # unless the upgrade dropped it
                self.state[p][key] = value.to(p.device, dtype, copy=True)


class SparseGradientError(InputError, RuntimeError):
    """Also a RuntimeError, which is what torch's own optimizers raise."""


def working_dtype(tensor: Tensor) -> torch.dtype:
    """At least float32: running averages vanish in the rounding of half precision."""
    return torch.promote_types(tensor.dtype, torch.float32)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, as FSDP2 makes. Importing that class would take a second."""
    return hasattr(tensor, "full_tensor")


def whole(tensor: Any) -> Tensor:
    """A result that every process shares. For a DTensor, they all must call this."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def local(tensor: Any) -> Tensor:
    """This process's part of a tensor."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product over all processes, in the widest precision that the device has."""
    return whole((a.to(torch.float32 if a.is_mps else torch.float64) * b).sum())


def to_host(tensors: list[Tensor]) -> list[Any]:
    """Small tensors of one shape as Python's numbers, in one transfer."""
    return (
        torch.stack([tensor.to(tensors[0].device) for tensor in tensors]).tolist()
        if tensors
        else []
    )


def inner_products(pairs: Iterable[tuple[Tensor, Tensor]]) -> list[float]:
    """Return the sums of sᵀs, sᵀy and yᵀy over ``pairs``."""
    rows = to_host([torch.stack([dot(s, s), dot(s, y), dot(y, y)]) for s, y in pairs])
    return [sum(column) for column in zip(*rows, [0.0] * 3, strict=True)]
