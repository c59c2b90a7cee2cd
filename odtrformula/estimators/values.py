"""The estimators of a rule's value.

Every rule is a matrix of assignment probabilities, so one formula serves them all. Influence
curves are scaled so that their plain mean is the estimator's first-order error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from odtrformula.arrays import Floats, Ints, Sample, at_arm
from odtrformula.estimators.targeting import (
    fluctuate,
    from_unit,
    offset_limits,
    shift,
    to_odds,
    to_unit,
)

SMALL_FOLD = 10  # rows, or effective followers
_TINY = 1e-12


@dataclass(frozen=True)
class Nuisances:
    """Fitted values, each (rows, arms). Probabilities are as estimated, before any floor."""

    prediction: Floats
    propensity: Floats
    seen_probability: Floats | None
    propensity_floor: float
    seen_floor: float

    def chance(self, arm: Ints, as_observed: bool = False) -> Floats:
        """Each row's probability of getting its own arm and having its outcome seen.

        Under treatment as it was given, everyone is sure to get their own arm.
        """
        chance = np.ones(len(arm))
        if not as_observed:
            chance *= np.maximum(at_arm(self.propensity, arm), max(self.propensity_floor, _TINY))
        if self.seen_probability is not None:
            chance *= np.maximum(at_arm(self.seen_probability, arm), max(self.seen_floor, _TINY))
        return chance

    def scores(self, outcome: Floats, arm: Ints) -> Floats:
        """The doubly robust score of each arm, (rows, arms). Unseen outcomes are NaN."""
        scores = self.prediction.copy()
        residual = np.nan_to_num(outcome - at_arm(self.prediction, arm), nan=0.0)
        scores[np.arange(len(arm)), arm] += residual / self.chance(arm)
        return scores


@dataclass(frozen=True)
class Scoring:
    """What one rule's estimators see."""

    sample: Sample
    prediction: Floats  # (rows, arms)
    assignment: Floats  # (rows, arms)
    chance: Floats  # from Nuisances.chance

    @cached_property
    def clever(self) -> Floats:
        """The rule's inverse-probability weight: zero for those who did not follow it."""
        return at_arm(self.assignment, self.sample.arm) * self.sample.seen / self.chance

    @cached_property
    def outcome(self) -> Floats:
        """The outcome, with a stand-in where it is unseen and so has no weight."""
        return np.where(self.sample.seen, self.sample.outcome, self.sample.bounds[0])

    def plug_in(self, prediction: Floats) -> Floats:
        return np.einsum("ra,ra->r", prediction, self.assignment)

    def residual(self, prediction: Floats) -> Floats:
        return self.clever * (self.outcome - at_arm(prediction, self.sample.arm))

    def doubly_robust(self) -> Floats:
        return self.residual(self.prediction) + self.plug_in(self.prediction)


@dataclass(frozen=True)
class Estimate:
    value: float
    influence: Floats
    unfollowed_folds: int = 0
    one_outcome_folds: int = 0
    pooled_value: float | None = None  # where `value` comes from targeting each fold


def _weighted_mean(score: Floats, weight: Floats) -> Estimate:
    value = float(weight @ score / weight.sum())
    return Estimate(value, weight * (score - value))


def gcomp(scoring: Scoring) -> Estimate:
    value = _weighted_mean(scoring.plug_in(scoring.prediction), scoring.sample.weight).value
    return Estimate(value, np.full(len(scoring.sample), np.nan))


def iptw(scoring: Scoring) -> Estimate:
    return _weighted_mean(scoring.clever * scoring.outcome, scoring.sample.weight)


def iptw_dr(scoring: Scoring) -> Estimate:
    return _weighted_mean(scoring.doubly_robust(), scoring.sample.weight)


def tmle(scoring: Scoring) -> Estimate:
    return cv_tmle(scoring, [], pooled=True)


def cv_tmle(
    scoring: Scoring, folds: Sequence[Ints], pooled: bool, sparse: bool = False
) -> Estimate:
    """Target the fit in each fold and average the folds, or target it once for all of them."""
    sample, bounds = scoring.sample, scoring.sample.bounds
    limits = offset_limits(to_unit(sample.outcome, bounds), sample.weight)
    odds = to_odds(to_unit(scoring.prediction, bounds), limits)
    own_odds, outcome = at_arm(odds, sample.arm), to_unit(scoring.outcome, bounds)
    clever = scoring.clever * sample.weight

    def targeted(intercept: Floats | float) -> Floats:
        return from_unit(shift(odds, intercept), bounds)

    def mean(plug_in: Floats, weight: Floats) -> float:
        return float(np.clip(weight @ plug_in / len(sample), *bounds))

    solved = fluctuate(outcome, own_odds, clever)
    common = 0.0 if np.isnan(solved) else solved
    common_fit = targeted(common)
    common_plug_in = scoring.plug_in(common_fit)
    pooled_value = mean(common_plug_in, sample.weight)
    if pooled:
        score = scoring.residual(common_fit) + common_plug_in
        influence = _weighted_mean(score, sample.weight).influence
        return Estimate(pooled_value, influence, int(np.isnan(solved)), int(np.isinf(solved)))

    by_fold = np.array([fluctuate(outcome[rows], own_odds[rows], clever[rows]) for rows in folds])
    intercepts = np.empty((len(sample), 1))
    for rows, intercept in zip(folds, by_fold, strict=True):
        intercepts[rows] = common if np.isnan(intercept) else intercept
    few_units = _has_few_units(sample, folds)
    weight = sample.weight if few_units else _equal_fold_weights(sample, folds)
    prediction = targeted(intercepts)
    plug_in = scoring.plug_in(prediction)
    if few_units or sparse:
        # A fold's own intercept would absorb much of the variance among its few followers, and
        # with one follower all of it. So the curve is taken at the common intercept.
        residual = _scale_by_followers(scoring.residual(common_fit), scoring.clever, weight, folds)
        influence = _weighted_mean(residual + common_plug_in, weight).influence
    else:
        influence = weight * (
            scoring.residual(prediction) + _centre_by_fold(plug_in, weight, folds)
        )
    troubled = int(np.isnan(by_fold).sum()), int(np.isinf(by_fold).sum())
    return Estimate(mean(plug_in, weight), influence, *troubled, pooled_value)


def online(scoring: Scoring, folds: Sequence[Ints]) -> Estimate:
    """The mean doubly robust score over `folds`, each scored by fits on earlier rows only."""
    sample, scored = scoring.sample, np.concatenate(folds)
    score = np.zeros(len(sample))
    score[scored] = scoring.doubly_robust()[scored]
    weight = np.zeros(len(sample))
    weight[scored] = sample.weight[scored] * len(sample) / sample.weight[scored].sum()
    unfollowed = sum(not (scoring.clever[rows] * weight[rows]).any() for rows in folds)
    mean = _weighted_mean(score, weight)
    return Estimate(mean.value, mean.influence, unfollowed)


def _has_few_units(sample: Sample, folds: Sequence[Ints]) -> bool:
    clustered = sample.cluster is not None and sample.cluster.max() + 1 < len(sample)
    return clustered or min(len(rows) for rows in folds) < SMALL_FOLD


def has_few_followers(clever: Floats, folds: Sequence[Ints]) -> bool:
    """Whether the folds' intercepts would absorb over a tenth of the residual variance."""
    absorbed = [(h @ h) / h.sum() ** 2 for h in (clever[rows] for rows in folds) if h.any()]
    return bool(absorbed) and np.mean(absorbed).item() > 1 / SMALL_FOLD


def _equal_fold_weights(sample: Sample, folds: Sequence[Ints]) -> Floats:
    """Folds count alike whatever their rows. Evening out sampling weights too would add bias."""
    weight = sample.weight.copy()
    for rows in folds:
        weight[rows] /= len(rows)
    return weight / weight.mean()


def _centre_by_fold(values: Floats, weight: Floats, folds: Sequence[Ints]) -> Floats:
    centred = values.copy()
    for rows in folds:
        centred[rows] -= weight[rows] @ values[rows] / weight[rows].sum()
    return centred


def _scale_by_followers(
    residual: Floats, clever: Floats, weight: Floats, folds: Sequence[Ints]
) -> Floats:
    """Targeting within a fold makes its few followers speak for all of it."""
    scaled = residual.copy()
    for rows in folds:
        if (followers := weight[rows] @ clever[rows]) > 0:
            scaled[rows] *= weight[rows].sum() / followers
    return scaled
