"""Two stages through the public interface, against R's ltmle and polle."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES

import odtrformula as of

CASES = json.loads((FIXTURES / "stages.json").read_text())
SMART = pd.read_csv(FIXTURES / "smart.csv")
CROSS_FITTED = [name for name, case in CASES.items() if "folds" in case]


def analyse(name, **options):
    case = CASES[name]
    data = SMART[["W1", "W2", "fold"]].assign(**{k: SMART[v] for k, v in case["columns"].items()})
    first, second = (
        {"formula": f"outcome {formula}", "treatment": treatment, "propensity": propensity}
        for formula, treatment, propensity in zip(
            case["outcome_formulas"], ("A1", "A2"), case["propensity"], strict=True
        )
    )
    missingness = case.get("dropout_formula", "").removeprefix("dropout ") or None
    stages = [
        of.Stage(**first, missingness=missingness),
        of.Stage(**second, eligible=case.get("second_decision_if")),
    ]
    model = of.Model(stages, data, learners="glm", missing="model" if missingness else "raise")
    rules = {
        label: of.regime(
            *(of.optimal(each, pseudo_outcome="in_sample") for each in rule["optimal"])
        )
        if "optimal" in rule
        else of.regime(*rule)
        for label, rule in case["rules"].items()
    }
    return model.fit(rules, folds="fold", variance="paper", **options), data


def assert_matches(found, expected, tolerance=1e-6):
    assert found["estimate"].item() == pytest.approx(expected["estimate"], abs=tolerance)
    if "std_error" in expected:
        assert found["std_error"].item() == pytest.approx(expected["std_error"], abs=tolerance)
    if "influence_head" in expected and tolerance == 1e-6:
        np.testing.assert_allclose(found["influence"][:5], expected["influence_head"], atol=1e-6)


@pytest.mark.parametrize("name", [name for name in CASES if name not in CROSS_FITTED])
def test_known_regimes_match_ltmle(name):
    fit, case = analyse(name, estimators=["gcomp", "iptw", "tmle"])[0], CASES[name]
    for label, values in case["values"].items():
        for estimator, expected in values.items():
            # R's TMLE refits the first stage after targeting the second.
            tolerance = expected["std_error"] / 10 if estimator == "tmle" else 1e-6
            assert_matches(fit.dataset.sel(rule=label, estimator=estimator), expected, tolerance)
    pair = case["contrast"]
    for scale, expected in pair["tmle"].items():
        found = fit.contrast(pair["rule"], pair["reference"], scale=scale).dataset
        link = np.log if scale != "difference" else float
        gap = link(found["estimate"].sel(estimator="tmle").item()) - link(expected["estimate"])
        assert abs(gap) < expected["std_error"] / 10
        error = found["std_error"].sel(estimator="tmle").item()
        assert error == pytest.approx(expected["std_error"], rel=0.1)


@pytest.mark.parametrize("name", CROSS_FITTED)
@pytest.mark.parametrize("targeting", ["fold", "pooled"])
def test_cross_fitted_and_learned_regimes_match_polle(name, targeting):
    fit = analyse(name, targeting=targeting)[0]
    keys = {"cv_tmle": "cv_tmle" if targeting == "fold" else "cv_tmle_pooled"}
    for label, values in CASES[name]["values"].items():
        for estimator in ("gcomp", "iptw", "iptw_dr", "cv_tmle"):
            found = fit.dataset.sel(rule=label, estimator=estimator)
            assert_matches(found, values[keys.get(estimator, estimator)])


@pytest.mark.parametrize("name", CROSS_FITTED)
def test_the_stored_fits_give_polles_scores_and_rules(name):
    (fit, data), case = analyse(name), CASES[name]
    scores = fit._view().fits("A test").scores("other_folds")
    for rule, values in zip(scores, case["values"].values(), strict=True):
        assert rule.doubly_robust().mean() == pytest.approx(
            values["cv_iptw_dr"]["estimate"], abs=1e-6
        )
    expected = case["learned_rule"]
    for at, (stage, rule) in enumerate(fit.rules["learned"].stages.items()):
        slopes = pd.Series(expected["blip_coefficients"][at])
        blip = data.assign(Intercept=1)[slopes.index] @ slopes
        np.testing.assert_allclose(rule.blip(data), blip, atol=1e-6)
        assert rule.predict(data).sum() == expected["treated"][at]
        given = fit["assignment"].sel(stage=stage, scheme="other_folds", rule="learned", arm=1)
        assert given.sum() == expected["treated_out_of_fold"][at]
