"""Compiled steps for growing and applying small Bayesian trees on binned covariates.

Nodes are numbered as in a heap: the root is 1, and node k has children 2k and 2k + 1. A tree is
three arrays over nodes: the column split on (-1 at a leaf), the last bin sent left, and the value.
A node's histogram (2, p, bins) holds, up to each bin, the sums of weighted residuals and weights.
"""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Floats
from odtrformula.core.kernels import kernel

Bytes = NDArray[np.uint8]
Rows = NDArray[np.uint32]
Columns = NDArray[np.int32]

_MIN_LEAF_WEIGHT = 2.5

_kernel = kernel(fastmath={"reassoc", "nsz"})


@_kernel
def _fill_histogram(
    histogram: Floats, binned: Bytes, rows: Rows, residual: Floats, weight: Floats
) -> None:
    _, p, width = histogram.shape
    histogram.fill(0.0)
    for i in rows:
        mass = weight[i]
        pull = mass * residual[i]
        for column in range(p):
            histogram[0, column, binned[i, column]] += pull
            histogram[1, column, binned[i, column]] += mass
    for column in range(p):
        pull = mass = 0.0
        for cut in range(width):
            pull += histogram[0, column, cut]
            mass += histogram[1, column, cut]
            histogram[0, column, cut] = pull
            histogram[1, column, cut] = mass


@_kernel
def _decay(x: float) -> float:
    """Approximate exp(x) for x <= 0 by (1 + x / 1024) ** 1024, which the compiler vectorises."""
    power = 1 + x / 1024 if x > -100 else 0.0
    for _ in range(10):
        power *= power
    return power


@_kernel
def _draw_split(
    histogram: Floats,
    cut_prior: Floats,
    uses: Floats,
    leaf_odds: float,
    noise: float,
    penalty: float,
    uniform: float,
    odds: Floats,
) -> tuple[int, int]:
    """Draw a (column, cut) from its posterior, or (-1, 0) for a leaf. `odds` is scratch space."""
    _, p, width = histogram.shape
    pull, mass = histogram[0, 0, -1], histogram[1, 0, -1]
    unsplit = best = pull * pull / (mass + penalty)
    for column in range(p):
        for cut in range(width):
            left, left_mass = histogram[0, column, cut], histogram[1, column, cut]
            fit = left**2 / (left_mass + penalty) + (pull - left) ** 2 / (
                mass - left_mass + penalty
            )
            allowed = min(left_mass, mass - left_mass) > _MIN_LEAF_WEIGHT
            odds[column, cut] = fit if allowed else 0.0
        for cut in range(width):
            best = max(best, odds[column, cut])

    precision = 0.5 / noise
    total = prior_total = 0.0
    for column in range(p):
        column_odds = column_prior = 0.0
        favour = uses[column]
        for cut in range(width):
            left_mass = histogram[1, column, cut]
            allowed = min(left_mass, mass - left_mass) > _MIN_LEAF_WEIGHT
            prior = favour * cut_prior[column, cut] * allowed
            volume = (left_mass + penalty) * (mass - left_mass + penalty)
            chance = prior * _decay((odds[column, cut] - best) * precision) / np.sqrt(volume)
            odds[column, cut] = chance
            column_odds += chance
            column_prior += prior
        total += column_odds
        prior_total += column_prior

    stop = prior_total * leaf_odds * _decay((unsplit - best) * precision)
    remaining = uniform * (total + stop / np.sqrt(penalty * (mass + penalty)))
    if remaining < total:
        for column in range(p):
            for cut in range(width):
                remaining -= odds[column, cut]
                if remaining < 0:
                    return column, cut
    return -1, 0


@_kernel
def _partition(rows: Rows, binned: Bytes, column: int, cut: int, spare: Rows) -> int:
    """Move the rows that go left to the front, without branching, and count them."""
    n_left = n_right = np.uint64(0)
    for i in rows:
        rows[n_left] = spare[n_right] = i
        n_left += np.uint64(binned[i, column] <= cut)
        n_right += np.uint64(binned[i, column] > cut)
    for k in range(n_right):
        rows[n_left + np.uint64(k)] = spare[k]
    return np.int64(n_left)  # type: ignore[return-value]


@_kernel
def regrow_trees(
    binned: Bytes,
    weight: Floats,
    cut_prior: Floats,
    leaf_odds: Floats,
    uniforms: Floats,
    noise: float,
    penalty: float,
    residual: Floats,
    leaves: Bytes,
    uses: Floats,
    columns: Columns,
    cuts: Bytes,
    values: Floats,
) -> tuple[int, float]:
    """Regrow each tree once, updating `residual` and every argument after it in place.

    Returns the number of leaves and the sum of their values' expected squares.
    """
    n, p = binned.shape
    n_inner, width = len(leaf_odds), cut_prior.shape[1]
    histograms = np.empty((n_inner, 2, p, width))
    flat = histograms.reshape(n_inner, -1)
    odds = np.empty((p, width))
    order, spare = np.empty(n, np.uint32), np.empty(n, np.uint32)
    spans = np.empty((2 * n_inner, 2), np.int64)
    sums = np.empty((2 * n_inner, 2))
    n_leaves, squares = 0, 0.0
    for tree in range(len(columns)):
        for i in range(n):
            residual[i] += values[tree, leaves[tree, i]]
            order[i] = i
        for node in range(n_inner):
            if columns[tree, node] >= 0:
                uses[columns[tree, node]] -= 1
                columns[tree, node] = -1
        _fill_histogram(histograms[1], binned, order, residual, weight)
        spans[1, 0], spans[1, 1] = 0, n
        sums[1, 0], sums[1, 1] = histograms[1, 0, 0, -1], histograms[1, 1, 0, -1]

        for node in range(1, 2 * n_inner):
            if node > 1 and columns[tree, node // 2] < 0:
                continue
            rows = order[spans[node, 0] : spans[node, 1]]
            column, cut = -1, 0
            if node < n_inner:
                column, cut = _draw_split(
                    histograms[node],
                    cut_prior,
                    uses,
                    leaf_odds[node],
                    noise,
                    penalty,
                    uniforms[tree, node],
                    odds,
                )
            if column < 0:
                value = values[tree, node] = sums[node, 0] / (sums[node, 1] + penalty)
                n_leaves += 1
                squares += value * value + noise / (sums[node, 1] + penalty)
                for i in rows:
                    residual[i] -= value
                    leaves[tree, i] = node
                continue

            columns[tree, node], cuts[tree, node] = column, cut
            uses[column] += 1
            left, right = 2 * node, 2 * node + 1
            n_left = _partition(rows, binned, column, cut, spare)
            spans[left, 0], spans[right, 1] = spans[node, 0], spans[node, 1]
            spans[left, 1] = spans[right, 0] = spans[node, 0] + n_left
            for k in range(2):
                sums[left, k] = histograms[node, k, column, cut]
                sums[right, k] = sums[node, k] - sums[left, k]
            if left < n_inner:
                # Only the smaller child is counted; the larger is what its parent has left.
                small, large = (left, right) if 2 * n_left < len(rows) else (right, left)
                rows = order[spans[small, 0] : spans[small, 1]]
                _fill_histogram(histograms[small], binned, rows, residual, weight)
                for k in range(flat.shape[1]):
                    flat[large, k] = flat[node, k] - flat[small, k]
    return n_leaves, squares


@_kernel
def sum_trees(by_column: Bytes, columns: Columns, cuts: Bytes, values: Floats) -> Floats:
    """Add up the trees' values at binned covariates of shape (p, n)."""
    n = by_column.shape[1]
    total = np.zeros(n)
    at = np.empty(n, np.uint8)
    for tree in range(len(columns)):
        at.fill(1)
        # One pass over all rows for each split vectorises; walking each row down does not.
        for node in range(columns.shape[1]):
            if columns[tree, node] >= 0:
                x, cut, here = by_column[columns[tree, node]], cuts[tree, node], np.uint8(node)
                for i in range(n):
                    at[i] = np.uint8(2 * here + (x[i] > cut)) if at[i] == here else at[i]
        for i in range(n):
            total[i] += values[tree, at[i]]
    return total
