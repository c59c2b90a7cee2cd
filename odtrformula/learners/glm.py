"""Unpenalised linear and logistic regression that stays finite on any design.

An analysis makes hundreds of small fits, where statsmodels' overhead would dominate. These give
its coefficients on regular designs, and the shortest solution on collinear ones.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from odtrformula.arrays import Floats, one_hot

_RANK_TOLERANCE = 1e-13
_MAX_STEPS = 25  # as in R; under separation this is what keeps the coefficients finite
_CONVERGED = 1e-10  # Newton decrement before the last step, which squares it
_BLOCK = 4096  # rows whose products fit in cache


class _Basis:
    """The design's columns, standardised, with a map onto its non-redundant directions."""

    def __init__(self, X: ArrayLike, sample_weight: ArrayLike | None, intercept: bool) -> None:
        X = np.asarray(X, dtype=float)
        weight = np.ones(len(X)) if sample_weight is None else np.asarray(sample_weight, float)
        self.weight = weight / weight.sum()
        self.intercept = intercept
        self.centre = self.weight @ X if intercept else np.zeros(X.shape[1])
        self.columns = np.empty((X.shape[1] + intercept, len(X)))
        self.columns[: int(intercept)] = 1
        np.subtract(X.T, self.centre[:, None], out=self.columns[int(intercept) :])
        gram = self.gram(self.weight)
        spread = np.sqrt(gram.diagonal())
        # A constant column leaves only the rounding error of its centre.
        varies = spread > 1e-11 * np.abs(np.concatenate([[0.0] * intercept, self.centre]))
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        size, directions = np.linalg.eigh(gram * inverse * inverse[:, None])
        kept = size > _RANK_TOLERANCE * size.max(initial=0)
        self.whiten = inverse[:, None] * directions[:, kept] / np.sqrt(size[kept])

    def gram(self, weight: Floats) -> Floats:
        total = np.zeros((len(self.columns), len(self.columns)))
        for start in range(0, len(weight), _BLOCK):
            block = self.columns[:, start : start + _BLOCK]
            total += (block * weight[start : start + _BLOCK]) @ block.T
        return total

    def unstandardise(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Slopes and intercept for the raw columns; the last axis runs over columns."""
        slopes = coefficients[..., int(self.intercept) :]
        level = coefficients[..., 0] if self.intercept else np.zeros(coefficients.shape[:-1])
        return slopes, level - slopes @ self.centre


class LinearGLM(RegressorMixin, BaseEstimator):
    """Weighted least squares."""

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        basis = _Basis(X, sample_weight, self.fit_intercept)
        coefficients = np.zeros(len(basis.columns))
        for _ in range(2):  # the second pass recovers digits that the normal equations lose
            residual = np.asarray(y, dtype=float) - coefficients @ basis.columns
            gradient = basis.columns @ (basis.weight * residual)
            coefficients += basis.whiten @ (gradient @ basis.whiten)
        self.coef_, self.intercept_ = basis.unstandardise(coefficients)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        return np.asarray(X, dtype=float) @ self.coef_ + self.intercept_


class LogisticGLM(ClassifierMixin, BaseEstimator):
    """Binary or multinomial logistic regression, by Newton's method."""

    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        y = np.asarray(y)
        self.classes_ = np.unique(y)
        basis = _Basis(X, sample_weight, self.fit_intercept)
        target = (y == self.classes_[1:, None]).astype(float)
        self.coef_, self.intercept_ = basis.unstandardise(_maximise_likelihood(basis, target))
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        logits = np.asarray(X, dtype=float) @ self.coef_.T + self.intercept_
        if logits.shape[1] == 1:
            return expit(logits * np.array([-1.0, 1.0]))
        return softmax(np.column_stack([np.zeros(len(logits)), logits]), axis=1)

    def predict(self, X: ArrayLike) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def _maximise_likelihood(basis: _Basis, target: Floats) -> Floats:
    """Coefficients, a row for each class but the first. `target` is (classes - 1, rows)."""
    n_logits, rank = len(target), basis.whiten.shape[1]
    coefficients = np.zeros((n_logits, len(basis.columns)))
    if not n_logits or not rank:
        return coefficients
    probability, loss = _predict_and_score(basis, coefficients, target)
    hessian = np.empty((n_logits, rank, n_logits, rank))
    same_class = one_hot(np.arange(n_logits), n_logits)
    for _ in range(_MAX_STEPS):
        gradient = ((target - probability) * basis.weight) @ basis.columns.T @ basis.whiten
        for a in range(n_logits):
            for b in range(a + 1):
                curvature = basis.weight * probability[a] * (same_class[a, b] - probability[b])
                block = basis.whiten.T @ basis.gram(curvature) @ basis.whiten
                hessian[a, :, b] = hessian[b, :, a] = block
        square = hessian.reshape(gradient.size, -1) + 1e-12 * np.eye(gradient.size)
        direction = np.linalg.solve(square, gradient.ravel())
        step = direction.reshape(n_logits, rank) @ basis.whiten.T
        if direction @ gradient.ravel() < _CONVERGED:
            return coefficients + step
        for _ in range(30):
            probability, new_loss = _predict_and_score(basis, coefficients + step, target)
            if new_loss <= loss:
                break
            step /= 2
        else:
            break
        coefficients, loss = coefficients + step, new_loss
    return coefficients


def _predict_and_score(basis: _Basis, coefficients: Floats, target: Floats) -> tuple[Floats, float]:
    logits = coefficients @ basis.columns
    largest = logits.max(axis=0, initial=0)
    odds = np.exp(logits - largest)
    total = odds.sum(axis=0) + np.exp(-largest)
    return odds / total, basis.weight @ (np.log(total) + largest - (target * logits).sum(axis=0))
