"""Random forests (Breiman 2001)."""

from math import isqrt

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_count
from odtrformula.core.kernels import batches
from odtrformula.learners.paper.flexible import (
    FlexibleClassifier,
    FlexibleLearner,
    FlexibleRegressor,
    Seed,
    generator,
)
from odtrformula.learners.paper.tree_kernel import (
    Limits,
    Nodes,
    grow_forest,
    mean_prediction,
    sorted_columns,
)


class _Forest(FlexibleLearner):
    def __init__(
        self,
        n_trees: int = 200,
        max_features: int | None = None,
        node_size: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_trees = n_trees
        self.max_features = max_features
        self.node_size = node_size
        self.random_state = random_state

    def working_cells(self, n: int, p: int) -> int:
        # A tree has about n / 2 nodes of two cells each, and joining the trees copies them.
        return n * (3 * p + 2 * self.n_trees)

    def _check_settings(self) -> None:
        check_count("n_trees", self.n_trees)
        for name in ("max_features", "node_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))

    def _grow(
        self, X: Floats, y: Floats, weight: Floats, max_features: int, node_size: int
    ) -> None:
        n, p = X.shape
        n_tried = min(int(self.max_features or max_features), p)
        limits = Limits(n_tried, 2, 1, float(self.node_size or node_size), n)
        columns, cumulative = sorted_columns(X), np.cumsum(weight)
        rng, grown, n_nodes = generator(self.random_state), [], 0
        self.roots_ = np.empty(self.n_trees, dtype=np.int64)
        for trees in batches(self.n_trees, 30 * n * (p + 5)):
            roots = self.roots_[trees]
            room = Nodes.empty(2 * n * len(roots))
            used = grow_forest(*columns, y, cumulative, limits, rng, room, roots)
            grown.append([field[:used].copy() for field in room])
            roots += n_nodes
            n_nodes += used
        self.nodes_ = Nodes(*(np.concatenate(field) for field in zip(*grown, strict=True)))

    def _predict(self, X: Floats) -> Floats:
        return mean_prediction(X, self.nodes_, self.roots_)


class ForestRegressor(FlexibleRegressor, _Forest):
    """The mean of deep trees, each grown on a bootstrap sample drawn by the sample weights.

    Parameters
    ----------
    n_trees : int, default 200
        The number of trees. The paper has 1,000.
    max_features : int, optional
        The columns tried at each split; p // 3, and at least 1, by default.
    node_size : int, optional
        A node with this many draws or fewer is not split; 5 by default.
    random_state : int, optional
        Seeds the samples and the columns.

    Examples
    --------
    >>> rule = of.optimal(learners=["glm", learners.ForestRegressor(n_trees=50)])
    """

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self._grow(X, y, weight, max_features=max(X.shape[1] // 3, 1), node_size=5)


class ForestClassifier(FlexibleClassifier, _Forest):
    """A forest whose probabilities are the shares of its trees' votes.

    The parameters are those of `ForestRegressor`, but by default `max_features` is the whole
    part of sqrt(p), and `node_size` is 1.

    Examples
    --------
    >>> mixed = of.Model("Y ~ A", data, learners=["glm", learners.ForestClassifier(n_trees=50)])
    """

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self._grow(X, y, weight, max_features=isqrt(X.shape[1]), node_size=1)
        left, _, value = self.nodes_
        # A leaf votes for its majority, and a tied one splits its vote.
        np.copyto(value, (1 + np.sign(value - 0.5)) / 2, where=left == 0)
