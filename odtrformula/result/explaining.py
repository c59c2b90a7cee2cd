"""Run the analyses that explain a rule or test its robustness, and raise their warnings.

Each function serves the `Result` method of its name, whose docstring describes it. The numbers
come from `explain`, and their tables from `reporting.summaries`.
"""

from dataclasses import asdict
from typing import cast

import numpy as np
import pandas as pd

from odtrformula.analysis.analyse import Source
from odtrformula.core.checks import check_number
from odtrformula.core.sample import Column
from odtrformula.data.doubts import spelling_notes
from odtrformula.errors import OdtrError, warn
from odtrformula.explain import best_possible as optimum
from odtrformula.explain import sensitivity as bounds
from odtrformula.explain.diagnostics import overlap_notes, variance_notes
from odtrformula.explain.effect_by import effect_by_level, effect_curve
from odtrformula.explain.effect_modifiers import effect_modifiers as regress_scores
from odtrformula.explain.heterogeneity import heterogeneity as test_heterogeneity
from odtrformula.explain.importance import importance as rises_in_error
from odtrformula.explain.ranking import ranking_notes
from odtrformula.inference.curves import Lineage
from odtrformula.inference.subgroups import MOST_NUMBERS, Breaks
from odtrformula.inference.view import FitView, View
from odtrformula.reporting import summaries
from odtrformula.result.base import Kept, keep
from odtrformula.result.columns import split_imputations
from odtrformula.rules.learned import LearnedRule

_LARGEST_SHARE = 0.99  # a confounder that explained all the variance would have infinite bounds


def effect_modifiers(
    view: FitView, rule: str | None, sources: list[Source], kept: dict[str, Kept]
) -> pd.DataFrame:
    """Regress the doubly robust scores on the rule's design matrix, in each imputation."""
    label, treatment = view.pick_learned(rule), view.settings.treatment

    def compute() -> Kept:
        designs = []
        for source in sources:
            design = cast(LearnedRule, source.rules[label].stages[treatment])._origin.design
            (X,), names = design.build([source.stage_tables[treatment]])
            if design.intercept:
                X, names = np.column_stack([np.ones(len(X)), X]), ["Intercept", *names]
            designs.append((X, names))
        table, notes = regress_scores(view, label, designs)
        return {"table": table.reset_index().to_dict("list"), "notes": notes}

    found = keep(kept, compute if sources else None, "effect_modifiers()", label, treatment)
    warn(found["notes"])
    index = ["term"] if len(view.arms) == 2 else ["arm", "term"]
    return pd.DataFrame(found["table"]).set_index(index)


def best_possible(view: FitView, rule: str | None) -> summaries.Summary:
    """Bound the optimal rule, and warn of whatever makes those limits doubtful."""
    optimum.check_one_decision(view)
    found = optimum.best_possible(view, view.pick_learned(rule))
    notes = overlap_notes(view, "This table") + variance_notes(view)
    warn(notes)
    return summaries.best_possible(found, view, notes)


def heterogeneity(view: FitView, rule: str | None, n_groups: int) -> summaries.Summary:
    """Test whether the effect follows the rule's out-of-fold blips."""
    label = view.pick_learned(rule)
    found = test_heterogeneity(view, label, n_groups)
    notes = ranking_notes(view, label, "This table") + overlap_notes(view, "this table")
    notes += variance_notes(view)
    warn(notes)
    return summaries.heterogeneity(found, view, label, notes)


def importance(
    view: FitView, rule: str | None, sources: list[Source], kept: dict[str, Kept]
) -> summaries.Summary:
    """Rank the rule's covariates by permutation importance, using its fold-specific versions."""
    label, treatment = view.pick_learned(rule), view.settings.treatment

    def compute() -> Kept:
        fits = [(each.stage_tables[treatment], each.versions[label][treatment]) for each in sources]
        return {"rises": rises_in_error(view, label, fits)}

    found = keep(kept, compute if sources else None, "importance()", label, treatment)
    return summaries.importance(found["rises"], view, label)


def effect_by(
    view: FitView, columns: list[Column], breaks: Breaks, rule: str | None
) -> summaries.Summary:
    """Estimate the effect by level, or as a curve. `columns` has one column for each imputation."""
    by, label = columns[0], view.pick_following(rule)
    n_values = len(np.unique(by.values[~np.isnan(by.values)]))
    if breaks is None and by.levels is None and n_values > MOST_NUMBERS:
        found = effect_curve(view, label, columns)
    else:
        found = effect_by_level(view, label, by, split_imputations(view, columns, breaks))
    notes = overlap_notes(view, "this table") + spelling_notes(by.name, by.levels or ())
    warn(notes)
    return summaries.effect_by(found, view, by, notes)


def sensitivity(
    view: View,
    cf_y: float,
    cf_d: float,
    rho: float,
    estimator: str | None,
    lineage: Lineage | None,
    kept: dict[str, Kept],
) -> summaries.Summary:
    """Bound each contrast's bias. What is kept does not depend on the confounder's strength."""
    for argument, share in (("cf_y", cf_y), ("cf_d", cf_d)):
        check_number(argument, share, 0, _LARGEST_SHARE, "a share, such as 0.03")
    check_number("rho", rho, -1, 1, "a correlation")
    name = view.pick_estimator(estimator)
    bounds.check_contrast(view, name)
    if lineage is None and kept and name != view.pick_estimator():
        raise OdtrError(f"A saved contrast keeps the bounds of {view.pick_estimator()!r} alone.")

    def compute() -> Kept:
        found = bounds.exposures(view, cast(Lineage, lineage), name)
        return {"contrasts": {label: asdict(each) for label, each in found.items()}}

    records = keep(kept, compute if lineage else None, "sensitivity()", name)["contrasts"]
    exposures = {label: bounds.Exposure(**records[label]) for label in view.labels}
    if any(each.is_unstable for each in exposures.values()):
        warn(bounds.UNSTABLE_NOTE)
    found = bounds.sensitivity(exposures, cf_y, cf_d, rho)
    return summaries.sensitivity(found, view.select([name]), list(exposures.values()))
