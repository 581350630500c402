"""Where a derivative may be nonzero, and how few products give it (Curtis, Powell and Reid, 1974).

The columns start as one block, which every row may touch. Blocks that share no row are cut in four
together, and a row keeps the quarters whose product with random weights is not zero there. A row
that touches too many is *heavy*: it is taken by a product with the transpose instead.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from specgrad.solvers.core.tensors import seeded
from specgrad.solvers.sparse.matrix import MOST_ENTRIES, Matrix, TooLarge
from specgrad.solvers.sparse.products import Operator

Places = Any  # a csr_array of booleans

_CUTS, _SAMPLE = 4, 5
_DENSE = 0.25  # the share of nonzeros in a typical row, from which a pattern saves too little
_MOST_WORK = 2**28  # entries of all the products of one round


def random_weights(count: int, like: Tensor, seed: int) -> Tensor:
    """Random, so that no terms cancel; and positive, so that they keep a vector's signs."""
    return (torch.rand(count, generator=seeded(seed), dtype=torch.float64) + 0.5).to(like)


def detect_sparsity(products: Operator, by_rows: bool, most: float) -> Places | None:
    """The entries that are not zero in some problem.

    None if the matrix is dense, or if one round would take over ``most`` products.
    """
    m, n = products.rows.shape[1], products.columns.shape[1]
    sample = np.random.default_rng(0).choice(m, min(m, _SAMPLE), replace=False)
    if np.median(np.diff(_whole_rows(products, sample).indptr)[sample]) > _DENSE * n:
        return None
    levels = math.ceil(math.log(n, _CUTS))
    blocks, heavy = _places(np.arange(m), np.zeros(m, int), (m, 1)), np.full(m, by_rows)
    for level in reversed(range(levels)):
        heavy |= _is_heavy(np.diff(blocks.indptr), _CUTS * (level + 1))
        colours = colour(blocks := _rows(blocks, ~heavy))
        if (count := max(_CUTS * (colours.max() + 1), heavy.sum())) > most:
            return None
        if count * max(m, n) > _MOST_WORK:
            raise TooLarge
        blocks = _cut(products, blocks, colours, _CUTS**level)
    return blocks + _whole_rows(products, np.flatnonzero(heavy))


@dataclass
class _Compression:
    """Some entries, and a colour for each column such that no row has two of one colour."""

    rows: Tensor
    columns: Tensor
    colours: Tensor

    def values(self, products: Operator) -> Tensor:
        if not len(self.rows):
            return products.columns[:, :0]
        sums = products.compressed(self.colours, int(self.colours.max()) + 1)
        sizes = products.columns[:, self.columns]
        return (sums[:, self.colours[self.columns], self.rows] / sizes).where(sizes != 0, 0.0)


class Pattern:
    """The ``places`` of a matrix: light rows coloured by column, and heavy ones by row."""

    def __init__(self, places: Places, device: torch.device, by_rows: bool = False) -> None:
        def compression(part: Places) -> _Compression:
            arrays = *part.tocoo().coords, colour(part)
            return _Compression(*(torch.from_numpy(a.astype(int)).to(device) for a in arrays))

        self.places, heavy = places, _is_heavy(np.diff(places.indptr), 1) | by_rows
        self.light = light = compression(_rows(places, ~heavy))
        self.heavy = across = compression(_rows(places, heavy).T)
        pairs = (light.rows, across.columns), (light.columns, across.rows)
        self.indices = torch.stack([torch.cat(pair) for pair in pairs])

    def matrix(self, products: Operator) -> Matrix:
        """By a product for each colour."""
        values = torch.cat([self.light.values(products), self.heavy.values(products.T)], 1)
        return Matrix(values, self.places.shape, self.indices)


def colour(places: Places) -> np.ndarray:
    """The least colour for each column that none of its rows has yet; −1 for an empty column."""
    by_column = scipy.sparse.csc_array(places)
    rows, taken, colours = by_column.indices.tolist(), [0] * places.shape[0], []  # sets, as bits
    for start, end in pairwise(by_column.indptr.tolist()):
        own, used = rows[start:end], 0
        for row in own:
            used |= taken[row]
        first = ~used & (used + 1)
        for row in own:
            taken[row] |= first
        colours.append(first.bit_length() - 1 if own else -1)
    return np.array(colours)


def _is_heavy(counts: np.ndarray, price: int) -> np.ndarray:
    """For the fewest products: one for a heavy row, ``price`` for each entry of a light one."""
    ordered = np.append(np.sort(counts)[::-1], 0)
    return counts > ordered[np.argmin(np.arange(len(ordered)) + price * ordered)]


def _cut(products: Operator, blocks: Places, colours: np.ndarray, width: int) -> Places:
    """From the ``blocks`` of 4 · ``width`` columns to those of ``width``."""
    m, n = blocks.shape[0], products.columns.shape[1]
    shape, count = (m, -(-n // width)), _CUTS * (colours.max() + 1)
    if not count:
        return scipy.sparse.csr_array(shape, dtype=bool)
    block, quarter = np.divmod(np.arange(n) // width, _CUTS)
    own = torch.from_numpy(_CUTS * colours[block] + quarter).to(products.columns.device)
    is_hit = _hits(products.compressed(own, count, random_weights(n, products.columns, width)))
    rows, parents = (np.repeat(index, _CUTS) for index in blocks.tocoo().coords)
    quarters = np.arange(len(rows)) % _CUTS
    children = _CUTS * parents + quarters
    kept = is_hit[_CUTS * colours[parents] + quarters, rows] & (children < shape[1])
    return _places(rows[kept], children[kept], shape)


def _whole_rows(products: Operator, rows: np.ndarray) -> Places:
    shape = products.rows.shape[1], products.columns.shape[1]
    if not len(rows):
        return scipy.sparse.csr_array(shape, dtype=bool)
    colours = torch.full(shape[:1], -1).index_copy(
        0, torch.from_numpy(rows), torch.arange(len(rows))
    )
    sums = products.T.compressed(colours.to(products.rows.device), len(rows))
    found, columns = _hits(sums).nonzero()
    return _places(rows[found], columns, shape)


def _hits(sums: Tensor) -> np.ndarray:
    """Where some problem's product is not zero. In a batch, one that is NaN says nothing."""
    return (sums.nan_to_num(0) if len(sums) > 1 else sums).any(0).cpu().numpy()


def _rows(places: Places, wanted: np.ndarray) -> Places:
    rows, columns = places.tocoo().coords
    return _places(rows[wanted[rows]], columns[wanted[rows]], places.shape)


def _places(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Places:
    if len(rows) > MOST_ENTRIES:
        raise TooLarge
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)
