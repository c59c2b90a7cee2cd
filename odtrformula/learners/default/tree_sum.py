"""An average of sums of small random trees, drawn by Bayesian backfitting.

Each tree in turn is regrown from its root on the others' residuals, with splits drawn in
proportion to their marginal likelihood, in the manner of XBART. Leaves hold posterior means, not
draws, so a few sweeps suffice. Averaging over doubtful splits gives the low variance of a forest,
and summing gives the additive structure of boosting. As in a Bayesian causal forest, each arm's
effect can have trees of its own, which learn their own shrinkage and their own columns.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import batches
from odtrformula.errors import OdtrError
from odtrformula.learners.default.bins import Bins, Bytes
from odtrformula.learners.default.standardised import Standardised, StandardisedRegressor
from odtrformula.learners.default.tree_sum_kernel import (
    LEAF,
    MAX_LEAVES,
    TOTAL_MASS,
    Leaves,
    Singles,
    regrow_trees,
    scratch_space,
    sum_trees,
)

# Each warm-up sweep takes every so many rows, as long as that leaves enough of them.
_WARM_UP_STRIDES, _WARM_UP_ROWS = (16, 8, 4, 4), 1000
_MOST_GROWTH = 2.5
_CACHED_ROWS = 8192


class TreeSum(StandardisedRegressor):
    """A fast relative of Bayesian additive regression trees, for thresholds and subgroups.

    Parameters
    ----------
    n_trees : int, default 6
        Trees in each sum, at up to 1,000 rows. Larger data get more, and so do less noisy data.
    n_sweeps : int, default 14
        Sums that are averaged, at up to 1,000 rows. Larger data leave less doubt, and get fewer.
    random_state : int, optional
        Seed for the choice of splits.
    n_arm_columns : int, default 0
        How many leading columns are 0/1 treatment dummies. Each gets half as many trees again,
        which apply to its arm alone.
    """

    _shared_bins: Bins | None = None

    def __init__(
        self,
        n_trees: int = 6,
        n_sweeps: int = 14,
        random_state: int | None = None,
        n_arm_columns: int = 0,
    ):
        self.n_trees = n_trees
        self.n_sweeps = n_sweeps
        self.random_state = random_state
        self.n_arm_columns = n_arm_columns

    def working_cells(self, n: int, p: int) -> int:
        return n * p // 4 + 8 * n + 2048 * p

    def share_coding(self, X: ArrayLike) -> Self:
        """Place the cuts by these covariates, for all later fits, shallow copies' included."""
        self._shared_bins = _make_bins(np.asarray(X, dtype=float))
        return self

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        if min(self.n_trees, self.n_sweeps) < 1 or not 0 <= self.n_arm_columns <= X.shape[1]:
            raise OdtrError(
                "A sum of trees needs at least one tree and one sweep, "
                "and no more arm columns than columns."
            )
        response = Standardised.of(y, weight)
        y, weight, self.centre_, self.scale_ = (
            response.y,
            response.weight,
            response.centre,
            response.scale,
        )
        self.bins_ = self._shared_bins or _make_bins(X)
        thousands = max(len(X) / 1000, 1)
        n_trees = self.n_trees * min(thousands**0.2, 4)
        n_sweeps = max(round(self.n_sweeps / thousands**0.6), min(self.n_sweeps, 2))

        arms = self._arms(_MOST_GROWTH * n_trees)
        chain = _Chain(self.bins_, X, y, weight, arms, self.random_state)
        n_active = 0
        for count, stride in enumerate(_WARM_UP_STRIDES):
            # Where the trees explain most of the variance, finer detail can be seen.
            growth = min(max(0.5 / chain.noise, 1) ** 0.5, _MOST_GROWTH)
            n_active = max(n_active, len(self._arms(growth * n_trees)))
            chain.take_every(min(stride, max(len(X) // _WARM_UP_ROWS, 1)))
            # Effect trees join late, or they would take for an effect what is not yet fitted.
            chain.sweep(n_active, 1, effects=count >= 2)
        chain.take_every(1)
        self.leaves_, self.sizes_ = chain.sweep(n_active, n_sweeps)
        self.leaves_["value"] /= n_sweeps

    def _predict(self, X: Floats) -> Floats:
        total = _total(self.leaves_, self.sizes_, self.bins_.code(X))
        return self.centre_ + self.scale_ * total.astype(float)

    def _arms(self, n_shared: float) -> list[int]:
        """Each tree's arm: 0 for all, or k for the kth dummy. More trees only extend the list."""
        effects = list(range(1, self.n_arm_columns + 1))
        return [arm for k in range(round(n_shared)) for arm in ([0] if k % 2 else [0, *effects])]


class _Chain:
    """The current sum of trees, and its residuals on the rows in use."""

    def __init__(
        self, bins: Bins, X: Floats, y: Floats, weight: Floats, arms: list[int], seed: int | None
    ):
        self.n_bins, self.arms, self.rng = bins.counts, np.array(arms), np.random.default_rng(seed)
        self.data = bins.code(X), y, weight
        self.trees = np.zeros((len(arms), MAX_LEAVES), LEAF)
        self.sizes, self.squares = np.ones(len(arms), np.intp), np.zeros(len(arms))
        self.uses = np.zeros((2, X.shape[1]))
        self.stride, self.noise, self.unit = 0, 1.0, np.float32(weight.sum() / TOTAL_MASS)
        self.scratch = scratch_space(len(X), bins.counts)

    def take_every(self, stride: int) -> None:
        """Work on every `stride`th row from now on."""
        if stride == self.stride:
            return
        binned, y, weight = self.data
        self.binned = np.ascontiguousarray(binned[:, ::stride])
        self.residual, self.weight = (
            y[::stride].astype(np.float32),
            weight[::stride].astype(np.float32),
        )
        if self.stride:
            leaves = self.trees[np.arange(MAX_LEAVES) < self.sizes[:, None]]
            self.residual -= _total(leaves, self.sizes, self.binned)
        self.stride = stride

    def sweep(self, n_trees: int, n_sweeps: int, effects: bool = True) -> tuple[Leaves, Ints]:
        """Regrow the first `n_trees` so many times. Return every new tree's leaves, and size."""
        arms = self.arms[:n_trees]
        turns = np.argsort(arms, kind="stable") if effects else np.flatnonzero(arms == 0)
        slots = np.tile(turns, n_sweeps)
        leaves, sizes = np.empty(len(slots) * MAX_LEAVES, LEAF), np.empty(len(slots), np.intp)
        state = self.trees[:n_trees], self.sizes, self.squares, self.uses
        filled = 0
        for steps in batches(len(slots), 4 * self.binned.size):
            uniforms = self.rng.random((len(slots[steps]), MAX_LEAVES))
            n_leaves, self.noise = regrow_trees(
                self.binned,
                self.n_bins,
                self.weight,
                self.unit,
                slots[steps],
                uniforms,
                arms,
                self.residual,
                *state,
                leaves[filled:],
                sizes[steps],
                self.scratch,
            )
            filled += n_leaves
        return leaves[:filled].view(np.uint8).copy().view(LEAF), sizes  # records copy slowly


def _make_bins(X: Floats) -> Bins:
    return Bins(X, int(min(40 * max(len(X) / 1000, 1) ** 0.5, 256)))


def _total(leaves: Leaves, sizes: Ints, binned: Bytes) -> Singles:
    total, scratch = np.zeros(binned.shape[1], np.float32), np.empty(_CACHED_ROWS, np.uint8)
    for start in range(0, len(total), _CACHED_ROWS):
        rows = slice(start, start + _CACHED_ROWS)
        sum_trees(leaves, sizes, np.ascontiguousarray(binned[:, rows]), total[rows], scratch)
    return total
