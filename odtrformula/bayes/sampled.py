"""What the learners that run a sampler share."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from odtrformula.core.arrays import Floats
from odtrformula.inference.draws import chunks
from odtrformula.spec.rules import check_count

KEPT_DRAWS = 200  # enough for a posterior mean


class SampledLearner(RegressorMixin, BaseEstimator):
    """Predicts the posterior mean: of a probability for a 0/1 target, else of a normal mean.

    A fitted learner holds no PyMC model, so it can be pickled and predicts without sampling.
    """

    runs_sampler = True
    draws: int
    tune: int
    chains: int
    random_state: int | None

    def _sample(self, X: Floats, y: Floats, weight: Floats | None, options: dict[str, Any]) -> None:
        raise NotImplementedError

    def _link_draws(self, X: Floats) -> Floats:
        """(draws, rows), before any logistic transform."""
        raise NotImplementedError

    def check_ready(self, column_names: list[str]) -> None:
        """Refuse bad settings before any fit. A library calls this as it is compiled."""
        for name in ("draws", "tune", "chains"):
            check_count(name, getattr(self, name))

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Sample the posterior. Weights are scaled to mean 1, and multiply the log likelihood."""
        rows, target = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_features=0)
        self.check_ready(self._names())
        weight = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
        self.is_binary_ = bool(np.isin(target, (0, 1)).all())
        options = {
            **{name: getattr(self, name) for name in ("draws", "tune", "chains")},
            "cores": 1,
            "progressbar": False,
            "compute_convergence_checks": False,
            "random_seed": int(np.random.default_rng(self.random_state).integers(2**31)),
        }
        with _quiet():
            self._sample(rows, target, None if weight is None else weight / weight.mean(), options)
        return self

    def _names(self) -> list[str]:
        numbered = [f"x{at}" for at in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def predict(self, X: ArrayLike) -> Floats:
        """The posterior mean outcome, shape (n,)."""
        check_is_fitted(self)
        rows = validate_data(self, X, dtype=float, reset=False, ensure_min_features=0)
        each = (self._link_draws(rows[part]) for part in chunks(len(rows), KEPT_DRAWS))
        return np.concatenate([(expit(x) if self.is_binary_ else x).mean(axis=0) for x in each])


def thinned(n_draws: int) -> list[int]:
    return np.linspace(0, n_draws - 1, min(n_draws, KEPT_DRAWS)).round().astype(int).tolist()


@contextmanager
def _quiet() -> Iterator[None]:
    """Dozens of fits would bury the terminal in samplers' notices."""
    previous = logging.root.manager.disable
    logging.disable(max(previous, logging.WARNING))
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            yield
    finally:
        logging.disable(previous)
