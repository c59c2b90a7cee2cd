"""The learners that the "auto" preset adds to the user's own regression and the mean."""

from sklearn.base import BaseEstimator

from odtrformula.learners.default.logit_link import LogitLink
from odtrformula.learners.default.ridge import AveragedRidge
from odtrformula.learners.default.sparse_splines import SparseSplines
from odtrformula.learners.default.tree_sum import TreeSum


def outcome_learners(binary: bool, n_arm_columns: int) -> dict[str, BaseEstimator]:
    """Return learners of an outcome from `n_arm_columns` arm dummies followed by covariates."""
    splines = SparseSplines(n_arm_columns)
    return {
        "splines": LogitLink(splines) if binary else splines,
        # An outcome usually has more going on than a treatment effect, so it gets more trees.
        "tree_sum": TreeSum(n_trees=12, n_sweeps=8),
    }


def blip_learners() -> dict[str, BaseEstimator]:
    """Return learners of a treatment effect from noisy pseudo-outcomes."""
    return {"ridge": AveragedRidge(), "splines": SparseSplines(), "tree_sum": TreeSum()}
