"""Measure a cohort's balance in each period, while its time-varying covariates are at hand."""

from collections.abc import Sequence

import numpy as np

from odtrformula.compiler.cohort import CompiledCohort
from odtrformula.core.arrays import Floats
from odtrformula.estimators.scores import Scores
from odtrformula.explain.characteristics import Term, compared_terms, moments


def period_balance(cohort: CompiledCohort, rules: Sequence[Scores]) -> tuple[list[str], Floats]:
    """Return the covariates' terms, and their imbalance shaped (periods, rules, terms).

    Imbalance is the weighted mean among a rule's followers through a period, minus that among all
    who reached the period under the rule, over the standard deviation of the second group. It is
    NaN where there are no followers, or where the term does not vary.
    """
    columns = (c for c in cohort.pooled.baseline() if c.name != cohort.periods.period_column)
    terms, deciding = compared_terms(columns), cohort.study.sample.deciding
    found = np.full((len(deciding), len(rules), len(terms)), np.nan)
    for period, at in enumerate(deciding):
        own = [Term("", "", each.values[cohort.rows[at]], each.is_share) for each in terms]
        for row, rule in enumerate(rules):
            reached = rule.reaching(at)
            weights = np.column_stack([reached, reached * rule.interventions[at].ratio])
            for column, term in enumerate(own):
                means, variances = moments(term, weights)
                if variances[0] > 0:
                    found[period, row, column] = (means[1] - means[0]) / np.sqrt(variances[0])
    return [each.words for each in terms], found
