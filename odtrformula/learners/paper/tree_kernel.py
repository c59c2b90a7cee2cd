"""Growing and reading least-squares trees, for the single tree and the forest.

On a 0/1 outcome the least-squares split is the Gini split, so one grower serves both families.
Columns are sorted once per fit, and each split keeps them sorted, so no node ever sorts.
Indices are unsigned where it counts, which spares a test for negative ones at each access.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from odtrformula.core.kernels import kernel

_kernel = kernel(fastmath=False)


class Nodes(NamedTuple):
    """A tree, or trees end to end. Children follow their parent, the right one after the left."""

    left: NDArray  # counted from the tree's root; 0 at a leaf
    column: NDArray
    value: NDArray  # the threshold of a split, or the prediction of a leaf

    @classmethod
    def empty(cls, size: int) -> "Nodes":
        return cls(np.zeros(size, np.uint32), np.zeros(size, np.uint32), np.zeros(size))


class Limits(NamedTuple):
    """When a node is split, and how."""

    n_tried: int  # columns drawn at each node
    min_split: int  # rows
    min_leaf: int  # rows
    leaf_weight: float  # a node this light is a leaf
    max_depth: int


def sorted_columns(X: NDArray) -> tuple[NDArray, NDArray]:
    """Return the columns (p, n), and the rows in each column's rising order."""
    columns = np.ascontiguousarray(X.T)
    return columns, np.argsort(columns, axis=1, kind="stable").astype(np.uint32)


@_kernel
def grow(
    columns: NDArray,
    order: NDArray,
    y: NDArray,
    weight: NDArray,
    limits: Limits,
    rng: np.random.Generator,
    nodes: Nodes,
    totals: NDArray,
) -> int:
    """Grow one tree on the rows with weight, into `nodes`, and return its size.

    `totals` (2n, 2) receives each node's weight and weighted sum of `y`.
    """
    p, n = columns.shape
    one = uint64(1)
    left, split_column, value = nodes
    rows, spill = np.empty((p, n + 1), np.uint32), np.empty(n + 1, np.uint32)
    goes_left, weighted = np.empty(n, np.uint8), np.empty(n)
    extent, candidates = np.empty((2 * n, 3), np.uint64), np.empty(p, np.uint64)
    for row in range(n):
        weighted[row] = weight[row] * y[row]
    filled = uint64(0)
    for column in range(p):
        candidates[column], filled = column, uint64(0)
        for at in range(n):
            rows[column, filled] = order[column, at]
            filled += uint64(weight[order[column, at]] > 0)
    extent[0, 0], extent[0, 1], extent[0, 2] = 0, filled, 0

    node, size = -1, 1
    while node + 1 < size:
        node += 1
        start, stop, depth = extent[node, 0], extent[node, 1], extent[node, 2]
        mass = total = 0.0
        first, mixed = y[rows[0, start]], False
        for at in range(start, stop):
            row = rows[0, at]
            mass += weight[row]
            total += weighted[row]
            mixed |= y[row] != first
        mean = total / mass
        totals[node, 0], totals[node, 1] = mass, total
        left[node], split_column[node], value[node] = 0, 0, mean
        small = stop - start < max(limits.min_split, 2 * limits.min_leaf)
        if not mixed or small or mass <= limits.leaf_weight or depth >= limits.max_depth:
            continue

        best_gain, best_column, cut = -1.0, uint64(0), start
        first_cut, last_cut = start + uint64(limits.min_leaf), stop - uint64(limits.min_leaf)
        # Keeps a side whose weight is lost to rounding from looking like a great gain.
        floor = 1e-14 * mass * mass + 1e-300
        for draw in range(limits.n_tried):
            if limits.n_tried < p:
                pick = draw + int(rng.random() * (p - draw))
                candidates[draw], candidates[pick] = candidates[pick], candidates[draw]
            tried = candidates[draw]
            left_mass = left_total = 0.0
            for at in range(start, last_cut):
                row = rows[tried, at]
                left_mass += weight[row]
                left_total += weighted[row]
                excess = left_total - left_mass * mean
                gain = excess * excess / (left_mass * abs(mass - left_mass) + floor)
                distinct = columns[tried, row] < columns[tried, rows[tried, at + one]]
                if (gain > best_gain) & distinct & (at + one >= first_cut):
                    best_gain, best_column, cut = gain, tried, at + one
        if cut == start:
            continue

        below = columns[best_column, rows[best_column, cut - one]]
        above = columns[best_column, rows[best_column, cut]]
        # Just past halfway, so that a value exactly between goes left in any units.
        threshold = below + (above - below) * 0.500001
        left[node], split_column[node] = size, best_column
        value[node] = threshold if threshold < above else below
        extent[size, 0], extent[size, 1], extent[size, 2] = start, cut, depth + one
        extent[size + 1, 0], extent[size + 1, 1], extent[size + 1, 2] = cut, stop, depth + one
        size += 2
        for at in range(start, stop):
            goes_left[rows[best_column, at]] = at < cut
        for column in range(p):
            if column == best_column:
                continue
            # Writing to both sides and advancing one avoids a branch that cannot be predicted.
            kept, spilled = start, uint64(0)
            for at in range(start, stop):
                row = rows[column, at]
                side = uint64(goes_left[row])
                rows[column, kept] = spill[spilled] = row
                kept += side
                spilled += one - side
            for at in range(spilled):
                rows[column, cut + at] = spill[at]
    return size


@_kernel
def add_predictions(X: NDArray, nodes: Nodes, roots: NDArray, total: NDArray) -> None:
    """Add to `total` the predictions for `X` (n, p) of the trees that start at `roots`."""
    n = len(X)
    position, moving = np.empty(n, np.uint32), np.empty(n, np.uint32)
    for root in roots:
        left, column, value = nodes.left[root:], nodes.column[root:], nodes.value[root:]
        for row in range(n):
            position[row], moving[row] = 0, row
        # All rows go down one level at a time, so that their memory reads overlap.
        n_moving = uint64(n if left[0] else 0)
        while n_moving:
            kept = uint64(0)
            for at in range(n_moving):
                mover = moving[at]
                node = position[mover]
                child = left[node] + uint64(X[mover, column[node]] > value[node])
                position[mover], moving[kept] = child, mover
                kept += uint64(left[child] != 0)
            n_moving = kept
        for row in range(n):
            total[row] += value[position[row]]


def mean_prediction(X: NDArray, nodes: Nodes, roots: NDArray) -> NDArray:
    """Average the trees that start at `roots`, in blocks of rows that stay in the cache."""
    X, total, block = np.ascontiguousarray(X), np.zeros(len(X)), 4096
    for start in range(0, len(X), block):
        add_predictions(X[start : start + block], nodes, roots, total[start : start + block])
    return total / len(roots)


@_kernel
def grow_forest(
    columns: NDArray,
    order: NDArray,
    y: NDArray,
    cumulative_weight: NDArray,
    limits: Limits,
    rng: np.random.Generator,
    nodes: Nodes,
    roots: NDArray,
) -> int:
    """Grow a tree from each of `roots` on a weighted bootstrap sample; return the nodes used."""
    n, used = len(y), 0
    copies, totals = np.empty(n), np.empty((2 * n, 2))
    # The weights have mean 1, so a draw's whole part says where to start looking for its row.
    guide, row = np.empty(n, np.int64), 0
    for whole in range(n):
        while row < n - 1 and cumulative_weight[row] <= whole:
            row += 1
        guide[whole] = row
    for tree in range(len(roots)):
        copies[:] = 0.0
        for _ in range(n):
            draw = rng.random() * n
            row = guide[int(draw)]
            while row < n - 1 and cumulative_weight[row] <= draw:
                row += 1
            copies[row] += 1
        roots[tree] = used
        free = Nodes(nodes.left[used:], nodes.column[used:], nodes.value[used:])
        used += grow(columns, order, y, copies, limits, rng, free, totals)
    return used
