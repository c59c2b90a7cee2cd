"""The decision tree with the highest total score, by exact search over binned splits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, at_arm, one_hot
from odtrformula.core.kernels import kernel
from odtrformula.crossfit.candidates import FitLog
from odtrformula.crossfit.stacking import Ensemble, first_best
from odtrformula.crossfit.training import Choices, Needs, PairRules, RuleFit, TrainingSet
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
    sizes: Ints  # rows in each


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
        fit = self._fit(training)
        if training.pair_blocks:
            fit = replace(fit, pairs=self._pair_rules(training))
        return dict.fromkeys(labels, fit)

    def steady(self, fits: Sequence[RuleFit], sets: Sequence[TrainingSet]) -> RuleFit:
        """Trees cannot be averaged, but the scores that they are grown on can."""
        everyone, weight = np.arange(len(self.bins)), sets[0].in_study_order(sets[0].weight)
        scores = np.mean([each.in_study_order(each.pseudo_outcomes) for each in sets], axis=0)
        offered = sets[0].offered
        return self._fit(TrainingSet(everyone, weight, None, scores, (), everyone, offered=offered))

    def _fit(self, training: TrainingSet) -> RuleFit[TreePolicy]:
        bins, offered = self.bins[training.rows], _offered(training, slice(None))
        by_bin, leaf_blips = self.grow(bins, training.pseudo_outcomes, training.weight, offered)
        arm = assign(by_bin, self.bins)
        given = or_first_offered(arm, training.offered)
        gets_it = (given == arm)[training.rows]
        sizes = np.bincount(leaf_of(by_bin, bins)[gets_it], minlength=len(leaf_blips))
        return RuleFit(
            TreePolicy(with_thresholds(by_bin, self.thresholds), leaf_blips, sizes),
            Ensemble(["tree"], np.ones(1), np.full(1, np.nan), FitLog()),
            Choices.certain(given, self.objective.n_arms),
            leaf_blips[leaf_of(by_bin, self.bins[training.scored_rows])],
        )

    def _pair_rules(self, training: TrainingSet) -> PairRules:
        pairs, bins = PairRules.blank(training), self.bins[training.rows]
        for held in training.pair_blocks:
            rest = np.delete(np.arange(len(bins)), held)
            scores, weight = training.pseudo_outcomes[rest], training.weight[rest]
            by_bin, leaf_blips = self.grow(bins[rest], scores, weight, _offered(training, rest))
            arm = or_first_offered(assign(by_bin, bins[held]), _offered(training, held))
            pairs.assignment[held] = one_hot(arm, self.objective.n_arms)
            pairs.blips[held] = leaf_blips[leaf_of(by_bin, bins[held])]
        return pairs

    def grow(
        self, bins: Ints, pseudo_outcomes: Floats, weight: Floats, offered: Bools | None = None
    ) -> tuple[Subtree, Floats]:
        """The tree, with bins for thresholds, and its leaves' blips."""
        blips = pseudo_outcomes - pseudo_outcomes[:, :1]
        gains = self.objective.gains(blips) * (weight / weight.sum())[:, None]
        if offered is not None:  # a leaf earns what its people would really get
            gains = np.where(offered, gains, at_arm(gains, offered.argmax(axis=1))[:, None])
            weight = weight * (offered.sum(axis=1) > 1)
        n_bins = max((len(cuts) for cuts in self.thresholds), default=0) + 1
        tree = _Search(n_bins, self.objective.tolerance).best(bins, gains, self.depth)[1]
        leaf, n_nodes = leaf_of(tree, bins), 2 ** (self.depth + 1)
        sizes = np.bincount(leaf, weight, n_nodes)
        totals = np.column_stack([np.bincount(leaf, weight * each, n_nodes) for each in blips.T])
        return tree, totals / np.where(sizes > 0, sizes, 1)[:, None]


def _offered(training: TrainingSet, positions: Ints | slice) -> Bools | None:
    return None if training.offered is None else training.offered[training.rows[positions]]


def or_first_offered(arm: Ints, offered: Bools | None) -> Ints:
    """A leaf has one arm. Those in it who are never offered that arm get the first that is."""
    if offered is None:
        return arm
    return np.where(offered[np.arange(len(arm)), arm], arm, offered.argmax(axis=1))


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
        thresholds.append(np.array(list(map(roundest, below, above))))
    bins = np.empty(X.shape, dtype=np.intp)
    for at, cuts in enumerate(thresholds):
        bins[:, at] = np.searchsorted(cuts, X[:, at])
    return bins, thresholds


def roundest(low: float, high: float) -> float:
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


def with_thresholds(tree: Subtree, thresholds: list[Floats]) -> Subtree:
    if not isinstance(tree, Split):
        return tree
    low, high = (with_thresholds(side, thresholds) for side in (tree.low, tree.high))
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
            values = _one_level(bins, gains, self.n_bins)
        elif depth == 2:
            values = _two_levels(bins, gains, self.n_bins)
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


def _one_level(bins: Ints, gains: Floats, n_bins: int) -> Floats:
    """The best total for each split, (columns, bins)."""
    cell, size = (np.arange(bins.shape[1]) * n_bins + bins).ravel(), bins.shape[1] * n_bins
    totals = [np.bincount(cell, np.repeat(gain, bins.shape[1]), size) for gain in gains.T]
    below = np.reshape(totals, (-1, bins.shape[1], n_bins)).cumsum(axis=2)
    return below.max(axis=0) + (below[:, :, -1:] - below).max(axis=0)


@kernel(fastmath={"nnan", "nsz"})
def _two_levels(bins: Ints, gains: Floats, n_bins: int) -> Floats:
    """The best total for each first split, (columns, bins). Inner loops run along its bins."""
    n_columns, n_arms = bins.shape[1], gains.shape[1]
    values, below = np.empty((n_columns, n_bins)), np.empty((n_bins, n_arms, n_bins))
    # The best arm in each of four leaves; then the best second split on each side.
    leaves, sides = np.empty((4, n_bins)), np.empty((2, n_bins))
    for first in range(n_columns):
        sides[:] = -np.inf
        for second in range(n_columns):
            _fill_below(below, bins, gains, first, second)
            for cut in range(n_bins):
                leaves[:] = -np.inf
                for arm in range(n_arms):
                    low, every = below[cut, arm], below[-1, arm]
                    all_low, total = low[-1], every[-1]
                    for at in range(n_bins):
                        leaves[0, at] = max(leaves[0, at], low[at])
                        leaves[1, at] = max(leaves[1, at], every[at] - low[at])
                        leaves[2, at] = max(leaves[2, at], all_low - low[at])
                        leaves[3, at] = max(leaves[3, at], total - all_low - every[at] + low[at])
                for at in range(n_bins):
                    sides[0, at] = max(sides[0, at], leaves[0, at] + leaves[1, at])
                    sides[1, at] = max(sides[1, at], leaves[2, at] + leaves[3, at])
        for at in range(n_bins):
            values[first, at] = sides[0, at] + sides[1, at]
    return values


@kernel
def _fill_below(below: Floats, bins: Ints, gains: Floats, first: int, second: int) -> None:
    """Total gain at or below both cuts, by (second column's cut, arm, first column's cut)."""
    n_bins, n_arms, _ = below.shape
    below[:] = 0
    for row in range(len(bins)):
        for arm in range(n_arms):
            below[bins[row, second], arm, bins[row, first]] += gains[row, arm]
    for cut in range(n_bins):
        for arm in range(n_arms):
            running = 0.0
            for at in range(n_bins):
                running += below[cut, arm, at]
                below[cut, arm, at] = running + (below[cut - 1, arm, at] if cut else 0.0)
