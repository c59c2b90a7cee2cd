"""Lines, curves and two-way surfaces, each shrunk as far as the data suggest."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from odtrformula.core.arrays import Floats
from odtrformula.learners.default.curve_basis import N_CURVES, CurveBasis
from odtrformula.learners.default.group_shrinkage import shrink_groups
from odtrformula.learners.default.standardised import StandardisedRegressor, row_blocks

_WIDTH = 1 + N_CURVES
_ONE = -1  # the row of ones that follows every covariate's basis
_MAX_CURVES = 30
_MAX_INTERACTIONS = 10
_SEARCH_CELLS = 2**24  # of score statistics, held at once

# Each call starts a pass over the data, in blocks of (basis values, outcomes, weights).
_Passes = Callable[[], Iterator[tuple[Floats, Floats, Floats]]]


class _Family(NamedTuple):
    """Terms of one kind, such as all curves. A feature is a product of three basis rows."""

    factors: NDArray[np.intp]  # (terms, features of a term, 3)
    null_count: float  # prior count of terms with no effect, against one with some


class _Shortlist(NamedTuple):
    """The strongest of some candidates for one family."""

    factors: NDArray[np.intp]
    strength: Floats
    n_searched: int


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

    def working_cells(self, n: int, p: int) -> int:
        return max(n * p, 3 * p * p + 20 * min(min(n, 2048) * p, 2**21))

    def _fit(self, X: Floats, y: Floats, weight: Floats) -> None:
        self.basis_ = CurveBasis(X, weight)
        blocks = row_blocks(X)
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
        return np.concatenate([self._value(self._basis_rows(X[b])) for b in row_blocks(X)])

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
        varies = self.basis_.varies
        arms = np.flatnonzero(varies[: self.n_arm_columns])
        size = max(_SEARCH_CELLS // ((4 + len(arms)) * len(varies)), 1)
        found = [
            self._search(passes, arms, slice(start, start + size))
            for start in range(0, len(varies), size)
        ]
        return [_screen(shortlists) for shortlists in zip(*found, strict=True)]

    def _search(self, passes: _Passes, arms: NDArray[np.intp], own: slice) -> list[_Shortlist]:
        """Shortlist, by family, the pairs whose first covariate is in `own`."""
        varies, bends = self.basis_.varies, self.basis_.bends
        strength = self._strengths(passes, arms, own)
        # With all pairs at hand, curve x line is line x curve turned over.
        turned = strength[-1] if len(strength) > 3 + len(arms) else strength[1].T
        bent_strength = strength[1] + turned + strength[2]

        at = np.nonzero(np.triu(varies[own, None] & varies[own.start :], 1))
        i, j = at[0] + own.start, at[1] + own.start
        first, second = _WIDTH * i[:, None], _WIDTH * j[:, None]
        surface = first + np.array([0, 1, 1]), second + np.array([1, 0, 1])
        plain, bent = i >= self.n_arm_columns, bends[i] | bends[j]
        found = []
        for kind in (plain, ~plain):
            found.append(_shortlist(strength[0][at], kind, first, second))
            found.append(_shortlist(bent_strength[at], kind & bent, *surface))
        for arm, by_arm in zip(arms, strength[3:], strict=False):
            arm_row = np.full_like(first, _WIDTH * arm)
            found.append(_shortlist(by_arm[at], plain, first, second, arm_row))
        return found

    def _strengths(self, passes: _Passes, arms: NDArray[np.intp], own: slice) -> Floats:
        """Score statistics of line x line, line x curve, curve x curve and arm x line x line.

        Rows are the covariates in `own`, and columns run from the first of them on. Unless `own`
        is every covariate, curve x line comes last.
        """
        varies, later = self.basis_.varies, slice(own.start, None)
        is_part = len(varies[own]) < len(varies)
        sums = np.zeros((2, 3 + len(arms) + is_part, len(varies[own]), len(varies[later])))
        for basis, y, weight in passes():
            residual = weight * (y - self._value(basis))
            line, curve = basis[:-1:_WIDTH], basis[1::_WIDTH]
            sides = [(line[own], line), (line[own], curve), (curve[own], curve)]
            sides += [(line[own] * line[arm], line) for arm in arms]
            for k, (left, right) in enumerate(sides + [(curve[own], line)] * is_part):
                sums[0, k] += (left * residual) @ right[later].T
                sums[1, k] += (left**2 * weight) @ right[later].T ** 2
        # The added rows keep a product that is seldom far from zero from looking strong.
        return sums[0] ** 2 / (sums[1] + 20)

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
    """The positions of the largest values, largest first; of equal ones, the earliest."""
    if len(values) <= 100 * count:
        return np.argsort(-values, kind="stable")[:count]
    near = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return near[np.argsort(-values[near], kind="stable")[:count]]


def _shortlist(strength: Floats, allowed: NDArray[np.bool_], *rows: NDArray[np.intp]) -> _Shortlist:
    candidates = np.flatnonzero(allowed)
    kept = candidates[_largest(strength[candidates], _MAX_INTERACTIONS)]
    return _Shortlist(_products(*(row[kept] for row in rows)), strength[kept], len(candidates))


def _screen(shortlists: tuple[_Shortlist, ...]) -> _Family:
    """Keep the strongest candidates, under a prior that pays for having searched them all."""
    factors, strength, n_searched = zip(*shortlists, strict=True)
    if len(shortlists) == 1:
        kept = factors[0]
    else:
        kept = np.concatenate(factors)[_largest(np.concatenate(strength), _MAX_INTERACTIONS)]
    return _Family(kept, 1 + 2 * sum(n_searched) - len(kept))
