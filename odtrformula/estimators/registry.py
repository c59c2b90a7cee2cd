"""The table of estimators by name, and the functions that apply them to every rule."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from odtrformula.core.arrays import Floats
from odtrformula.estimators import values
from odtrformula.estimators.probability import binomial_size
from odtrformula.estimators.scores import Scheme, Scores
from odtrformula.estimators.variance import Estimates

Targeting = Literal["fold", "pooled"]
Variance = Literal["corrected", "paper"]


@dataclass(frozen=True)
class Estimator:
    """An estimator: the name it is shown by, the fits that it scores with, and its equation."""

    title: str
    scheme: Scheme
    compute: Callable[[Scores], values.RuleValue]


# These are in the order of preference for reporting. The entry for CV-TMLE is its pooled form, and
# `estimate` calls `values.cv_tmle` in its place when each fold is targeted separately.
ESTIMATORS = {
    "cv_tmle": Estimator("CV-TMLE", "other_folds", values.tmle),
    "online": Estimator("online one-step", "earlier_folds", values.online),
    "tmle": Estimator("TMLE", "whole_sample", values.tmle),
    "iptw_dr": Estimator("IPTW-DR", "whole_sample", values.iptw_dr),
    "iptw": Estimator("IPTW", "whole_sample", values.iptw),
    "gcomp": Estimator("G-computation", "whole_sample", values.gcomp),
}
DEFAULT = ("gcomp", "iptw", "iptw_dr", "tmle", "cv_tmle")

# What a value is the value of. For a learned rule, that depends on which rows it was learned from.
KNOWN_RULE = "known rule"
LEARNED_ESTIMAND: dict[Scheme, str] = {
    "whole_sample": "whole-sample rule",
    "other_folds": "fold-specific rules",
    "earlier_folds": "sequential rules",
}


def estimate(
    scores: Mapping[Scheme, Sequence[Scores]], names: Sequence[str], targeting: Targeting
) -> tuple[Estimates, list[list[values.FoldChecks]]]:
    """Estimate each rule's value by each of the named estimators, on one partition.

    `scores` lists the rules under each scheme. The estimates are (rules, estimators), and the
    checks on the folds are nested in the same order.
    """
    any_scheme = next(iter(scores.values()))
    sample, value = any_scheme[0].sample, np.empty((len(any_scheme), len(names)))
    influence = np.empty((*value.shape, len(sample)))
    is_paired = any(each.has_pairs for each in scores.get("other_folds", ()))
    n_folds = len(scores["other_folds"][0].folds) if is_paired else 0
    pair_effect = np.zeros((*value.shape, 1, n_folds, n_folds))
    checks: list[list[values.FoldChecks]] = [[] for _ in any_scheme]
    for column, name in enumerate(names):
        compute, rules = ESTIMATORS[name].compute, scores[ESTIMATORS[name].scheme]
        if name == "cv_tmle" and targeting == "fold":
            compute = partial(values.cv_tmle, sparse=values.has_sparse_folds(rules))
        for row, rule in enumerate(rules):
            found = compute(rule)
            value[row, column], influence[row, column] = found.value, found.influence
            checks[row].append(found.checks)
            if rule.has_pairs:
                weight = rule.sample.weight if found.weight is None else found.weight
                pair_effect[row, column] = values.pair_effects(rule, weight)
    estimates = Estimates.of(value, influence, sample.cluster, pair_effect)
    if sample.outcome.is_binary:
        estimates = replace(estimates, binomial_size=_binomial_sizes(scores, names, value))
    return estimates, checks


def _binomial_sizes(
    scores: Mapping[Scheme, Sequence[Scores]], names: Sequence[str], value: Floats
) -> Floats:
    """Find the size that caps each probability's precision, shaped (rules, estimators)."""
    schemes = [ESTIMATORS[name].scheme for name in names]
    by_scheme = {scheme: list(map(binomial_size, scores[scheme])) for scheme in set(schemes)}
    sizes = np.array([by_scheme[each] for each in schemes]).T
    if "iptw" in names:
        # Its weights are not normalised, so its variance does not fall towards a value of 1, as a
        # proportion's does. A score interval there would be too short on its upper side.
        at, rules = names.index("iptw"), scores[ESTIMATORS["iptw"].scheme]
        is_weighted = np.array([(each.clever_covariates[-1] != 1).any() for each in rules])
        sizes[is_weighted & (value[:, at] > 0.5), at] = np.nan
    return sizes


def estimate_repeats(
    repeats: Sequence[Mapping[Scheme, Sequence[Scores]]], names: Sequence[str], targeting: Targeting
) -> tuple[Estimates, list[list[list[values.FoldChecks]]]]:
    """Average the estimates over partitions. The checks are by partition, rule and estimator.

    Only the first partition has the scheme "earlier_folds". Its online estimate stands for them
    all, so its spread between partitions is unknown, and is set to NaN.
    """
    found = [estimate({**repeats[0], **each}, names, targeting) for each in repeats]
    estimates = Estimates.pool([each for each, _ in found])
    estimates.shift[:, [ESTIMATORS[name].scheme == "earlier_folds" for name in names]] = np.nan
    return estimates, [checks for _, checks in found]
