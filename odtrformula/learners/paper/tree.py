"""One pruned classification or regression tree (Breiman, Friedman, Olshen and Stone 1984)."""

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_count, check_number
from odtrformula.learners.paper.flexible import (
    FlexibleClassifier,
    FlexibleLearner,
    FlexibleRegressor,
    generator,
)
from odtrformula.learners.paper.tree_kernel import (
    Limits,
    Nodes,
    grow,
    mean_prediction,
    sorted_columns,
)


class _Tree(FlexibleLearner):
    def __init__(
        self, complexity: float = 0.01, min_split: int = 20, min_leaf: int = 7, max_depth: int = 30
    ) -> None:
        self.complexity = complexity
        self.min_split = min_split
        self.min_leaf = min_leaf
        self.max_depth = max_depth

    def working_cells(self, n: int, p: int) -> int:
        return n * (3 * p + 15)

    def _check_settings(self) -> None:
        check_number("complexity=", self.complexity, 0, np.inf, "a share of the error")
        check_count("min_split", self.min_split, least=2)
        check_count("min_leaf", self.min_leaf)
        check_count("max_depth", self.max_depth)

    def _risks(self, mass: Floats, total: Floats) -> tuple[Floats, float]:
        """Return each node's risk as a leaf, up to a sum over its rows, and the root's in full."""
        raise NotImplementedError

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        nodes, totals = Nodes.empty(2 * len(y)), np.empty((2 * len(y), 2))
        limits = Limits(X.shape[1], self.min_split, self.min_leaf, 0.0, self.max_depth)
        # Every column is tried, so nothing is drawn from the generator.
        size = grow(*sorted_columns(X), y, weight, limits, generator(0), nodes, totals)
        mass, total = totals[:size].T
        risk, root_risk = self._risks(mass, total)
        price = (self.complexity + 1e-12) * root_risk
        for node in np.flatnonzero(nodes.left)[::-1]:
            child = nodes.left[node]
            split_risk = risk[child] + risk[child + 1] + price
            if split_risk < risk[node]:
                risk[node] = split_risk
            else:
                nodes.left[node], nodes.value[node] = 0, total[node] / mass[node]
        self.nodes_ = Nodes(*(field[:size].copy() for field in nodes))

    def _predict(self, X: Floats) -> Floats:
        return mean_prediction(X, self.nodes_, np.zeros(1, dtype=np.int64))


class TreeRegressor(FlexibleRegressor, _Tree):
    """A least-squares tree, pruned by cost and complexity.

    Parameters
    ----------
    complexity : float, default 0.01
        The share of the root's error that each split must save, on average over its branch.
    min_split : int, default 20
        The fewest rows in a node that is split.
    min_leaf : int, default 7
        The fewest rows in a leaf.
    max_depth : int, default 30
        The most splits on the way to a leaf.

    Examples
    --------
    >>> rule = of.optimal(learners=["glm", learners.TreeRegressor(max_depth=3)])
    """

    def _risks(self, mass: Floats, total: Floats) -> tuple[Floats, float]:
        # The outcome is standardised, so the root's sum of squares is its weight.
        return -(total**2) / mass, mass[0]


class TreeClassifier(FlexibleClassifier, _Tree):
    """A tree split by Gini impurity and pruned by the weight that it misclassifies.

    The parameters are those of `TreeRegressor`.

    Examples
    --------
    >>> mixed = of.Model("Y ~ A * W1", data, learners=["glm", learners.TreeClassifier(max_depth=3)])
    """

    def _risks(self, mass: Floats, total: Floats) -> tuple[Floats, float]:
        misclassified = np.minimum(total, mass - total)
        return misclassified, misclassified[0]
