"""Checks on a fit: learners, followers, propensities and the stability of learned rules."""

from typing import Any

import numpy as np
import xarray as xr

from odtrformula.results import stored

LOW_AGREEMENT = 0.9


def diagnostics(dataset: xr.Dataset) -> xr.Dataset:
    stored.require_values(dataset, "diagnostics()")
    scheme = stored.pick_scheme(dataset)
    nuisances = stored.stored_nuisances(dataset, scheme)
    scored = ~np.isnan(nuisances.propensity[:, 0])
    by_rule = []
    for rule in dataset["rule"].values:
        scoring = stored.stored_scoring(dataset, rule, scheme)
        weight = (scoring.clever * scoring.sample.weight)[scored]
        effective = weight.sum() ** 2 / (weight @ weight) if weight.any() else 0.0
        by_rule.append(((weight > 0).sum(), effective, weight.max()))
    followers, effective_sizes, largest = map(np.array, zip(*by_rule, strict=True))
    variables: dict[str, Any] = {
        "learner_weight": dataset["learner_weight"],
        "learner_risk": dataset["learner_risk"],
        "followers": ("rule", followers),
        "effective_sample_size": ("rule", effective_sizes),
        "largest_weight": ("rule", largest),
    }
    for name, floor in (
        ("propensity", nuisances.propensity_floor),
        ("seen_probability", nuisances.seen_floor),
    ):
        if (probability := getattr(nuisances, name)) is not None:
            variables[f"{name}_min"] = ("arm", probability[scored].min(axis=0))
            variables[f"{name}_max"] = ("arm", probability[scored].max(axis=0))
            variables[f"{name}_bounded"] = ("arm", (probability[scored] < floor).sum(axis=0))
    return xr.Dataset(
        variables, {name: dataset[name] for name in ("rule", "arm")}, {"scheme": scheme}
    )


def stability(dataset: xr.Dataset, rule: Any) -> xr.Dataset:
    stored.require_cross_fit(dataset, "stability()")
    label = stored.pick_rule(dataset, rule, learned=True)
    by_person = dataset["agreement"].sel(learned_rule=label, drop=True)
    weight = dataset["weight"].values
    return xr.Dataset(
        {
            "agreement": np.average(by_person.values, weights=weight),
            "unanimous": np.average(by_person.values > 1 - 1e-9, weights=weight),
            "person_agreement": by_person.copy(),
        },
        attrs={"rule": label},
    )


def stability_notes(settings: dict[str, Any], labels: list[str], has_online: bool) -> list[str]:
    """Advice for each of these rules whose fold rules disagree."""
    advice = "Report 'online'." if has_online else "Fit with the 'online' estimator, and report it."
    return [
        f"The rule {label!r} is unstable: rules from different folds agree on only "
        f"{agreement:.0%} of people, so its cv_tmle interval may be too narrow. {advice}"
        for label in labels
        if (agreement := settings["rules"][label].get("agreement", 1.0)) < LOW_AGREEMENT
    ]
