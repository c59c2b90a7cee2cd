"""What the learners of the "auto" library share: input checks and a unit-free outcome."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError

_BLOCK_ROWS = 2048
_BLOCK_CELLS = 2**21


class StandardisedRegressor(RegressorMixin, BaseEstimator):
    """Base of Bayesian regressors whose priors are stated for an outcome of variance 1.

    Subclasses get an outcome with weighted mean 0 and variance 1, and positive weights that sum
    to the effective number of rows.
    """

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to covariates (n, p), outcomes (n,) and optional weights (n,), of any scale."""
        X, y = _finite_matrix(X), np.asarray(y, dtype=float)
        weight = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        if y.shape != (len(X),) or weight.shape != y.shape or not np.isfinite(y).all():
            raise OdtrError("A learner needs one finite outcome, and one weight, for each row.")
        if not (np.isfinite(weight).all() and (weight >= 0).all() and weight.any()):
            raise OdtrError("Weights must be finite, never negative and not all zero.")
        if not weight.all():
            X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]

        weight = weight / weight.sum()
        self.n_features_in_ = X.shape[1]
        self.centre_ = float(weight @ y)
        self.scale_ = 0.0
        if X.shape[1] and np.ptp(y) > 0:
            self.scale_ = float(np.sqrt(weight @ (y - self.centre_) ** 2))
        if self.scale_:
            y = (y - self.centre_) / self.scale_
            # One over the sandwich variance of the mean: right for sampling weights and for
            # precision weights alike, and the number of rows when weights are equal.
            effective_rows = min(len(y), 1 / np.sum((weight * y) ** 2))
            self._fit(X, y, weight * effective_rows)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Return the estimated mean outcome (n,) at covariates (n, p)."""
        check_is_fitted(self, "centre_")
        X = _finite_matrix(X)
        if X.shape[1] != self.n_features_in_:
            raise OdtrError(
                f"This learner was fitted on {self.n_features_in_} columns and got {X.shape[1]}. "
                "Pass the same columns, in the same order."
            )
        if not (self.scale_ and len(X)):
            return np.full(len(X), self.centre_)
        return self.centre_ + self.scale_ * self._predict(X)

    def working_cells(self, n: int, p: int) -> int:
        """About how many 8-byte cells a fit to (n, p) holds at its peak, beside its input."""
        raise NotImplementedError

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        raise NotImplementedError

    def _predict(self, X: Floats) -> Floats:
        raise NotImplementedError


def row_blocks(X: Floats) -> list[slice]:
    """Split rows into blocks, so that expanded features stay small however large the data."""
    size = min(_BLOCK_ROWS, max(_BLOCK_CELLS // max(X.shape[1], 1), 1))
    return [slice(start, start + size) for start in range(0, len(X), size)]


def _finite_matrix(X: ArrayLike) -> Floats:
    matrix = np.asarray(X, dtype=float)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise OdtrError("A learner needs its covariates as a matrix of finite numbers.")
    return matrix
