"""The caller's function, evaluated on any subset of the problems, a piece at a time."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree

from specgrad.errors import InputError, is_out_of_memory
from specgrad.solvers.core.backward import backward
from specgrad.solvers.core.float64 import call_in_float64
from specgrad.solvers.core.layout import Layout
from specgrad.solvers.core.objective import is_domain_error
from specgrad.solvers.core.state import select
from specgrad.solvers.core.tensors import plain, seeded

_CACHE_BYTES, _MEMORY_BYTES = 12 * 2**20, 2**28
_LEAST_PIECE = 256  # fewer would fit the cache, but waste a matrix that the problems share
_SAMPLE = 256
_OWN_DATA = "Give each problem's own data in args: fun sees only some of the problems at a time."


class BatchFunction:
    """``fun`` with its ``args``, for ``count`` problems whose x has the form ``layout``."""

    name = "the objective"

    def __init__(
        self,
        fun: Callable[..., Tensor],
        layout: Layout,
        args: tuple[object, ...],
        count: int,
        batched: bool,
        compile: bool,
    ) -> None:
        if not callable(fun):
            raise InputError(f"fun must be a function, not {type(fun).__name__}.")
        self.fun, self.layout, self.batched = fun, layout, batched
        self.is_wide = False  # whether the present x is in float64, though x0 is not
        self.leaves, self.rebuild = _flatten(args)
        self.own = [k for k, leaf in enumerate(self.leaves) if getattr(leaf, "ndim", 0)]
        for k in self.own:
            leaf = self.leaves[k]
            if not isinstance(leaf, Tensor):
                raise InputError(f"args must hold tensors, not {type(leaf).__name__}.")
            if len(leaf) != count:
                raise InputError(
                    f"x0 has {count} problems, but a tensor of args has shape {tuple(leaf.shape)}. "
                    "Put the batch first; for data that all problems share, use a closure."
                )
        self.mapped: Callable[..., Tensor] = self._together if batched else torch.vmap(self._alone)
        self.fast = torch.compile(self.mapped, dynamic=True) if compile else self.mapped
        self.piece: int | None = None  # problems in one call; the first call measures it
        self.is_single = False
        self.most_at_once = 1  # whose second derivatives fit in memory together

    def __call__(self, x: Tensor, problems: Tensor) -> Any:
        """f and g at the columns of ``x``. Where ``fun`` raises a domain error, they are NaN."""
        self.is_wide = x.dtype is not self.layout.start.dtype
        if self.piece is None:
            return self._first_call(x, problems)
        pieces = math.ceil(len(problems) / self.piece)
        if pieces == 1:
            return self._isolating(x, problems)
        parts = zip(x.tensor_split(pieces, 1), problems.tensor_split(pieces), strict=True)
        return self._joined([self._isolating(*part) for part in parts])

    def take_singly(self) -> None:
        """For one problem, whose ``fun`` then needs no vmap, and may branch on its values."""
        self.mapped = self.fast = lambda rows, *_: self._alone(rows[0])[None]
        self.is_single = True

    def values(self, rows: Tensor, problems: Tensor) -> Tensor:
        """f at the ``rows``, in a graph that reaches them, the args and all else that f uses."""
        self.is_wide = rows.dtype is not self.layout.start.dtype
        data = [self.leaves[k].index_select(0, problems) for k in self.own]
        return self.mapped(rows.clone(), *data)

    def check(self, rows: Tensor, problems: Tensor) -> None:
        """Make the first call, which explains a fault in ``fun``, for a caller of ``values``."""
        first = problems[: _SAMPLE + 1]
        self._measure(rows[first].T, first)

    def _first_call(self, x: Tensor, problems: Tensor) -> Any:
        k, known = self._measure(x, problems)
        before = [self(x[:, :k], problems[:k])] if k else []
        after = [self(x[:, k + 1 :], problems[k + 1 :])] if k + 1 < len(problems) else []
        return self._joined([*before, known, *after])

    def _measure(self, x: Tensor, problems: Tensor) -> tuple[int, Any]:
        """Measure one problem's memory. An error that a whole sample raises is the caller's bug."""
        if self.is_single:
            known, self.piece = self._evaluate(self.mapped, x, problems), 1
            return 0, known
        errors = []
        for k in self._sample(problems):
            try:
                footprint = _Footprint(self.mapped)
                known = self._evaluate(footprint, x[:, k : k + 1], problems[k : k + 1])
                break
            except Exception as error:
                errors.append(self._domain_error(error, x[:, k], problems[k]))
        else:
            raise errors[0]
        size = footprint.bytes + sum(self.leaves[j][0].nbytes for j in self.own)
        self.piece = max(1, _MEMORY_BYTES // size)
        self.most_at_once = max(1, self.piece // 4)
        if x.device.type == "cpu" and self.fast is self.mapped:
            self.piece = min(self.piece, max(_LEAST_PIECE, _CACHE_BYTES // size))
        return k, known

    def _sample(self, problems: Tensor) -> Iterator[int]:
        """The first; then others in no special order, but those with finite data first."""
        yield 0
        others = 1 + torch.randperm(len(problems) - 1, generator=seeded(0)).to(problems)
        data = (self.leaves[k][problems[others]].unsqueeze(-1).flatten(1) for k in self.own)
        faults = sum((~rows.isfinite().all(1) for rows in data), torch.zeros_like(others))
        yield from others[faults.argsort(stable=True)[:_SAMPLE]].tolist()

    def _isolating(self, x: Tensor, problems: Tensor) -> Any:
        """Halve a piece that raises, until only the problems at fault are left out."""
        try:
            # A batch of one would be compiled afresh, and so would one in float64.
            is_usual = len(problems) > 1 and not self.is_wide
            return self._evaluate(self.fast if is_usual else self.mapped, x, problems)
        except Exception as error:
            may_hide_one = type(error) is RuntimeError and not is_out_of_memory(error)
            if len(problems) == 1 or not may_hide_one:
                self._domain_error(error, x[:, 0], problems[0])
        if len(problems) == 1:
            return self._undefined(x)
        halves = zip(x.tensor_split(2, 1), problems.tensor_split(2), strict=True)
        return self._joined([self._isolating(*half) for half in halves])

    def _undefined(self, x: Tensor) -> Any:
        return x.new_full((1,), math.nan), torch.full_like(x, math.nan)

    def _joined(self, parts: list[Any]) -> Any:
        return torch.cat([f for f, _ in parts]), torch.cat([g for _, g in parts], 1)

    def _evaluate(self, mapped: Callable[..., Tensor], x: Tensor, problems: Tensor) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            data = [select(self.leaves[k].detach(), problems) for k in self.own]
            leaf, g = x.clone().requires_grad_(), None
            f = mapped(leaf.clone().T, *data)  # a copy, which fun may change
            if f.requires_grad:
                (g,) = backward(f, [leaf], torch.ones_like(f))
        if g is None:
            raise InputError(
                f"Autograd cannot trace {self.name} back to x. Compute it with torch operations."
            )
        return plain(f.detach()).to(x.dtype), plain(g).contiguous()

    def _domain_error(self, error: Exception, x: Tensor, problem: Tensor) -> Exception:
        """``error``, or the one behind it, if that says that ``x`` is outside the domain.

        Any other is raised. vmap may trip over an error's own message, so fun is tried without it.
        """
        if is_domain_error(error):
            return error
        is_mapped = not (self.batched or self.is_single)
        if not is_mapped or type(error) is not RuntimeError or is_out_of_memory(error):
            raise error
        try:
            self._alone(x.clone(), *(self.leaves[k][problem].detach() for k in self.own))
        except Exception as plain:
            if is_domain_error(plain):
                return plain
            raise plain from None
        if self.piece is not None:  # vmap has taken it before
            raise error
        raise InputError(
            "torch.vmap cannot take fun. It allows no `if` on a tensor's value (use torch.where), "
            "no item(), NumPy or random numbers, no indexing by a mask, and no writing into a "
            "tensor made inside fun (use torch.stack). Or write fun for the whole batch, with "
            f"one value for each problem, and pass batched=True. vmap said: {error}"
        ) from error

    def _alone(self, x: Tensor, *data: Tensor) -> Tensor:
        return self._shaped(self._call(self.layout.unflatten(x), data), None)

    def _together(self, rows: Tensor, *data: Tensor) -> Tensor:
        return self._shaped(self._call(self.unflatten(rows.contiguous()), data), len(rows))

    def _shaped(self, f: Tensor, count: int | None) -> Tensor:
        """Check what ``fun`` gave: for one problem, or with a ``count``, for so many."""
        if count is None and f.numel() != 1:
            raise InputError(
                f"fun must return a scalar for one problem, not shape {tuple(f.shape)}. "
                f"If it takes the whole batch, pass batched=True. {_OWN_DATA}"
            )
        if count is not None and f.numel() != count:
            raise InputError(
                f"With batched=True, fun must return one value for each of the {count} "
                f"problems that it is given, not shape {tuple(f.shape)}. {_OWN_DATA}"
            )
        return f.reshape(-1) if count else f.reshape(()) if f.dim() else f

    def _call(self, x: object, data: tuple[Tensor, ...]) -> Tensor:
        leaves = list(self.leaves)
        for k, rows in zip(self.own, data, strict=True):
            leaves[k] = rows
        args = self.rebuild(iter(leaves))
        f = call_in_float64(self.fun, x, *args) if self.is_wide else self.fun(x, *args)
        if not isinstance(f, Tensor) or not f.is_floating_point():
            found = f.dtype if isinstance(f, Tensor) else type(f).__name__
            raise InputError(f"fun must return a real floating-point tensor, not {found}.")
        return f

    def unflatten(self, rows: Tensor) -> Any:
        """Flat ``rows`` in the form of x0."""
        if not self.layout.nested:
            return rows.view(len(rows), *self.layout.shapes[0])
        return torch.vmap(self.layout.unflatten)(rows)


class _Footprint(TorchFunctionMode):
    """Calls ``function``, and adds up the tensors that it makes."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        super().__init__()
        self.function, self.bytes = function, 1

    def __call__(self, *arguments: Tensor) -> Tensor:
        with self:
            return self.function(*arguments)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result._base is None:
            self.bytes += result.numel() * result.element_size()
        return result


def _flatten(nest: Any) -> tuple[list[Any], Callable[[Iterator[Any]], Any]]:
    """The leaves, also of dataclasses and namespaces; and how to put others in their place."""
    leaves, form = pytree.tree_flatten(nest)
    found, builders = list[Any](), list[Callable[[Iterator[Any]], Any]]()
    for leaf in leaves:
        names = list(vars(leaf)) if isinstance(leaf, SimpleNamespace) else []
        if is_dataclass(leaf) and not isinstance(leaf, type):
            names = [field.name for field in fields(leaf)]
        inner, rebuild = (
            _flatten([getattr(leaf, name) for name in names]) if names else ([leaf], None)
        )

        def build(
            new: Iterator[Any], leaf: Any = leaf, names: Any = names, rebuild: Any = rebuild
        ) -> Any:
            if rebuild is None:
                return next(new)
            record = copy.copy(leaf)
            for name, value in zip(names, rebuild(new), strict=True):
                object.__setattr__(record, name, value)  # it may be frozen
            return record

        found += inner
        builders.append(build)
    return found, lambda new: pytree.tree_unflatten([build(new) for build in builders], form)
