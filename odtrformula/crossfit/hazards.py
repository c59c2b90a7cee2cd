"""Fit a hazard with any learner, on one row for each person and period."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.core.follow_up import Spells
from odtrformula.core.memory import check_memory
from odtrformula.core.outcome import HazardRole
from odtrformula.crossfit.candidates import Candidate, Fitted
from odtrformula.crossfit.regression import PREDICTED_CELLS, Regression, uneven
from odtrformula.learners.regression.glm import LogisticGLM
from odtrformula.learners.regression.hazard import fit_hazard


def takes_long_rows(candidate: Candidate) -> bool:
    """Whether it is given the person-periods, with the period's number as a last column."""
    return not isinstance(candidate.estimator, LogisticGLM)


@dataclass(frozen=True, eq=False)
class HazardRegression(Regression):
    """A prediction has a column for each arm and period. Splits are of people, never of periods."""

    def __post_init__(self) -> None:
        n_rows = int(self.spells.length.sum())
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
        spells, n_periods = self.spells.take(rows), self.n_periods
        by_arm = predictions.reshape(len(rows), self.step.n_arms, n_periods, -1)
        errors = at_arm(by_arm, self.step.arm[rows]) - spells.hits(n_periods)[..., None]
        return errors * spells.at_risk(n_periods)[..., None]

    def fit(
        self, candidate: Candidate, rows: Ints, seed: tuple[int, ...], wanted: Ints
    ) -> tuple[list[Fitted], Floats]:
        """In a period where nobody was hit, or everyone, that is the hazard. Others are fitted."""
        spells, n_periods = self.spells.take(rows), self.n_periods
        rate = _crude_hazard(spells, self.sample.weight[rows], n_periods)
        hazards = np.tile(rate, (len(wanted), self.step.n_arms, 1))
        if (is_open := (rate > 0) & (rate < 1)).any():
            length = np.append(0, is_open.cumsum())[spells.length]
            kept = Spells(length, spells.hit & is_open[spells.length - 1]).take(
                used := np.flatnonzero(length)
            )
            matrix = self.library.matrices[candidate.matrix]
            everyone = matrix.take(wanted, axis=1).swapaxes(0, 1)
            if takes_long_rows(candidate):
                periods = np.arange(1.0, n_periods + 1)[is_open]
                found = self._by_learner(candidate, rows[used], kept, periods, seed, everyone)
            else:
                X, weight = self.inputs(candidate, rows[used]), self.sample.weight[rows[used]]
                slopes, intercepts = fit_hazard(X, kept, weight, rate[is_open])
                found = 1 / (
                    1 + np.exp(np.minimum(-(everyone @ slopes)[..., None] - intercepts, 700))
                )
            hazards[..., is_open] = found
        return [], hazards.reshape(len(wanted), self.n_predicted)

    def _by_learner(
        self,
        candidate: Candidate,
        rows: Ints,
        spells: Spells,
        periods: Floats,
        seed: tuple[int, ...],
        everyone: Floats,
    ) -> Floats:
        person, period = np.nonzero(spells.at_risk(len(periods)))
        X = np.column_stack([self.inputs(candidate, rows)[person], periods[period]])
        y = spells.hits(len(periods))[person, period].astype(np.intp)
        weight, cluster = self.sample.weight[rows][person], self.sample.cluster
        groups = person if cluster is None else cluster[rows][person]
        model = candidate.fit_classes(X, y, 2, uneven(weight), seed, groups)
        factor = _odds_factors(candidate.predict_classes(model, X, 2)[:, 1], y, weight, period)
        del X
        flat = everyone.reshape(len(everyone) * self.step.n_arms, everyone.shape[2])
        hazards = np.empty((len(flat), len(periods)))
        size = max(PREDICTED_CELLS // (len(periods) * (flat.shape[1] + 1)), 1)
        for start in range(0, len(flat), size):
            part = flat[start : start + size]
            X = np.column_stack([part.repeat(len(periods), axis=0), np.tile(periods, len(part))])
            found = candidate.predict_classes(model, X, 2)[:, 1].reshape(len(part), -1)
            hazards[start : start + size] = _times_odds(found, factor)
        return hazards.reshape(*everyone.shape[:2], len(periods))


def _crude_hazard(spells: Spells, weight: Floats, n_periods: int) -> Floats:
    hits, others = (
        np.bincount(spells.length, weight * each, n_periods + 1)[1:]
        for each in (spells.hit, ~spells.hit)
    )
    later = np.append((hits + others)[:0:-1].cumsum()[::-1], 0)
    return np.divide(hits, hits + others + later, out=np.zeros(n_periods), where=hits > 0)


def _odds_factors(fitted: Floats, y: Ints, weight: Floats, period: Ints) -> Floats:
    """An intercept for each period, as a factor on the odds, so that its expected hits are right.

    Censoring at a visit, or periods of uneven length, make steps that a smooth learner misses.
    """
    total, observed = np.bincount(period, weight), np.bincount(period, weight * y)
    factor = np.ones(len(total))
    for _ in range(4):
        expected = np.bincount(period, weight * _times_odds(fitted, factor[period]))
        share = (expected / total).clip(1e-9, 1 - 1e-9)
        factor = (factor * observed / (total - observed) * (1 - share) / share).clip(1e-4, 1e4)
    return factor


def _times_odds(probability: Floats, factor: Floats) -> Floats:
    return probability * factor / (1 + probability * (factor - 1))
