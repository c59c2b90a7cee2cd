"""The targeting step of TMLE for one rule, in a study of any number of steps.

The last step's fit is fluctuated towards the outcome, and each earlier fit towards the targeted
prediction of the step after it. The initial fits are not refitted. The clever covariate enters as a
weight, and the outcome is scaled to the unit interval so that estimates stay within its range.
"""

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

# A cohort's last steps predict the risk in a period or two, which can be far below the usual margin
# that predictions are clipped to. The errors of clipping would also add up over its many steps.
_COHORT_MARGIN = 1e-9


@dataclass(frozen=True)
class Targeted:
    """One rule's fits after targeting."""

    plug_in: Floats  # each person's targeted prediction under the rule
    residuals: list[Floats]  # by step, times the clever covariate
    intercepts: Floats  # (steps, groups); NaN where a group had no follower
    bounds: tuple[float, float]

    def value(self, weight: Floats) -> float:
        """Return the mean targeted prediction, under weights that have a mean of 1."""
        return float(np.clip(weight @ self.plug_in / len(weight), *self.bounds))


class Targeter:
    """TMLE's update: a weighted logistic intercept at each step, with the fit as its offset."""

    def __init__(self, scores: Scores) -> None:
        self._scores = scores
        self._bounds = bounds = scores.sample.outcome.bounds
        limits = offset_limits(to_unit(scores.sample.outcome.values, bounds), scores.sample.weight)
        if scores.sample.is_cohort:
            limits = _COHORT_MARGIN, 1 - _COHORT_MARGIN
        self._odds = [
            to_odds(to_unit(each.nuisances.prediction, bounds), limits)
            for each in scores.interventions
        ]

    def pooled(self) -> Targeted:
        """Target with one intercept for all rows at each step."""
        return self._target(None, np.zeros(len(self._odds)))

    def by_fold(self, fallback: Targeted) -> Targeted:
        """Target with an intercept for each fold. One with no follower takes that of `fallback`."""
        common = fallback.intercepts[:, 0]
        return self._target(self._scores.folds, np.where(np.isnan(common), 0, common))

    def _target(self, folds: Sequence[Ints] | None, fallback: Floats) -> Targeted:
        """Fluctuate each step, last first. A group with no follower takes the step's `fallback`."""
        scores, bounds = self._scores, self._bounds
        response, residuals = scores.outcome, list[Floats]()
        intercepts = np.empty((len(scores.interventions), 1 if folds is None else len(folds)))
        for at, each in reversed(list(enumerate(scores.interventions))):
            step, arm, odds = each.step, each.nuisances.step.arm, self._odds[at]
            target, clever = step.of(response), step.of(scores.clever_covariates[at])
            weight = clever * step.of(scores.sample.weight)
            columns = to_unit(target, bounds), at_arm(odds, arm), weight
            groups: list[Ints | slice] = [slice(None)]
            if folds is not None:
                groups = [step.among(rows) for rows in folds]
            factor = np.empty(len(target))
            for group, rows in enumerate(groups):
                found = intercepts[at, group] = fluctuate(*(column[rows] for column in columns))
                factor[rows] = np.exp(-(fallback[at] if np.isnan(found) else found))
            own, under_rule = shifted(odds, factor, arm, np.ascontiguousarray(each.assignment))
            residuals.insert(0, step.put(clever * (target - from_unit(own, bounds)), 0))
            response = step.put(from_unit(under_rule, bounds), response)
        return Targeted(response, residuals, intercepts, bounds)
