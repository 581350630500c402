"""Classic test problems with known minima, most of them from Moré, Garbow and Hillstrom (1981)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from specgrad.errors import InputError, check_choice, check_count
from specgrad.solvers.core.problem import Problem
from specgrad.solvers.core.tensors import check_has_float64

MAX_VARIABLES = 10**8
Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Classic:
    """A built-in problem, before its size is chosen."""

    fun: Function
    start: Sequence[float] | Callable[[Tensor], Tensor]  # a repeated pattern, or a map of 1…n
    minimum: float
    n: int
    block: int | None  # n may be any multiple of this; None for a fixed size
    bounds: Any


CLASSICS: dict[str, Classic] = {}


def classic_problem(
    name: str, params: Mapping[str, int] | None = None, device: torch.device | str = "cpu"
) -> Problem:
    """Return a built-in problem. Scalable ones take ``params={"n": size}``."""
    check_choice("built-in problem", name, CLASSICS)
    entry, n = CLASSICS[name], CLASSICS[name].n
    for key, value in (params or {}).items():
        check_choice(f"parameter of {name}", str(key).lower(), ["n"] if entry.block else [])
        check_count("n", n := value, 2, MAX_VARIABLES)
    if entry.block and n % entry.block:
        raise InputError(f"{name} needs n to be a multiple of {entry.block}, not {n}.")
    check_has_float64(device, "A built-in problem")
    like = torch.empty(n, dtype=torch.float64, device=device)
    if callable(entry.start):
        x0 = entry.start(_indices(like))
    else:
        x0 = like.new_tensor(entry.start).repeat(n)[:n]
    bounds = [
        None if side is None else like.new_tensor(side) for side in entry.bounds or [None] * 2
    ]
    return Problem(entry.fun, x0, bounds=bounds, name=name)


def _classic(
    start: Any, minimum: float = 0.0, n: int | None = None, block: int = 1, bounds: Any = None
) -> Callable[[Function], Function]:
    """Register a problem; giving ``n`` marks it as scalable."""

    def register(fun: Function) -> Function:
        size = n or len(start)
        CLASSICS[fun.__name__] = Classic(fun, start, minimum, size, block if n else None, bounds)
        return fun

    return register


def _indices(x: Tensor, count: int | None = None) -> Tensor:
    return torch.arange(1, (count or len(x)) + 1, dtype=x.dtype, device=x.device)


def _squares(*residuals: Tensor) -> Tensor:
    return torch.stack([r.square().sum() for r in residuals]).sum()


@_classic([-1.2, 1], n=2)
def rosenbrock(x: Tensor) -> Tensor:
    return _squares(10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1])


@_classic([-1.2, 1], n=100, block=2)
def extended_rosenbrock(x: Tensor) -> Tensor:
    return _squares(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


@_classic([3, -1, 0, 1], n=4, block=4)
def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return ((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4).sum()


@_classic([-3, -1, -3, -1], n=4, block=4)
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    return (valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2).sum()


@_classic([1], n=10)
def sphere(x: Tensor) -> Tensor:
    return x.square().sum()


@_classic([1], n=100)
def sum_squares(x: Tensor) -> Tensor:
    return (_indices(x) * x**2).sum()


@_classic([1], n=50)
def tridia(x: Tensor) -> Tensor:
    return (x[0] - 1) ** 2 + (_indices(x)[1:] * (2 * x[1:] - x[:-1]) ** 2).sum()


@_classic([1], n=5)
def zakharov(x: Tensor) -> Tensor:
    weighted = (_indices(x) * x).sum() / 2
    return x.square().sum() + weighted**2 + weighted**4


@_classic([1], n=100)
def arrowhead(x: Tensor) -> Tensor:
    return ((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3).sum()


@_classic(lambda i: 1 - i / len(i), n=10)
def variably_dimensioned(x: Tensor) -> Tensor:
    weighted = (_indices(x) * (x - 1)).sum()
    return _squares(x - 1, weighted, weighted**2)


@_classic([-1], n=50)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return _squares((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1)


@_classic(lambda i: i / (len(i) + 1) * (i / (len(i) + 1) - 1), n=10)
def boundary_value(x: Tensor) -> Tensor:
    h, padded = 1 / (len(x) + 1), pad(x, (1, 1))
    return _squares(2 * x - padded[:-2] - padded[2:] + h * h * (x + h * _indices(x) + 1) ** 3 / 2)


@_classic([0.5], n=10)
def brown_almost_linear(x: Tensor) -> Tensor:
    return _squares(x[:-1] + x.sum() - (len(x) + 1), x.prod() - 1)


@_classic([1, 1])
def beale(x: Tensor) -> Tensor:
    return _squares(x.new_tensor([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _indices(x, 3)))


@_classic([0, 0])
def booth(x: Tensor) -> Tensor:
    return _squares(x[0] + 2 * x[1] - 7, 2 * x[0] + x[1] - 5)


@_classic([5, -3])
def matyas(x: Tensor) -> Tensor:
    return 0.26 * x.square().sum() - 0.48 * x[0] * x[1]


@_classic([1, 1])
def himmelblau(x: Tensor) -> Tensor:
    return _squares(x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7)


@_classic([0.1, -0.5], -1.0316284534898774)
def six_hump_camel(x: Tensor) -> Tensor:
    a, b = x
    return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2


@_classic([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return _squares(x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2)


@_classic([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turns = torch.atan2(-x[0], x[1]) / (2 * math.pi) + 0.25  # the original's branch cut
    return _squares(10 * (x[2] - 10 * turns), 10 * (torch.hypot(x[0], x[1]) - 1), x[2])


@_classic([0, 10, 20])
def box3(x: Tensor) -> Tensor:
    t = _indices(x, 10) / 10
    return _squares((-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp()))


@_classic([25, 5, -5, -1], 85822.2016263563)
def brown_dennis(x: Tensor) -> Tensor:
    t = _indices(x, 20) / 5
    return _squares((x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2)


@_classic([2.5, 7.5], 5 / (4 * math.pi), bounds=([-5, 0], [10, 15]))
def branin(x: Tensor) -> Tensor:
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * x[0].cos() + 10


@_classic([1.125, 0.125], 8 / 3, bounds=([1, 0], None))
def hs4(x: Tensor) -> Tensor:
    return (x[0] + 1) ** 3 / 3 + x[1]


@_classic([0, 0], -math.sqrt(3) / 2 - math.pi / 3, bounds=([-1.5, -3], [4, 3]))
def hs5(x: Tensor) -> Tensor:
    return x.sum().sin() + (x[0] - x[1]) ** 2 - 1.5 * x[0] + 2.5 * x[1] + 1


@_classic([2, 2, 2, 2, 2], 1.0, bounds=(0, [1, 2, 3, 4, 5]))
def hs45(x: Tensor) -> Tensor:
    return 2 - x.prod() / 120
