"""The estimators of a rule's value, each as its equation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.estimators.scores import Scores
from odtrformula.estimators.targeting import Targeter

SMALL_FOLD = 10  # rows, or effective followers
_AMPLE_FOLD = 16  # with 15 effective followers, an intercept in each fold costs coverage
_POOR_OVERLAP = 0.1  # someone's probability of an arm, over its mean


@dataclass(frozen=True)
class FoldChecks:
    """Signs that an estimator's folds were too small for a rule."""

    unfollowed: bool = False  # a fold had no follower
    one_outcome: bool = False  # a fold's followers all had the same, extreme outcome
    pooled_value: float = np.nan  # to compare with a value that averages the folds

    @classmethod
    def of(cls, intercepts: Floats, pooled_value: float = np.nan) -> "FoldChecks":
        return cls(
            np.isnan(intercepts).any().item(), np.isinf(intercepts).any().item(), pooled_value
        )


@dataclass(frozen=True)
class RuleValue:
    value: float
    influence: Floats
    checks: FoldChecks = FoldChecks()
    weight: Floats | None = None  # each row's part in the value, if not its sampling weight


def _mean(score: Floats, weight: Floats) -> RuleValue:
    value = float(weight @ score / weight.sum())
    return RuleValue(value, weight * (score - value))


def gcomp(scores: Scores) -> RuleValue:
    value = _mean(scores.plug_in(), scores.sample.weight).value
    return RuleValue(value, np.full(len(scores.sample), np.nan))


def iptw(scores: Scores) -> RuleValue:
    return _mean(scores.clever_covariates[-1] * scores.weighted_outcome, scores.sample.weight)


def iptw_dr(scores: Scores) -> RuleValue:
    return _mean(scores.doubly_robust(), scores.sample.weight)


def tmle(scores: Scores) -> RuleValue:
    """The plug-in after one fluctuation for all rows. On out-of-fold fits it is pooled CV-TMLE."""
    weight, targeted = scores.sample.weight, Targeter(scores).pooled()
    influence = _mean(sum(targeted.residuals, targeted.plug_in), weight).influence
    return RuleValue(targeted.value(weight), influence)


def cv_tmle(scores: Scores, sparse: bool) -> RuleValue:
    """The mean over folds of the plug-in after each fold's own fluctuation.

    A fold's intercept absorbs about 1/m of the variance among m followers, and with one follower
    all of it. So where folds are `sparse`, the influence curve is taken at the pooled intercept.
    """
    folds, weight, targeter = scores.folds, _fold_weights(scores), Targeter(scores)
    pooled = targeter.pooled()
    targeted = targeter.by_fold(fallback=pooled)
    if sparse:
        steps = zip(pooled.residuals, scores.clever_covariates, strict=True)
        residuals = (_scale_by_followers(*step, weight, folds) for step in steps)
        influence = _mean(sum(residuals, pooled.plug_in), weight).influence
    else:
        influence = weight * sum(targeted.residuals, _centre(targeted.plug_in, weight, folds))
    checks = FoldChecks.of(targeted.intercepts, pooled.value(scores.sample.weight))
    return RuleValue(targeted.value(weight), influence, checks, weight)


def online(scores: Scores) -> RuleValue:
    """The mean doubly robust score after the burn-in, each fold scored by fits on earlier ones."""
    scored, followers = scores.scored, scores.follower_weight
    mean = _mean(np.where(scored, scores.doubly_robust(), 0), scores.sample.within(scored).weight)
    unfollowed = not all(followers[rows].any() for rows in scores.folds)
    return RuleValue(mean.value, mean.influence, FoldChecks(unfollowed))


def pair_effects(scores: Scores, weight: Floats) -> Floats:
    """At (v, u): how much fold v adds to the value because fold u helped to learn its rule."""
    own, effects = scores.doubly_robust(), np.zeros((len(scores.folds), len(scores.folds)))
    fold = np.empty(len(own), dtype=np.intp)
    for at, rows in enumerate(scores.folds):
        fold[rows] = at
    for left_out in range(len(effects)):
        change = own - scores.without(left_out).doubly_robust()
        effects[:, left_out] = np.bincount(fold, weight * change) / len(own)
    np.fill_diagonal(effects, 0)
    return effects


def suits_fold_targeting(rules: Sequence[Scores]) -> bool:
    """Whether the design is plain. Elsewhere the mean of the folds' own intercepts is biased."""
    sample, steps = rules[0].sample, [each.nuisances for each in rules[0].interventions]
    if sample.cluster is not None or sample.weight.min() < sample.weight.max():
        return False
    if sample.outcome.has_censoring:
        return False
    fits = (
        fit for each in steps for fit in (each.propensity, each.seen_probability) if fit is not None
    )
    is_poor = any(arm.min() < _POOR_OVERLAP * arm.mean() for each in fits for arm in each.T)
    is_thin = (
        _has_few_units(each) or _has_few_followers(each, _AMPLE_FOLD) or _has_blank_fold(each)
        for each in rules
    )
    return not (is_poor or any(is_thin))


def _has_blank_fold(scores: Scores) -> bool:
    """Whether some fold has no follower, or only followers with one extreme outcome."""
    outcome, by_step = scores.sample.outcome, (each > 0 for each in scores.following)
    by_fold = (outcome.values[rows[follows[rows]]] for follows in by_step for rows in scores.folds)
    return any((each == bound).all() for each in by_fold for bound in outcome.bounds)


def has_sparse_folds(rules: Iterable[Scores]) -> bool:
    """Decided once for all rules: under two formulas, what two rules share would not cancel."""
    return any(_has_few_units(scores) or _has_few_followers(scores, SMALL_FOLD) for scores in rules)


def _has_few_units(scores: Scores) -> bool:
    cluster = scores.sample.cluster
    is_clustered = cluster is not None and cluster.max() + 1 < len(cluster)
    return is_clustered or min(map(len, scores.folds)) < SMALL_FOLD


def _has_few_followers(scores: Scores, least: int) -> bool:
    """Whether the folds' intercepts would absorb over 1 / `least` of the residual variance."""
    for weight in scores.following:
        by_fold = (weight[rows] for rows in scores.folds)
        absorbed = [(each @ each) / each.sum() ** 2 for each in by_fold if each.any()]
        if absorbed and np.mean(absorbed) > 1 / least + 1e-9:
            return True
    return False


def _fold_weights(scores: Scores) -> Floats:
    """Folds count alike, unless of few units. Evening out sampling weights too would add bias."""
    if _has_few_units(scores):
        return scores.sample.weight
    weight = scores.sample.weight.copy()
    for rows in scores.folds:
        weight[rows] /= len(rows)
    return weight / weight.mean()


def _centre(values: Floats, weight: Floats, folds: Sequence[Ints]) -> Floats:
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
