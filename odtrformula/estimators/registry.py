"""The estimators by name: which fits each uses, and what it estimates."""

from typing import Literal

from odtrformula.arrays import Ints
from odtrformula.estimators import values

# Which rows trained the fits that score a person.
Scheme = Literal["whole_sample", "other_folds", "earlier_folds"]

SCHEME: dict[str, Scheme] = {
    "gcomp": "whole_sample",
    "iptw": "whole_sample",
    "iptw_dr": "whole_sample",
    "tmle": "whole_sample",
    "cv_tmle": "other_folds",
    "online": "earlier_folds",
}
DEFAULT = ("gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle")
PREFERRED = ("cv_tmle", "online", "tmle", "iptw_dr", "iptw", "gcomp")

KNOWN_RULE = "known rule"
LEARNED_ESTIMAND: dict[Scheme, str] = {
    "whole_sample": "whole-sample rule",
    "other_folds": "fold-specific rules",
    "earlier_folds": "sequential rules",
}


def estimate(
    name: str, scoring: values.Scoring, folds: list[Ints], pooled: bool, sparse: bool = False
) -> values.Estimate:
    """`folds` holds the rows of each fold that the estimator's scheme scores."""
    if name == "cv_tmle":
        return values.cv_tmle(scoring, folds, pooled, sparse)
    if name == "online":
        return values.online(scoring, folds)
    return getattr(values, name)(scoring)
