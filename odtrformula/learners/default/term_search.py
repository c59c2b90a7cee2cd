"""Which spline terms are worth fitting: those that best match the residuals, by score tests."""

from collections.abc import Iterable
from functools import cache

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.learners.default.curve_basis import N_CURVES, CurveBasis, Singles
from odtrformula.learners.default.group_shrinkage import TermFamily

Passes = Iterable[tuple[slice, Singles]]  # runs of rows, each with its basis

_ONE = -1  # the basis's row of ones
_MAX_LINES = 300
_MAX_CURVES = 12  # from the response, and half as many again from the residuals
_MAX_TERMS = 10  # in a family of interactions
_MAX_PAIRED = 40  # covariates whose every pair is tried
_ARM_CURVES = 3  # the smoothest of a covariate's curves, by which an arm's effect may vary
# These many rows' worth keep a product that is seldom far from zero from looking strong.
_PADDING = 20


def main_terms(basis: CurveBasis, blocks: Passes, pull: Floats) -> list[TermFamily]:
    """The lines, then the curves. `pull` is the weighted response."""
    lines, curves = np.flatnonzero(basis.varies)[:, None], basis.curves
    strength: Floats = np.zeros(basis.size)
    if len(lines) > _MAX_LINES or len(curves) > _MAX_CURVES:
        for rows, each in blocks:
            strength += each @ pull[rows].astype(np.float32)
    return [
        _strongest((strength[terms] ** 2).sum(axis=1), most, 1, terms)
        for terms, most in ((lines, _MAX_LINES), (curves, _MAX_CURVES))
    ]


class TermSearch:
    def __init__(self, basis: CurveBasis, n_arms: int, factors: Ints, coef: Floats) -> None:
        """`factors` and `coef` are the current fit's, whose largest covariates are paired."""
        self._basis, self._n_arms = basis, n_arms
        self._arms = np.flatnonzero(basis.varies[:n_arms])
        self._columns = paired = n_arms + np.flatnonzero(basis.varies[n_arms:])
        if len(paired) > _MAX_PAIRED:
            size = np.bincount(factors[:, 0], coef**2, basis.size + N_CURVES)
            curves = basis.first_curve[paired, None] + np.arange(N_CURVES)
            size = size[paired] + (curves[:, 0] >= 0) * size[curves].sum(axis=1)
            paired = np.sort(paired[np.argsort(-size, kind="stable")[:_MAX_PAIRED]])
        self._paired = paired

    def families(
        self, curves: TermFamily, blocks: Passes, residual: Floats, weight: Floats
    ) -> list[TermFamily]:
        """`curves` with any that it missed, and then each kind of interaction."""
        basis, arms, paired = self._basis, self._arms, self._paired
        first_curve = basis.first_curve[paired]
        alone, pairs, with_arm, triples = self._strengths(blocks, weight * residual, weight)
        i, j = _pairs(len(paired))
        first, second, k = paired[i, None], paired[j, None], len(paired)
        # A surface is line x curve, curve x line and curve x curve. A flag's "curve" is zero.
        bent = (first_curve[i] >= 0) | (first_curve[j] >= 0)
        surface = (pairs[i, k + j] + pairs[k + i, j] + pairs[k + i, k + j])[bent]
        left = np.column_stack([first, first_curve[i], first_curve[i]])[bent]
        right = np.column_stack([first_curve[j], second, first_curve[j]])[bent]
        families = [
            self._more_curves(curves, alone),
            _strongest(pairs[i, j], _MAX_TERMS, 2, first, second),
            _strongest(
                surface,
                _MAX_TERMS,
                2,
                *np.where((left < 0) | (right < 0), basis.zero, [left, right]),
            ),
        ]
        if len(arms):
            most = _MAX_TERMS * min(len(arms), 3)
            for terms in (self._columns[:, None], basis.curves[:, :_ARM_CURVES]):
                strength = with_arm[:, terms].sum(axis=2)
                families.append(_strongest(strength, most, 2, arms[:, None, None], terms))
            families.append(
                _strongest(triples[:, i, j], most, 2, arms[:, None, None], first, second)
            )
        return families

    def _more_curves(self, curves: TermFamily, strength: Floats) -> TermFamily:
        others = self._basis.curves
        if len(others) == len(curves.factors):
            return curves
        others = others[~np.isin(others[:, 0], curves.factors[:, 0, 0])]
        more = _strongest(strength[others].sum(axis=1), _MAX_CURVES // 2, 1, others)
        return TermFamily(np.concatenate([curves.factors, more.factors]), more.null_count)

    def _strengths(self, blocks: Passes, pull: Floats, weight: Floats) -> list[Floats]:
        """For the basis alone, pairs of lines and first curves, arm x basis, arm x line x line."""
        arms, paired, size = self._arms, self._paired, self._basis.size
        first_curve = self._basis.first_curve[paired]
        wanted = np.concatenate([paired, np.where(first_curve < 0, self._basis.zero, first_curve)])
        alone = np.zeros(size)
        shapes = (len(wanted),) * 2, (len(arms), size), (len(arms), len(paired), len(paired))
        pairs, with_arm, triples = (np.zeros((2, *shape)) for shape in shapes)
        for rows, basis in blocks:
            mass = pull[rows].astype(np.float32)
            alone += basis @ mass
            for power in range(2):  # the scores, then their variances
                chosen = basis[wanted]
                if power:
                    mass = weight[rows].astype(np.float32)
                    chosen, basis = chosen**2, basis**2 if len(arms) else basis
                pairs[power] += (chosen * mass) @ chosen.T
                if len(arms):
                    by_arm, lines = basis[arms] * mass, chosen[: len(paired)]
                    with_arm[power] += by_arm @ basis.T
                    triples[power] += (by_arm[:, None] * lines) @ lines.T
        return [
            alone**2,
            *(each[0] ** 2 / (each[1] + _PADDING) for each in (pairs, with_arm, triples)),
        ]


@cache
def _pairs(n: int) -> tuple[Ints, ...]:
    return np.triu_indices(n, 1)


def _strongest(strength: Floats, most: int, doubt: int, *rows: Ints) -> TermFamily:
    """Keep the strongest terms, under a prior that pays for having searched them all.

    Each of `rows` is one factor of the features, and broadcasts to (*strength.shape, features).
    With a `doubt` of 2, each term that was searched is also a prior count of one with no effect.
    """
    factors = np.empty((*strength.shape, rows[-1].shape[-1], 3), np.intp)
    factors[..., len(rows) :] = _ONE
    for at, factor in enumerate(rows):
        factors[..., at] = factor
    factors = factors.reshape(strength.size, *factors.shape[-2:])
    if strength.size > most:
        factors = factors[np.sort(np.argsort(-strength.ravel(), kind="stable")[:most])]
    return TermFamily(factors, 1 + doubt * strength.size - len(factors))
