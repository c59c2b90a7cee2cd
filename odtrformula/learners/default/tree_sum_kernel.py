"""Compiled steps for growing and applying small Bayesian trees on binned covariates (p, n).

A tree is a list of leaves. Leaf 0 starts with every row, and each later leaf takes from its
`parent` the rows on one side of a cut.

Sums are in fixed point: one integer holds weighted residuals (the pull) in its upper half and
weights (the mass) in its lower half, so one addition serves both, and subtraction is exact.
A histogram holds such sums up to each bin, for one column after another.
"""

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import kernel
from odtrformula.learners.default.bins import Bytes

Singles = NDArray[np.float32]
Sums = NDArray[np.int64]
Indices = NDArray[np.uint32]
Leaves = NDArray[np.void]

LEAF = np.dtype(
    [("value", "f4"), ("column", "u4"), ("parent", "u1"), ("cut", "u1"), ("above", "?")], align=True
)
_DEPTH = 6
MAX_LEAVES = 2**_DEPTH + 1  # an effect tree has a leaf for the other arms
_MIN_LEAF_MASS = 2.5
TOTAL_MASS = 2**29  # leaves room for residuals that average four standard deviations
# A node at depth d splits with prior probability 0.8 / (1 + d) ** 1.25.
_LEAF_ODDS = np.arange(1, _DEPTH + 1) ** 1.25 / 0.8 - 1
# Prior guesses at the variance that shared trees and effect trees explain, and their worth.
_SIGNAL, _SIGNAL_LEAVES = (0.25, 0.1), 2
# A tree sees at least this many of the columns, and this share of them.
_FEWEST_COLUMNS, _COLUMN_SHARE = 8, 0.1
_PRIOR_USES = 10  # spread over all columns, before any tree has split

# Only compiled code calls these, and leaving out their entry points shortens compilation.
_inner = kernel(no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_inner
def _add_tree(tree: Leaves, binned: Bytes, sign: np.float32, total: Singles, at: Bytes) -> None:
    """Add a tree's values to `total`, or subtract them. `at` is scratch space."""
    for i in range(len(total)):
        at[i] = 0
    # One pass over all rows for each split vectorises; walking each row down does not.
    for leaf in range(1, len(tree)):
        split = tree[leaf]
        x, parent, cut, above = binned[split.column], split.parent, split.cut, split.above
        for i in range(len(total)):
            moves = (at[i] == parent) & ((x[i] > cut) == above)
            at[i] = max(at[i], np.uint8(leaf * moves))
    for i in range(len(total)):
        total[i] += sign * tree[at[i]].value


@kernel
def sum_trees(leaves: Leaves, sizes: Ints, binned: Bytes, total: Singles, at: Bytes) -> None:
    """Add to `total` the trees that lie end to end in `leaves`. `at` is scratch space."""
    start = 0
    for size in sizes:
        _add_tree(leaves[start : start + size], binned, np.float32(1), total, at)
        start += size


@_inner
def _fill_histogram(
    histogram: Sums, binned: Bytes, columns: Indices, starts: Indices, rows: Indices, packed: Sums
) -> None:
    m = len(columns)
    for cell in range(starts[m]):
        histogram[cell] = 0
    # Four columns at a time share the loads, and do not wait on each other's bins.
    for k in range(0, m - 3, 4):
        a, b, c, d = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        at_a, at_b, at_c, at_d = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
        for j in range(len(rows)):
            i = rows[j]
            both, in_a, in_b = packed[i], at_a + binned[a, i], at_b + binned[b, i]
            in_c, in_d = at_c + binned[c, i], at_d + binned[d, i]
            histogram[in_a] += both
            histogram[in_b] += both
            histogram[in_c] += both
            histogram[in_d] += both
    for k in range(m - m % 4, m):
        a, at_a = columns[k], starts[k]
        for j in range(len(rows)):
            histogram[at_a + binned[a, rows[j]]] += packed[rows[j]]
    for k in range(m):
        running = 0
        for cell in range(starts[k], starts[k + 1]):
            running += histogram[cell]
            histogram[cell] = running


@_inner
def _draw_cut(
    histogram: Sums,
    prior: Singles,
    unit: np.float32,
    centre: np.float32,
    penalty: np.float32,
    noise: float,
    leaf_odds: float,
    uniform: float,
    odds: Singles,
) -> int:
    """Draw a cell to cut after from its posterior, or -1 for a leaf. `odds` is scratch space.

    A leaf's value has prior mean `centre` and variance `noise / penalty`. A cut's `prior` is
    multiplied by the root of its two sides' precisions, which cancels the likelihood's own
    preference for cutting off a few rows.
    """
    zero, one, least = np.float32(0), np.float32(1), np.float32(_MIN_LEAF_MASS)
    cells = len(prior)
    mass = np.float32(np.int32(histogram[cells - 1])) * unit
    pull = np.float32(np.int32(histogram[cells - 1] >> 32)) * unit - centre * mass
    unsplit = np.float32(pull * pull / (mass + penalty))
    # Positive floats sort as their bits do, and the greatest of some integers vectorises.
    bits, prior_total = unsplit.view(np.int32), zero
    for cell in range(cells):
        left_mass = np.float32(np.int32(histogram[cell])) * unit
        left = np.float32(np.int32(histogram[cell] >> 32)) * unit - centre * left_mass
        a, b, right = left_mass + penalty, mass - left_mass + penalty, pull - left
        allowed = np.float32(min(left_mass, mass - left_mass) > least)
        fit = np.float32(allowed * (left * left * b + right * right * a) / (a * b))
        odds[cell] = fit + allowed - one
        bits = max(bits, fit.view(np.int32))
        prior_total += allowed * prior[cell] * np.sqrt(a * b)

    best, rate, total = np.int32(bits).view(np.float32), np.float32(0.5 / noise / 256), zero
    for cell in range(cells):
        # (1 + x / 256) ** 256 is near enough to exp(x). The floor keeps clear of underflow.
        power = max(one + (odds[cell] - best) * rate, np.float32(0.85))
        for _ in range(8):
            power *= power
        odds[cell] = prior[cell] * power * np.float32(odds[cell] >= zero)
        total += odds[cell]

    stop = prior_total * leaf_odds * np.exp((unsplit - best) * 0.5 / noise)
    remaining = np.float32(uniform * (total + stop / np.sqrt(penalty * (mass + penalty))))
    if remaining < total:
        for cell in range(cells):
            remaining -= odds[cell]
            if remaining < 0:
                return cell
    return -1


@_inner
def _partition(rows: Indices, x: Bytes, cut: int, above: bool, spare: Indices, moves: Bytes) -> int:
    """Move the rows on one side of a cut to the end, without branching, and count the others."""
    # Sides are looked up first: a load that follows a store to an unknown place may have to wait.
    for j in range(len(rows)):
        moves[j] = (x[rows[j]] > cut) == above
    n_kept = n_moved = np.uint64(0)
    for j in range(len(rows)):
        i, move = rows[j], np.uint64(moves[j])
        rows[n_kept] = spare[n_moved] = i
        n_moved += move
        n_kept += np.uint64(1) - move
    for k in range(n_moved):
        rows[n_kept + np.uint64(k)] = spare[k]
    return np.int64(n_kept)  # type: ignore[return-value]


@_inner
def _draw_columns(
    n_bins: Ints, uses: Floats, uniform: float, columns: Indices, starts: Indices, prior: Singles
) -> int:
    """Fill in a systematic sample of columns, their first cells and their cuts' prior; count them.

    Columns that trees have used lately are always in it and have more prior weight, which
    sidelines noise covariates. The others' weight makes up for those left out.
    """
    p, m = len(n_bins), 0
    starts[0] = 0
    for column in range(p):
        inclusion = min(1.0, max(_FEWEST_COLUMNS / p, _COLUMN_SHARE) + uses[column])
        uniform += inclusion
        if uniform >= 1:
            uniform -= 1
            columns[m], starts[m + 1] = column, starts[m] + n_bins[column]
            each = (
                (min(1.0, _PRIOR_USES / p) + 0.7 * uses[column])
                / inclusion
                / max(n_bins[column] - 1, 1)
            )
            for cell in range(starts[m], starts[m + 1]):
                prior[cell] = each
            m += 1
    return m


def scratch_space(n: int, n_bins: Ints) -> tuple[NDArray, ...]:
    """Working arrays for `regrow_trees`, which compiles much sooner if it allocates nothing."""
    p, cells = len(n_bins), n_bins.sum()
    # Leaves that may yet split form a stack: their histograms, and (leaf, first row, end, depth).
    stack = np.empty((_DEPTH + 1, cells), np.int64), np.empty((_DEPTH + 1, 4), np.int64)
    by_cell, by_column = np.empty((2, cells), np.float32), np.empty((2, p + 1), np.uint32)
    by_row = (np.empty(n, dtype) for dtype in (np.uint32, np.uint32, np.int64, np.uint8))
    return *stack, *by_cell, *by_column, *by_row


@kernel
def regrow_trees(
    binned: Bytes,
    n_bins: Ints,
    weight: Singles,
    unit: np.float32,
    slots: Ints,
    uniforms: Floats,
    arms: Ints,
    residual: Singles,
    trees: Leaves,
    sizes: Ints,
    squares: Floats,
    uses: Floats,
    grown: Leaves,
    grown_sizes: Ints,
    scratch: tuple[NDArray, ...],
) -> tuple[int, float]:
    """Regrow the trees in `slots`, in turn, updating `residual` and the arguments after it.

    `unit` is the weight that 1 stands for in fixed point.
    A tree whose entry in `arms` is k > 0 is zero except where column k - 1 is 1. `squares` holds
    each tree's sum of expected squared leaf values, and `uses` (2, p) a fading count of the splits
    on each column, by shared trees and by effect trees. The new trees are also laid end to end in
    `grown`. Returns how many leaves that took, and the variance of the noise.
    """
    p, n = binned.shape
    histograms, stack, odds, prior, columns, starts, order, spare, packed, at = scratch
    mass = 0.0
    for i in range(n):
        mass += weight[i]
    n_grown, noise, per_unit = 0, 1.0, np.float32(1 / unit)

    for step in range(len(slots)):
        slot = slots[step]
        tree, arm, kind = trees[slot], arms[slot], min(arms[slot], 1)
        noise, penalty = _variances(weight, residual, mass, arms, sizes, squares, kind)
        _add_tree(tree[: sizes[slot]], binned, np.float32(1), residual, at)
        for i in range(n):
            scaled = weight[i] * per_unit
            packed[i] = (np.int64(np.int32(scaled * residual[i])) << 32) + np.int32(scaled)
            order[i] = i
        m = _draw_columns(n_bins, uses[kind], uniforms[step, 0], columns, starts, prior)
        cells = np.int64(starts[m])
        for column in range(p):  # a split is remembered for a few sweeps
            uses[kind, column] *= 1 - 0.5 / len(trees)

        first = 0
        if arm:
            tree[0].value = 0
            tree[1].parent, tree[1].column, tree[1].cut, tree[1].above = 0, arm - 1, 0, True
            first = _partition(order[:n], binned[arm - 1], 0, True, spare, at)
        _fill_histogram(histograms[0], binned, columns[:m], starts, order[first:n], packed)
        # Leaves shrink towards the tree's own mean, so an arm's average effect is not shrunk.
        whole = histograms[0, cells - 1]
        centre = np.float32((whole >> 32) / max(np.int32(whole), 1))
        stack[0, 0], stack[0, 1], stack[0, 2], stack[0, 3] = kind, first, n, 0
        top, size, n_draws, squares[slot] = 0, kind + 1, 0, 0.0

        while top >= 0:
            leaf, first, end, depth = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
            histogram, cell = histograms[top], -1
            whole = histogram[cells - 1]
            if depth < _DEPTH:
                n_draws += 1
                leaf_odds, uniform = _LEAF_ODDS[depth], uniforms[step, n_draws]
                cell = _draw_cut(
                    histogram, prior[:cells], unit, centre, penalty, noise, leaf_odds, uniform, odds
                )
            if cell < 0:
                precision = np.int32(whole) * unit + penalty
                shift = ((whole >> 32) - centre * np.int32(whole)) * unit / precision
                tree[leaf].value = centre + shift
                squares[slot] += shift * shift + noise / precision
                top -= 1
                continue

            k = 0
            while starts[k + 1] <= cell:
                k += 1
            # The new leaf is the lighter side. Only it is counted; its parent keeps what is left.
            column, cut = columns[k], cell - starts[k]
            above = bool(2 * np.int32(histogram[cell]) > np.int32(whole))
            new = tree[size]
            new.parent, new.column, new.cut, new.above = leaf, column, cut, above
            uses[kind, column] += 1
            first += _partition(order[first:end], binned[column], cut, above, spare, at)
            lighter = histograms[top + 1]
            _fill_histogram(lighter, binned, columns[:m], starts, order[first:end], packed)
            for cell in range(cells):
                histogram[cell] -= lighter[cell]
            stack[top, 2], stack[top, 3] = first, depth + 1
            top += 1
            stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3] = size, first, end, depth + 1
            size += 1

        _add_tree(tree[:size], binned, np.float32(-1), residual, at)
        sizes[slot] = grown_sizes[step] = size
        for leaf in range(size):
            grown[n_grown + leaf] = tree[leaf]
        n_grown += size
    return n_grown, noise


@_inner
def _variances(
    weight: Singles,
    residual: Singles,
    mass: float,
    arms: Ints,
    sizes: Ints,
    squares: Floats,
    kind: int,
) -> tuple[float, np.float32]:
    """Estimate the noise's variance, and its ratio to that of the leaves of one kind of tree."""
    n_leaves = n_alike = n_trees = 0
    spread, error = 0.0, np.float32(0)
    for slot in range(len(arms)):
        n_leaves += sizes[slot]
        if min(arms[slot], 1) == kind:
            n_trees += 1
            n_alike += max(sizes[slot] - kind, 0)
            spread += squares[slot]
    for i in range(len(weight)):
        error += weight[i] * residual[i] * residual[i]
    # Each leaf costs the residuals a degree of freedom.
    noise = min(1.0, (float(error) + 1) / (max(mass - n_leaves, mass / 4) + 1))
    leaf_variance = (spread + _SIGNAL_LEAVES * _SIGNAL[kind] / n_trees) / (n_alike + _SIGNAL_LEAVES)
    return noise, np.float32(noise / leaf_variance)
