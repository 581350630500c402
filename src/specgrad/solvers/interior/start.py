"""The first iterate (§3.6), and the scaling (§3.8), which here covers the units of x too."""

import math

import torch
from torch import Tensor

from specgrad.solvers.constrained.scaled import PLAIN_SIZES
from specgrad.solvers.core.result import Status
from specgrad.solvers.core.rows import dots, largest, pick
from specgrad.solvers.interior.iterates import Iterates, inward_sum, pushed
from specgrad.solvers.interior.newton import least_squares_multipliers
from specgrad.solvers.interior.program import Program, ProgramPoint
from specgrad.solvers.sparse.pattern import random_weights

_PLAIN_SLOPES, _FAINT = (1.0, 1e2), 1e-2  # only a function whose slopes are faint is scaled up
_PUSH, _FIRST_MU = (1e-2, 1e-6), (0.1, 1e-6)  # from a cold start, and from a warm one


def units(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Powers of two, so that the scaled bounds are exact."""
    size = x.abs().where(x != 0, (upper - lower).clamp(max=1).where(lower < upper, 1.0))
    return _factor(size, PLAIN_SIZES).reciprocal()


def first_units(program: Program, problems: Tensor, x: Tensor) -> Tensor:
    """A start at zero hides a large unit. The way to the constraints shows it, or else f's bend."""
    lower, upper = program.lower[problems], program.upper[problems]
    unit, is_zero = units(x, lower, upper), ((x == 0) & (lower < upper)).to(x)
    if not is_zero.any():
        return unit
    point = program.point(x, problems)
    slopes = (
        program.jacobian(point, unit).scaled(torch.ones_like(point.c), is_zero).largest_in_rows()
    )
    ways = program.outside(point.c, problems).abs() / slopes
    way = ways.where((ways > 0) & ways.isfinite(), math.nan).nanmedian(1).values
    if way.isnan().any():
        g = (point.g * is_zero).abs().nan_to_num(0, 0)
        products = program.products(point, torch.ones_like(way), torch.zeros_like(point.c), unit)
        v = products.columns * (g / largest(g)[:, None]).nan_to_num(0)
        way = way.where(~way.isnan(), dots(g, v.abs()) / dots(v, products.matvec(v)) * largest(v))
    size = way.nan_to_num(0, 0, 0)[:, None].minimum(upper - lower)
    return units(size.where((is_zero > 0) & (size > PLAIN_SIZES[1]), x), lower, upper)


def begin(program: Program, problems: Tensor, x: Tensor, unit: Tensor, is_warm: Tensor) -> Iterates:
    """Iterates near ``x``. A warm start stays nearer, and has a lower barrier."""
    push, mu = (x.new_tensor(pair)[is_warm.long()] for pair in (_PUSH, _FIRST_MU))
    lower, upper = program.lower[problems], program.upper[problems]
    u = pushed(x / unit, lower / unit, upper / unit, push)
    point, size = program.point(u * unit, problems), (u.abs() * unit).maximum(unit / 100)
    free, ones = unit * (lower < upper), torch.ones_like(point.c)
    slopes = program.jacobian(point, size).scaled(ones, free).largest_in_rows()
    slopes = torch.cat([largest((point.g * free).nan_to_num(0, 0, 0))[:, None], slopes], 1)
    if (slopes < _FAINT).any():
        slopes = slopes.maximum(_secant_slopes(program, point, unit)).where(slopes < _FAINT, slopes)
    slopes = slopes.where(slopes < _FAINT, slopes.clamp(min=1))
    factors = _factor(slopes, _PLAIN_SLOPES)
    obj_scale, c_scale = factors[:, 0], factors[:, 1:]
    program.check_curvature(
        point, obj_scale, c_scale * random_weights(c_scale.shape[1], c_scale, 0), size
    )

    at = Iterates(program, problems, (unit, obj_scale, c_scale))
    s = pushed(
        (point.c * c_scale).nan_to_num(0, 0, 0), at.lower[:, at.n :], at.upper[:, at.n :], push
    )
    at.start(torch.cat([u, s], 1), point.f * obj_scale, point.c * c_scale, mu)
    at.z = pick(is_warm, at.z.clamp(max=1), at.bounded.to(u))
    at.end_if_running(~(local := at.linearise(point)).finite, Status.NON_FINITE)
    at.y = least_squares_multipliers(at, local.g - inward_sum(at.z), local.J.finite_part())
    return at


def _secant_slopes(program: Program, point: ProgramPoint, unit: Tensor) -> Tensor:
    """Of f and c, over a whole step: a gradient that vanishes at the start measures nothing."""
    lower, upper = program.lower[point.problems], program.upper[point.problems]
    step = program.inward(point, point.x.abs().maximum(unit).minimum((upper - lower) / 3))
    step = step * random_weights(step.shape[1], step, 1)
    f, c = program.values((point.x + step).clamp(lower, upper), point.problems)
    low, high = program.low[point.problems], program.high[point.problems]
    gaps = (point.c - low).abs().minimum((point.c - high).abs()).nan_to_num(0, 0)
    changes = torch.cat([(f - point.f)[:, None], c - point.c], 1).abs()
    lengths = (step / unit).abs().sum(1, keepdim=True)
    # Nor must a distant limit be scaled up.
    gaps = torch.nn.functional.pad(gaps / lengths, (1, 0)).clamp(max=1)
    return (changes / lengths).nan_to_num(0, 0).fmax(gaps)


def _factor(size: Tensor, plain: tuple[float, float]) -> Tensor:
    """What brings a ``size`` into the ``plain`` range, or 1 if that cannot be done."""
    return (size.clamp(*plain) / size).log2().round().nan_to_num(0, 0, 0).clamp(-900, 900).exp2()
