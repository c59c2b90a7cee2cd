"""The estimators of a rule's value, each written as its equation.

Each takes one rule's `Scores`, and returns the value with its influence curve. The functions after
them decide whether the folds are large enough for CV-TMLE to target each one separately.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from odtrformula.core.arrays import Floats, Ints
from odtrformula.estimators.scores import Scores
from odtrformula.estimators.targeting import Targeter

# With fewer rows or effective followers than this, a fold's own intercept absorbs over a tenth of
# its residual variance, so the influence curve is taken at the pooled intercept.
SMALL_FOLD = 10
# The default targets by fold only with this many effective followers in each. With 15, an
# intercept in each fold already costs coverage.
_AMPLE_FOLD = 16
# Overlap is poor if someone's probability of an arm is below this share of its mean. One such
# follower could then decide a fold's intercept.
_POOR_OVERLAP = 0.1


@dataclass(frozen=True)
class FoldChecks:
    """Signs that an estimator's folds were too small for a rule."""

    unfollowed: bool = False  # a fold had no follower
    one_outcome: bool = False  # a fold's followers all had the same, extreme outcome
    pooled_value: float = np.nan  # to compare with a value that averages the folds


@dataclass(frozen=True)
class RuleValue:
    """One estimate of one rule's value, with an entry of its influence curve for each person."""

    value: float
    influence: Floats
    checks: FoldChecks = FoldChecks()
    weight: Floats | None = None  # each row's part in the value, if not its sampling weight


def _mean(score: Floats, weight: Floats) -> RuleValue:
    """Return the weighted mean of a score, and the influence curve of that mean."""
    value = float(weight @ score / weight.sum())
    return RuleValue(value, weight * (score - value))


def gcomp(scores: Scores) -> RuleValue:
    """The mean prediction under the rule. It has no valid influence curve, so that is NaN."""
    value = _mean(scores.plug_in(), scores.sample.weight).value
    return RuleValue(value, np.full(len(scores.sample), np.nan))


def iptw(scores: Scores) -> RuleValue:
    """The mean of the outcome times the clever covariate, without normalising those weights."""
    return _mean(scores.clever_covariates[-1] * scores.weighted_outcome, scores.sample.weight)


def iptw_dr(scores: Scores) -> RuleValue:
    """The mean doubly robust score, also known as the augmented IPTW or one-step estimator."""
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
    checks = FoldChecks(
        unfollowed=bool(np.isnan(targeted.intercepts).any()),
        one_outcome=bool(np.isinf(targeted.intercepts).any()),
        pooled_value=pooled.value(scores.sample.weight),
    )
    return RuleValue(targeted.value(weight), influence, checks, weight)


def online(scores: Scores) -> RuleValue:
    """The mean doubly robust score after the burn-in, each fold scored by fits on earlier ones."""
    scored, followers = scores.scored, scores.follower_weight
    mean = _mean(np.where(scored, scores.doubly_robust(), 0), scores.sample.within(scored).weight)
    unfollowed = not all(followers[rows].any() for rows in scores.folds)
    return RuleValue(mean.value, mean.influence, FoldChecks(unfollowed))


def pair_effects(
    scores: Scores, weight: Floats, score: Callable[[Scores], Floats] = Scores.doubly_robust
) -> Floats:
    """Return a (folds, folds) matrix from which the covariance between folds is estimated.

    Entry (v, u) is how much fold v's part of the value changes because fold u helped to learn the
    rule that scores v. Each fold's outcomes shape the other's rule, so their errors are correlated,
    and `Estimates` adds the sum of the products of (v, u) and (u, v) to the variance. The
    value is the mean of `score`.
    """
    own, effects = score(scores), np.zeros((len(scores.folds), len(scores.folds)))
    fold = np.empty(len(own), dtype=np.intp)
    for at, rows in enumerate(scores.folds):
        fold[rows] = at
    for left_out in range(len(effects)):
        change = own - score(scores.without(left_out))
        effects[:, left_out] = np.bincount(fold, weight * change) / len(own)
    np.fill_diagonal(effects, 0)
    return effects


def suits_fold_targeting(rules: Sequence[Scores]) -> bool:
    """Whether CV-TMLE should fit an intercept in each fold, as the paper does, and not pool them.

    Averaging over the folds' own intercepts is biased where a few people can decide one of them:
    with clusters, unequal weights, censoring, poor overlap or small folds.
    """
    sample = rules[0].sample
    is_weighted = sample.weight.min() < sample.weight.max()
    if sample.cluster is not None or is_weighted or sample.outcome.has_censoring:
        return False
    for each in rules[0].interventions:  # all the rules share these probabilities
        for fit in (each.nuisances.propensity, each.nuisances.seen_probability):
            if fit is not None and any(arm.min() < _POOR_OVERLAP * arm.mean() for arm in fit.T):
                return False
    return not any(
        _has_few_units(each) or _has_few_followers(each, _AMPLE_FOLD) or _has_blank_fold(each)
        for each in rules
    )


def _has_blank_fold(scores: Scores) -> bool:
    """Whether some fold has no follower, or only followers with one extreme outcome."""
    outcome = scores.sample.outcome
    for weight, rows in product(scores.following, scores.folds):
        followers = outcome.values[rows[weight[rows] > 0]]
        if any((followers == bound).all() for bound in outcome.bounds):
            return True
    return False


def has_sparse_folds(rules: Iterable[Scores]) -> bool:
    """Whether any rule's folds are too small to give an influence curve at their own intercepts.

    This is decided once for all rules. If two rules' curves came from different formulas, what they
    have in common would not cancel in a contrast.
    """
    return any(_has_few_units(scores) or _has_few_followers(scores, SMALL_FOLD) for scores in rules)


def _has_few_units(scores: Scores) -> bool:
    """Whether a fold may hold few independent units, because it is small or rows are clustered."""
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
    """Return row weights that make the folds count equally, as in the paper's mean over folds.

    Only the folds' numbers of rows are evened out, as evening out their sampling weights would add
    bias. Folds with few units keep the sampling weights as they are.
    """
    if _has_few_units(scores):
        return scores.sample.weight
    weight = scores.sample.weight.copy()
    for rows in scores.folds:
        weight[rows] /= len(rows)
    return weight / weight.mean()


def _centre(values: Floats, weight: Floats, folds: Sequence[Ints]) -> Floats:
    """Subtract each fold's weighted mean from its values."""
    centred = values.copy()
    for rows in folds:
        centred[rows] -= weight[rows] @ values[rows] / weight[rows].sum()
    return centred


def _scale_by_followers(
    residual: Floats, clever: Floats, weight: Floats, folds: Sequence[Ints]
) -> Floats:
    """Rescale each fold's residuals as though its clever covariate had a mean of 1.

    A fold's own intercept makes its followers stand for the whole fold, however few they are.
    """
    scaled = residual.copy()
    for rows in folds:
        if (followers := weight[rows] @ clever[rows]) > 0:
            scaled[rows] *= weight[rows].sum() / followers
    return scaled
