"""What the paper's five flexible learners share: input checks and scaling."""

from dataclasses import dataclass
from numbers import Integral
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from odtrformula.core.arrays import Floats
from odtrformula.errors import OdtrError, show

Seed: TypeAlias = int | np.random.RandomState | None


class FlexibleLearner(BaseEstimator):
    """Hands a subclass only rows with weight, columns that vary, and weights of mean 1."""

    def working_cells(self, n: int, p: int) -> int:
        """About how many 8-byte cells a fit to (n, p) holds at its peak, beside its input."""
        return 4 * n * p

    def _check_settings(self) -> None:
        raise NotImplementedError

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        raise NotImplementedError

    def _predict(self, X: Floats) -> Floats:
        raise NotImplementedError

    def _fit_varying(self, X: Floats, y: Floats, weight: Floats) -> None:
        self._check_settings()
        self.columns_ = np.flatnonzero((X[0] != X).any(axis=0))
        self.constant_ = None
        if self.columns_.size == 0 or y.min() == y.max():
            self.constant_ = float(np.average(y, weights=weight))
        else:
            self._fit(X[:, self.columns_], y, weight)

    def _predict_varying(self, X: ArrayLike) -> Floats:
        check_is_fitted(self)
        is_clean = _is_clean(X) and not hasattr(self, "feature_names_in_")
        rows = validate_data(self, X, dtype=np.float64, reset=False, skip_check_array=is_clean)
        if self.constant_ is not None:
            return np.full(len(rows), self.constant_)
        return self._predict(rows[:, self.columns_])


class FlexibleRegressor(RegressorMixin, FlexibleLearner):
    """Fits on a standardised outcome, so that its units do not matter."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to `X` (n, p) and `y` (n,). Weights are relative; zero leaves a row out.

        Parameters
        ----------
        X : array
            Covariates, (n, p).
        y : array
            Outcomes, (n,).
        sample_weight : array, optional
            Weights, (n,).

        Returns
        -------
        the learner itself

        Examples
        --------
        >>> tree = learners.TreeRegressor().fit(data[["W1", "W2"]], data.Y)
        """
        rows, outcome = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        rows, outcome, weight = _weighted_rows(rows, outcome.astype(np.float64), sample_weight)
        self.outcome_scaler_ = Scaler.of(outcome, weight)
        self._fit_varying(rows, self.outcome_scaler_.apply(outcome), weight)
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Predict the mean outcome, shape (n,).

        Parameters
        ----------
        X : array
            Covariates, (n, p).

        Returns
        -------
        array

        Examples
        --------
        >>> tree = learners.TreeRegressor().fit(data[["W1", "W2"]], data.Y)
        >>> tree.predict(data[["W1", "W2"]]).shape
        (500,)
        """
        return self._predict_varying(X) * self.outcome_scaler_.spread + self.outcome_scaler_.centre


class FlexibleClassifier(ClassifierMixin, FlexibleLearner):
    """Fits on a 0/1 outcome, and predicts the chance of a 1."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to `X` (n, p) and two classes `y` (n,). Weights are relative; zero drops a row.

        Parameters
        ----------
        X : array
            Covariates, (n, p).
        y : array
            Outcomes, (n,).
        sample_weight : array, optional
            Weights, (n,).

        Returns
        -------
        the learner itself

        Examples
        --------
        >>> tree = learners.TreeClassifier().fit(data[["W1", "W2"]], data.Y)
        """
        rows, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        if len(self.classes_) > 2:
            raise OdtrError(
                f"Only binary classification is supported. The outcome has {show(self.classes_)}; "
                "wrap the learner in sklearn.multiclass.OneVsRestClassifier."
            )
        self._fit_varying(*_weighted_rows(rows, codes.astype(np.float64), sample_weight))
        return self

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Predict the chance of each of `classes_`, shape (n, classes).

        Parameters
        ----------
        X : array
            Covariates, (n, p).

        Returns
        -------
        array

        Examples
        --------
        >>> tree = learners.TreeClassifier().fit(data[["W1", "W2"]], data.Y)
        >>> tree.predict_proba(data[["W1", "W2"]]).shape
        (500, 2)
        """
        probability = np.clip(self._predict_varying(X), 0.0, 1.0)
        return np.column_stack([1 - probability, probability])[:, : len(self.classes_)]

    def predict(self, X: ArrayLike) -> NDArray:
        """Predict the likelier class, shape (n,).

        Parameters
        ----------
        X : array
            Covariates, (n, p).

        Returns
        -------
        array

        Examples
        --------
        >>> tree = learners.TreeClassifier().fit(data[["W1", "W2"]], data.Y)
        >>> tree.predict(data[["W1", "W2"]]).shape
        (500,)
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


@dataclass(frozen=True)
class Scaler:
    """The weighted mean and standard deviation of a vector, or of each column."""

    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> Self:
        share = weight / weight.sum()
        # Working within [-1, 1] keeps squares in range and a constant exactly constant.
        shifted = values - values[weight.argmax()]
        reach = np.abs(shifted).max(axis=0)
        unit = shifted / np.where(reach > 0, reach, 1.0)
        mean = share @ unit
        # The floor is for columns that vary only in rows of negligible weight.
        deviation = np.maximum(np.sqrt(share @ (unit - mean) ** 2), 1e-6)
        centre = values[weight.argmax()] + mean * reach
        return cls(centre, np.where(reach > 0, deviation * reach, 1.0))

    def apply(self, values: Floats) -> Floats:
        # A change of units moves the last digits, which could tip a tie or a long descent.
        return np.rint((values - self.centre) / self.spread * 2.0**32) / 2.0**32


def _is_clean(X: ArrayLike) -> bool:
    """Whether scikit-learn's checks, which cost more than a small prediction, would pass."""
    is_matrix = type(X) is np.ndarray and X.ndim == 2 and X.dtype == np.float64
    return bool(is_matrix and np.size(X) and np.isfinite(X).all())


def _weighted_rows(
    X: Floats, y: Floats, sample_weight: ArrayLike | None
) -> tuple[Floats, Floats, Floats]:
    if sample_weight is None:
        return X, y, np.ones(len(y))
    weight = np.asarray(sample_weight, dtype=np.float64)
    if weight.shape != y.shape:
        raise OdtrError(f"sample_weight has shape {weight.shape}. Give one per row: {y.shape}.")
    if not np.isfinite(weight).all() or weight.min() < 0:
        raise OdtrError("sample_weight has a negative or non-finite value. Use numbers from 0 up.")
    if weight.max() == 0:
        raise OdtrError("Every sample weight is zero. Give at least one row a positive weight.")
    weight = weight / weight.max()
    kept = weight > 0
    return X[kept], y[kept], weight[kept] / weight[kept].mean()


def generator(random_state: Seed) -> np.random.Generator:
    """Turn scikit-learn's kinds of seed into a generator."""
    if isinstance(random_state, Integral):
        return np.random.default_rng(int(random_state))
    return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
