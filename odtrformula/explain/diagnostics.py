"""Checks on a fit: learners, followers, propensities and the stability of learned rules."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from odtrformula.core.arrays import Floats, at_arm, effective_size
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
    if view.settings.cohort:
        return _by_period(view, rules, checks)
    if is_staged and view.settings.endpoint:  # `seen_probability` is then of no censoring
        checks.attrs["time"] = view.settings.endpoint.time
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


def _by_period(view: FitView, rules: Sequence[Scores], checks: xr.Dataset) -> xr.Dataset:
    """Add a cohort's support, balance and ranges. Followers are those who are still at risk."""
    sample, dims = view.sample, ("stage", "rule")
    support = [_support(rules, at) for at in sample.deciding]
    for name in support[0]:
        checks[name] = dims, np.array([each[name][1] for each in support])
    checks["imbalance"] = imbalance = view.dataset["imbalance"]
    checks["largest_imbalance"] = dims, np.fmax.reduce(abs(imbalance.values), 2, initial=np.nan)
    # The chances of each arm, where there was a choice, and of staying under the arm last given.
    has_choice, given = view.has_choice & rules[0].scored, view.dataset["arm_given"].values
    for each in rules[0].interventions:
        step, fits, chances = each.step, each.nuisances, []
        if step.kind == "decision":
            own = fits.propensity[step.of(has_choice[step.stage])]
            chances += [("propensity", *pair, fits.propensity_floor) for pair in enumerate(own.T)]
        period = step.stage - (step.kind == "staying")
        if fits.seen_probability is not None:
            seen, arms = at_arm(fits.seen_probability, fits.step.arm), step.of(given[period])
            for arm in np.unique(arms):
                chances.append(("seen_probability", arm, seen[arms == arm], fits.seen_floor))
        for name, arm, values, floor in chances:
            _widen_range(checks, name, (period, arm), values, floor)
    return checks.assign_attrs(period=view.settings.period_words)


def _widen_range(
    checks: xr.Dataset, name: str, at: tuple[int, int], values: Floats, floor: float
) -> None:
    """Count some probabilities in the range of their (period, arm)."""
    shape = checks.sizes["stage"], checks.sizes["arm"]
    parts = ("min", np.fmin, values), ("max", np.fmax, values), ("bounded", np.add, values < floor)
    for kind, combine, own in parts:
        if (key := f"{name}_{kind}") not in checks:
            checks[key] = ("stage", "arm"), np.full(shape, 0 if kind == "bounded" else np.nan)
        table = checks.variables[key].values
        table[at] = combine.reduce(own, initial=table[at])


def _support(rules: Sequence[Scores], step: int) -> Variables:
    """Describe each rule's followers up to a step, and their inverse probability weights."""
    scored = rules[0].scored
    weights = [(each.clever_covariates[step] * each.sample.weight)[scored] for each in rules]
    mean = [each.sum() / rules[0].sample.weight[scored].sum() for each in weights]
    if rules[0].sample.is_cohort:
        weights = [each * rules[0].sample.steps[step].at_risk[scored] for each in weights]
    columns = {
        "followers": [(each > 0).sum() for each in weights],
        "effective_sample_size": list(map(effective_size, weights)),
        "largest_weight": [each.max() for each in weights],
        "mean_weight": mean,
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
    weight, attrs = view.sample.weight, {"rule": label}
    if view.settings.cohort:
        by_person, weight = by_person.where(view.has_choice), weight * view.has_choice
        attrs["note"] = " Both are over the person-periods in which there was a choice."
    variables = {
        "agreement": np.average(by_person.fillna(0).values, weights=weight),
        "unanimous": np.average(by_person.values > 1 - 1e-9, weights=weight),
        "person_agreement": by_person.copy(),
    }
    return xr.Dataset(variables, attrs=attrs)


def variance_notes(view: View) -> list[str]:
    """Write a note if a learned rule's interval leaves out the covariance between folds."""
    if view.settings.variance == "paper" and LEARNED_ESTIMAND["other_folds"] in view.estimand:
        return [
            "With variance='paper', a learned rule's interval is often too narrow, because it "
            "ignores that the folds share the data that the rule was learned from. Fit with "
            "variance='corrected' and three folds or more."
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
        f"Poor overlap: {subject} covers {count(n_rows, 'row')} with little or no chance of some "
        "arm, whose effect is extrapolated in a way that the intervals do not allow for. Fit again "
        "without them, and report the result as being for the other people only."
    ]
