"""The decision tree with the highest total score, by exact search over binned splits."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.crossfit.candidates import FitLog
from odtrformula.crossfit.stacking import Ensemble, first_best
from odtrformula.crossfit.training import Choices, Needs, RuleFit, TrainingSet
from odtrformula.policies.objective import Objective

BINS = {1: 256, 2: 64, 3: 16}


@dataclass(frozen=True)
class Split:
    """Rows with ``X[:, column] <= threshold`` go low. A leaf is an arm's code."""

    column: int
    threshold: float
    low: "Split | int"
    high: "Split | int"


Subtree = Split | int


@dataclass(frozen=True)
class TreePolicy:
    root: Subtree
    leaf_blips: Floats  # (nodes, arms), numbered as `leaf_of` does


@dataclass(frozen=True, eq=False)
class TreeLearner:
    label: str
    bins: Ints  # (rows, columns): how many of the column's thresholds lie below the value
    thresholds: list[Floats]
    depth: int
    objective: Objective
    needs = Needs()

    def __sizeof__(self) -> int:
        return self.bins.nbytes

    @property
    def labels(self) -> list[str]:
        return [self.label]

    def learn(self, training: TrainingSet, labels: Sequence[str]) -> dict[str, RuleFit]:
        weight, n_arms = training.weight, self.objective.n_arms
        blips = training.pseudo_outcomes - training.pseudo_outcomes[:, :1]
        gains = self.objective.gains(blips) * (weight / weight.sum())[:, None]
        n_bins = max((len(cuts) for cuts in self.thresholds), default=0) + 1
        search = _Search(n_bins, self.objective.tolerance)
        by_bin = search.best(self.bins[training.rows], gains, self.depth)[1]
        leaf, leaf_blips = leaf_of(by_bin, self.bins), np.zeros((2 ** (self.depth + 1), n_arms))
        own_leaf = leaf[training.rows]
        for node in np.unique(own_leaf[weight > 0]):
            leaf_blips[node] = np.average(blips, axis=0, weights=weight * (own_leaf == node))
        fit = RuleFit(
            TreePolicy(_with_thresholds(by_bin, self.thresholds), leaf_blips),
            Ensemble(["tree"], np.ones(1), np.full(1, np.nan), FitLog()),
            Choices.certain(assign(by_bin, self.bins), n_arms),
            leaf_blips[leaf[training.scored_rows]],
        )
        return dict.fromkeys(labels, fit)


def bin_columns(X: Floats, depth: int) -> tuple[Ints, list[Floats]]:
    """Split between every two values, or where there are too many, at quantiles."""
    thresholds = []
    for column in X.T:
        values = np.unique(column)
        below = values[:-1]
        if len(values) > BINS[depth]:
            shares = np.arange(1, BINS[depth]) / BINS[depth]
            below = np.intersect1d(np.quantile(column, shares, method="lower"), below)
        above = values[np.searchsorted(values, below) + 1]
        thresholds.append(np.array(list(map(_roundest, below, above))))
    bins = np.empty(X.shape, dtype=np.intp)
    for at, cuts in enumerate(thresholds):
        bins[:, at] = np.searchsorted(cuts, X[:, at])
    return bins, thresholds


def _roundest(low: float, high: float) -> float:
    """A number in [low, high) with few digits, near the middle, so that the tree reads well."""
    middle = float(low / 2 + high / 2)
    if low == int(low) and high - low == 1:
        return float(low)
    for digits in range(-int(np.log10(high - low)) - 1, 18):
        if low <= round(middle, digits) < high:
            return round(middle, digits) + 0.0
    return float(low)


def assign(tree: Subtree, X: Floats | Ints) -> Ints:
    if not isinstance(tree, Split):
        return np.full(len(X), tree, dtype=np.intp)
    return np.where(X[:, tree.column] <= tree.threshold, assign(tree.low, X), assign(tree.high, X))


def leaf_of(tree: Subtree, X: Floats | Ints, node: int = 0) -> Ints:
    """Each row's leaf, numbered as in a binary heap."""
    if not isinstance(tree, Split):
        return np.full(len(X), node, dtype=np.intp)
    low, high = leaf_of(tree.low, X, 2 * node + 1), leaf_of(tree.high, X, 2 * node + 2)
    return np.where(X[:, tree.column] <= tree.threshold, low, high)


def _with_thresholds(tree: Subtree, thresholds: list[Floats]) -> Subtree:
    if not isinstance(tree, Split):
        return tree
    low, high = (_with_thresholds(side, thresholds) for side in (tree.low, tree.high))
    return Split(tree.column, float(thresholds[tree.column][int(tree.threshold)]), low, high)


@dataclass(frozen=True)
class _Search:
    """A deeper tree must beat the shallower ones by more than `tolerance`."""

    n_bins: int
    tolerance: float

    def best(self, bins: Ints, gains: Floats, depth: int) -> tuple[float, Subtree]:
        if depth == 0 or not bins.size:
            totals = gains.sum(axis=0)
            arm = self._first_best(totals)
            return totals[arm], arm
        value, tree = self.best(bins, gains, depth - 1)
        if depth == 1:
            below = self._histogram(bins, gains, 1, 0)[:, 0].cumsum(axis=2)
            values = below.max(axis=0) + (below[:, :, -1:] - below).max(axis=0)
        elif depth == 2:
            values = np.array([self._two_levels(bins, gains, at) for at in range(bins.shape[1])])
        else:
            values = np.full((bins.shape[1], self.n_bins), -np.inf)
            for column, root in enumerate(bins.T):
                for cut in np.unique(root)[:-1]:
                    values[column, cut] = self._split(bins, gains, depth, column, cut)[0]
        if values.max() <= value + self.tolerance:
            return value, tree
        return self._split(bins, gains, depth, *divmod(self._first_best(values), self.n_bins))

    def _first_best(self, values: Floats) -> int:
        return first_best(-values.ravel(), self.tolerance)

    def _split(
        self, bins: Ints, gains: Floats, depth: int, column: int, cut: int
    ) -> tuple[float, Subtree]:
        low = bins[:, column] <= cut
        sides = [self.best(bins[side], gains[side], depth - 1) for side in (low, ~low)]
        return sides[0][0] + sides[1][0], Split(column, cut, sides[0][1], sides[1][1])

    def _histogram(self, bins: Ints, gains: Floats, n_groups: int, group: Ints | int) -> Floats:
        """Total gain by (arm, group, column, bin)."""
        n_columns = bins.shape[1]
        cell = (np.reshape(group, (-1, 1)) * n_columns + np.arange(n_columns)) * self.n_bins + bins
        size = n_groups * n_columns * self.n_bins
        totals = [np.bincount(cell.ravel(), np.repeat(gain, n_columns), size) for gain in gains.T]
        return np.reshape(totals, (-1, n_groups, n_columns, self.n_bins))

    def _two_levels(self, bins: Ints, gains: Floats, column: int) -> Floats:
        """The best total for each first split on `column`."""
        low = self._histogram(bins, gains, self.n_bins, bins[:, column]).cumsum(1).cumsum(3)
        best_low, best_high = (
            (side.max(axis=0) + (side[..., -1:] - side).max(axis=0)).max(axis=(1, 2))
            for side in (low, low[:, -1:] - low)
        )
        return best_low + best_high
