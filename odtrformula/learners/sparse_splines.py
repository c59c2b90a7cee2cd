"""Lines, curves and two-way surfaces, each shrunk as far as the data suggest."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odtrformula.arrays import Floats
from odtrformula.learners.curve_basis import N_CURVES, CurveBasis
from odtrformula.learners.group_shrinkage import shrink_groups
from odtrformula.learners.standardised import StandardisedRegressor, row_blocks

_WIDTH = 1 + N_CURVES
_ONE = -1  # the row of ones that follows every covariate's basis
_MAX_CURVES = 30
_MAX_INTERACTIONS = 10

# Each call starts a pass over the data, in blocks of (basis values, outcomes, weights).
_Passes = Callable[[], Iterator[tuple[Floats, Floats, Floats]]]


class _Family(NamedTuple):
    """Terms of one kind, such as all curves. A feature is a product of three basis rows."""

    factors: NDArray[np.intp]  # (terms, features of a term, 3)
    null_count: float  # prior count of terms with no effect, against one with some


class SparseSplines(StandardisedRegressor):
    """A Bayesian additive spline model with the two-way interactions that the data support.

    There is nothing to tune: every term's shrinkage is learned in one fit.

    Parameters
    ----------
    n_arm_columns : int, default 0
        How many leading columns are treatment dummies. Their interactions are sought apart from
        the others, and may involve two covariates.
    """

    def __init__(self, n_arm_columns: int = 0):
        self.n_arm_columns = n_arm_columns

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self.basis_ = CurveBasis(X, weight)
        blocks = row_blocks(len(X))
        whole = self._basis_rows(X) if len(blocks) == 1 else None

        def passes() -> Iterator[tuple[Floats, Floats, Floats]]:
            for rows in blocks:
                yield self._basis_rows(X[rows]) if whole is None else whole, y[rows], weight[rows]

        self.factors_, self.coef_, self.intercept_ = np.zeros((0, 3), np.intp), np.zeros(0), 0.0
        if not self.basis_.varies.any():
            return
        families = self._main_terms(passes)
        self._solve(families, passes)
        if self.basis_.varies.sum() > 1:
            self._solve(families + self._interactions(passes), passes)

    def _predict(self, X: Floats) -> Floats:
        return np.concatenate([self._value(self._basis_rows(X[b])) for b in row_blocks(len(X))])

    def _basis_rows(self, X: Floats) -> Floats:
        return np.vstack([self.basis_.evaluate(X).reshape(-1, len(X)), np.ones(len(X))])

    def _value(self, basis: Floats) -> Floats:
        return self.intercept_ + self.coef_ @ _features(basis, self.factors_)

    def _main_terms(self, passes: _Passes) -> list[_Family]:
        """Return every line, and the most promising curves."""
        lines = _WIDTH * np.flatnonzero(self.basis_.varies)
        bent = _WIDTH * np.flatnonzero(self.basis_.bends)
        curves = bent[:, None] + np.arange(1, _WIDTH)
        if len(bent) > _MAX_CURVES:
            score = np.sum([basis @ (weight * y) for basis, y, weight in passes()], axis=0)
            curves = curves[_largest((score[curves] ** 2).sum(axis=1), _MAX_CURVES)]
        return [
            _Family(_products(lines[:, None]), 1),
            _Family(_products(curves), 1 + len(bent) - len(curves)),
        ]

    def _interactions(self, passes: _Passes) -> list[_Family]:
        """Return the interactions that best match the current fit's residuals."""
        varies, bends = self.basis_.varies, self.basis_.bends
        arms = np.flatnonzero(varies[: self.n_arm_columns])
        # Score statistics of line x line, line x curve, curve x curve and arm x line x line.
        sums = np.zeros((2, 3 + len(arms), len(varies), len(varies)))
        for basis, y, weight in passes():
            residual = weight * (y - self._value(basis))
            line, curve = basis[:-1:_WIDTH], basis[1::_WIDTH]
            sides = [(line, line), (line, curve), (curve, curve)]
            for k, (left, right) in enumerate(sides + [(line * line[a], line) for a in arms]):
                sums[0, k] += (left * residual) @ right.T
                sums[1, k] += (left**2 * weight) @ right.T**2
        # The added rows keep a product that is seldom far from zero from looking strong.
        strength = sums[0] ** 2 / (sums[1] + 20)
        bent_strength = strength[1] + strength[1].T + strength[2]

        i, j = np.flatnonzero(varies)[np.array(np.triu_indices(varies.sum(), 1))]
        first, second = _WIDTH * i[:, None], _WIDTH * j[:, None]
        plain, bent = i >= self.n_arm_columns, bends[i] | bends[j]
        families = []
        for kind in (plain, ~plain):
            families.append(_screen(strength[0, i, j], kind, first, second))
            surface = first + np.array([0, 1, 1]), second + np.array([1, 0, 1])
            families.append(_screen(bent_strength[i, j], kind & bent, *surface))
        for arm, by_arm in zip(arms, strength[3:], strict=True):
            arm_row = np.full_like(first, _WIDTH * arm)
            families.append(_screen(by_arm[i, j], plain, first, second, arm_row))
        return families

    def _solve(self, families: list[_Family], passes: _Passes) -> None:
        factors = np.concatenate([family.factors.reshape(-1, 3) for family in families])
        n_terms, term_sizes = np.array([family.factors.shape[:2] for family in families]).T
        sizes = np.repeat(term_sizes, n_terms)
        gram = np.zeros((len(factors), len(factors)))
        score, totals, noise = np.zeros((3, len(factors)))
        rows = mean_noise = 0.0
        for basis, y, weight in passes():
            root = np.sqrt(weight)
            row_noise = weight * (y - self._value(basis)) ** 2
            features = _features(basis, factors) * root
            gram += features @ features.T
            score += features @ (root * y)
            totals += features @ root
            noise += features**2 @ row_noise
            rows += weight.sum()
            mean_noise += float(weight @ row_noise)

        # Pseudo-outcomes are noisiest where an arm is rare: ask more of the terms that act there.
        starts = np.cumsum(sizes) - sizes
        expected = np.add.reduceat(gram.diagonal(), starts) * mean_noise / rows
        noise_ratios = np.maximum(1, np.add.reduceat(noise, starts) / (expected + 1e-12))
        self.coef_ = shrink_groups(
            gram - np.outer(totals, totals) / rows,
            score,
            rows,
            sizes,
            np.repeat(np.arange(len(families)), n_terms),
            np.array([family.null_count for family in families], dtype=float),
            noise_ratios,
        )
        self.factors_, self.intercept_ = factors, -float(totals @ self.coef_) / rows


def _features(basis: Floats, factors: NDArray[np.intp]) -> Floats:
    features = basis[factors[:, 0]]
    for factor in factors.T[1:]:
        used = np.flatnonzero(factor != _ONE)
        features[used] *= basis[factor[used]]
    return features


def _products(*rows: NDArray[np.intp]) -> NDArray[np.intp]:
    return np.stack([*rows] + [np.full_like(rows[0], _ONE)] * (3 - len(rows)), axis=-1)


def _largest(values: Floats, count: int) -> NDArray[np.intp]:
    return np.argsort(-values, kind="stable")[:count]


def _screen(strength: Floats, allowed: NDArray[np.bool_], *rows: NDArray[np.intp]) -> _Family:
    """Keep the strongest candidates, under a prior that pays for having searched them all."""
    candidates = np.flatnonzero(allowed)
    kept = candidates[_largest(strength[candidates], _MAX_INTERACTIONS)]
    return _Family(_products(*(row[kept] for row in rows)), 1 + 2 * len(candidates) - len(kept))
