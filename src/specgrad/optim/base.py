"""What both optimizers share: model-wide state that survives a checkpoint exactly."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from specgrad.errors import InputError, check_format, check_number

FORMAT_VERSION = 1


class SpectralOptimizer(torch.optim.Optimizer):
    """An optimizer with one rate for the whole model.

    Model-wide numbers live in the first parameter group, so that ``state_dict``, pickling and
    ``deepcopy`` carry them with no further code.
    """

    _kind: str

    @property
    def _shared(self) -> dict[str, Any]:
        return self.param_groups[0]

    def _start(self, **shared: Any) -> None:
        self._shared.update(shared, format_version=FORMAT_VERSION, kind=self._kind)

    def _buffers(self, params: list[Tensor], key: str, precise: bool) -> list[Tensor]:
        buffers = []
        for p in params:
            state = self.state[p]
            if key not in state:
                state[key] = torch.zeros_like(p, dtype=working_dtype(p) if precise else p.dtype)
            buffers.append(state[key])
        return buffers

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

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        first = state_dict["param_groups"][0]
        check_format(first.get("format_version"), FORMAT_VERSION, "This optimizer state")
        if first["kind"] != self._kind:
            raise InputError(f"This optimizer state is {first['kind']}'s, not {self._kind}'s.")
        tensors = [
            (p, key, value)
            for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=False)
            for p, index in zip(group["params"], saved["params"], strict=False)
            for key, value in state_dict["state"].get(index, {}).items()
            if isinstance(value, Tensor)
        ]
        if any(value.shape != p.shape for p, _, value in tensors):
            raise InputError("This optimizer state is for parameters of other shapes.")
        super().load_state_dict(state_dict)
        # torch casts state to the parameter's dtype, which would round the float32 sums kept
        # for half-precision parameters, and it shares memory with the dictionary it was given.
        for p, key, value in tensors:
            dtype = p.dtype if value.itemsize <= p.itemsize else working_dtype(p)
            self.state[p][key] = value.to(p.device, dtype, copy=True)


class SparseGradientError(InputError, RuntimeError):
    """Also a RuntimeError, which is what torch's own optimizers raise."""


def working_dtype(tensor: Tensor) -> torch.dtype:
    """At least float32: running averages vanish in the rounding of half precision."""
    return torch.promote_types(tensor.dtype, torch.float32)


def inner_products(pairs: Iterable[tuple[Tensor, Tensor]]) -> list[float]:
    """Return the sums of sᵀs, sᵀy and yᵀy over ``pairs``, with one transfer to the host."""
    parts = []
    for s, y in pairs:
        dtype = torch.float32 if s.device.type == "mps" else torch.float64
        s, y = s.flatten().to(dtype), y.flatten().to(dtype)
        parts.append(torch.stack([s @ s, s @ y, y @ y]))
    if not parts:
        return [0.0, 0.0, 0.0]
    return torch.stack([part.to(parts[0]) for part in parts]).sum(0).tolist()
