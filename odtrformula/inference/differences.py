"""For how many people two rules differ, and whether enough of them carry the contrast."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from odtrformula.core.limits import FEW
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.estimators.scores import Scheme, Scores
from odtrformula.inference.caveats import is_nearly_constant
from odtrformula.inference.datasets import Variables
from odtrformula.inference.view import View

Repeats = Sequence[Mapping[Scheme, Sequence[Scores]]]
_SAME = 1e-9  # assignment probabilities that are closer than this differ only by rounding


def between(view: View, first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
    """Count the people for whom two rows' rules differ, and tell whether they are too few.

    Both answers are by estimator. The count is NaN where it is not known, as between two subgroups.
    """
    if view.has_fits:
        return compare_scores(view.fits("A contrast").repeats, view.estimators, first, second)
    groups = view.subgroups
    if "n_differ" not in view.dataset or not groups or groups[first] != groups[second]:
        return np.full(len(view.estimators), np.nan), np.zeros(len(view.estimators), dtype=bool)
    other = view.dataset["other_rule"].values.tolist().index(view.base_rules[second])
    n_differ, few = (view.dataset[name].values for name in ("n_differ", "few_differ"))
    return n_differ[first, :, other], few[first, :, other]


def within_subgroups(repeats: Repeats, names: Sequence[str], n_rules: int) -> Variables:
    """Store `between` for every pair of rules in each subgroup, as that result keeps no fits."""
    n_rows = len(next(iter(repeats[0].values())))
    n_differ = np.zeros((n_rows, len(names), n_rules))
    few = np.zeros(n_differ.shape, dtype=bool)
    for start in range(0, n_rows, n_rules):
        for first, second in combinations(range(n_rules), 2):
            found = compare_scores(repeats, names, start + first, start + second)
            for table, column in zip((n_differ, few), found, strict=True):
                table[start + first, :, second] = table[start + second, :, first] = column
    dims = ("rule", "estimator", "other_rule")
    return {"n_differ": (dims, n_differ), "few_differ": (dims, few)}


def compare_scores(
    repeats: Repeats, names: Sequence[str], first: int, second: int
) -> tuple[np.ndarray, np.ndarray]:
    """Compute `between` from the scores, with each count averaged over partitions."""
    by_scheme = {}
    for scheme in repeats[0]:
        counts = [_counts(each[scheme][first], each[scheme][second]) for each in repeats]
        by_scheme[scheme] = np.mean(counts, axis=0)
    by_estimator = np.array([by_scheme[ESTIMATORS[name].scheme] for name in names])
    n_differ, *followers, is_flat, is_apart = by_estimator.T
    is_few = (np.min(followers, axis=0) < FEW) | (is_flat > 0.5)
    return n_differ, ((n_differ > 0) | (is_apart > 0)) & is_few


def _counts(first: Scores, second: Scores) -> tuple[int, int, int, bool, bool]:
    """Describe the people for whom two rules differ, on one partition.

    It returns how many they are, how many of them followed the first rule and the second, and
    whether those followers nearly all had one outcome. Last is whether the rules have different
    outcome regressions. Two regimes can then differ in value although they differ for nobody.
    """
    sample, differs = first.sample, np.zeros(len(first.sample), dtype=bool)
    # Two regimes can differ only for those who followed both up to a decision.
    for at, step in enumerate(sample.steps):
        one, other = first.interventions[at].assignment, second.interventions[at].assignment
        gap = np.abs(one - other) @ np.ones(step.n_arms)
        reached = np.minimum(first.reaching(at), second.reaching(at)) > 0
        differs[step.rows] |= (gap > _SAME) & reached
    differs &= first.scored
    follows = [differs & (each.clever_covariates[-1] > 0) for each in (first, second)]
    sizes = [int(each.sum()) for each in follows]
    # Treatment as it was given differs from a rule only in those who broke that.
    if any(np.any(each.as_observed) for each in (*first.interventions, *second.interventions)):
        sizes = [max(sizes)] * 2
    outcomes = sample.outcome.values[follows[0] | follows[1]]
    own, others = (each.interventions[0].nuisances.prediction for each in (first, second))
    is_apart = own is not others and not np.array_equal(own, others, equal_nan=True)
    return int(differs.sum()), sizes[0], sizes[1], is_nearly_constant(outcomes), is_apart
