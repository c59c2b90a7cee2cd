"""A regressor fitted on the log-odds scale."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin, clone

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError


class LogitLink(ClassifierMixin, BaseEstimator):
    """Classify two classes by a fit to the 0/1 outcome, then one Newton step on the log odds.

    Parameters
    ----------
    regressor : estimator
        A regressor that takes `sample_weight`.
    """

    def __init__(self, regressor: BaseEstimator):
        self.regressor = regressor

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to covariates (n, p), labels (n,) and optional weights (n,)."""
        self.classes_, event = np.unique(np.asarray(y), return_inverse=True)
        if len(self.classes_) > 2:
            raise OdtrError(f"This learner takes two classes and got {len(self.classes_)}.")
        weight = np.ones(len(event)) if sample_weight is None else np.asarray(sample_weight, float)
        self.regressor_ = clone(self.regressor).fit(X, event, sample_weight=weight)
        # Half an event either way keeps the log odds finite when one class has no weight.
        rate = (len(event) * np.average(event, weights=weight) + 0.5) / (len(event) + 1)
        # A start near 0 or 1 would give one surprising row a huge working outcome.
        risk = self.regressor_.predict(X).clip(rate / 10, 1 - (1 - rate) / 10)
        variance = risk * (1 - risk)
        working = logit(risk) + (event - risk) / variance
        self.regressor_.fit(X, working, sample_weight=weight * variance)
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Return probabilities (n, classes), in the order of `classes_`."""
        risk = expit(self.regressor_.predict(X))
        if len(self.classes_) == 1:
            return np.ones((len(risk), 1))
        return np.column_stack([1 - risk, risk])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the likelier class of each row."""
        return self.classes_[self.predict_proba(X).argmax(axis=1)]
