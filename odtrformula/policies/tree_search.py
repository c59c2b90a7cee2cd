"""Find the decision tree with the highest total gain, by exact search over binned splits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from odtrformula.core.arrays import Bools, Floats, Ints, at_arm, one_hot
from odtrformula.core.kernels import kernel
from odtrformula.crossfit.candidates import FitLog
from odtrformula.crossfit.stacking import Ensemble, first_best
from odtrformula.crossfit.training import Choices, Needs, PairRules, RuleFit, TrainingSet
from odtrformula.policies.objective import Objective

# The most bins for a column, by the tree's depth. The search's time grows as bins ** depth.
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
    """A fitted tree, with the mean blip in each of its leaves."""

    root: Subtree
    leaf_blips: Floats  # (nodes, arms), numbered as `leaf_of` does
    sizes: Ints  # how many training rows get each leaf's arm

    def arms(self, X: Floats | Ints, offered: Bools | None) -> Ints:
        """Give each row its leaf's arm or, if it is never offered that, the first arm on offer."""
        arm = assign(self.root, X)
        if offered is None:
            return arm
        return np.where(offered[np.arange(len(arm)), arm], arm, offered.argmax(axis=1))

    def blips(self, X: Floats | Ints) -> Floats:
        return self.leaf_blips[leaf_of(self.root, X)]


@dataclass(frozen=True, eq=False)
class TreeLearner:
    """Learns one tree from doubly robust scores. Its columns are binned once, for all folds."""

    label: str
    bins: Ints  # (rows, columns): how many of the column's thresholds lie below the value
    thresholds: list[Floats]
    depth: int
    objective: Objective
    # The unbinned columns, where each training set must place thresholds by its own rows alone.
    answers: Floats | None = None
    needs = Needs()

    def __sizeof__(self) -> int:
        return self.bins.nbytes

    @property
    def labels(self) -> list[str]:
        return [self.label]

    def learn(self, training: TrainingSet, labels: Sequence[str]) -> dict[str, RuleFit]:
        own = self
        if self.answers is not None:
            bins, thresholds = bin_columns(self.answers, self.depth, training.rows)
            own = replace(self, bins=bins, thresholds=thresholds)
        return dict.fromkeys(labels, own._fit(training))

    def average(self, fits: Sequence[RuleFit], sets: Sequence[TrainingSet]) -> RuleFit:
        """Grow a tree on the mean of the partitions' scores, as trees cannot be averaged."""
        scores = np.mean([each.in_study_order(each.pseudo_outcomes) for each in sets], axis=0)
        return self.fit_all_rows(scores, sets[0].in_study_order(sets[0].weight), sets[0].offered)

    def fit_all_rows(
        self, scores: Floats, weight: Floats, offered: Bools | None = None
    ) -> RuleFit[TreePolicy]:
        """Grow a tree on every row of `bins`, given each row's score for each arm."""
        everyone = np.arange(len(self.bins))
        return self._fit(TrainingSet(everyone, weight, None, scores, (), everyone, offered=offered))

    def _fit(self, training: TrainingSet) -> RuleFit[TreePolicy]:
        tree = self._grow(training, slice(None))
        return RuleFit(
            replace(tree, root=_with_thresholds(tree.root, self.thresholds)),
            Ensemble(["tree"], np.ones(1), np.full(1, np.nan), FitLog()),
            Choices.certain(tree.arms(self.bins, training.offered), self.objective.n_arms),
            tree.blips(self.bins[training.scored_rows]),
            self._pair_rules(training) if training.pair_blocks else None,
        )

    def _pair_rules(self, training: TrainingSet) -> PairRules:
        """Grow a tree without each fold of the training set, and apply it to that fold."""
        pairs = PairRules.blank(training)
        for held in training.pair_blocks:
            tree = self._grow(training, np.delete(np.arange(len(training.rows)), held))
            bins, offered = self._rows(training, held)
            pairs.assignment[held] = one_hot(tree.arms(bins, offered), self.objective.n_arms)
            pairs.blips[held] = tree.blips(bins)
        return pairs

    def _rows(self, training: TrainingSet, positions: Ints | slice) -> tuple[Ints, Bools | None]:
        """Return the bins of some of a training set's rows, and the arms on offer to them."""
        rows = training.rows[positions]
        return self.bins[rows], None if training.offered is None else training.offered[rows]

    def _grow(self, training: TrainingSet, positions: Ints | slice) -> TreePolicy:
        """Find the best tree for these rows. Its thresholds are bins, and not columns' values."""
        bins, offered = self._rows(training, positions)
        scores, weight = training.pseudo_outcomes[positions], training.weight[positions]
        blips = scores - scores[:, :1]
        gains = self.objective.gains(blips) * (weight / weight.sum())[:, None]
        if offered is not None:
            # A leaf earns what its people would really get, and its blip is of those with a choice.
            gains = np.where(offered, gains, at_arm(gains, offered.argmax(axis=1))[:, None])
            weight = weight * (offered.sum(axis=1) > 1)
        n_bins = max((len(cuts) for cuts in self.thresholds), default=0) + 1
        root = _Search(n_bins, self.objective.tolerance).best(bins, gains, self.depth)[1]
        leaf, n_nodes = leaf_of(root, bins), 2 ** (self.depth + 1)
        mass = np.bincount(leaf, weight, n_nodes)
        totals = np.column_stack([np.bincount(leaf, weight * each, n_nodes) for each in blips.T])
        if offered is not None:
            leaf = leaf[offered[np.arange(len(leaf)), assign(root, bins)]]
        leaf_blips = totals / np.where(mass > 0, mass, 1)[:, None]
        return TreePolicy(root, leaf_blips, np.bincount(leaf, minlength=n_nodes))


def bin_columns(
    X: Floats, depth: int, rows: Ints | slice = slice(None)
) -> tuple[Ints, list[Floats]]:
    """Return each value's bin, and each column's thresholds, which are placed by `rows`.

    There is a threshold between every two values or, if there are too many values, at quantiles.
    """
    thresholds = []
    for column in X[rows].T:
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
    """Return a number in [low, high) with few digits, near the middle, so a tree reads well."""
    middle = float(low / 2 + high / 2)
    if low == int(low) and high - low == 1:
        return float(low)
    for digits in range(-int(np.log10(high - low)) - 1, 18):
        if low <= round(middle, digits) < high:
            return round(middle, digits) + 0.0
    return float(low)


def assign(tree: Subtree, X: Floats | Ints) -> Ints:
    """Return the arm of each row's leaf."""
    if not isinstance(tree, Split):
        return np.full(len(X), tree, dtype=np.intp)
    return np.where(X[:, tree.column] <= tree.threshold, assign(tree.low, X), assign(tree.high, X))


def leaf_of(tree: Subtree, X: Floats | Ints, node: int = 0) -> Ints:
    """Return each row's leaf. The root is node 0, and node k has children 2k + 1 and 2k + 2."""
    if not isinstance(tree, Split):
        return np.full(len(X), node, dtype=np.intp)
    low, high = leaf_of(tree.low, X, 2 * node + 1), leaf_of(tree.high, X, 2 * node + 2)
    return np.where(X[:, tree.column] <= tree.threshold, low, high)


def _with_thresholds(tree: Subtree, thresholds: list[Floats]) -> Subtree:
    """Turn a tree that splits on bins into one that splits on the columns' values."""
    if not isinstance(tree, Split):
        return tree
    low, high = (_with_thresholds(side, thresholds) for side in (tree.low, tree.high))
    return Split(tree.column, float(thresholds[tree.column][int(tree.threshold)]), low, high)


@dataclass(frozen=True)
class _Search:
    """An exhaustive search, in which a deeper tree must win by more than `tolerance`."""

    n_bins: int
    tolerance: float

    def best(self, bins: Ints, gains: Floats, depth: int) -> tuple[float, Subtree]:
        """Return the highest total gain of any tree of at most this depth, and that tree."""
        if depth == 0 or not bins.size:
            totals = gains.sum(axis=0)
            arm = first_best(-totals, self.tolerance)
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
        # A cut with nobody on one side is no split, but could win a tie through rounding.
        cuts = np.arange(self.n_bins)
        values[(cuts < bins.min(axis=0)[:, None]) | (cuts >= bins.max(axis=0)[:, None])] = -np.inf
        if values.max() <= value + self.tolerance:
            return value, tree
        column, cut = divmod(first_best(-values.ravel(), self.tolerance), self.n_bins)
        return self._split(bins, gains, depth, column, cut)

    def _split(
        self, bins: Ints, gains: Floats, depth: int, column: int, cut: int
    ) -> tuple[float, Subtree]:
        """Return the best total and tree, given the first split."""
        low = bins[:, column] <= cut
        low_value, low_tree = self.best(bins[low], gains[low], depth - 1)
        high_value, high_tree = self.best(bins[~low], gains[~low], depth - 1)
        return low_value + high_value, Split(column, cut, low_tree, high_tree)


def _one_level(bins: Ints, gains: Floats, n_bins: int) -> Floats:
    """Return the best total of a tree with each single split, shaped (columns, bins)."""
    cell, size = (np.arange(bins.shape[1]) * n_bins + bins).ravel(), bins.shape[1] * n_bins
    totals = [np.bincount(cell, np.repeat(gain, bins.shape[1]), size) for gain in gains.T]
    below = np.reshape(totals, (-1, bins.shape[1], n_bins)).cumsum(axis=2)
    return below.max(axis=0) + (below[:, :, -1:] - below).max(axis=0)


@kernel(fastmath={"nnan", "nsz"})
def _two_levels(bins: Ints, gains: Floats, n_bins: int) -> Floats:
    """Return the best total of a tree of depth two with each first split, shaped (columns, bins).

    The inner loops run along the first split's bins, so that they can be vectorised.
    """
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
    """Fill in the total gain at or below both cuts, by (second's cut, arm, first's cut)."""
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
