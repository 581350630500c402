"""The quadratic model of f, and its Newton steps within the bounds."""

import math
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.core.gains import SMALL_N
from specgrad.solvers.verdict.curvature import ConvexFace, Products, by_differences
from specgrad.solvers.verdict.site import VISIBLE, Site, Times, dots, is_finite, largest

_AFFORDABLE_N = 512  # up to here H is formed if conjugate gradients do not converge
_MOST_PRODUCTS, _MOST_PINS = 100, 30
_WELL_CONDITIONED = 1e4
_FAINT_BEND = 1e-7  # a level valley may show as much, at a point that rounding keeps off its floor
_SLOPE_NOISE = 64  # times eps · noise: the square of a scaled slope that rounding explains


class Model:
    """|H|⁻¹ = WᵀW on the free variables, for the Hessian with its eigenvalues made positive.

    The ``rows`` W are conjugate directions of unit curvature: a whole set if the Hessian is
    formed, or else only the step that conjugate gradients find. ``doubtful`` is one of negative
    curvature, or else one of almost none, or zero. A ``steady`` model is so well conditioned that
    it holds nearby too. ``level`` has the directions in which f hardly bends.
    Without ``times``, H comes from differences. ``accuracy`` is the relative error of a product.
    """

    def __init__(self, site: Site, times: Times | None) -> None:
        at, self.site, self.is_exact = site.at, site, times is not None
        products: Products = (
            partial(by_differences, site) if times is None else lambda v, _: times(v)
        )
        self.accuracy = 100 * site.eps if self.is_exact else site.eps**0.25
        self.face = None if at.project is None else ConvexFace(site, at.project)
        self.products = products if self.face is None else self.face.restricted(products)
        self.g, self.broken = self._slope(at.x, at.g), ~site.everyone
        self.doubtful, self.steady = torch.zeros_like(at.x), ~site.everyone
        self.level: Tensor | None = None
        self.least_bend = max(self.accuracy, _FAINT_BEND)
        self.is_bounded = bool((at.lower.isfinite() | at.upper.isfinite()).any())
        n = at.x.shape[1]
        self.is_whole = n <= SMALL_N or not (self._iterate(n) or n > _AFFORDABLE_N)
        if self.is_whole:
            self._form(n)
        self.lengths = self.length(self.rows)

    def length(self, rows: Tensor) -> Tensor:
        """The squared length of steps, in the variables in which H has a unit diagonal."""
        weights = self.weights[:, None] if rows.dim() == 3 else self.weights
        return (rows * weights).square().sum(-1)

    def step(self, x: Tensor, g: Tensor, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The step from ``x``, and what it would gain. ``damping`` is Levenberg and Marquardt's.

        It stops at each bound that it meets, pins that variable, and goes on with the others.
        """
        at, rows = self.site.at, self.rows
        if damping is not None:
            rows = rows * (1 + damping[:, None] * self.lengths).rsqrt()[..., None]
        left = whole = -dots(rows, self._slope(x, g)[:, None])
        step, taken = torch.zeros_like(x), torch.zeros_like(left)
        rest = combine(left, rows)
        for _ in range(_MOST_PINS if self.is_bounded and self.is_whole else 0):
            room = torch.where(rest > 0, at.upper, at.lower) - x - step
            share, first = (room / rest).where(rest != 0, 1.0).clamp(0, 1).min(1, keepdim=True)
            if not (crosses := share < 1).any():
                break
            step, taken = step + share * crosses * rest, taken + share * crosses * left
            column = rows.gather(2, first[:, None].expand(-1, rows.shape[1], 1))[..., 0]
            column = (column / largest(column)[:, None]).where(crosses, 0.0)
            column = torch.nn.functional.normalize(column, dim=1)
            left = (1 - share * crosses) * (left - column * dots(column, left)[:, None])
            pinned = torch.zeros_like(x).scatter_(1, first, crosses.to(x.dtype))
            rows = rows - column[..., None] * combine(column, rows)[:, None]
            rows = rows * (1 - pinned[:, None])
            rest = combine(left, rows)
        taken = taken + left
        gain = dots(taken, whole - taken / 2).abs()  # below zero, it is all rounding
        return step + rest, gain.nan_to_num(math.inf, math.inf)

    def is_inverse(self) -> bool:
        """Whether WᵀW is the inverse of the whole Hessian."""
        return self.face is None and bool(self.steady.all() & self.free.all())

    def used(self) -> Tensor:
        """The variables that autograd's graph reads: a NaN reaches them, even where H is zero."""
        return self.products(torch.full_like(self.g, math.nan), self.site.everyone).isnan()

    def level_step(self) -> Tensor:
        """A long step that the model's stiffest direction has no part in."""
        row, step = self.rows[:, 0], self.site.scatter() * self.site.size * self.free / 4
        share = dots(row * self.weights, step * self.weights) / self.lengths[:, 0]
        return step - row * share.nan_to_num(0)[:, None]

    def _slope(self, x: Tensor, g: Tensor) -> Tensor:
        return g if self.face is None else self.face.slope(x, g)

    def _times(self, v: Tensor, wanted: Tensor) -> Tensor:
        product = self.products(v, wanted)
        self.broken = self.broken | (wanted & ~is_finite(product))
        return product.nan_to_num(0, 0, 0)

    def _stand_in(self) -> Tensor:
        """√Hᵢᵢ for a variable in which f is linear: it gives a step that is long, but ends."""
        site, slope = self.site, self.g.abs()
        gain = (slope * site.size / site.eps).maximum(VISIBLE * site.noise[:, None])
        return slope / gain.sqrt()

    def _adopt(self, diagonal: Tensor, weights: Tensor) -> Tensor:
        """Take √|Hᵢᵢ| and the weights of the variables, and return the scale of the free ones."""
        site = self.site
        site.stiffness, self.weights = diagonal, weights
        site.measure()
        # A bound that holds with a slope lost in noise may let go when the others move.
        is_firm = self.g.abs() > diagonal * (VISIBLE * site.noise).sqrt()[:, None]
        self.free = site.movable & ~(site.held & (is_firm if self.is_whole else self.g != 0))
        return (1 / weights).where(self.free & (weights > 0), 0.0)

    def _form(self, n: int) -> None:
        """Form H by a product for each variable, scale it, and factorise it."""
        site = self.site
        size = site.size.sqrt()  # so that float32 holds H whether or not x shows its units
        identity = torch.eye(n, dtype=size.dtype, device=size.device)
        if len(size) == 1 and self.face is None and not self.is_exact:
            H = self.products(size * identity, site.movable[0])[None]
        else:
            H = torch.stack(
                [self.products(size * identity[i], site.movable[:, i]) for i in range(n)], 1
            )
        self.broken = self.broken | (site.movable & ~is_finite(H)).any(1)
        H = H.nan_to_num(0, 0, 0) * size[:, None]
        H = (H / 2 + H.mT / 2).nan_to_num(0, 0, 0) * site.movable[:, None] * site.movable[..., None]
        entries, own = H.abs(), H.diagonal(dim1=1, dim2=2).abs()
        # This is the diagonal where H is positive, and also serves a saddle such as that of xy.
        squares = (entries / entries.maximum(own[:, None])).nan_to_num_(0).mul_(entries).amax(2)
        least = (self._stand_in() * size).square().where(squares == 0, 0.0)
        scale = self._adopt(own.sqrt() / size, (squares + least).sqrt() / size)
        unit = scale / size
        H = (H + least.diag_embed()) * unit[:, None] * unit[..., None]
        H = H + (scale == 0).diag_embed()

        factor, failed = torch.linalg.cholesky_ex(H)
        rows = torch.linalg.solve_triangular(factor, identity, upper=False)
        limit = min(_WELL_CONDITIONED, 1 / self.accuracy)
        self.steady = (failed == 0) & (rows.square().sum((1, 2)) < limit)
        self.rows = rows * scale[:, None]
        if len(index := (~self.steady).nonzero().view(-1)):
            values, vectors = torch.linalg.eigh(H[index])
            order = values.abs().argsort(1, descending=True)
            values = values.gather(1, order)
            rows = vectors.mT.gather(1, order[..., None].expand_as(vectors))
            rows = rows * values.abs().clamp(min=site.eps).rsqrt()[..., None]
            self.rows[index] = rows * scale[index, None]
            self._resolve(torch.ones_like(scale).index_copy(0, index, values))

    def _resolve(self, values: Tensor) -> None:
        """Measure again each curvature that was lost in the error of the large ones.

        A product along that direction itself is far more exact. One with no slope is dropped.
        """
        site, rows = self.site, self.rows
        known, sign = values.abs() > self.accuracy, values.sign()
        is_level = values.abs() <= self.least_bend
        self.level = (rows * self.length(rows).rsqrt()[..., None]).where(is_level[..., None], 0.0)
        slopes = dots(rows, self.g[:, None]).square() / self.length(rows)
        again = ~known & (slopes > _SLOPE_NOISE / 4 * site.eps**2 * site.at.f.abs()[:, None])
        for i in again.any(0).nonzero().view(-1).tolist():
            row, wanted, curvature = rows[:, i], again[:, i], sign[:, i]
            for _ in range(3):
                image = self._times(row, wanted)
                shared = dots(rows, image[:, None]) * known * wanted[:, None]
                whole = dots(row, image)
                curvature = (whole - dots(shared * sign, shared)).where(wanted, curvature)
                row = row - combine(shared * sign, rows)
                if not (wanted := wanted & (curvature.abs() < whole.abs() / 10)).any():
                    break
            size = curvature.abs().maximum(site.eps**2 * self.length(row)).sqrt()
            # A faint slope over no curvature at all is rounding, and would carry x far off.
            is_real = curvature.abs() > 1e3 * site.eps**2 * self.length(row)
            is_real |= slopes[:, i] > _SLOPE_NOISE * site.eps * site.noise
            rows[:, i] = (row / size[:, None]).where(again[:, i, None], row)
            sign[:, i], known[:, i] = curvature.sign(), known[:, i] | (again[:, i] & is_real)
        self.rows = rows = rows.where(known[..., None], 0.0)
        lengths = self.length(rows)
        doubt = (1 + 1 / lengths).where(known & (sign < 0), (lengths / (1 + lengths)) * again)
        most, which = doubt.nan_to_num(0).max(1)
        row = rows.gather(1, which[:, None, None].expand_as(rows[:, :1]))[:, 0]
        self.doubtful = row.where(most[:, None] > 0, 0.0)

    def _iterate(self, n: int) -> bool:
        """Run conjugate gradients on the scaled H, and say whether they converged."""
        site, self.is_whole = self.site, False
        diagonal = self._row_norms()
        least = self._stand_in().where(diagonal == 0, 0.0)
        scale = self._adopt(diagonal, diagonal + least)
        # A saddle may hide among the variables that symmetry leaves with no slope.
        nudge = site.scatter() * (site.noise / (100 * n)).sqrt()[:, None] * (scale > 0)
        left = direction = (-scale * self.g).where(self.g != 0, nudge)
        step, bend, squared = torch.zeros_like(left), torch.zeros_like(site.noise), dots(left, left)
        # Where there is much to gain, a rough step will do.
        enough = (max(1e-6, _SLOPE_NOISE * site.eps) * site.noise).maximum(1e-10 * squared)
        going = squared > enough
        for _ in range(_MOST_PRODUCTS if n > _AFFORDABLE_N else n // 2):
            if not going.any():
                break
            v = scale * direction
            image = scale * (self._times(v, going) + least * (least * v))
            curvature, whole = dots(direction, image), dots(direction, direction)
            negative = going & (curvature < -self.accuracy * whole)
            curvature = curvature.abs().maximum(max(site.eps, self.accuracy**2) * whole)
            self.doubtful = (v * curvature.rsqrt()[:, None]).where(negative[:, None], self.doubtful)
            length = (squared / curvature).where(going, 0.0)
            step, bend = step + length[:, None] * v, bend + length * squared
            left = left - length[:, None] * image
            previous, squared = squared, dots(left, left)
            going = going & ~negative & (squared > enough)
            direction = (left + (squared / previous)[:, None] * direction).where(going[:, None], 0)
        self.rows = (step * bend.rsqrt()[:, None]).nan_to_num(0, 0, 0)[:, None]
        return not going.any()

    def _row_norms(self) -> Tensor:
        """About √|Hᵢᵢ|, from products with random signs (Bradley and Murray's equilibration)."""
        site = self.site
        scale, wanted = site.movable.to(self.g.dtype), site.everyone
        for sweep in range(0, 24, 3):
            probes = (scale * site.scatter(sweep + k) for k in range(3))
            norms = sum(self._times(probe, wanted).abs() for probe in probes) * scale / 3
            alive, norms = norms > 0, norms.where(wanted[:, None], 1.0)
            middle = norms.log().where(alive, math.nan).nanmean(1, keepdim=True).exp()
            is_even = (norms / middle).log().abs().where(alive, 0.0).amax(1) < math.log(30)
            scale = scale * middle.where(is_even[:, None], norms).rsqrt().where(norms > 0, 0.0)
            if not (wanted := wanted & ~is_even).any():
                break
        return (1 / scale).where(scale > 0, 0.0)


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """The weighted sum of each problem's rows."""
    return (weights[..., None] * rows).sum(1)
