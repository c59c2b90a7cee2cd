"""The learners that the "auto" preset adds to the user's own regression and the mean."""

from sklearn.base import BaseEstimator

from odtrformula.learners.sparse_splines import SparseSplines
from odtrformula.learners.tree_sum import TreeSum


def outcome_learners(binary: bool, n_arm_columns: int) -> dict[str, BaseEstimator]:
    """Return learners of an outcome from `n_arm_columns` arm dummies followed by covariates."""
    return {"splines": SparseSplines(n_arm_columns), "tree_sum": TreeSum()}


def blip_learners() -> dict[str, BaseEstimator]:
    """Return learners of a treatment effect from noisy pseudo-outcomes."""
    return {"splines": SparseSplines(), "tree_sum": TreeSum()}
