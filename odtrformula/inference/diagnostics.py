"""Checks on a fit: learners, followers, propensities and the stability of learned rules."""

import numpy as np
import xarray as xr

from odtrformula.errors import count
from odtrformula.estimators.registry import LEARNED_ESTIMAND
from odtrformula.inference.view import FitView, View


def diagnostics(view: FitView) -> xr.Dataset:
    rules = view.scores(view.reported_scheme)
    nuisances, scored = rules[0].steps[0].nuisances, rules[0].scored
    by_rule = []
    for scores in rules:
        weight = scores.follower_weight[scored]
        effective = weight.sum() ** 2 / (weight @ weight) if weight.any() else 0.0
        by_rule.append(((weight > 0).sum(), effective, weight.max()))
    checks = view.dataset[["learner_weight", "learner_risk", "rule", "arm"]].copy()
    checks.attrs = {"scheme": view.reported_scheme}
    names = ("followers", "effective_sample_size", "largest_weight")
    for name, column in zip(names, zip(*by_rule, strict=True), strict=True):
        checks[name] = "rule", np.array(column)
    uncensored = nuisances.risks.uncensored_probability if nuisances.risks else None
    for name, probability, floor in (
        ("propensity", nuisances.propensity, nuisances.propensity_floor),
        ("seen_probability", nuisances.seen_probability, nuisances.seen_floor),
        ("uncensored_probability", uncensored, nuisances.seen_floor),
    ):
        if probability is not None:
            checks[f"{name}_min"] = "arm", probability[scored].min(axis=0)
            checks[f"{name}_max"] = "arm", probability[scored].max(axis=0)
            checks[f"{name}_bounded"] = "arm", (probability[scored] < floor).sum(axis=0)
    return checks


def stability(view: FitView, label: str) -> xr.Dataset:
    by_person = view.dataset["agreement"].sel(learned_rule=label, drop=True)
    return xr.Dataset(
        {
            "agreement": np.average(by_person.values, weights=view.sample.weight),
            "unanimous": np.average(by_person.values > 1 - 1e-9, weights=view.sample.weight),
            "person_agreement": by_person.copy(),
        },
        attrs={"rule": label},
    )


def variance_notes(view: View) -> list[str]:
    if view.settings.variance == "paper" and LEARNED_ESTIMAND["other_folds"] in view.estimand:
        return [
            "With variance='paper', a learned rule's interval leaves out the covariance between "
            "folds, and is often too narrow. Fit with variance='corrected' and three folds or more."
        ]
    return []


def overlap_notes(view: FitView, subject: str) -> list[str]:
    """For what compares the arms in everyone, whatever the rules avoid."""
    nuisances = view.nuisances("other_folds")
    least = nuisances.propensity.min(axis=1)
    unsupported = (least <= 0) | (least < nuisances.propensity_floor)
    if not (n_rows := int(unsupported[view.sample.weight > 0].sum())):
        return []
    return [
        f"{subject} covers {count(n_rows, 'row')} with little or no chance of some arm. Their "
        "effect is extrapolated, and the intervals do not allow for that. Fit again without them."
    ]
