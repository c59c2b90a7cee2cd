"""Covariates as bin numbers of one byte, for learners that only compare them with thresholds."""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import batches, kernel
from odtrformula.errors import OdtrError

Bytes = NDArray[np.uint8]

_CACHED_ROWS = 128


class Bins:
    """Up to `most` bins (256 at the most) for each column, holding about equal numbers of rows."""

    def __init__(self, X: Floats, most: int):
        edges = [_edges(column, most) for column in X.T]
        self.counts = np.array([len(column) + 1 for column in edges], np.intp)
        # Padded to a power of two, a column's edges can be bisected one bit at a time.
        self._bits = np.array([len(column).bit_length() for column in edges], np.intp)
        ends = np.cumsum(2**self._bits)
        self._edges = np.full(np.sum(2**self._bits), np.inf)
        for column, start in zip(edges, ends - 2**self._bits, strict=True):
            self._edges[start : start + len(column)] = column

    def code(self, X: Floats) -> Bytes:
        """Return the bins (p, n) of covariates (n, p)."""
        if X.shape[1] != len(self.counts):
            raise OdtrError(
                f"The bins were made for {len(self.counts)} columns and got {X.shape[1]}. "
                "Pass the same columns, in the same order."
            )
        binned = np.empty(X.shape[::-1], np.uint8)
        for rows in batches(len(X), 100 * X.shape[1]):
            _search(np.ascontiguousarray(X[rows]), self._edges, self._bits, binned, rows.start)
        return binned


def _edges(column: Floats, n_bins: int) -> Floats:
    """Return midpoints between neighbouring values, thinned to about equal counts if many."""
    ordered = np.sort(column)
    gaps = np.flatnonzero(ordered[1:] > ordered[:-1])
    if len(gaps) >= n_bins:
        nearest = np.searchsorted(gaps, np.arange(1, n_bins) * len(column) / n_bins - 1)
        gaps = np.unique(gaps[np.minimum(nearest, len(gaps) - 1)])
    return ordered[gaps] / 2 + ordered[gaps + 1] / 2


@kernel
def _search(X: Floats, edges: Floats, bits: Ints, binned: Bytes, offset: int) -> None:
    """Bisect a block of rows in step, so that there is no branch to guess and no load to await."""
    n, p = X.shape
    for first in range(0, n, _CACHED_ROWS):
        block, start = X[first : first + _CACHED_ROWS], 0
        for column in range(p):
            found = binned[column, offset + first :]
            median = edges[start + ((1 << bits[column]) - 1) // 2]
            for i in range(len(block)):
                found[i] = median < block[i, column]
            for bit in range(bits[column] - 2, -1, -1):
                middle, step = np.uint64(start + (1 << bit) - 1), np.uint64(2 << bit)
                for i in range(len(block)):
                    found[i] = 2 * found[i] + (edges[middle + step * found[i]] < block[i, column])
            start += 1 << bits[column]
