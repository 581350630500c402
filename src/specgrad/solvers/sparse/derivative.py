"""One derivative, from point to point. Each matrix is checked by a random product."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from specgrad.solvers.core.rows import is_finite
from specgrad.solvers.sparse.low_rank import diagonal_plus_low_rank
from specgrad.solvers.sparse.matrix import MOST_ENTRIES, Matrix, TooLarge
from specgrad.solvers.sparse.pattern import Pattern, detect_sparsity, random_weights
from specgrad.solvers.sparse.products import Operator

_FEW, _FEW_AT_ONCE = 8, 100  # products that cost less than a pattern saves; and under one vmap
_ROUNDING = 1e3  # times the error of a product
_WIDTHS = 12, 40, 120  # of the sketches of a low rank
_SKETCH_ERROR = 1e-9


class Derivative:
    """Call it with the products at each point.

    A matrix that passes the check at the next point is kept, so a constant one is formed once.
    Where one from the pattern fails it, as when a ``relu`` turns on, the pattern is found again.
    ``formed`` counts the times that it was formed as a dense matrix, and a call that would take
    that past ``most_dense`` raises ``TooLarge``. It counts as dense if a round of the search for
    its pattern takes over ``most_products``. Only with ``low_rank`` may a Hessian have one.
    """

    def __init__(
        self, low_rank: bool = False, most_dense: float = math.inf, most_products: float = math.inf
    ) -> None:
        self.most_products = most_products
        self.pattern: Pattern | None = None
        self.last: Matrix | None = None
        self.is_dense = self.by_rows = False
        self.formed, self.most_dense, self.widths = 0, most_dense, list(_WIDTHS) * low_rank
        self.noise = 0.0  # the relative error that was left when nothing else was wrong

    def __call__(self, products: Operator) -> Matrix:
        count, m = products.rows.shape
        if m == 1:
            return self._dense(products)
        u = products.rows * random_weights(m, products.rows, 0)
        pulled, rounding = products.rmatvec(u), _ROUNDING * products.error
        self.noise /= 2

        if not is_finite(pulled).any():  # NaN spreads, and would look like a dense pattern
            corner = u.new_zeros(2, 1, dtype=torch.long)
            return Matrix(u[:, :1] * math.nan, (m, pulled.shape[1]), corner)

        def error(matrix: Matrix) -> float:
            """Relative to the terms of each entry. A product that is not finite checks nothing."""
            if (~matrix.is_finite() & pulled.sum(1).isfinite()).any():
                return math.inf
            terms = abs(matrix).rmatvec(u.abs()) + pulled.abs()
            shares = ((matrix.rmatvec(u) - pulled).abs() / terms).nan_to_num(0)
            found = float(shares.where(products.columns != 0, 0.0).max())
            return 0 if matrix.outer is not None and found < _SKETCH_ERROR else found

        last, is_sound = self.last, bool(pulled.isfinite().all())
        if last and len(last.values) == count and is_sound and error(last) <= rounding / 10:
            return last
        for matrix in self._candidates(products):
            if (found := error(matrix)) <= max(rounding, self.noise):
                break
        else:
            self.noise = 100 * min(found, 1)
        self.last = matrix
        return matrix

    def _candidates(self, products: Operator) -> Iterator[Matrix]:
        """The cheapest first. Each is asked for only if the one before has failed the check."""
        (count, m), n = products.rows.shape, products.columns.shape[1]
        few = _FEW_AT_ONCE if products.can_vmap and count == 1 and max(m, n) < 1000 else _FEW
        if self.pattern:
            yield self.pattern.matrix(products)
        if min(m, n) > few and not self.is_dense and (pattern := self._find_pattern(products)):
            yield pattern.matrix(products)
        while self.is_dense and count == 1 and self.widths and 10 * self.widths[0] <= n:
            if matrix := diagonal_plus_low_rank(products, self.widths[0]):
                yield matrix
            del self.widths[0]
        if self.is_dense or min(m, n) <= few:
            yield self._dense(products)
        # Av rests on the derivative of a backward, which may be missing or wrong.
        if not self.by_rows and products.matvec is not products.rmatvec:
            self.by_rows, self.pattern = True, None
            yield from self._candidates(products)

    def _find_pattern(self, products: Operator) -> Pattern | None:
        """It only grows, so that one that comes and goes is soon covered."""
        places = detect_sparsity(products, self.by_rows, self.most_products)
        if places is None:
            self.is_dense, self.pattern = True, None
        else:
            places = places + self.pattern.places if self.pattern else places
            self.pattern = Pattern(places, products.rows.device, self.by_rows)
        return self.pattern

    def _dense(self, products: Operator) -> Matrix:
        m, n = products.rows.shape[1], products.columns.shape[1]
        self.formed += 1
        if self.formed > self.most_dense or m * n > MOST_ENTRIES:
            raise TooLarge
        if n < m and not self.by_rows:
            return Matrix(_columns(products).mT, (m, n))
        return Matrix(_columns(products.T), (m, n))


def _columns(products: Operator) -> Tensor:
    sizes = products.columns[..., None]
    count = sizes.shape[1]
    found = products.compressed(torch.arange(count, device=sizes.device), count)
    return (found / sizes).where(sizes != 0, 0.0)
