"""The conclusion makes the right comparison for each design, and its words follow its numbers."""

import numpy as np
import pandas as pd
import pytest
from helpers import refused

import odtrformula as of
from odtrformula import simulate
from odtrformula.analysis import cohort as cohort_analysis
from odtrformula.explain import comparisons

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
N = 4000
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.integers(0, 2, N) for name in ("A", "A2", "W", "S")})
NOISE = RNG.normal(size=N)
LEARNED = {"learned": "optimal"}


def fit(effect, rules=LEARNED, data=DATA, fitting=None, **options):
    data = data.assign(Y=DATA.A * effect + NOISE)
    options = {"propensity": 0.5, "learners": "glm"} | options
    fitting = {"folds": 4, "repeats": 1, "random_seed": 1} | (fitting or {})
    return of.Model("Y ~ A * W", data, **options).fit(rules, **fitting)


def staged(outcome, rules=LEARNED, eligible=None):
    data = DATA.assign(Y=outcome + NOISE)
    stages = [
        of.Stage("Y ~ A * W", treatment="A"),
        of.Stage("Y ~ A * W + A2 * S", treatment="A2", eligible=eligible),
    ]
    model = of.Model(stages, data, propensity=0.5, learners="glm")
    return model.fit(rules, folds=4, repeats=1, random_seed=1)


def said(result):
    return " ".join(str(result.conclusion()).split())


def assert_near(found, comparison, truth):
    one = found.dataset.sel(comparison=comparison)
    assert abs(one["estimate"] - truth) < 3 * one["std_error"] < 0.25


@pytest.mark.parametrize("better, arm", [("higher", "W = 1"), ("lower", "W = 0")])
def test_a_crossing_effect_is_found_in_either_direction(better, arm):
    result = fit(2 * DATA.W - 1, better=better)
    assert result.conclusion().helps == {"learned": True}
    assert_near(result.conclusion(), "learned - A=1", 0.5 if better == "higher" else -0.5)
    assert "Personalising helps" in said(result) and f"those with {arm}" in said(result)
    assert "do not show which is better" in said(result)


@pytest.mark.parametrize("better, verdict", [("higher", "better"), ("lower", "worse")])
def test_a_constant_effect_is_reported_and_is_not_personalising(better, verdict):
    result = fit(1, better=better)
    assert result.conclusion().helps == {"learned": False}
    assert f"clearly {verdict}" in said(result) and "not shown to help" in said(result)


@pytest.mark.parametrize("fitting", [{}, {"repeats": 2}, {"estimators": "online"}])
def test_arms_that_were_not_listed_get_the_numbers_that_they_would_have_had(fitting):
    effect, options = 2 * DATA.W - 1, {"fitting": fitting, "propensity": None, "cluster": "site"}
    data = DATA.assign(site=np.arange(N) // 20)
    listed = fit(effect, LEARNED | {"all": "all", "none": "none"}, data, **options)
    expected = [listed.contrast("all", "none"), listed.contrast("learned", ["none", "all"])]
    for found in (listed.conclusion(), fit(effect, LEARNED, data, **options).conclusion()):
        for name in ("estimate", "ci_low", "p_value"):
            own = [each[name].sel(estimator=found.dataset.estimator) for each in expected]
            np.testing.assert_allclose(found[name], np.hstack(own))


@pytest.mark.parametrize(
    "better, cost", [("higher", 1), ("lower", {1.0: 1}), ("higher", {True: 1})]
)
def test_a_rule_with_a_cost_is_judged_net_of_it(better, cost, tmp_path):
    sign = 1 if better == "higher" else -1
    rules = {"learned": of.optimal(cost=cost), "all": "all", "none": "none"}
    result = fit(sign * (0.4 + 1.2 * DATA.W), rules, better=better)
    assert result.conclusion().helps["learned"] and "net of its cost" in said(result)
    for static in ("all", "none"):
        assert_near(result.conclusion(), f"learned - {static}", sign * 0.3)
    result.report(tmp_path / "report.html")
    assert "did worse" not in (tmp_path / "report.html").read_text()


def test_the_error_of_a_net_difference_is_that_of_each_persons_net_score():
    result = fit(10 * DATA.W, {"learned": of.optimal(cost=9)}, fitting={"variance": "paper"})
    outcome = DATA.A * 10 * DATA.W + NOISE
    means = outcome.groupby([DATA.W, DATA.A]).transform("mean")
    score = DATA.W * (10 - 9 + 2 * (2 * DATA.A - 1) * (outcome - means))
    error = result.conclusion()["std_error"].sel(comparison="learned - A=0")
    assert error == pytest.approx(score.std() / np.sqrt(N), rel=0.03)


def test_under_a_budget_the_rival_is_the_same_share_at_random():
    rules = {"learned": of.optimal(budget=0.5)}
    constant, varying = fit(10, rules).conclusion(), fit(1 + DATA.W, rules).conclusion()
    assert (constant.helps["learned"], varying.helps["learned"]) == (False, True)
    # The share's own sampling error cancels, however large the effect.
    assert_near(constant, "learned - the same share at random", 0)
    assert_near(varying, "learned - the same share at random", 0.25)
    assert_near(varying, "learned - A=0", 1)


def test_a_fixed_sequence_that_is_best_does_not_pass_as_personalising():
    result = staged(DATA.A - DATA.A2, LEARNED | {"all": "all", "none": "none"})
    assert not result.conclusion().helps["learned"]
    assert "A = 1 then A2 = 0" in said(result)
    assert_near(result.conclusion(), "learned - A=0, A2=1", 2)


def test_a_tailored_second_decision_beats_every_sequence():
    found = staged(DATA.A + DATA.A2 * (2 * DATA.S - 1)).conclusion()
    assert found.helps["learned"] and found.dataset.sizes["comparison"] == 4
    for first, second in np.ndindex(2, 2):
        assert_near(found, f"learned - A={first}, A2={second}", 1.5 - first)


def test_only_sequences_that_were_offered_are_compared_and_only_those_who_face_a_cost_pay_it():
    rules = {"learned": of.regime("all", of.optimal(cost=1))}
    found = staged(DATA.A * DATA.A2 * 3 * DATA.S, rules, eligible="A == 1 & W == 1").conclusion()
    assert found["reference"].values.tolist() == ["A=0", "A=1, A2=0", "A=1, A2=1"]
    mean = 1.5 * 0.5 * 0.5  # the ineligible keep the second arm that they got
    assert_near(found, "learned - A=0", mean + 0.5 * 0.5 * (3 - 1))
    assert_near(found, "learned - A=1, A2=1", 0.5 * 0.5 * 1)


def test_past_the_limit_it_says_that_sequences_were_left_out(monkeypatch):
    monkeypatch.setattr(comparisons, "MAX_EMBEDDED_REGIMES", 3)
    assert "were not compared" in said(staged(DATA.A - DATA.A2))


def test_a_cohorts_own_rules_do_not_decide_whether_personalising_helps(monkeypatch):
    monkeypatch.setattr(cohort_analysis, "CURVE_POINTS", 1)
    cohort = of.Cohort(simulate.scenario("cohort").sample(6000, 1), id="id", absorbing=True)
    options = {"horizon": 24, "better": "lower", "learners": "glm"}
    model = of.Model("Surv(period, status) ~ age + A * cd4", cohort, **options)
    rules = {"learned": "~ cd4", "threshold": "cd4 < 350"}
    alone, listed = (
        model.fit(rules | more, folds=3, estimators="cv_tmle", random_seed=1).conclusion()
        for more in ({}, {"A=0": "none", "A=1": "all"})
    )
    assert alone.helps["learned"] and "Of your own rules" in " ".join(str(alone).split())
    expected = listed.dataset.sel(comparison=alone["comparison"])
    assert (abs(alone["estimate"] - expected["estimate"]) < expected["std_error"] / 2).all()


def test_a_rule_that_was_valued_on_its_own_rows_gets_no_verdict_until_it_is_cross_validated():
    result = fit(2 * DATA.W - 1, fitting={"estimators": "tmle"})
    assert not result.conclusion().helps["learned"] and "Add 'cv_tmle'" in said(result)
    mended = fit(2 * DATA.W - 1, fitting={"estimators": ["tmle", "cv_tmle"]})
    assert mended.conclusion().helps["learned"]


def test_a_tree_is_put_into_words():
    result = fit(1 - 2 * DATA.W, {"tree": of.tree(depth=1)}, labels={"W": "<b>diabetes"})
    assert "those for whom <b>diabetes is not 1" in said(result)
    assert "<b>diabetes" not in result.conclusion()._repr_html_()


def test_a_saved_result_has_the_same_conclusion_and_a_contrast_has_none(tmp_path):
    result = fit(2 * DATA.W - 1, LEARNED | {"all": "all"})
    result.save(tmp_path / "fit.nc")
    assert said(of.load(tmp_path / "fit.nc")) == said(result)
    with refused("needs the fit's own result"):
        result.contrast("learned", "all").conclusion()


def test_the_room_to_gain_is_quoted_for_the_default_learners_alone():
    flexible = fit(1, learners="auto")
    most = flexible.best_possible()["ci_high"].sel(quantity="gain").item()
    assert "best possible rule on W" in said(flexible) and f"{most:.3f}" in said(flexible)
    assert "best possible" not in said(fit(1))


def test_nothing_is_called_clear_where_overlap_is_poor():
    rare = DATA.assign(S=1 * (DATA.index < 600), A=DATA.A * (DATA.index >= 600))
    data = rare.assign(Y=rare.A * (3 * rare.W - 1) + NOISE)
    model = of.Model("Y ~ A * W + S", data, learners="glm")
    text = said(model.fit(folds=4, repeats=1, random_seed=1))
    assert "which appears better" in text and "appears to help (in doubt: poor overlap)" in text
