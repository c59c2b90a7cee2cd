"""Confidence limits for the value of the truly optimal rule, and for its gain over the best arm.

No rule beats the optimal one, so the learned rule's cross-validated interval gives the cautious
limit. Its other end falls short of the optimum by whatever the learners missed. The hopeful limit
therefore comes from rules that are scored on the rows that they were learned from, which flatters
them. Nothing is refitted: every rule here is made from the blips that the dataset holds.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from odtrformula.core.arrays import Floats, Ints, at_arm
from odtrformula.errors import NotEstimableError
from odtrformula.estimators import registry
from odtrformula.estimators.scores import Intervention, Scheme, Scores
from odtrformula.estimators.variance import Estimates
from odtrformula.explain.characteristics import compared_terms
from odtrformula.inference.caveats import joined, value_caveats
from odtrformula.inference.view import FitView

# Shrinkage can leave a rule giving everyone one arm, although its blips still rank people well. So
# the threshold for giving each arm is also tried at these quantiles.
_DECILES = np.arange(1, 10) / 10
_FLAT = 1e-9  # blips that vary by less than this share of the outcome's range rank nobody


def best_possible(view: FitView, rule: str) -> xr.Dataset:
    """Bound the optimal rule on a learned rule's covariates, or raise `NotEstimableError`.

    The dataset has `ci_low` and `ci_high` on `quantity`. The "value" is on the outcome's scale. The
    "gain" over the best arm for everyone is a benefit, whichever way the outcome runs, and is never
    negative. The attribute `caveat` has the caveats of the learned rule and of the arms.
    """
    _check(view, rule)
    sign, outcome = view.settings.sign, view.sample.outcome
    values, caveat = _cross_validated(view, rule)
    # From here on the values are signed so that higher is better. The learned rule comes first.
    low, high = np.sort(sign * np.hstack(values.interval(view.ci_prob))).T
    jacobian = sign * np.column_stack([np.ones(len(view.arms)), -np.eye(len(view.arms))])
    gains = values.transform(jacobian @ values.value, jacobian[None])
    gain_low, gain_high = np.hstack(gains.interval(view.ci_prob)).T
    hoped_value, hoped_gain = _in_sample_limits(view, rule)

    value = sign * np.array([low[0], max(high.max(), hoped_value.max())])
    # The gain over the best arm is the smallest of the gains over each arm.
    gain = np.array([gain_low.min(), np.maximum(gain_high, hoped_gain).min()])
    limits = np.array([np.sort(value).clip(*outcome.bounds), gain.clip(0, outcome.span)])
    limits += 0.0  # avoids "-0"
    variables = {"ci_low": ("quantity", limits[:, 0]), "ci_high": ("quantity", limits[:, 1])}
    return xr.Dataset(variables, {"quantity": ["value", "gain"]}, {"rule": rule, "caveat": caveat})


def check_one_decision(view: FitView) -> None:
    """Refuse a study with stages or periods."""
    if view.settings.cohort or view.settings.stages:
        kind = "a cohort" if view.settings.cohort else "a study with stages"
        raise NotEstimableError(
            f"best_possible() is for one decision, and this is {kind}. What a learned rule misses "
            "at one decision also changes the best choice at the others, and the limits do not "
            "allow for that. The best rule is at least as good as the learned one, so use "
            "contrast() to see how much it gains at the least."
        )


def _check(view: FitView, rule: str) -> None:
    check_one_decision(view)
    record = view.settings.rules[rule]
    costs = record.cost.values() if isinstance(record.cost, dict) else [record.cost]
    restrictions = {
        "is a tree": record.kind == "tree",
        "has a cost": any(costs),
        "has a budget": record.budget is not None,
        "has a min_propensity": bool(record.min_propensity),
    }
    for words, applies in restrictions.items():
        if applies:
            raise NotEstimableError(
                f"best_possible() bounds the best of all rules, but the rule {rule!r} {words}, so "
                "it was not learned to come near that one. Add a rule with no restriction, as in "
                f"of.optimal({record.formula!r}), and ask about it. No restricted rule on those "
                "covariates can do better than its limits allow."
            )
    for scheme, estimator in (("other_folds", "cv_tmle"), ("whole_sample", "tmle")):
        if scheme not in view.schemes:
            raise NotEstimableError(
                "best_possible() needs both the cross-validated fits and those to the whole "
                f"sample. Add {estimator!r} to estimators= and fit again."
            )


def _cross_validated(view: FitView, rule: str) -> tuple[Estimates, str]:
    """Estimate by CV-TMLE the learned rule's value and then each arm's, and join their caveats."""

    def with_arms(copy: FitView, repeat: int) -> dict[Scheme, list[Scores]]:
        learned = copy.scores("other_folds", repeat)[view.labels.index(rule)]
        (own,) = learned.interventions
        given = (np.broadcast_to(arm, own.assignment.shape) for arm in np.eye(len(view.arms)))
        arms = [Intervention(own.step, own.nuisances, each) for each in given]
        return {"other_folds": [learned, *(replace(learned, interventions=[a]) for a in arms)]}

    def estimate(copy: FitView, repeat: int) -> Estimates:
        return registry.estimate(with_arms(copy, repeat), ["cv_tmle"], view.settings.targeting)[0]

    values = view.pooled(estimate)
    caveat = joined(value_caveats(with_arms(view, 0), ["cv_tmle"], values.value).ravel())
    return values.with_wald_intervals() if view.keeps_wald_intervals else values, caveat


def _in_sample_limits(view: FitView, rule: str) -> tuple[Floats, Floats]:
    """Find, for each arm, the largest upper limits of its candidate rules' values and gains.

    A candidate's value is its mean doubly robust score, signed so that higher is better.
    """
    by_copy = []
    for copy in view.copies:
        repeats = [copy.pseudo_outcomes(rule, at) for at in range(view.settings.repeats)]
        scores = view.settings.sign * np.mean(repeats, axis=0)
        by_copy.append(_candidate_estimates(copy, rule, scores))
    pooled = map(Estimates.of_imputations, zip(*by_copy, strict=True))
    value, gain = np.transpose([each.interval(view.ci_prob)[1].max(axis=0) for each in pooled])
    return value, gain


def _candidate_estimates(view: FitView, rule: str, scores: Floats) -> Iterator[Estimates]:
    """Yield a table for each arm. Its rows are candidates, and its columns their value and gain."""
    step, weight = view.sample.decision, view.sample.weight
    learned = view.stored.read("assignment", step, 0, scheme="whole_sample", rule=rule)
    blips = _ranking_blips(view, rule, scores)
    for arm in range(len(view.arms)):
        candidates = [learned.argmax(axis=1), *_with_thresholds(blips, arm, weight)]
        own = np.array([at_arm(scores, given) for given in candidates])
        terms = np.stack([own, own - scores[:, arm]], axis=1)
        mean = terms @ weight / weight.sum()
        yield Estimates.of(mean, weight * (terms - mean[..., None]), view.cluster)


def _ranking_blips(view: FitView, rule: str, scores: Floats) -> Floats:
    """Read the whole-sample rule's blips, (rows, arms), signed so that higher is better.

    A classifier has none, and an ensemble that chose the mean has the same for everyone. A linear
    regression of the scores on the rule's covariates then stands in. Without it, a study too small
    to learn from would seem to show that there is nothing to gain.
    """
    step, root = view.sample.decision, np.sqrt(view.sample.weight)[:, None]
    blips = view.stored.read("blip", step, 0, scheme="whole_sample", learned_rule=rule)
    if np.ptp(blips, axis=0).max() > _FLAT * view.sample.outcome.span:
        return view.settings.sign * blips
    names = view.settings.rules[rule].columns
    terms = compared_terms(each for name, each in view.covariates.items() if name in names)
    columns = [np.nan_to_num(each.values) for each in terms]  # gaps have a term of their own
    X = np.column_stack([np.ones(len(scores)), *((c - c.mean()) / (c.std() or 1) for c in columns)])
    return X @ np.linalg.lstsq(root * X, root * (scores - scores[:, :1]))[0]


def _with_thresholds(blips: Floats, arm: int, weight: Floats) -> Iterator[Ints]:
    """Yield rules that give an arm to those whom it suits most, and the rest their next best."""
    others = np.where(np.arange(blips.shape[1]) == arm, -np.inf, blips)
    advantage, next_best = blips[:, arm] - others.max(axis=1), others.argmax(axis=1)
    for cut in np.quantile(advantage, _DECILES, weights=weight, method="inverted_cdf"):
        # Where many tie at the top, as with one binary covariate, they are the ones given the arm.
        is_given = advantage > cut if cut < advantage.max() else advantage == cut
        yield np.where(is_given, arm, next_best)
