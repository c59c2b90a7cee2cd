"""The learners of the "auto" preset, for each role."""

import numpy as np
from sklearn.base import BaseEstimator

from odtrformula.core.arrays import Floats
from odtrformula.learners.default.ridge import AveragedRidge
from odtrformula.learners.default.sparse_splines import SparseSplines
from odtrformula.learners.default.tree_sum import TreeSum

FLEXIBLE = ("splines", "tree_sum")

_ROWS_PER_COLUMN = 50
_MOST_LEVERAGE = 1 / 12  # of one row on one column, as in a level with twelve people


class OutcomeBlips(BaseEstimator):
    """Stands in a rule's library for an outcome learner's own blips, which need no further fit."""

    def __init__(self, position: int) -> None:
        self.position = position  # in the outcome's library


def members(role: str, binary: bool, n_arm_columns: int) -> dict[str, BaseEstimator]:
    """Learners by name, for a design of `n_arm_columns` arm dummies followed by covariates."""
    if role == "rule":
        return {"ridge": AveragedRidge(), "splines": SparseSplines(), "tree_sum": TreeSum()}
    # A probability that is truly zero takes more steps to show itself below the floor.
    steps = 0 if not binary else 1 if role == "outcome" else 4
    # Not the hazard of censoring: its errors compound over periods, into huge weights.
    relaxed = role in ("propensity", "missingness")
    return {
        "ridge": AveragedRidge(2 * steps),
        "splines": SparseSplines(n_arm_columns, steps, relaxed),
        # An outcome usually has more going on than a treatment effect, so it gets more trees.
        "tree_sum": TreeSum(n_trees=8, n_sweeps=7, n_arm_columns=n_arm_columns),
    }


def suits_plain_glm(X: Floats) -> bool:
    """Whether an unpenalised fit is safe: many rows for each column, and no rare or wild value."""
    if len(X) < _ROWS_PER_COLUMN * X.shape[1]:
        return False
    squares = ((column - column.mean()) ** 2 for column in X.T)
    return all(np.max(each) <= _MOST_LEVERAGE * each.sum() for each in squares)
