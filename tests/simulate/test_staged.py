"""Scenarios of several stages, against their closed forms."""

import numpy as np
import pytest
from helpers import refused
from scipy.stats import norm

import odtrformula as of
from odtrformula import simulate

STAGES = [
    of.Stage("Y ~ A1 * (W1 + W2)", treatment="A1"),
    of.Stage("Y ~ W1 + A1 * W2 + A2 * (L + S + A1)", treatment="A2"),
]


def test_the_cohorts_values_have_their_closed_forms():
    scenario = simulate.scenario("two_stages")
    second = 0.6 * norm.pdf(1 / 6) + 0.1 * norm.cdf(1 / 6)
    assert scenario.value("optimal") == pytest.approx(0.6 * norm.pdf(0) + second, abs=0.005)
    assert scenario.value(of.regime("none", "all")) == pytest.approx(0.1, abs=0.005)
    assert scenario.value(of.regime("W2 > 0", "S > -1 / 6")) == scenario.value("optimal")


def test_the_trials_best_first_arm_is_worse_in_the_short_run():
    scenario = simulate.scenario("smart")
    assert scenario.value("none") == pytest.approx(0.425, abs=0.001)
    assert scenario.value(of.regime("all", "none")) == pytest.approx(0.375, abs=0.001)
    assert scenario.value("optimal") == pytest.approx(0.62, abs=0.001)


def test_samples_are_blank_where_people_skipped_or_left():
    trial, cohort = (simulate.scenario(name).sample(5000, 0) for name in ("smart", "two_stages"))
    assert trial.A2.isna().equals(trial.R == 1) and trial.Y.notna().all()
    left = cohort[["L", "S", "A2", "Y"]].isna()
    assert left.all(axis=1).equals(left.any(axis=1)) and 0.1 < left.Y.mean() < 0.2
    assert cohort[["W1", "W2", "A1"]].notna().all(axis=None)


def test_a_study_holds_each_regime_to_its_own_truth_and_resumes(tmp_path):
    rules = {"learned": "optimal", "late": of.regime("none", "all"), "as given": "observed"}
    options = {"n": 400, "learners": "glm", "folds": 4, "checkpoint": tmp_path, "random_seed": 1}
    options |= {"estimators": ["tmle", "cv_tmle", "online"]}
    simulate.run("two_stages", STAGES, rules, replicates=2, **options)
    study = simulate.run("two_stages", STAGES, rules, replicates=8, **options)
    own = study.sel(target="own", truth="population")
    assert own["true_value"].sel(rule="late").mean() == pytest.approx(0.1, abs=0.02)
    regret = own["regret"].sel(rule="learned")
    assert 0 < regret.sel(estimator="tmle") < regret.sel(estimator="online")
    assert own["coverage"].sel(estimator="cv_tmle").min() >= 0.75
    assert np.isnan(study["true_value"].sel(truth="sample")).all()
    with refused("different 'formula'"):
        other = [STAGES[0], of.Stage("Y ~ A2 * L", treatment="A2")]
        simulate.run("two_stages", other, rules, replicates=8, **options)


def test_a_scenario_and_its_model_must_have_the_same_stages():
    with refused("Stage for each"):
        simulate.run("smart", "Y ~ A1")
    with refused("StagedScenario"):
        simulate.run("independent", STAGES)
