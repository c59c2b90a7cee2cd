"""Target one rule's fits, last stage first, each towards the targeted fit after it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.estimators.fluctuation import (
    fluctuate,
    from_unit,
    offset_limits,
    shifted,
    to_odds,
    to_unit,
)
from odtrformula.estimators.scores import Scores


@dataclass(frozen=True)
class Targeted:
    plug_in: Floats
    residuals: list[Floats]  # by stage, times the clever covariate
    intercepts: Floats  # (stages, groups); NaN where a group had no follower
    bounds: tuple[float, float]

    def value(self, weight: Floats) -> float:
        return float(np.clip(weight @ self.plug_in / len(weight), *self.bounds))


class Targeter:
    def __init__(self, scores: Scores) -> None:
        self._scores = scores
        self._bounds = bounds = scores.sample.outcome.bounds
        limits = offset_limits(to_unit(scores.sample.outcome.values, bounds), scores.sample.weight)
        self._odds = [
            to_odds(to_unit(step.nuisances.prediction, bounds), limits)
            for step in scores.interventions
        ]

    def pooled(self) -> Targeted:
        """One intercept for all rows."""
        return self._target([slice(None)], np.zeros(len(self._odds)))

    def by_fold(self, fallback: Targeted) -> Targeted:
        """An intercept for each fold. One with no follower takes that of `fallback`."""
        common = fallback.intercepts[:, 0]
        return self._target(self._scores.folds, np.where(np.isnan(common), 0, common))

    def _target(self, groups: Sequence[Ints | slice], fallback: Floats) -> Targeted:
        scores, bounds = self._scores, self._bounds
        response, residuals = scores.outcome, list[Floats]()
        intercepts = np.empty((len(scores.interventions), len(groups)))
        for stage in reversed(range(len(scores.interventions))):
            step, odds = scores.interventions[stage], self._odds[stage]
            arm, clever = step.step.arm, scores.clever_covariates[stage] * step.step.at_risk
            columns = to_unit(response, bounds), at_arm(odds, arm), clever * scores.sample.weight
            factor = np.empty(len(response))
            for at, rows in enumerate(groups):
                found = intercepts[stage, at] = fluctuate(*(column[rows] for column in columns))
                factor[rows] = np.exp(-(fallback[stage] if np.isnan(found) else found))
            own, under_rule = shifted(odds, factor, arm, np.ascontiguousarray(step.assignment))
            residuals.insert(0, clever * (response - from_unit(own, bounds)))
            response = np.where(step.step.at_risk, from_unit(under_rule, bounds), response)
        return Targeted(response, residuals, intercepts, bounds)
