"""Unpenalised linear and logistic regression that stays finite on any design.

An analysis makes hundreds of small fits, where statsmodels' overhead would dominate. These give
its coefficients on regular designs, and the shortest solution on collinear ones.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from odtrformula.core.arrays import Floats, one_hot
from odtrformula.errors import OdtrError
from odtrformula.learners.regression.glm_kernel import CONVERGED, MAX_COLUMNS, fit_regular
from odtrformula.learners.spectrum import is_wide, principal_axes

_RANK_TOLERANCE = 1e-13
MAX_STEPS = 25  # as in R; under separation this is what keeps the coefficients finite
_BLOCK = 4096  # rows whose products fit in cache


class Basis:
    """The design's columns, standardised, with a map onto its non-redundant directions.

    Without `rotate` the map only scales them, for columns that are known not to be redundant.
    """

    def __init__(self, X: Floats, weight: Floats, intercept: bool, rotate: bool = True) -> None:
        self.weight = weight / weight.sum()
        self.intercept = intercept
        self.centre = self.weight @ X if intercept else np.zeros(X.shape[1])
        self.columns = np.empty((X.shape[1] + intercept, len(X)))
        self.columns[: int(intercept)] = 1
        np.subtract(X.T, self.centre[:, None], out=self.columns[int(intercept) :])
        wide = is_wide(*X.shape)
        gram = None if wide else _gram(self.columns, self.weight)
        spread = np.sqrt(self.columns**2 @ self.weight if gram is None else gram.diagonal())
        # A constant column leaves only the rounding error of its centre.
        varies = spread > 1e-11 * np.abs(np.concatenate([[0.0] * intercept, self.centre]))
        inverse = np.divide(1, spread, out=np.zeros_like(spread), where=varies)
        self._whitened = None
        if not rotate:
            self.whiten = np.diag(inverse)
            return
        if gram is None:
            size, directions = principal_axes(
                self.columns.T * inverse * self.weight[:, None] ** 0.5
            )
        else:
            gram *= inverse
            gram *= inverse[:, None]
            size, directions = np.linalg.eigh(gram)
        kept = size > _RANK_TOLERANCE * size.max(initial=0)
        self.whiten = inverse[:, None] * directions[:, kept] / np.sqrt(size[kept])
        if wide:
            self._whitened = self.whiten.T @ self.columns

    def whitened_gram(self, weight: Floats) -> Floats:
        if self._whitened is not None:
            return _gram(self._whitened, weight)
        return self.whiten.T @ _gram(self.columns, weight) @ self.whiten

    def unstandardise(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Slopes and intercept for the raw columns; the last axis runs over columns."""
        slopes = coefficients[..., int(self.intercept) :]
        level = coefficients[..., 0] if self.intercept else np.zeros(coefficients.shape[:-1])
        return slopes, level - slopes @ self.centre


def _gram(columns: Floats, weight: Floats) -> Floats:
    total = (columns[:, :_BLOCK] * weight[:_BLOCK]) @ columns[:, :_BLOCK].T
    for start in range(_BLOCK, len(weight), _BLOCK):
        block = columns[:, start : start + _BLOCK]
        total += (block * weight[start : start + _BLOCK]) @ block.T
    return total


def _arrays(X: ArrayLike, y: ArrayLike, weight: ArrayLike | None) -> tuple[Floats, Floats, Floats]:
    """The kernel checks no bounds, so shapes are checked here."""
    X, y = np.ascontiguousarray(X, dtype=float), np.ascontiguousarray(y, dtype=float)
    weight = np.ones(len(X)) if weight is None else np.ascontiguousarray(weight, dtype=float)
    if X.ndim != 2 or not len(X) or not y.shape == weight.shape == (len(X),):
        raise OdtrError("A learner needs a matrix of covariates, and an outcome for each row.")
    return X, y, weight


class _GLM(BaseEstimator):
    def __init__(self, fit_intercept: bool = True) -> None:
        self.fit_intercept = fit_intercept

    def working_cells(self, n: int, p: int) -> int:
        """About how many 8-byte cells a fit to (n, p) holds at its peak, beside its input."""
        if p <= MAX_COLUMNS:
            return 0
        return 5 * n * p if is_wide(n, p) else n * p + 5 * p * p


class LinearGLM(RegressorMixin, _GLM):
    """Weighted least squares."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        X, y, weight = _arrays(X, y, sample_weight)
        if self.fit_intercept and (fit := fit_regular(X, y, weight, logistic=False)):
            self.coef_, self.intercept_ = fit[0], np.array(fit[1])
            return self
        basis = Basis(X, weight, self.fit_intercept)
        coefficients = np.zeros(len(basis.columns))
        for _ in range(2):  # the second pass recovers digits that the normal equations lose
            residual = y - coefficients @ basis.columns
            gradient = basis.columns @ (basis.weight * residual)
            coefficients += basis.whiten @ (gradient @ basis.whiten)
        self.coef_, self.intercept_ = basis.unstandardise(coefficients)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        return np.asarray(X, dtype=float) @ self.coef_ + self.intercept_


class LogisticGLM(ClassifierMixin, _GLM):
    """Binary or multinomial logistic regression, by Newton's method.

    A response of fractions is the probability of the second class, as in R's quasibinomial.
    """

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        y = np.asarray(y)
        is_binary = y.dtype.kind in "if" and y.min() >= 0 and y.max() <= 1 and np.ptp(y) > 0
        self.classes_ = np.arange(2) if is_binary else np.unique(y)
        X, last, weight = _arrays(X, y if is_binary else y == self.classes_[-1], sample_weight)
        is_plain = self.fit_intercept and len(self.classes_) == 2
        if is_plain and (fit := fit_regular(X, last, weight, logistic=True)):
            self.coef_, self.intercept_ = fit[0][None], np.array([fit[1]])
            return self
        basis = Basis(X, weight, self.fit_intercept)
        target = last[None] if is_binary else (y == self.classes_[1:, None]).astype(float)
        self.coef_, self.intercept_ = basis.unstandardise(_maximise_likelihood(basis, target))
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        logits = np.asarray(X, dtype=float) @ self.coef_.T + self.intercept_
        if logits.shape[1] == 1:
            against = np.exp(np.minimum(-logits[:, 0], 700))
            probability = 1 / (1 + against)
            return np.array([against * probability, probability]).T
        return softmax(np.column_stack([np.zeros(len(logits)), logits]), axis=1)

    def predict(self, X: ArrayLike) -> np.ndarray:
        return self.classes_[self.predict_proba(X).argmax(axis=1)]


def fit_logistic(X: Floats, target: Floats, weight: Floats) -> Floats:
    """Coefficients of independent columns, with no added intercept, for targets in [0, 1].

    Like R's glm, it stops on a small change in the loss, which also bounds a separated fit.
    """
    basis, floor = Basis(X, weight, intercept=False, rotate=False), 0.1 / weight.sum()
    return _maximise_likelihood(basis, target[None], lambda loss: 1e-8 * (loss + floor))[0]


def _maximise_likelihood(
    basis: Basis, target: Floats, least_gain: Callable[[float], float] | None = None
) -> Floats:
    """Coefficients, a row for each class but the first. `target` is (classes - 1, rows).

    It stops on a small Newton decrement, or else on a step that gains under `least_gain(loss)`.
    """
    n_logits, rank = len(target), basis.whiten.shape[1]
    coefficients = np.zeros((n_logits, len(basis.columns)))
    if not n_logits or not rank:
        return coefficients
    probability, loss = _predict_and_score(basis, coefficients, target)
    hessian = np.empty((n_logits, rank, n_logits, rank))
    same_class = one_hot(np.arange(n_logits), n_logits)
    for _ in range(MAX_STEPS):
        gradient = ((target - probability) * basis.weight) @ basis.columns.T @ basis.whiten
        for a in range(n_logits):
            for b in range(a + 1):
                curvature = basis.weight * probability[a] * (same_class[a, b] - probability[b])
                hessian[a, :, b] = hessian[b, :, a] = basis.whitened_gram(curvature)
        square = hessian.reshape(gradient.size, -1)
        square.flat[:: gradient.size + 1] += 1e-12
        direction = np.linalg.solve(square, gradient.ravel())
        step = direction.reshape(n_logits, rank) @ basis.whiten.T
        if least_gain is None and direction @ gradient.ravel() < CONVERGED:
            return coefficients + step
        for _ in range(30):
            probability, new_loss = _predict_and_score(basis, coefficients + step, target)
            if new_loss <= loss:
                break
            step /= 2
        else:
            break
        coefficients, gain, loss = coefficients + step, loss - new_loss, new_loss
        if least_gain is not None and gain < least_gain(loss):
            break
    return coefficients


def _predict_and_score(basis: Basis, coefficients: Floats, target: Floats) -> tuple[Floats, float]:
    logits = coefficients @ basis.columns
    largest = logits.max(axis=0, initial=0)
    odds = np.exp(logits - largest)
    total = odds.sum(axis=0) + np.exp(-largest)
    return odds / total, basis.weight @ (np.log(total) + largest - (target * logits).sum(axis=0))
