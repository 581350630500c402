"""The first iterate (§3.6), and the scaling (§3.8), which here covers the units of x too."""

import math

import torch
from torch import Tensor

from specgrad.solvers.constrained.sites import PLAIN_SIZES
from specgrad.solvers.core.result import Status
from specgrad.solvers.core.rows import dots, largest, pick
from specgrad.solvers.interior.iterates import Iterates, inward_sum, pushed
from specgrad.solvers.interior.newton import least_squares_multipliers
from specgrad.solvers.interior.program import Program, Site
from specgrad.solvers.sparse.pattern import weights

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
    site = program.site(x, problems)
    slopes = program.jacobian(site, unit).scaled(torch.ones_like(site.c), is_zero).largest_in_rows()
    ways = program.outside(site.c, problems).abs() / slopes
    way = ways.where((ways > 0) & ways.isfinite(), math.nan).nanmedian(1).values
    if way.isnan().any():
        g = (site.g * is_zero).abs().nan_to_num(0, 0)
        products = program.products(site, torch.ones_like(way), torch.zeros_like(site.c), unit)
        v = products.columns * (g / largest(g)[:, None]).nan_to_num(0)
        way = way.where(~way.isnan(), dots(g, v.abs()) / dots(v, products.times(v)) * largest(v))
    size = way.nan_to_num(0, 0, 0)[:, None].minimum(upper - lower)
    return units(size.where((is_zero > 0) & (size > PLAIN_SIZES[1]), x), lower, upper)


def begin(program: Program, problems: Tensor, x: Tensor, unit: Tensor, is_warm: Tensor) -> Iterates:
    """Iterates near ``x``. A warm start stays nearer, and has a lower barrier."""
    push, mu = (x.new_tensor(pair)[is_warm.long()] for pair in (_PUSH, _FIRST_MU))
    lower, upper = program.lower[problems], program.upper[problems]
    u = pushed(x / unit, lower / unit, upper / unit, push)
    site, size = program.site(u * unit, problems), (u.abs() * unit).maximum(unit / 100)
    free, ones = unit * (lower < upper), torch.ones_like(site.c)
    slopes = program.jacobian(site, size).scaled(ones, free).largest_in_rows()
    slopes = torch.cat([largest((site.g * free).nan_to_num(0, 0, 0))[:, None], slopes], 1)
    if (slopes < _FAINT).any():
        slopes = slopes.maximum(_secant_slopes(program, site, unit)).where(slopes < _FAINT, slopes)
    slopes = slopes.where(slopes < _FAINT, slopes.clamp(min=1))
    factors = _factor(slopes, _PLAIN_SLOPES)
    weight, rows = factors[:, 0], factors[:, 1:]
    program.check_curvature(site, weight, rows * weights(rows.shape[1], rows, 0), size)

    at = Iterates(program, problems, (unit, weight, rows))
    s = pushed((site.c * rows).nan_to_num(0, 0, 0), at.lower[:, at.n :], at.upper[:, at.n :], push)
    at.start(torch.cat([u, s], 1), site.f * weight, site.c * rows, mu)
    at.z = pick(is_warm, at.z.clamp(max=1), at.bounded.to(u))
    at.stop(~(local := at.linearise(site)).finite, Status.NON_FINITE)
    at.y = least_squares_multipliers(at, local.g - inward_sum(at.z), local.J.finite_part())
    return at


def _secant_slopes(program: Program, site: Site, unit: Tensor) -> Tensor:
    """Of f and c, over a whole step: a gradient that vanishes at the start measures nothing."""
    lower, upper = program.lower[site.problems], program.upper[site.problems]
    step = program.inward(site, site.x.abs().maximum(unit).minimum((upper - lower) / 3))
    step = step * weights(step.shape[1], step, 1)
    f, c = program.values((site.x + step).clamp(lower, upper), site.problems)
    low, high = program.low[site.problems], program.high[site.problems]
    gaps = (site.c - low).abs().minimum((site.c - high).abs()).nan_to_num(0, 0)
    changes = torch.cat([(f - site.f)[:, None], c - site.c], 1).abs()
    lengths = (step / unit).abs().sum(1, keepdim=True)
    # Nor must a distant limit be scaled up.
    gaps = torch.nn.functional.pad(gaps / lengths, (1, 0)).clamp(max=1)
    return (changes / lengths).nan_to_num(0, 0).fmax(gaps)


def _factor(size: Tensor, plain: tuple[float, float]) -> Tensor:
    """What brings a ``size`` into the ``plain`` range, or 1 if that cannot be done."""
    return (size.clamp(*plain) / size).log2().round().nan_to_num(0, 0, 0).clamp(-900, 900).exp2()
