"""Radial nu support vector machines (Schölkopf, Smola, Williamson and Bartlett 2000)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_number
from odtrformula.errors import OdtrError
from odtrformula.learners.paper.flexible import (
    FlexibleClassifier,
    FlexibleLearner,
    FlexibleRegressor,
    Scaler,
    Seed,
    generator,
)
from odtrformula.learners.paper.svm_kernel import MAX_ROWS, TOLERANCE, expansion, solve
from odtrformula.learners.regression.glm import fit_logistic

_CACHE_BYTES = 2**28
_CALIBRATION_FOLDS = 5


class _Machine(NamedTuple):
    support: Floats
    coef: Floats
    intercept: float

    def score(self, points: Floats) -> Floats:
        return expansion(points, self.support, self.coef) + self.intercept


class _SVM(FlexibleLearner):
    nu: float
    gamma: float | None

    def working_cells(self, n: int, p: int) -> int:
        return n * (3 * p + 20) + min(4 * n * n, _CACHE_BYTES) // 8

    def _check_settings(self) -> None:
        check_number("nu=", self.nu, 0, 1, "a share of the rows", above=True)
        if self.gamma is not None:
            check_number("gamma=", self.gamma, 0, np.inf, "a number", above=True)

    def _points(self, X: Floats) -> Floats:
        gamma = self.gamma or 1 / X.shape[1]
        return np.ascontiguousarray(self.scaler_.apply(X).T * np.sqrt(gamma))

    def _prepare(self, X: Floats, weight: Floats) -> tuple[Floats, NDArray]:
        """Return the training points, and bounded room for their kernel rows."""
        n = len(X)
        if n > MAX_ROWS:
            raise OdtrError(f"The SVM takes at most {MAX_ROWS:,} rows. Use another learner.")
        self.scaler_ = Scaler.of(X, weight)
        slots = max(min(n + 1, _CACHE_BYTES // (4 * n)), 2)
        return self._points(X), np.empty(slots * n, dtype=np.float32)


class SVMRegressor(FlexibleRegressor, _SVM):
    """Radial nu-regression on standardised columns and outcome. Time is quadratic in the rows.

    Parameters
    ----------
    nu : float, default 0.5
        The least share of rows that are support vectors.
    cost : float, default 1
        The price of an error outside the tube.
    gamma : float, optional
        The kernel is exp(-gamma * squared distance); 1 / p by default.

    Examples
    --------
    >>> rule = of.optimal(learners=["glm", learners.SVMRegressor(nu=0.3)])
    """

    def __init__(self, nu: float = 0.5, cost: float = 1.0, gamma: float | None = None) -> None:
        self.nu = nu
        self.cost = cost
        self.gamma = gamma

    def _check_settings(self) -> None:
        super()._check_settings()
        check_number("cost=", self.cost, 0, np.inf, "the price of an error", above=True)

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        points, room = self._prepare(X, weight)
        box = self.cost * np.vstack([weight, weight])
        total = self.nu * box[0].sum() / 2
        # The most extreme outcomes are the likeliest support vectors, so start from them.
        rising = np.argsort(y, kind="stable")
        start = np.vstack([_fill(box[0], rising[::-1], total), _fill(box[1], rising, total)])
        support, coef, levels = _solve(points, y, start, box, [(0, len(y))] * 2, room)
        self.machine_ = _Machine(support, coef, -levels.mean())

    def _predict(self, X: Floats) -> Floats:
        return self.machine_.score(self._points(X))


class SVMClassifier(FlexibleClassifier, _SVM):
    """Radial nu-classification on standardised columns. Time is quadratic in the rows.

    Probabilities come from a logistic fit to five-fold cross-validated scores (Platt 1999).

    Parameters
    ----------
    nu : float, default 0.5
        The least share of rows that are support vectors. No solution exists above twice the
        rarer class's share, so it is lowered to that.
    gamma : float, optional
        The kernel is exp(-gamma * squared distance); 1 / p by default.
    random_state : int, optional
        Seeds the calibration folds.

    Examples
    --------
    >>> mixed = of.Model("Y ~ A * W1", data, learners=["glm", learners.SVMClassifier(nu=0.3)])
    """

    def __init__(
        self, nu: float = 0.5, gamma: float | None = None, random_state: Seed = None
    ) -> None:
        self.nu = nu
        self.gamma = gamma
        self.random_state = random_state

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        order = generator(self.random_state).permutation(len(y))
        order = order[np.argsort(-y[order], kind="stable")]
        X, y, weight = X[order], y[order], weight[order]
        points, room = self._prepare(X, weight)
        self.machine_ = self._separate(points, y, weight, room)

        # Dealing the sorted rows in turn gives every fold its share of each class.
        fold = np.arange(len(y)) % _CALIBRATION_FOLDS
        scores = np.zeros(len(y))
        for held in (fold == label for label in np.unique(fold)):
            if np.ptp(y[~held]) > 0:
                training = points.compress(~held, axis=1)
                machine = self._separate(training, y[~held], weight[~held], room)
                scores[held] = machine.score(points.compress(held, axis=1))
        self.calibration_ = _calibrate(scores, y, weight)

    def _predict(self, X: Floats) -> Floats:
        intercept, slope = self.calibration_
        return expit(intercept + slope * self.machine_.score(self._points(X)))

    def _separate(self, points: Floats, y: Floats, weight: Floats, room: NDArray) -> _Machine:
        """Fit to rows sorted with the ones first, and scale the margin to 1."""
        n, ones = len(y), int(y.sum())
        box = np.vstack([weight * y, weight * (1 - y)])
        total = min(self.nu * weight.sum() / 2, *box.sum(axis=1))
        start = np.vstack([_fill(side, np.arange(n), total) for side in box])
        support, coef, levels = _solve(
            points, np.zeros(n), start, box, [(0, ones), (ones, n)], room
        )
        # Heavy overlap shrinks the margin to nothing, or below it by the solver's tolerance.
        margin = max((levels[0] - levels[1]) / 2, TOLERANCE)
        return _Machine(support, coef / margin, -levels.mean() / margin)


def _fill(box: Floats, order: NDArray, total: float) -> Floats:
    """Fill the boxes in order until they hold `total`."""
    filled = np.empty(len(box))
    filled[order] = np.clip(total - (np.cumsum(box[order]) - box[order]), 0, box[order])
    return filled


def _solve(
    points: Floats,
    target: Floats,
    start: Floats,
    box: Floats,
    spans: list[tuple[int, int]],
    room: NDArray,
) -> tuple[Floats, Floats, Floats]:
    """Return the support vectors, their coefficients, and each part's Lagrange multiplier."""
    n, sign = len(target), np.array([[1.0], [-1.0]])
    parts, low, high = sign * start, np.minimum(sign * box, 0), np.maximum(sign * box, 0)
    cache = room[: min(len(room) // n, n + 1) * n].reshape(-1, n)
    gradient = solve(points, target, parts, low, high, np.array(spans), cache)
    levels = np.empty(2)
    # The slack keeps the rounding of the totals from passing for room to move.
    slack = 1e-9 * box
    for part, (rises, falls) in enumerate(
        zip(parts < high - slack, parts > low + slack, strict=True)
    ):
        if (rises & falls).any():
            levels[part] = gradient[rises & falls].mean()
        else:
            above, below = np.sort(gradient[rises])[:1], np.sort(gradient[falls])[-1:]
            levels[part] = np.concatenate([above, below]).mean()
    coef = parts.sum(axis=0)
    return points.compress(coef != 0, axis=1), coef[coef != 0], levels


def _calibrate(scores: Floats, y: Floats, weight: Floats) -> Floats:
    """Return the intercept and slope that turn a score into a logit."""
    ones, zeros = weight @ y, weight @ (1 - y)
    # Platt's softened targets keep the slope finite when the scores separate the classes.
    target = np.where(y == 1, (ones + 1) / (ones + 2), 1 / (zeros + 2))
    basis = np.column_stack([np.ones(len(y)), scores])
    coef = fit_logistic(basis, target, weight)
    if coef[1] > 0:
        return coef
    # Scores that point the wrong way are noise.
    return np.append(fit_logistic(basis[:, :1], target, weight), 0.0)
