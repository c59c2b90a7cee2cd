"""What the learners of the "auto" library share: input checks, a unit-free outcome, a link."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError

_SETTLED = 0.1  # root mean square of a Newton step in the log odds, weighted as the rows are


@dataclass(frozen=True)
class Standardised:
    """A response of weighted mean 0 and variance 1, and weights that sum to the effective rows."""

    y: Floats
    weight: Floats
    centre: float
    scale: float

    @classmethod
    def of(cls, y: Floats, weight: Floats) -> Self:
        share = weight / weight.sum()
        centre = float(share @ y)
        y = y - centre
        pull = share * y
        scale = float(np.sqrt(pull @ y)) or 1.0
        # One over the sandwich variance of the mean: right for sampling weights and for
        # precision weights alike, and the number of rows when weights are equal.
        share *= 1 / max(pull @ pull / scale**2, 1 / len(y))
        return cls(y / scale, share, centre, scale)


class StandardisedRegressor(RegressorMixin, BaseEstimator):
    """Base of Bayesian regressors whose priors are stated for an outcome of variance 1."""

    def share_coding(self, X: Floats) -> Self:
        """Code the covariates once, from all of a study's rows, for every fit to some of them."""
        return self

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to covariates (n, p), outcomes (n,) and optional weights (n,), of any scale."""
        X, y = _finite_matrix(X), np.asarray(y, dtype=float)
        weight = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        if y.shape != (len(X),) or weight.shape != y.shape or not np.isfinite(y.sum()):
            raise OdtrError("A learner needs one finite outcome, and one weight, for each row.")
        if not ((least := weight.min()) >= 0 and 0 < weight.sum() < np.inf):
            raise OdtrError("Weights must be finite, never negative and not all zero.")
        if not least:
            X, y, weight = X[weight > 0], y[weight > 0], weight[weight > 0]
        self.n_features_in_, self.range_ = X.shape[1], (y.min(), y.max())
        self.constant_ = None
        if X.shape[1] and self.range_[0] < self.range_[1]:
            self._fit(X, y, weight)
        else:
            self.constant_ = np.average(y, weights=weight)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Return the estimated mean (n,) at covariates (n, p), within the outcomes' range."""
        X = _finite_matrix(X)
        if X.shape[1] != self.n_features_in_:
            raise OdtrError(
                f"This learner was fitted on {self.n_features_in_} columns and got {X.shape[1]}. "
                "Pass the same columns, in the same order."
            )
        if self.constant_ is not None or not len(X):
            return np.full(len(X), self.constant_, dtype=float)
        return np.minimum(np.maximum(self._predict(X), self.range_[0]), self.range_[1])

    def working_cells(self, n: int, p: int) -> int:
        """About how many 8-byte cells a fit to (n, p) holds at its peak, beside its input."""
        raise NotImplementedError

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        raise NotImplementedError

    def _predict(self, X: Floats) -> Floats:
        raise NotImplementedError


class LinkedRegressor(StandardisedRegressor):
    """With `newton_steps`, it fits the log odds of an outcome between 0 and 1.

    It starts from a fit to the outcome itself, and each step refits to the working response.
    """

    newton_steps: int

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        refit = self._fitter(X)
        fitted = refit(Standardised.of(y, weight), not self.newton_steps)
        if not self.newton_steps:
            return
        # A start near 0 or 1 would give one surprising row a huge working response.
        rate = weight @ y / weight.sum()
        risk = fitted.clip(rate / 10, 1 - (1 - rate) / 10)
        log_odds = np.log(risk / (1 - risk))
        for step in range(self.newton_steps):
            variance = risk * (1 - risk)
            working = Standardised.of(log_odds + (y - risk) / variance, weight * variance)
            before, log_odds = log_odds, refit(working, not step).clip(-12, 12)
            if working.weight @ (log_odds - before) ** 2 < _SETTLED**2 * working.weight.sum():
                break
            risk = 1 / (1 + np.exp(-log_odds))

    def _predict(self, X: Floats) -> Floats:
        value = self._linear_predictor(X)
        return 1 / (1 + np.exp(-value.clip(-30, 30))) if self.newton_steps else value

    def _fitter(self, X: Floats) -> Callable[[Standardised, bool], Floats]:
        """A function that fits these rows to a response, and returns the fitted values.

        Its second argument says whether to search for new terms.
        """
        raise NotImplementedError

    def _linear_predictor(self, X: Floats) -> Floats:
        raise NotImplementedError


def _finite_matrix(X: ArrayLike) -> Floats:
    matrix = np.ascontiguousarray(X, dtype=float)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise OdtrError("A learner needs its covariates as a matrix of finite numbers.")
    return matrix
