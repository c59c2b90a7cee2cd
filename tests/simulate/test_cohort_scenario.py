"""The built-in cohort: its samples, and its true values against independent estimates."""

from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import refused
from oracles.over_time import Start, Study

from odtrformula import simulate

NAMES = ["cohort", "cohort_censored_before"]
COHORT = simulate.scenario("cohort")


def value(rule):
    return COHORT.value(rule, population=25_000)


@pytest.mark.parametrize("name", NAMES)
def test_a_sample_is_a_valid_cohort(name):
    data = simulate.scenario(name).sample(1000, random_seed=1)
    people = data.groupby("id")
    assert data.equals(simulate.scenario(name).sample(1000, random_seed=1))
    assert data.columns.tolist() == ["id", "period", "age", "cd4", "A", "status"]
    assert people.ngroups == 1000 and data.period.max() == 24
    assert (data.period == people.cumcount() + 1).all()
    assert data.A.equals(people.A.cummax())
    last = people.tail(1)
    assert (data.status.drop(last.index) == 0).all()
    early = last.status[last.period < 24]
    assert early.isna().any() == (name != "cohort")
    assert (early == 0).any() == (name == "cohort")


@pytest.mark.parametrize("name", NAMES)
def test_the_stated_formulas_recover_the_propensity_and_the_loss(name):
    data = simulate.scenario(name).sample(10_000, random_seed=2)
    data = data.assign(age=(data.age - 40) / 10, cd4=(data.cd4 - 500) / 100)
    choosing = data[data.groupby("id").A.shift(fill_value=0) == 0]
    starting = smf.logit("A ~ I(period == 1) + age + cd4", choosing).fit(disp=False)
    assert (abs(starting.params - [-3.2, 2, 0.15, -0.3]) < 3.5 * starting.bse).all()
    data = data.assign(lost=1 * (data.id != data.id.shift(-1)), blank=1 * data.status.isna())
    left, rows = ("lost", "status == 0 & period < 24") if name == "cohort" else ("blank", "id > 0")
    loss = smf.logit(f"{left} ~ age + cd4 + A", data.query(rows)).fit(disp=False)
    assert (abs(loss.params - [-4.3, -0.2, -0.35, -0.3]) < 3.5 * loss.bse).all()


@pytest.mark.parametrize("name", NAMES)
def test_the_oracles_estimates_agree_with_the_true_values(name):
    data = simulate.scenario(name).sample(5000, random_seed=3)
    study = Study(data, "~ age + A * cd4", "~ age + cd4", "~ age + cd4 + A", absorbing=True)
    for rule in ("all", "none", "observed", Start("cd4 < 350", grace=3)):
        found = study.values(rule)["tmle"]
        assert abs(found.estimate - value(rule)) < 3 * found.std_error < 0.1


def test_the_best_rule_beats_both_static_ones_and_a_threshold_comes_close():
    best = COHORT.value("optimal")
    assert 0.08 < value("none") - best < 0.11 and 0.08 < value("all") - best < 0.11
    assert value("cd4 < 360") == pytest.approx(best, abs=0.004)


def test_a_grace_period_lies_between_starting_at_once_and_usual_care():
    assert value(Start("cd4 < 350")) == value("cd4 < 350") != value(Start("cd4 < 350", grace=3))
    assert value(Start("period >= 1", grace=24)) == value("observed")


def test_a_fitted_rule_is_shown_each_persons_history():
    def predict(rows):
        return np.where(rows.groupby("id").cd4.cummin() < 350, 1, 0)

    assert value(SimpleNamespace(predict=predict)) == value("cd4 < 350")


def test_run_says_how_to_study_a_cohort():
    for scenario in ("cohort", COHORT):
        with refused("does not take a cohort"):
            simulate.run(scenario, "Surv(period, status) ~ A")
