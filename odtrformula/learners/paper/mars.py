"""Multivariate adaptive regression splines (Friedman 1991)."""

from math import log2
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import expit

from odtrformula.core.arrays import Floats
from odtrformula.core.checks import check_count, check_number
from odtrformula.learners.paper.flexible import (
    FlexibleClassifier,
    FlexibleLearner,
    FlexibleRegressor,
    Scaler,
)
from odtrformula.learners.paper.mars_kernel import COLLINEAR, TIE, best_split
from odtrformula.learners.regression.glm import fit_logistic

# The forward pass stops once a step explains less than this share of the variance.
_LEAST_GAIN = 0.001
# Fast MARS (Friedman 1993): a step searches only this many of the most promising parents.
_QUEUE_LENGTH = 20
# The tolerated chance that a run of same-signed noise attracts a knot; it sets the spans.
_RUN_CHANCE = 0.05


class Hinge(NamedTuple):
    """max(0, sign * (x - knot)) of one scaled column, or x - knot where sign is 0."""

    column: int
    knot: float
    sign: int

    def evaluate(self, columns: Floats) -> Floats:
        shifted = columns[self.column] - self.knot
        return np.maximum(self.sign * shifted, 0.0) if self.sign else shifted


Term: TypeAlias = tuple[Hinge, ...]


class _MARS(FlexibleLearner):
    def __init__(self, degree: int = 2, penalty: float = 3.0, max_terms: int | None = None) -> None:
        self.degree = degree
        self.penalty = penalty
        self.max_terms = max_terms

    def working_cells(self, n: int, p: int) -> int:
        room = min(self.max_terms or max(21, 2 * p + 1), n)
        return 3 * n * p + room * (n + room)

    def _check_settings(self) -> None:
        check_count("degree", self.degree)
        check_number("penalty=", self.penalty, 0, np.inf, "the charge for a knot")
        if self.max_terms is not None:
            check_count("max_terms", self.max_terms)

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self.scaler_ = Scaler.of(X, weight)
        columns = self._scaled_columns(X)
        max_terms = self.max_terms or max(21, 2 * len(columns) + 1)
        search = _ForwardPass(columns, y, weight, self.degree, max_terms)
        search.run(self.penalty)
        kept, self.coef_ = _backward_pass(search, self.penalty)
        self.terms_ = [search.terms[index] for index in kept]

    def _scaled_columns(self, X: Floats) -> Floats:
        return np.ascontiguousarray(((X - self.scaler_.centre) / self.scaler_.spread).T)

    def _basis(self, X: Floats) -> Floats:
        columns = self._scaled_columns(X)
        basis = np.ones((len(self.terms_), len(X)))
        for values, term in zip(basis, self.terms_, strict=True):
            for factor in term:
                values *= factor.evaluate(columns)
        return basis.T


class MARSRegressor(FlexibleRegressor, _MARS):
    """Least squares on products of hinges, added greedily and then pruned by GCV.

    Parameters
    ----------
    degree : int, default 2
        The most columns in one term.
    penalty : float, default 3
        The parameters that generalised cross-validation charges for each knot.
    max_terms : int, optional
        The most terms before pruning, with the intercept; max(21, 2p + 1) by default.

    Examples
    --------
    >>> rule = of.optimal(learners=["glm", learners.MARSRegressor(degree=1)])
    """

    def _predict(self, X: Floats) -> Floats:
        return self._basis(X) @ self.coef_


class MARSClassifier(FlexibleClassifier, _MARS):
    """Logistic regression on the terms that `MARSRegressor` selects for the 0/1 outcome.

    The parameters are those of `MARSRegressor`.

    Examples
    --------
    >>> mixed = of.Model("Y ~ A * W1", data, learners=["glm", learners.MARSClassifier(degree=1)])
    """

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        super()._fit(X, y, weight)
        self.coef_ = fit_logistic(self._basis(X), y, weight)

    def _predict(self, X: Floats) -> Floats:
        return expit(self._basis(X) @ self.coef_)


class _ForwardPass:
    """Grows the terms, keeping a QR factorisation of their weighted values."""

    def __init__(
        self, columns: Floats, y: Floats, weight: Floats, degree: int, max_terms: int
    ) -> None:
        self.columns, self.degree, self.max_terms = columns, degree, max_terms
        self.descending = np.argsort(-columns, axis=1).astype(np.uint32)
        self.n = len(y)
        room = min(max_terms, self.n)
        self.terms: list[Term] = []
        self.values: list[Floats] = []
        # Row 0 is the residual and the rest are orthonormal, as the knot search wants them.
        self.fitted = np.empty((1 + room, self.n))
        self.triangle, self.projection = np.zeros((room, room)), np.zeros(room)
        self.fitted[0] = np.sqrt(weight) * y
        self._add((), np.sqrt(weight))

    @property
    def error(self) -> float:
        return float(self.fitted[0] @ self.fitted[0])

    def run(self, penalty: float) -> None:
        total = self.error
        last_gain, last_step = np.full(len(self.projection), np.inf), np.zeros(len(self.projection))
        for step in range((self.max_terms - 1) // 2):
            parents = self._queue(last_gain, last_step)
            fitted = np.ascontiguousarray(self.fitted[: 1 + len(self.terms)].T)
            best_gain, best = 0.0, (0, 0, 0)
            for parent in parents:
                gain, column, row = self._search(parent, fitted)
                last_gain[parent], last_step[parent] = gain, step
                if gain > best_gain * TIE:
                    best_gain, best = gain, (parent, column, row)
            if best_gain <= _LEAST_GAIN * total:
                break
            self._split(*best)
            last_step[fitted.shape[1] - 1 :] = step
            hopeless = _gcv(self.error, len(self.terms), self.n, penalty) > 11 * total / self.n
            if hopeless or self.error < _LEAST_GAIN * total:
                break

    def _queue(self, last_gain: Floats, last_step: Floats) -> list[int]:
        """Choose the parents to search: those with a high last gain, found recently.

        As in R's earth, terms of full degree hold places too. Once they fill the queue the pass
        ends, which keeps a search over many columns from fitting noise for a hundred steps.
        """
        size = len(self.terms)
        ranked = np.argsort(-last_gain[:size], kind="stable")
        aged_rank = np.arange(size) - 2 * last_step[ranked]
        front = ranked[np.argsort(aged_rank, kind="stable")[:_QUEUE_LENGTH]]
        return [term for term in sorted(front.tolist()) if len(self.terms[term]) < self.degree]

    def _search(self, parent: int, fitted: Floats) -> tuple[float, int, int]:
        p, values = len(self.columns), self.values[parent]
        allowed = np.ones(p, dtype=bool)
        for factor in self.terms[parent]:
            allowed[factor.column] = False
        # Friedman's equations 43 and 45. Products extrapolate worse, so they keep further in.
        min_span = int(log2(p * np.count_nonzero(values) / -np.log1p(-_RUN_CHANCE)) / 2.5)
        end_span = int(3 + log2(p / _RUN_CHANCE)) * (3 if self.terms[parent] else 1)
        end_span = max(min(end_span, self.n // 2 - 1), 1)
        return best_split(
            self.columns, self.descending, allowed, values, fitted, min_span, end_span
        )

    def _split(self, parent: int, column: int, row: int) -> None:
        x = self.columns[column]
        knot, signs = (x.min(), [0]) if row < 0 else (x[row], [1, -1])
        for sign in signs:
            factor = Hinge(column, float(knot), sign)
            values = self.values[parent] * factor.evaluate(self.columns)
            self._add((*self.terms[parent], factor), values)

    def _add(self, term: Term, values: Floats) -> None:
        size = len(self.terms)
        basis = self.fitted[1 : 1 + size]
        shared = basis @ values
        new = values - shared @ basis
        # A second Gram-Schmidt pass removes what rounding left of the first.
        leftover = basis @ new
        new -= leftover @ basis
        norm = np.sqrt(new @ new)
        if size == len(self.projection) or norm**2 <= COLLINEAR * (values @ values):
            return
        self.fitted[1 + size] = new = new / norm
        self.triangle[:size, size], self.triangle[size, size] = shared + leftover, norm
        self.projection[size] = new @ self.fitted[0]
        self.fitted[0] -= self.projection[size] * new
        self.terms.append(term)
        self.values.append(values)


def _gcv(error: float, n_terms: int, n: int, penalty: float) -> float:
    parameters = n_terms + penalty * (n_terms - 1) / 2
    return error / n / (1 - parameters / n) ** 2 if parameters < n else np.inf


def _backward_pass(search: _ForwardPass, penalty: float) -> tuple[list[int], Floats]:
    """Drop the least useful term, again and again; return the best subset and its coefficients."""
    size = len(search.terms)
    kept, error = list(range(size)), search.error
    # The inverse Gram matrix is root @ root.T. Updating its root does not square the condition.
    root = np.linalg.inv(search.triangle[:size, :size])
    projection = search.projection[:size]
    best_score, best = np.inf, (kept, projection)
    while True:
        coef = root @ projection
        score = _gcv(error, len(kept), search.n, penalty)
        if score <= best_score:
            best_score, best = score, (kept.copy(), coef[kept])
        if len(kept) == 1:
            return best
        variance = np.einsum("ij,ij->i", root, root)
        cost = coef[kept[1:]] ** 2 / variance[kept[1:]]
        dropped = kept.pop(1 + int(np.argmax(cost <= cost.min() * TIE)))
        error += coef[dropped] ** 2 / variance[dropped]
        root -= np.outer(root @ root[dropped], root[dropped] / variance[dropped])
