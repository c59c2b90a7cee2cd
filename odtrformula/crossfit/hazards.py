"""Fit a discrete-time hazard with any learner, on one row for each person and period.

A "hit" is whatever the hazard is of: the event, a competing event, or censoring.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.follow_up import Spells
from odtrformula.core.memory import check_memory
from odtrformula.core.outcome import HazardRole
from odtrformula.crossfit.candidates import Candidate, Fitted
from odtrformula.crossfit.regression import PREDICTED_CELLS, Regression, uneven
from odtrformula.learners.regression.glm import LogisticGLM
from odtrformula.learners.regression.hazard import fit_hazard

_MAX_EXPONENT = 350  # a product of two such exponentials is still finite
# Each period's intercept starts near its solution, so a few rounds of rescaling are enough.
_CALIBRATION_ROUNDS = 4
# A learner may predict exactly 0 or 1 for a whole period, which no intercept could put right.
# These limits keep the factor on its odds finite.
_SHARE_LIMITS = 1e-9, 1 - 1e-9
_FACTOR_LIMITS = 1e-4, 1e4


def takes_long_rows(candidate: Candidate) -> bool:
    """Whether a learner is given a row for each person and period, with the period last.

    The logistic GLM is not, because `fit_hazard` fits the same model from one row for each person.
    """
    return not isinstance(candidate.estimator, LogisticGLM)


@dataclass(frozen=True, eq=False)
class HazardRegression(Regression):
    """The regression of one hazard. A prediction has a column for each arm and period.

    Folds are made of people, so all of a person's periods are on the same side of every split. The
    response is read from the outcome's follow-up, and not from the field `response`.
    """

    def __post_init__(self) -> None:
        """Refuse a learner whose person-period rows would not fit in memory."""
        n_rows = int((self.spells.length - self.spells.skipped).sum())
        for candidate in filter(takes_long_rows, self.library.candidates):
            width = self.library.matrices[candidate.matrix].shape[2] + 1
            what = f"Fitting {candidate.name!r} to {n_rows:,} person-periods"
            fix = "Use fewer periods=, or learners='glm'."
            check_memory(candidate.working_bytes(n_rows, width), what, fix)

    @property
    def n_periods(self) -> int:
        return self.sample.outcome.n_periods

    @property
    def spells(self) -> Spells:
        return self.sample.outcome.hazards[cast(HazardRole, self.role)]

    @property
    def n_predicted(self) -> int:
        return self.step.n_arms * self.n_periods

    def errors(self, predictions: Floats, rows: Ints) -> Floats:
        """Return the errors as (rows, periods, learners), with zero where a row is not at risk."""
        spells, n_periods = self.spells.take(rows), self.n_periods
        by_arm = predictions.reshape(len(rows), self.step.n_arms, n_periods, -1)
        errors = at_arm(by_arm, self.step.arm[rows]) - spells.hits(n_periods)[..., None]
        return errors * spells.at_risk(n_periods)[..., None]

    def fit(
        self, candidate: Candidate, rows: Ints, seed: tuple[int, ...], wanted: Ints
    ) -> tuple[list[Fitted], Floats]:
        """Fit one learner to `rows`, and predict the hazards of the `wanted` rows.

        If nobody at risk in a period was hit, or everyone was, its hazard is 0 or 1 for all. Only
        the other periods are fitted. No model is returned, as no rule applies one to new people.
        """
        (rows, spells), n_periods = self.spells.take(rows).unbroken(rows), self.n_periods
        rate = _crude_hazard(spells, self.sample.weight[rows], n_periods)
        is_fitted = (rate > 0) & (rate < 1)
        if is_fitted.any():
            # Count each spell in fitted periods alone, and drop the people who have none.
            n_fitted = np.append(0, is_fitted.cumsum())
            length, skipped = n_fitted[spells.length], n_fitted[spells.skipped]
            used = np.flatnonzero(length > skipped)
            hit = spells.hit & is_fitted[spells.length - 1]
            rows, spells = rows[used], Spells(length, hit, skipped).take(used)
            by_arm = self.library.matrices[candidate.matrix].take(wanted, axis=1).swapaxes(0, 1)
            if takes_long_rows(candidate):
                periods = np.arange(1.0, n_periods + 1)[is_fitted]
                found = self._fit_long_rows(candidate, rows, spells, periods, seed, by_arm)
            else:
                X, weight = self.inputs(candidate, rows), self.sample.weight[rows]
                slopes, intercepts = fit_hazard(X, spells, weight, rate[is_fitted])
                own, of_period = (
                    np.exp(np.clip(-each, -_MAX_EXPONENT, _MAX_EXPONENT))
                    for each in (by_arm @ slopes, intercepts)
                )
                found = 1 / (1 + own[..., None] * of_period)
            if is_fitted.all():
                return [], found.reshape(len(wanted), self.n_predicted)
        hazards = np.tile(rate, (len(wanted), self.step.n_arms, 1))
        if is_fitted.any():
            hazards[..., is_fitted] = found
        return [], hazards.reshape(len(wanted), self.n_predicted)

    def _fit_long_rows(
        self,
        candidate: Candidate,
        rows: Ints,
        spells: Spells,
        periods: Floats,
        seed: tuple[int, ...],
        by_arm: Floats,
    ) -> Floats:
        """Fit a classifier to the person-periods, and predict every period for each wanted row.

        `by_arm` is (wanted rows, arms, columns), and the result is (wanted rows, arms, periods).
        """
        person, period = np.nonzero(spells.at_risk(len(periods)))
        X = np.column_stack([self.inputs(candidate, rows)[person], periods[period]])
        y = spells.hits(len(periods))[person, period].astype(np.intp)
        weight, cluster = self.sample.weight[rows][person], self.sample.cluster
        groups = (pd.factorize(rows)[0] if cluster is None else cluster[rows])[person]
        model = candidate.fit_classes(X, y, 2, uneven(weight), seed, groups)
        factor = _odds_factors(candidate.predict_classes(model, X, 2)[:, 1], y, weight, period)
        del X
        flat = by_arm.reshape(len(by_arm) * self.step.n_arms, by_arm.shape[2])
        hazards = np.empty((len(flat), len(periods)))
        size = max(PREDICTED_CELLS // (len(periods) * (flat.shape[1] + 1)), 1)
        for start in range(0, len(flat), size):
            part = flat[start : start + size]
            X = np.column_stack([part.repeat(len(periods), axis=0), np.tile(periods, len(part))])
            found = candidate.predict_classes(model, X, 2)[:, 1].reshape(len(part), -1)
            hazards[start : start + size] = _times_odds(found, factor)
        return hazards.reshape(*by_arm.shape[:2], len(periods))


def _crude_hazard(spells: Spells, weight: Floats, n_periods: int) -> Floats:
    """Return the weighted share of those at risk in each period who were hit in it."""

    def by_period(counts: Ints, weights: Floats | None) -> Floats:
        return np.bincount(counts, weights, n_periods + 1)[1:].astype(float)

    def still_there(weights: Floats | None) -> Floats:
        spared = by_period(spells.length - spells.hit, weights) - by_period(spells.skipped, weights)
        return spared[::-1].cumsum()[::-1]

    # The count says exactly when nobody was spared, where the weights would leave some rounding.
    others = np.where(still_there(None) > 0, still_there(weight), 0)
    hits = by_period(spells.length, weight * spells.hit)
    return np.divide(hits, hits + others, out=np.zeros(n_periods), where=hits > 0)


def _odds_factors(fitted: Floats, y: Ints, weight: Floats, period: Ints) -> Floats:
    """Return a factor on each period's odds that makes its expected hits equal those observed.

    This amounts to an intercept for each period. Censoring at a visit, or periods of uneven length,
    make jumps in the hazard that a smooth learner would miss.
    """
    total, observed = np.bincount(period, weight), np.bincount(period, weight * y)
    factor = np.ones(len(total))
    for _ in range(_CALIBRATION_ROUNDS):
        expected = np.bincount(period, weight * _times_odds(fitted, factor[period]))
        share = (expected / total).clip(*_SHARE_LIMITS)
        factor = factor * observed / (total - observed) * (1 - share) / share
        factor = factor.clip(*_FACTOR_LIMITS)
    return factor


def _times_odds(probability: Floats, factor: Floats) -> Floats:
    """Return the probability whose odds are `factor` times those of `probability`."""
    return probability * factor / (1 + probability * (factor - 1))
