"""What a closure can reach and change, so that a second call starts alike and leaves no trace.

An optimizer is not told its model. This follows the closure's own references to find modules,
tensors that are carried from batch to batch, and random generators.
"""

import contextlib
import functools
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from specgrad.optim.randomness import Randomness

MOST_OBJECTS, MOST_ITEMS = 2000, 256  # modules do not count
LARGEST_STATE = 2**20  # a larger tensor that is no module's buffer is taken for data
_OPAQUE = (str, bytes, int, float, type, types.ModuleType, nn.Parameter, torch.optim.Optimizer)


class World:
    """A snapshot. Plain numbers outside modules are left alone: they are the user's counters."""

    def __init__(self, closure: Callable[[], Any], params: Sequence[Tensor]) -> None:
        self.modules: list[nn.Module] = []
        self._undo: list[Callable[[], Any]] = [Randomness(params).restore]
        self._seen: dict[int, Any] = {}
        # The step is the optimizer's to keep, also where it shows through a view of the weights.
        self._theirs = {_memory(t) for p in params for t in (p, p.grad)} | {None}
        queue, objects = deque([closure]), 0
        while queue and objects < MOST_OBJECTS:
            with contextlib.suppress(ReferenceError):  # a weak proxy of something that is gone
                if self._is_new(item := queue.popleft()):
                    objects += 1
                    queue.extend(self._visit(item))

    def restore(self) -> None:
        for undo in self._undo:
            undo()
        torch.clear_autocast_cache()

    @contextlib.contextmanager
    def unlogged(self) -> Iterator[None]:
        """Keep what a LightningModule logs from its loggers, callbacks and epoch means."""
        loggers = [m for m in self.modules if hasattr(type(m), "log_dict") and "log" not in vars(m)]
        for module in loggers:
            vars(module)["log"] = lambda *args, **kwargs: None
        try:
            yield
        finally:
            for module in loggers:
                del vars(module)["log"]

    def _is_new(self, item: Any) -> bool:
        if item is None or isinstance(item, _OPAQUE) or id(item) in self._seen:
            return False
        self._seen[id(item)] = item
        return True

    def _visit(self, item: Any) -> Iterator[Any]:
        """Remember what ``item`` holds, and yield what it refers to."""
        if isinstance(item, Tensor):
            if not is_lazy(item) and item.numel() <= LARGEST_STATE:
                self._keep_values(item)
        elif isinstance(item, torch.Generator):
            self._undo.append(functools.partial(item.set_state, item.get_state()))
        elif isinstance(item, np.random.Generator):
            bits = item.bit_generator
            self._undo.append(functools.partial(setattr, bits, "state", bits.state))
        elif isinstance(item, nn.Module):
            for module in item.modules():
                if module is item or self._is_new(module):
                    yield from self._visit_module(module)
        elif isinstance(item, types.FunctionType):
            yield from self._visit_function(item)
        elif isinstance(item, types.MethodType):
            yield from (item.__self__, item.__func__)
        elif isinstance(item, functools.partial):
            yield from (item.func, *item.args, *item.keywords.values())
        elif isinstance(item, dict | list | tuple):
            if len(item) <= MOST_ITEMS:
                yield from self._keep_slots(
                    item, list(item) if isinstance(item, dict) else range(len(item))
                )
        elif isinstance(attributes := getattr(item, "__dict__", None), dict):
            if "_result" in attributes and hasattr(type(item), "consume_result"):
                # Lightning's closure, which keeps the loss that the step returns.
                self._keep_slot(attributes, "_result")
            yield from self._keep_slots(attributes, _worth_following(attributes))

    def _visit_module(self, module: nn.Module) -> Iterator[Any]:
        self.modules.append(module)
        for name, buffer in module._buffers.items():
            self._keep_slot(module._buffers, name)
            if buffer is not None:
                self._keep_values(buffer)
        attributes = vars(module)
        for name in _worth_following(attributes):
            self._keep_slot(attributes, name)
            if type(value := attributes[name]) is list:  # outputs, or a metric's samples
                self._undo.append(functools.partial(value.__setitem__, slice(None), value[:]))
            if not isinstance(value, _OPAQUE):
                yield value

    def _visit_function(self, function: types.FunctionType) -> Iterator[Any]:
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                if _is_state(value := cell.cell_contents):
                    self._undo.append(functools.partial(_restore_cell, cell, value))
                yield value
        yield from function.__defaults__ or ()
        if "site-packages" not in function.__code__.co_filename:
            names = [name for name in function.__code__.co_names if name in function.__globals__]
            yield from self._keep_slots(function.__globals__, names)

    def _keep_slots(self, holder: Any, keys: Iterable[Any]) -> Iterator[Any]:
        for key in keys:
            if _is_state(value := holder[key]) and not isinstance(holder, tuple):
                self._undo.append(functools.partial(_restore_slot, holder, key, value))
            yield value

    def _keep_slot(self, holder: dict[str, Any], key: str) -> None:
        self._undo.append(functools.partial(holder.__setitem__, key, holder[key]))

    def _keep_values(self, tensor: Tensor) -> None:
        if _memory(tensor) not in self._theirs:
            self._undo.append(functools.partial(_restore_values, tensor, tensor.detach().clone()))


def _memory(tensor: Tensor | None) -> int | None:
    """Where an ordinary tensor is stored. None for a lazy, sparse or sharded one."""
    if tensor is None or type(tensor) not in (Tensor, nn.Parameter) or tensor.is_nested:
        return None
    return tensor.untyped_storage().data_ptr() or None if tensor.layout is torch.strided else None


def _worth_following(attributes: dict[str, Any]) -> list[str]:
    """Other private attributes lead into the insides of libraries."""
    kinds = (Tensor, nn.Module, types.FunctionType)
    return [
        name for name, value in attributes.items() if name[0] != "_" or isinstance(value, kinds)
    ]


def _is_state(value: Any) -> bool:
    """A recurrent network's state is None, a tensor, or several."""
    if isinstance(value, list | tuple):
        return 0 < len(value) <= MOST_ITEMS and all(map(_is_state, value))
    return value is None or isinstance(value, Tensor)


def _restore_cell(cell: types.CellType, value: Any) -> None:
    if _is_state(cell.cell_contents):
        cell.cell_contents = value


def _restore_slot(holder: Any, key: Any, value: Any) -> None:
    with contextlib.suppress(LookupError):
        if holder[key] is not value and _is_state(holder[key]):
            holder[key] = value


def _restore_values(tensor: Tensor, values: Tensor) -> None:
    # A constant may be a view that takes no writes.
    if tensor.shape == values.shape and not torch.equal(tensor, values):
        with contextlib.suppress(RuntimeError):
            tensor.data.copy_(values)
