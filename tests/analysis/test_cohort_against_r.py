"""Decisions over time through the public interface, against R's ltmle and glm.

The entries `iptw_normalised`, `sdr` and `truth` are for information, and have no tolerance.
"""

import functools

import numpy as np
import pytest
from oracles.cohorts import CASES, model_of, oracle_of, rows_of, rules_of

import odtrformula as of

WHOLE_SAMPLE = ["gcomp", "iptw", "iptw_dr", "tmle"]
each_case = pytest.mark.parametrize("name", CASES)
pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")


@functools.cache
def analyse(name, horizon=6, cross_fitted=False):
    model = model_of(name, rows_of(name), horizon=horizon)
    options = {"folds": "fold", "variance": "paper", "targeting": "pooled"}
    estimators = "cv_tmle" if cross_fitted else WHOLE_SAMPLE
    return model.fit(rules_of(name, of.start), estimators=estimators, **options)


@pytest.mark.parametrize(
    ("name", "horizon"),
    [(name, h) for name in CASES for h in (1, 3, 6) if h == 6 or not name.endswith("pooled")],
)
def test_known_rules_match_at_each_horizon(name, horizon):
    """R pools over all six periods, so its earlier pooled values are those of the curves below."""
    fit = analyse(name, horizon)
    for label, values in CASES[name]["values"].items():
        for estimator in WHOLE_SAMPLE:
            found, expected = fit.dataset.sel(rule=label, estimator=estimator), values[estimator]
            where = f"{label}, {estimator}"
            for key in {"estimate", "std_error"} & set(expected):
                own = expected[key][horizon - 1]
                assert found[key].item() == pytest.approx(own, abs=1e-6), where
            if horizon == 6 and "influence_head" in expected:
                head = expected["influence_head"]
                np.testing.assert_allclose(found["influence"][:5], head, atol=1e-6, err_msg=where)
        # R's TMLE fits each regression to the targeted one after it.
        found = fit.dataset.sel(rule=label, estimator="tmle")
        refit = {key: values["tmle_refit"][key][horizon - 1] for key in ("estimate", "std_error")}
        for key, own in refit.items():
            assert found[key].item() == pytest.approx(own, abs=refit["std_error"] / 10), label


@each_case
@pytest.mark.parametrize("estimator", WHOLE_SAMPLE)
def test_one_fits_curves_match_every_horizon(name, estimator):
    curves = analyse(name).curves(estimator).sel(time=CASES[name]["horizons"])
    for label, values in CASES[name]["values"].items():
        for key in {"estimate", "std_error"} & set(values[estimator]):
            found = curves[key].sel(rule=label)
            np.testing.assert_allclose(found, values[estimator][key], atol=1e-6, err_msg=label)


@each_case
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_contrasts_match(name, scale):
    pair, link = CASES[name]["contrast"], np.log if scale == "ratio" else float
    contrast = analyse(name, pair["horizon"]).contrast(pair["rule"], pair["reference"], scale=scale)
    for estimator, key in {"iptw_dr": "iptw_dr", "tmle": "tmle_refit"}.items():
        found, expected = contrast.dataset.sel(estimator=estimator), pair[key][scale]
        tolerance = expected["std_error"] / 10 if estimator == "tmle" else 1e-6
        assert abs(link(found["estimate"].item()) - link(expected["estimate"])) < tolerance
        assert found["std_error"].item() == pytest.approx(expected["std_error"], abs=tolerance)


@each_case
def test_cross_fitted_estimates_match(name):
    fit = analyse(name, cross_fitted=True)
    scores = fit._view().fits("A test").scores("other_folds")
    for rule, (label, values) in zip(scores, CASES[name]["values"].items(), strict=True):
        found, score = fit.dataset.sel(rule=label, estimator="cv_tmle"), rule.doubly_robust()
        pairs = {
            "cv_tmle_pooled": (found["estimate"].item(), found["std_error"].item()),
            "cv_one_step": (score.mean(), score.std() / np.sqrt(len(score))),
        }
        for key, pair in pairs.items():
            own = values["at_last_horizon"][key]
            assert pair == pytest.approx((own["estimate"], own["std_error"]), abs=1e-6), label


@each_case
def test_the_stored_fits_give_the_followers_and_their_largest_weight(name):
    study, stored = oracle_of(name, rows_of(name)), analyse(name).dataset.sel(scheme="whole_sample")
    stage, person = study.period - 1, study.person
    arm = stored["arm_given"].values[stage, person].clip(0)

    def at_own_arm(variable):
        return variable.transpose("stage", "obs", "arm").values[stage, person, arm]

    for label, rule in rules_of(name).items():
        ratio = at_own_arm(stored["assignment"].sel(rule=label)) / at_own_arm(stored["propensity"])
        factor = np.where(study.arms(rule)[1], 1, ratio) * study.seen
        factors = np.zeros((6, 1000))
        factors[stage, person] = factor / at_own_arm(stored["seen_probability"])
        weight, expected = factors.cumprod(axis=0), CASES[name]["values"][label]
        assert np.count_nonzero(weight, axis=1).tolist() == expected["followers"]
        np.testing.assert_allclose(weight.max(axis=1), expected["largest_weight"], rtol=1e-6)
