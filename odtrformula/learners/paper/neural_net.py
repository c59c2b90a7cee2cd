"""A small neural network, fitted by quasi-Newton steps."""

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_count
from odtrformula.learners.paper.flexible import (
    FlexibleClassifier,
    FlexibleLearner,
    FlexibleRegressor,
    Scaler,
    Seed,
    generator,
)
from odtrformula.learners.paper.neural_net_kernel import descend, forward


class _NeuralNet(FlexibleLearner):
    _logistic_output: bool

    def __init__(self, n_units: int = 2, max_iter: int = 500, random_state: Seed = None) -> None:
        self.n_units = n_units
        self.max_iter = max_iter
        self.random_state = random_state

    def working_cells(self, n: int, p: int) -> int:
        return max(4 * n * p, 2 * n * p + (self.n_units * p) ** 2)

    def _check_settings(self) -> None:
        check_count("n_units", self.n_units)
        check_count("max_iter", self.max_iter)

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self.scaler_ = Scaler.of(X, weight)
        self.range_ = y.min(), y.max()
        size = self.n_units * (X.shape[1] + 2) + 1
        self.coef_ = generator(self.random_state).uniform(-0.7, 0.7, size)
        self.n_iter_ = descend(
            self.coef_,
            self._inputs(X),
            y,
            weight,
            self.n_units,
            self._logistic_output,
            self.max_iter,
        )

    def _predict(self, X: Floats) -> Floats:
        hidden, output = np.empty((self.n_units, len(X))), np.empty(len(X))
        forward(self.coef_, self._inputs(X), self._logistic_output, hidden, output)
        # A unit that is almost off in every training row can take a huge output weight.
        return np.clip(output, *self.range_)

    def _inputs(self, X: Floats) -> Floats:
        inputs = np.ones((1 + X.shape[1], len(X)))
        inputs[1:] = self.scaler_.apply(X).T
        return inputs


class NeuralNetRegressor(FlexibleRegressor, _NeuralNet):
    """One hidden layer of logistic units on standardised columns, fitted by least squares.

    Predictions are held to the range of the training outcomes.

    Parameters
    ----------
    n_units : int, default 2
        The hidden units.
    max_iter : int, default 500
        The most BFGS steps.
    random_state : int, optional
        Seeds the starting weights.

    Examples
    --------
    >>> rule = of.optimal(learners=["glm", learners.NeuralNetRegressor(n_units=3)])
    """

    _logistic_output = False


class NeuralNetClassifier(FlexibleClassifier, _NeuralNet):
    """`NeuralNetRegressor` with a logistic output: the same parameters and squared loss.

    Examples
    --------
    >>> mixed = of.Model("Y ~ A", data, learners=["glm", learners.NeuralNetClassifier(n_units=3)])
    """

    _logistic_output = True
