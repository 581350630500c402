"""Between the caller's form of x, a tensor or a nest of them, and the solvers' flat vector."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, TypeAlias

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from specgrad.errors import InputError
from specgrad.solvers.core.float64 import call_in_float64
from specgrad.solvers.core.tensors import as_vector

# A tensor or an array, or dicts, lists and tuples of them to any depth.
Nest: TypeAlias = Tensor | ArrayLike | Mapping[Any, "Nest"] | list["Nest"] | tuple["Nest", ...]


def is_nest(value: object) -> bool:
    """Whether ``value`` is a container of tensors. A plain list of numbers is one vector."""
    if isinstance(value, list | tuple):
        return any(isinstance(item, Tensor) or is_nest(item) for item in value)
    return isinstance(value, Mapping)


def _keys(nest: Any) -> list[Any]:
    return list(nest if isinstance(nest, Mapping) else range(len(nest)))


def _leaves(name: str, nest: Any) -> Iterator[tuple[str, Any]]:
    if not is_nest(nest):
        yield name, nest
        return
    for key in _keys(nest):
        yield from _leaves(f"{name}[{key!r}]", nest[key])


def _rebuild(form: Any, leaves: Iterator[Any]) -> Any:
    if not is_nest(form):
        return next(leaves)
    items = [_rebuild(form[key], leaves) for key in _keys(form)]
    if isinstance(form, Mapping):
        return dict(zip(form, items, strict=True))
    if hasattr(form, "_fields"):
        return type(form)(*items)
    return tuple(items) if isinstance(form, tuple) else items


class Layout:
    """The form of ``x0``. ``start`` is its checked, flat copy, and ``eps`` its coarsest precision.

    In a nest, each tensor keeps its dtype, and plain numbers take that of the tensors.
    """

    def __init__(self, x0: Nest) -> None:
        self.nested = is_nest(x0)
        given = dict(_leaves("x0", x0))
        if not given:
            raise InputError("x0 is empty.")
        parts = {name: as_vector(name, leaf) for name, leaf in given.items()}
        own = [parts[name] for name, leaf in given.items() if isinstance(leaf, Tensor)]
        own = own or list(parts.values())
        if len({part.device for part in own}) > 1:
            raise InputError("The tensors of x0 must be on one device.")
        dtype = reduce(torch.promote_types, (part.dtype for part in own))
        leaves = [
            part if isinstance(given[name], Tensor) else part.to(own[0].device, dtype)
            for name, part in parts.items()
        ]
        self.shapes = [leaf.shape for leaf in leaves]
        self.dtypes = [leaf.dtype for leaf in leaves]
        self.eps = max(torch.finfo(kind).eps for kind in self.dtypes)
        self.form = _rebuild(x0, (torch.empty(0) for _ in leaves))
        flat = [leaf.view(-1) for leaf in leaves]
        self.start = torch.cat(flat) if self.nested else flat[0]

    def unflatten(self, flat: Tensor) -> Any:
        """``flat`` in the form of x0; a single tensor is a view. Autograd can follow it."""
        if not self.nested:
            return flat if len(self.shapes[0]) == 1 else flat.view(self.shapes[0])
        pieces = flat.split([shape.numel() for shape in self.shapes])
        dtypes = self.dtypes if flat.dtype is self.start.dtype else [flat.dtype] * len(pieces)
        parts = zip(pieces, self.shapes, dtypes, strict=True)
        # Copies, because autograd forbids changing the outputs of a split in place.
        return _rebuild(self.form, (p.view(s).to(kind, copy=True) for p, s, kind in parts))

    def copy_of(self, flat: Tensor) -> Any:
        """A copy in the form and the dtype of x0."""
        return self.unflatten(flat.to(self.start.dtype, copy=True))

    def call(self, function: Callable[..., Any], flat: Tensor, *args: Any) -> Any:
        """The caller's ``function`` at ``flat``, which may be in float64 though x0 is not."""
        if flat.dtype is self.start.dtype:
            return function(self.unflatten(flat), *args)
        return call_in_float64(function, self.unflatten(flat), *args)

    def flatten(self, name: str, nest: Any, dtype: torch.dtype | None = None) -> Tensor:
        """The inverse of ``unflatten``, for a gradient or a projection. It may share memory."""
        parts, dtype = [], dtype or self.start.dtype
        for (place, leaf), shape in zip(self.match(name, nest), self.shapes, strict=True):
            try:
                part = torch.as_tensor(leaf, dtype=dtype, device=self.start.device)
            except (TypeError, ValueError, RuntimeError):
                raise InputError(f"{place} must be a tensor, not {type(leaf).__name__}.") from None
            if part.numel() != shape.numel():
                raise InputError(f"{place} has {part.numel()} entries, and x has {shape.numel()}.")
            parts.append(part.reshape(-1))
        return torch.cat(parts) if self.nested else parts[0]

    def match(self, name: str, nest: Any) -> list[tuple[str, Any]]:
        """The name and the entry of ``nest`` for each tensor of x0.

        What stands for a whole container is repeated for its tensors. A missing key gives None.
        """
        return list(_match(name, self.form, nest))


def _match(name: str, form: Any, nest: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(form, Tensor):
        yield name, nest
        return
    keys = _keys(form)
    if not isinstance(nest, Mapping | list | tuple):
        entries = [nest] * len(keys)
    elif isinstance(form, Mapping) and isinstance(nest, Mapping) and set(nest) <= set(keys):
        entries = [nest.get(key) for key in keys]
    elif not isinstance(form, Mapping) and not isinstance(nest, Mapping) and len(nest) == len(keys):
        entries = list(nest)
    else:
        wanted = f"the keys {keys}" if isinstance(form, Mapping) else f"{len(keys)} items"
        raise InputError(f"{name} must have the form of x0, which has {wanted} there.")
    for key, entry in zip(keys, entries, strict=True):
        yield from _match(f"{name}[{key!r}]", form[key], entry)
