"""The quadratic model of f on its face, and its Newton steps within the bounds."""

import math
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from specgrad.solvers.core.rows import MatVec, combine, dots, largest
from specgrad.solvers.core.stall import SMALL_N
from specgrad.solvers.local.cancellation import find_cancelled
from specgrad.solvers.local.curvature import MaskedMatVec, NewtonStep, ReducedHessian
from specgrad.solvers.local.neighbourhood import MEASURABLE, NOISE_FACTOR, Neighbourhood
from specgrad.solvers.local.products import ConvexFace, by_differences
from specgrad.solvers.sparse.hessian import Hessian, sparse_hessian
from specgrad.solvers.sparse.matrix import TooLarge

WELL_CONDITIONED = 1e4
FEW_PRODUCTS = 100  # conjugate gradients may take these, or as many as the whole run has cost
AFFORDABLE_N = 512  # up to here H is formed if conjugate gradients do not converge
_TINY_N = 16  # above it, the factor of a known H is much cheaper than its eigenvectors
_MOST_PINS = 30
_FAINT_CURVATURE = 1e-7  # a level valley may show as much, where rounding keeps x off its floor
_SLOPE_NOISE = 64  # times eps · noise: the square of a scaled slope that rounding explains


class NewtonModel(ReducedHessian):
    """|H|⁻¹ = WᵀW on the free variables, for the Hessian with its eigenvalues made positive.

    The rows of W, the ``inverse_root``, are conjugate directions of unit curvature: a whole set if
    H is formed, or else only the step that conjugate gradients find. A model that ``is_regular``
    is so well conditioned that it holds nearby too. ``negative`` is a direction of negative
    curvature, or else of almost none, or zero. Without ``matvec``, H comes from differences, whose
    ``accuracy`` is less.
    """

    def __init__(self, near: Neighbourhood, matvec: MatVec | None) -> None:
        at, n = near.at, near.at.x.shape[1]
        products: MaskedMatVec = (
            partial(by_differences, near) if matvec is None else lambda v, _: matvec(v)
        )
        self.near, self.by_differences = near, matvec is None
        self.face = None if at.term is None else ConvexFace(near, at.term, products)
        self.known = matvec if isinstance(matvec, Hessian) else None
        self.exact = matvec if self.face is None and len(at.x) == 1 else None
        products = products if self.face is None else self.face.restricted(products)
        super().__init__(products, near.size * near.movable, near.eps)
        self.accuracy = near.eps**0.25 if matvec is None else 100 * near.eps
        self.least_curvature = max(self.accuracy, _FAINT_CURVATURE)
        self.g, self.iterations = self._slope(at.x, at.g), 0
        self.null_directions: Tensor | None = None
        self.out_of_reach = torch.zeros_like(at.f)  # a decrease that a coarse x cannot realise
        self.is_bounded = bool((at.lower.isfinite() | at.upper.isfinite()).any())
        is_small = n <= (SMALL_N if self.known is None else _TINY_N)
        if not is_small:
            self._iterate(n)
        if is_small or (n <= AFFORDABLE_N and (self.iterations >= n // 2 or self._leaves_box())):
            self._factorise()
        self.is_formed, self.lengths = self.matrix is not None, self.length(self.inverse_root)

    def step(self, x: Tensor, g: Tensor, damping: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The step from ``x``, and its decrement. ``damping`` is Levenberg and Marquardt's.

        It stops at each bound that it meets, pins that variable, and goes on with the others.
        """
        at, rows = self.near.at, self.inverse_root
        if damping is not None:
            rows = rows * (1 + damping[:, None] * self.lengths).rsqrt()[..., None]
        left = whole = -dots(rows, self._slope(x, g)[:, None])
        step, taken = torch.zeros_like(x), torch.zeros_like(left)
        rest = combine(left, rows)
        for _ in range(_MOST_PINS if self.is_bounded and self.is_formed else 0):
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
        decrement = dots(taken, whole - taken / 2).abs()  # below zero, it is all rounding
        return step + rest, decrement.nan_to_num(math.inf, math.inf)

    def is_inverse(self) -> bool:
        """Whether WᵀW is the inverse of the whole Hessian."""
        return self.face is None and bool(self.is_regular.all() & self.free.all())

    def _leaves_box(self) -> bool:
        """Whether the step of conjugate gradients does. Only a formed H can follow the bounds."""
        if not self.is_bounded:
            return False
        at = self.near.at
        end = at.x + combine(-dots(self.inverse_root, self.g[:, None]), self.inverse_root)
        return bool(((end < at.lower) | (end > at.upper)).any())

    def _slope(self, x: Tensor, g: Tensor) -> Tensor:
        return g if self.face is None else self.face.slope(x, g)

    def _find_face(self) -> None:
        cancelled = find_cancelled(self.near, self.g, self.weights, self.matvec)
        self.g, self.weights, self.root_diagonal = (
            values.masked_fill(cancelled, 0)
            for values in (self.g, self.weights, self.root_diagonal)
        )
        near, slope = self.near, self.g.abs()
        near.root_diagonal = self.root_diagonal
        near.measure()
        visible = MEASURABLE * near.noise[:, None]
        # A bound that holds with a slope lost in noise may let go when the others move.
        least = 0 if self.matrix is None else self.root_diagonal * visible.sqrt()
        # A variable in which f is linear gets a step that is long, but ends. A face ends sooner.
        reach = near.size / self.eps if self.face is None else near.size
        stand_in = slope / (slope * reach).maximum(visible).sqrt()
        self.restrict(near.movable & ~(near.held & (slope > least)), stand_in)

    def _factorise(self) -> None:
        self.form(self.known)
        self._find_face()
        self.negative, self.is_solved = torch.zeros_like(self.g), self.near.everyone
        self.is_regular = self.condition < min(WELL_CONDITIONED, 1 / self.accuracy)
        if len(index := (~self.is_regular).nonzero().view(-1)):
            values, vectors = _eigenpairs(self.scaled[index])
            order = values.abs().argsort(1, descending=True)
            values = values.gather(1, order)
            rows = vectors.mT.gather(1, order[..., None].expand_as(vectors))
            rows = rows * values.abs().clamp(min=self.eps).rsqrt()[..., None]
            self.inverse_root[index] = rows * self.scale[index, None]
            self._resolve(torch.ones_like(self.g).index_copy(0, index, values))
            self._tame_negative()

    def _tame_negative(self) -> None:
        """A variable whose row of H is only rounding would lead far off. Look again without it."""
        near = self.near
        is_wild = self.negative.abs() * (MEASURABLE * near.threshold).sqrt()[:, None] > near.size
        if len(index := is_wild.any(1).nonzero().view(-1)):
            kept = ~is_wild[index]
            values, vectors = _eigenpairs(self.scaled[index] * kept[:, None] * kept[..., None])
            found = vectors[..., 0] * kept * self.scale[index] * (-values[:, :1]).rsqrt()
            is_bent = values[:, :1] < -self.least_curvature
            self.negative[index] = found.where(is_bent, self.negative[index])

    def _resolve(self, values: Tensor) -> None:
        """Measure again each eigenvalue that was lost in the error of the large ones.

        A product along that direction itself is far more exact. One with no slope is dropped.
        """
        near, rows, eps = self.near, self.inverse_root, self.eps
        known, sign = values.abs() > self.accuracy, values.sign()
        is_null = (values.abs() <= self.least_curvature)[..., None]
        self.null_directions = (rows * self.length(rows).rsqrt()[..., None]).where(is_null, 0.0)
        slopes = (dots(rows, self.g[:, None]).square() / self.length(rows)).nan_to_num(0)
        # An eigenvector is inexact, and so picks up some of the slopes along the others.
        picked_up = eps**2 * (slopes / values**2).where(known, 0.0).sum(1)
        again = ~known & (slopes > _SLOPE_NOISE / 4 * eps**2 * near.at.f.abs()[:, None])
        for i in again.any(0).nonzero().view(-1).tolist():
            row, wanted = rows[:, i], again[:, i]
            image = self.matvec(row, wanted)
            shared = dots(rows, image[:, None]) * known * wanted[:, None]
            curvature = (dots(row, image) - dots(shared * sign, shared)).where(wanted, sign[:, i])
            row = row - combine(shared * sign, rows)
            size = curvature.abs().maximum(eps**2 * self.length(row)).sqrt()
            # A faint slope over no curvature at all is rounding, and would carry x far off.
            is_real = curvature.abs() > 1e3 * eps**2 * self.length(row)
            is_real |= slopes[:, i] > _SLOPE_NOISE * (eps * near.noise + picked_up)
            # So flat a valley is the rounding of float32 data, and x could not hold its floor.
            gain = slopes[:, i] * self.length(row) / curvature.abs() / 2
            is_flat = (curvature > 0) & (curvature < near.at.caller_eps**2 * self.length(row))
            is_beyond = again[:, i] & is_flat & (gain < near.at.f.abs())
            self.out_of_reach = self.out_of_reach + gain.where(is_beyond, 0.0)
            is_real &= ~is_beyond
            rows[:, i] = (row / size[:, None]).where(again[:, i, None], row)
            sign[:, i], known[:, i] = curvature.sign(), known[:, i] | (again[:, i] & is_real)
        self.inverse_root = rows = rows.where(known[..., None], 0.0)
        lengths = self.length(rows)
        doubt = (1 + 1 / lengths).where(known & (sign < 0), (lengths / (1 + lengths)) * again)
        most, which = doubt.nan_to_num(0).max(1)
        row = rows.gather(1, which[:, None, None].expand_as(rows[:, :1]))[:, 0]
        self.negative = row.where(most[:, None] > 0, 0.0)

    def _iterate(self, n: int) -> None:
        near, at = self.near, self.near.at
        self.equilibrate()
        self._find_face()
        # A saddle may hide among the variables that symmetry leaves with no slope.
        nudge = (
            near.random_signs() * (near.threshold / (400 * n)).sqrt()[:, None] * (self.scale > 0)
        )
        noise = max(1e-6, _SLOPE_NOISE * self.eps) * near.threshold / NOISE_FACTOR
        b = -self.scale * self.g
        b = b.where((self.g != 0) & (dots(b, b) > noise)[:, None], nudge)
        spent = int((at.nfev + at.nhev).max())
        most = max(FEW_PRODUCTS, spent) if n > AFFORDABLE_N else n // 2
        # Where there is much to gain, a rough step will do.
        found = self._solve(b, noise.maximum(1e-10 * dots(b, b)), most)
        row = found.step * found.curvature.rsqrt()[:, None]
        self.inverse_root = row.nan_to_num(0, 0, 0)[:, None]
        self.negative, self.is_solved = found.negative, found.is_solved
        self.is_regular, self.iterations = ~near.everyone, found.products

    def _solve(self, b: Tensor, enough: Tensor, most: int) -> NewtonStep:
        """By a factorisation if H is at hand, or is sparse and too much for conjugate gradients."""
        hessian, spent = self.known, 0
        with suppress(TooLarge):
            if hessian is None and self.exact and b.shape[1] > AFFORDABLE_N:
                found = self.truncated_cg(b, enough, FEW_PRODUCTS, self.accuracy)
                if (spent := found.products) < FEW_PRODUCTS:
                    return found
                hessian = sparse_hessian(self.exact, self.size, self.eps)
            if hessian is not None:
                slope, threshold = -self.scale * self.g, self.near.threshold
                found = self.solve_directly(hessian, slope, threshold, self.least_curvature)
                return found._replace(products=spent)
        return found if spent == most else self.truncated_cg(b, enough, most, self.accuracy)


def _eigenpairs(H: Tensor) -> tuple[Tensor, Tensor]:
    H = H.nan_to_num(0, 0, 0)  # one problem's overflow must not end a batch
    values, vectors = torch.linalg.eigh(H.cpu() if H.is_mps else H)  # Apple's GPUs have no eigh
    return values.to(H.device), vectors.to(H.device)
