"""An average of sums of small random trees, drawn by Bayesian backfitting.

Each tree in turn is regrown from its root on the others' residuals, with splits drawn in
proportion to their marginal likelihood, in the manner of XBART. Leaves hold posterior means, not
draws, so a few sweeps suffice. Averaging over doubtful splits gives the low variance of a forest,
and summing gives the additive structure of boosting.
"""

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.kernels import batches
from odtrformula.learners.default.standardised import StandardisedRegressor, row_blocks
from odtrformula.learners.default.tree_sum_kernel import Bytes, regrow_trees, sum_trees

_DEPTH = 5
_WARM_UP_SWEEPS = 3
# Prior guess at the share of variance that the trees explain, and its worth in leaves.
_SIGNAL, _SIGNAL_LEAVES = 0.3, 3
# A node at depth d splits with prior probability 0.8 / (1 + d) ** 1.25.
_LEAF_ODDS = np.array([node.bit_length() ** 1.25 / 0.8 - 1 for node in range(2**_DEPTH)])


class TreeSum(StandardisedRegressor):
    """A fast relative of Bayesian additive regression trees, for thresholds and subgroups.

    Parameters
    ----------
    n_trees : int, default 6
        Trees in each sum, at up to 1,000 rows. Larger data get up to four times as many.
    n_sweeps : int, default 24
        Sums that are averaged, at up to 1,000 rows. Larger data leave less doubt, and get fewer.
    random_state : int, optional
        Seed for the choice of splits.
    """

    def __init__(self, n_trees: int = 6, n_sweeps: int = 24, random_state: int | None = None):
        self.n_trees = n_trees
        self.n_sweeps = n_sweeps
        self.random_state = random_state

    def working_cells(self, n: int, p: int) -> int:
        return n * p // 8 + 2 * len(_LEAF_ODDS) * p * _n_bins(n)

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        thousands = max(len(X) / 1000, 1)
        n_trees = round(self.n_trees * min(thousands**0.25, 4))
        n_sweeps = max(round(self.n_sweeps / thousands**0.5), min(self.n_sweeps, 3))
        n_bins = _n_bins(len(X))
        self.edges_ = [_bin_edges(column, n_bins) for column in X.T]
        binned = self._binned(X)
        n_cuts = np.array([[len(edges)] for edges in self.edges_])
        cut_prior = (np.arange(n_cuts.max() + 1) < n_cuts) / np.maximum(n_cuts, 1)

        shape = n_trees, 2 * len(_LEAF_ODDS)
        trees = np.full(shape, -1, np.int32), np.zeros(shape, np.uint8), np.zeros(shape)
        residual, leaves = y.copy(), np.ones((n_trees, len(X)), np.uint8)
        # Columns that other trees use are likelier to be drawn, which sidelines noise covariates.
        uses = np.full(X.shape[1], min(1.0, 10 / X.shape[1]))
        work = X.shape[1] * (4 * len(X) + 100 * cut_prior.shape[1])
        rng = np.random.default_rng(self.random_state)
        rows, noise, leaf_variance = weight.sum(), 1.0, _SIGNAL / n_trees
        sweeps = []
        for _ in range(_WARM_UP_SWEEPS + n_sweeps):
            uniforms = rng.random((n_trees, len(_LEAF_ODDS)))
            n_leaves, squares = 0, 0.0
            for some in batches(n_trees, work):
                draws = cut_prior, _LEAF_ODDS, uniforms[some], noise, noise / leaf_variance
                state = residual, leaves[some], uses, trees[0][some], trees[1][some], trees[2][some]
                count, total = regrow_trees(binned, weight, *draws, *state)  # type: ignore[arg-type]
                n_leaves, squares = n_leaves + count, squares + total
            # Residuals understate the noise by about half a degree of freedom for each leaf.
            noise = min(1.0, (weight @ residual**2 + noise * n_leaves / 2 + 1) / (rows + 1))
            squares += _SIGNAL_LEAVES * _SIGNAL / n_trees
            leaf_variance = squares / (n_leaves + _SIGNAL_LEAVES)
            sweeps.append([part.copy() for part in trees])
        kept = zip(*sweeps[_WARM_UP_SWEEPS:], strict=True)
        self.columns_, self.cuts_, self.values_ = (np.concatenate(parts) for parts in kept)
        self.values_ /= n_sweeps

    def _predict(self, X: Floats) -> Floats:
        trees = self.columns_, self.cuts_, self.values_
        return np.concatenate(
            [sum_trees(self._binned(X[rows]).T.copy(), *trees) for rows in row_blocks(X)]
        )

    def _binned(self, X: Floats) -> Bytes:
        binned = np.empty(X.shape, dtype=np.uint8)
        for column, edges in enumerate(self.edges_):
            binned[:, column] = np.searchsorted(edges, X[:, column])
        return binned


def _n_bins(n_rows: int) -> int:
    return int(min(48 * max(n_rows / 1000, 1) ** 0.5, 256))


def _bin_edges(column: Floats, n_bins: int) -> Floats:
    """Return midpoints between neighbouring values, thinned to about equal counts if many."""
    ordered = np.sort(column)
    gaps = np.flatnonzero(ordered[1:] > ordered[:-1])
    if len(gaps) >= n_bins:
        nearest = np.searchsorted(gaps, np.arange(1, n_bins) * len(column) / n_bins - 1)
        gaps = np.unique(gaps[np.minimum(nearest, len(gaps) - 1)])
    return ordered[gaps] / 2 + ordered[gaps + 1] / 2
