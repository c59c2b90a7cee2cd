"""Checks on a fit: learners, followers, propensities and the stability of learned rules."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import effective_size
from odtrformula.errors import count
from odtrformula.estimators.registry import LEARNED_ESTIMAND
from odtrformula.estimators.scores import Scores
from odtrformula.inference.datasets import Variables
from odtrformula.inference.view import FitView, View


def diagnostics(view: FitView) -> xr.Dataset:
    """Gather the learners' weights and risks, each rule's support, and the probabilities' ranges.

    With stages, each variable has that dimension first, and the inverse weights are cumulative.
    """
    rules, is_staged = view.scores(view.reported_scheme), bool(view.settings.stages)
    checks = view.dataset[["learner_weight", "learner_risk", "rule", "arm"]].copy()
    checks.attrs = {"scheme": view.reported_scheme}
    last_steps = {step.stage: at for at, step in enumerate(view.sample.steps)}
    by_stage = [
        _support(rules, last_steps[at]) | _ranges(stage, view.settings.arms)
        for at, stage in enumerate(view.stages)
    ]
    # A stage lacks some variables, as when nobody was lost at it, and then has NaN for them.
    examples = {name: variable for each in by_stage for name, variable in each.items()}
    for name, (dim, example) in examples.items():
        absent = dim, np.full(len(example), np.nan)
        table = np.array([each.get(name, absent)[1] for each in by_stage])
        checks[name] = (("stage", dim), table) if is_staged else (dim, table[0])
    return checks if is_staged else checks.drop_vars("mean_weight")


def _support(rules: Sequence[Scores], step: int) -> Variables:
    """Describe each rule's followers up to a step, and their inverse probability weights."""
    scored = rules[0].scored
    weights = [(each.clever_covariates[step] * each.sample.weight)[scored] for each in rules]
    columns = {
        "followers": [(each > 0).sum() for each in weights],
        "effective_sample_size": list(map(effective_size, weights)),
        "largest_weight": [each.max() for each in weights],
        "mean_weight": [each.sum() / rules[0].sample.weight[scored].sum() for each in weights],
    }
    return {name: ("rule", np.array(column)) for name, column in columns.items()}


def _ranges(stage: FitView, arms: list[str]) -> Variables:
    """Find each fitted probability's range in each arm, and how many values are under its floor."""
    nuisances, found = stage.nuisances(stage.reported_scheme), Variables()
    scored = ~np.isnan(nuisances.propensity[:, 0])
    places = [arms.index(arm) for arm in stage.settings.arms]
    uncensored = nuisances.risks.uncensored_probability if nuisances.risks else None
    for name, probability, floor in (
        ("propensity", nuisances.propensity, nuisances.propensity_floor),
        ("seen_probability", nuisances.seen_probability, nuisances.seen_floor),
        ("uncensored_probability", uncensored, nuisances.seen_floor),
    ):
        if probability is not None:
            own = probability[scored]
            figures = {"min": own.min(0), "max": own.max(0), "bounded": (own < floor).sum(0)}
            for kind, values in figures.items():
                by_arm = pd.Series(values, places).reindex(range(len(arms)))
                found[f"{name}_{kind}"] = "arm", by_arm.to_numpy()
    return found


def stability(view: FitView, label: str) -> xr.Dataset:
    """Summarise how well the versions of a rule that were learned in different folds agree."""
    by_person = view.dataset["agreement"].sel(learned_rule=label, drop=True)
    variables = {
        "agreement": np.average(by_person.values, weights=view.sample.weight),
        "unanimous": np.average(by_person.values > 1 - 1e-9, weights=view.sample.weight),
        "person_agreement": by_person.copy(),
    }
    return xr.Dataset(variables, attrs={"rule": label})


def variance_notes(view: View) -> list[str]:
    """Write a note if a learned rule's interval leaves out the covariance between folds."""
    if view.settings.variance == "paper" and LEARNED_ESTIMAND["other_folds"] in view.estimand:
        return [
            "With variance='paper', a learned rule's interval leaves out the covariance between "
            "folds, and is often too narrow. Fit with variance='corrected' and three folds or more."
        ]
    return []


def overlap_notes(view: FitView, subject: str) -> list[str]:
    """Write a note on poor overlap, for a summary that compares the arms in everyone."""
    nuisances = view.nuisances("other_folds")
    least = nuisances.propensity.min(axis=1)
    unsupported = (least <= 0) | (least < nuisances.propensity_floor)
    if not (n_rows := int(unsupported[view.sample.weight > 0].sum())):
        return []
    return [
        f"{subject} covers {count(n_rows, 'row')} with little or no chance of some arm. Their "
        "effect is extrapolated, and the intervals do not allow for that. Fit again without them, "
        "and report the result as being for the other people only."
    ]
