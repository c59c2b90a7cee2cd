"""Which summaries a report can give of a result.

The report asks here before it computes a summary. An error from one that applies is then a real
fault, and reaches the user in place of a page with a section missing.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from odtrformula.core.limits import FEW
from odtrformula.errors import NotEstimableError
from odtrformula.estimators.registry import ESTIMATORS
from odtrformula.inference.layout import REPEAT
from odtrformula.inference.view import FitView, View

N_GROUPS = 4  # in the report's tests of heterogeneity
NO_TERMS = "~ 1"  # the formula of a model or a rule that reads no covariate


T = TypeVar("T")


def if_estimable(summarise: Callable[[], T]) -> T | None:
    """Return a summary, or None if the data cannot give it. Any other error is raised.

    A few refusals depend on the data in a way that only the computation can discover.
    """
    try:
        return summarise()
    except NotEstimableError:
        return None


def has_one_population(fit: FitView, stage: FitView) -> bool:
    """Whether the same people faced this decision in every imputation, as each summary needs."""
    copies = [copy.stage(stage.settings.treatment, "The report") for copy in fit.copies]
    return all(np.array_equal(copy.dataset["obs"], stage.dataset["obs"]) for copy in copies)


def has_blips(stage: FitView, rule: str) -> bool:
    """Whether a rule has out-of-fold blips. A known rule has none, and neither has a classifier."""
    if rule not in stage.learned_rules or "other_folds" not in stage.schemes:
        return False
    name = REPEAT + "blip" if REPEAT + "blip" in stage.dataset else "blip"
    blips = [each.dataset[name].sel(learned_rule=rule) for each in stage.copies]
    return not any(each.sel(scheme="other_folds").isnull().any() for each in blips)


def has_heterogeneity(stage: FitView, rule: str) -> bool:
    """Whether there are blips to rank people by, and enough people for each group."""
    return has_blips(stage, rule) and stage.n_rows >= N_GROUPS * FEW


def has_sensitivity(fit: FitView, contrast: View) -> bool:
    """Whether the bias of a contrast can be bounded.

    That needs one decision, two rules compared in everyone, an interval and an outcome regression.
    """
    name = contrast.pick_estimator()
    if fit.settings.stage_labels or name == "gcomp" or not compares_rules(contrast):
        return False
    return not np.isnan(fit.nuisances(ESTIMATORS[name].scheme).prediction).all()


def compares_rules(view: View) -> bool:
    """Whether its rows compare two rules in everyone, and are not subgroups or expressions."""
    settings = view.settings
    if view.subgroups or view.scale in (None, "derived") or not settings.pairs:
        return False
    return all(set(settings.pairs[label]) <= set(settings.rules) for label in view.labels)


def is_randomised(stage: FitView) -> bool:
    """Whether the model says so: its propensity is known, or is fitted as a constant."""
    model = stage.settings.propensity_model
    return model is None or model.formula == NO_TERMS
