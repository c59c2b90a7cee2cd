"""Lines, curves and two-way surfaces, each shrunk as far as the data suggest."""

from collections.abc import Callable, Iterator
from typing import Self

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.core.kernels import kernel
from odtrformula.learners.default.curve_basis import CurveBasis, Singles
from odtrformula.learners.default.group_shrinkage import shrink_groups
from odtrformula.learners.default.standardised import LinkedRegressor, Standardised
from odtrformula.learners.default.term_search import TermFamily, TermSearch, main_terms

_HELD_CELLS = 2**25  # of the basis; past this it is evaluated again on each pass
_LEAST_ROWS = 15  # in the rarer class, beside one for each column
_MOST_STRETCH = 2.0


class SparseSplines(LinkedRegressor):
    """A Bayesian additive spline model with the two-way interactions that the data support.

    There is nothing to tune: every term's shrinkage is learned in one fit.

    Parameters
    ----------
    n_arm_columns : int, default 0
        How many leading columns are treatment dummies. Their interactions are sought apart from
        the others, and may involve two covariates.
    newton_steps : int, default 0
        For an outcome between 0 and 1, the most steps to take on the log odds.
    relaxed : bool, default False
        Whether to stretch the shrunk log odds until they match these rows. Weights need that:
        shrinkage is best for prediction, but leaves its share of the confounding in place.
    """

    _basis: CurveBasis | None = None
    intercept_: float
    coef_: Floats

    def __init__(self, n_arm_columns: int = 0, newton_steps: int = 0, relaxed: bool = False):
        self.n_arm_columns = n_arm_columns
        self.newton_steps = newton_steps
        self.relaxed = relaxed

    def working_cells(self, n: int, p: int) -> int:
        return min(5 * n * p, _HELD_CELLS) + 8 * n

    def share_coding(self, X: Floats) -> Self:
        self._basis = CurveBasis(X)
        return self

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        super()._fit(X, y, weight)
        if self.relaxed:
            # With few rows in the rarer class the fit is mostly noise, and is shrunk further.
            most = min(min(y.sum(), len(y) - y.sum()) / (_LEAST_ROWS + X.shape[1]), _MOST_STRETCH)
            shift, slope = _recalibrate(self._linear_predictor(X).clip(-12, 12), y, weight, most)
            self.intercept_, self.coef_ = shift + slope * self.intercept_, slope * self.coef_

    def _fitter(self, X: Floats) -> Callable[[Standardised, bool], Floats]:
        self.basis_ = basis = self._basis or CurveBasis(X)
        # Centred, an arm's products are nearly uncorrelated with the main terms.
        self.arm_centres_ = np.zeros((self.n_arm_columns, 1), np.float32)
        if self.n_arm_columns:
            typical = X[:1].copy()
            typical[0, : self.n_arm_columns] = [X[:, at].mean() for at in range(self.n_arm_columns)]
            self.arm_centres_ = basis.evaluate(typical)[: self.n_arm_columns]
        blocks, is_held = basis.blocks(len(X)), basis.size * len(X) < _HELD_CELLS
        held = [self._evaluate(X[rows]) for rows in blocks if is_held]
        families: list[TermFamily] = []
        fitted = np.zeros(len(X))

        def passes() -> Iterator[tuple[slice, Singles]]:
            return zip(blocks, held or (self._evaluate(X[rows]) for rows in blocks), strict=True)

        def solve(response: Standardised, residual: Floats) -> None:
            self._solve(families, passes(), response, residual)
            for rows, values in passes():
                fitted[rows] = self._value(values)

        def refit(response: Standardised, search: bool) -> Floats:
            if is_first := not families:
                families[:] = main_terms(basis, passes(), response.weight * response.y)
                solve(response, response.y)
            # After a change of link the last fit is on another scale, so take its best line.
            guess = fitted - response.weight @ fitted / response.weight.sum()
            pull = response.weight * guess
            residual = response.y - guess * (pull @ response.y / (pull @ guess + 1e-300))
            if search:
                searcher = TermSearch(basis, self.n_arm_columns, self.factors_, self.coef_)
                families[1:] = searcher.families(families[1], passes(), residual, response.weight)
            if search or not is_first:
                solve(response, residual)
            return fitted

        return refit

    def _evaluate(self, X: Floats) -> Singles:
        basis = self.basis_.evaluate(X)
        basis[: self.n_arm_columns] -= self.arm_centres_
        return basis

    def _linear_predictor(self, X: Floats) -> Floats:
        blocks = self.basis_.blocks(len(X))
        return np.concatenate([self._value(self._evaluate(X[rows])) for rows in blocks])

    def _value(self, basis: Singles) -> Floats:
        value = np.full(basis.shape[1], self.intercept_)
        _add_terms(basis, self.factors_, self.coef_, value)
        return value

    def _solve(
        self,
        families: list[TermFamily],
        blocks: Iterator[tuple[slice, Singles]],
        response: Standardised,
        residual: Floats,
    ) -> None:
        factors = np.concatenate([family.factors.reshape(-1, 3) for family in families])
        products, noise = np.zeros((len(factors) + 2,) * 2), np.zeros(len(factors))
        root = np.sqrt(response.weight).astype(np.float32)
        y, squares = response.y.astype(np.float32), residual.astype(np.float32) ** 2
        for rows, basis in blocks:
            features = np.empty((len(products), basis.shape[1]), np.float32)
            _fill_features(basis, factors, root[rows], y[rows], squares[rows], features, noise)
            products += features @ features.T
        n_rows, totals = products[-1, -1], products[-1, :-2]
        # Pseudo-outcomes are noisiest where an arm is rare: ask more of the terms that act there.
        noise /= response.weight @ residual**2 / n_rows + 1e-12
        coef = shrink_groups(products, noise, families)
        self.factors_, self.coef_ = factors, response.scale * coef
        self.intercept_ = response.centre - float(totals @ self.coef_) / n_rows


def _recalibrate(log_odds: Floats, y: Floats, weight: Floats, most: float) -> tuple[float, float]:
    """The intercept and slope, at most `most`, of a logistic regression on the log odds."""
    shift, slope = 0.0, 1.0
    for _ in range(4):
        risk = 1 / (1 + np.exp(-shift - slope * log_odds))
        variance, residual = weight * risk * (1 - risk), weight * (y - risk)
        centre = variance @ log_odds / variance.sum()
        step = residual @ (log_odds - centre) / (variance @ (log_odds - centre) ** 2 + 1e-9)
        step = min(max(slope + step, 1.0), most) - slope
        shift, slope = shift + residual.sum() / variance.sum() - step * centre, slope + step
    return shift, slope


@kernel(fastmath={"contract", "reassoc"})
def _fill_features(
    basis: Singles,
    factors: Ints,
    root: Singles,
    y: Singles,
    squares: Singles,
    features: Singles,
    noise: Floats,
) -> None:
    """The features, the response and 1, times `root`. Each feature's `noise` gains `squares`."""
    for k in range(len(factors)):
        a, b, c = basis[factors[k, 0]], basis[factors[k, 1]], basis[factors[k, 2]]
        feature, total = features[k], np.float32(0)
        for i in range(len(root)):
            feature[i] = a[i] * b[i] * c[i] * root[i]
        for i in range(len(root)):
            total += feature[i] * feature[i] * squares[i]
        noise[k] += total
    for i in range(len(root)):
        features[-2, i], features[-1, i] = y[i] * root[i], root[i]


@kernel(fastmath={"contract"})
def _add_terms(basis: Singles, factors: Ints, coef: Floats, value: Floats) -> None:
    for k in range(len(factors)):
        a, b, c = basis[factors[k, 0]], basis[factors[k, 1]], basis[factors[k, 2]]
        slope = coef[k]
        for i in range(len(value)):
            value[i] += slope * (a[i] * b[i] * c[i])
