"""Censored times through the whole analysis."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import EVERY_ESTIMATOR, assert_finite, assert_same, refused, warned
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV

import odtrformula as of
from odtrformula import bayes, simulate
from odtrformula.crossfit.training import Validation
from odtrformula.policies.noise import denoise

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
CENSORED, COMPETING = simulate.scenario("censored"), simulate.scenario("competing")
DATA = CENSORED.sample(500, random_seed=2).assign(fold=np.arange(500) % 4)
FORMULA = "Surv(time, status) ~ A * (W1 + W2) + W3"


def analyse(data=DATA, rules=("all", "none"), fit=None, formula=FORMULA, **options):
    model = of.Model(
        formula, data, **{"horizon": 5, "better": "lower", "learners": "glm"} | options
    )
    rules = list(rules) if isinstance(rules, tuple) else rules
    return model.fit(rules, **{"folds": 4, "random_seed": 1} | (fit or {}))


def assert_covers(fit, truths, estimators=("cv_tmle",)):
    found = fit.dataset.sel(estimator=list(estimators)).transpose("estimator", "rule", ...)
    assert (abs(found["estimate"] - np.array(truths)) < 3 * found["std_error"]).all()


@pytest.mark.parametrize("learners", ["glm", "auto"])
@pytest.mark.parametrize("column", ["time", "status", "both"])
def test_a_folds_events_and_censoring_reach_nothing_that_scores_it(column, learners):
    data = COMPETING.sample(400, random_seed=1).assign(fold=np.arange(400) % 3)
    own, changed = (data.fold == 0).to_numpy(), data.copy()
    if column != "status":
        changed.loc[own, "time"] = data.time[own].to_numpy()[::-1] * 0.7
    if column != "time":
        changed.loc[own, "status"] = (data.status[own] + 1) % 3
    rules = {"learned": "optimal", "tree": of.tree(), "budget": of.optimal(budget=0.3)}
    options = {"folds": "fold", "estimators": "cv_tmle"}
    first, second = (
        analyse(each, rules, options, cause=1, learners=learners) for each in (data, changed)
    )
    for name in ("risk", "uncensored_probability", "assignment", "blip"):
        xr.testing.assert_equal(first[name].isel(obs=own), second[name].isel(obs=own))
        assert not first[name].isel(obs=~own).equals(second[name].isel(obs=~own))


def test_with_no_censoring_one_period_is_the_binary_analysis_and_more_agree_with_it():
    data = DATA[(DATA.status == 1) | (DATA.time > 5)]
    rules, options = ["optimal", "all", "none"], {"estimators": EVERY_ESTIMATOR}
    formula = "I(time <= 5) ~ A * (W1 + W2) + W3"
    binary = analyse(data, rules, options, formula, horizon=None)
    assert_same(analyse(data, rules, options, periods=1), binary, 1e-6)
    timed = analyse(data, rules, options)
    np.testing.assert_allclose(timed["augmented_outcome"][0], binary["outcome"], atol=1e-12)
    gap = abs(timed["estimate"] - binary["estimate"]) / binary["std_error"]
    assert gap.loc[["all", "none"], ["iptw", "iptw_dr", "tmle", "cv_tmle"]].max() < 0.25
    assert "censoring" not in timed["library"]


def test_with_no_censoring_the_restricted_mean_keeps_each_exact_time():
    data = DATA[DATA.status == 1]
    fit = analyse(data, formula="Surv(time) ~ A + W1", measure="rmst", periods=3)
    np.testing.assert_allclose(fit["augmented_outcome"][0], data.time.clip(upper=5), atol=1e-12)


@pytest.mark.parametrize("measure", ["risk", "rmst"])
@pytest.mark.parametrize(
    "models",
    [
        {"formula": "Surv(time, status) ~ A", "censoring": "~ A + W1", "propensity": "~ W1+W2+W3"},
        {"formula": FORMULA + " + W4", "censoring": "~ 1", "propensity": "~ 1"},
    ],
    ids=["event wrong", "censoring and propensity wrong"],
)
def test_either_set_of_models_is_enough(models, measure):
    truth, data = COMPETING._for_study(FORMULA, {"measure": measure}), COMPETING.sample(30_000, 1)
    people = COMPETING.sample(200_000, 2)
    fit = analyse(data, measure=measure, cause=1, **models)
    truths = [truth.value(rule, people) for rule in ("all", "none")]
    assert_covers(fit, truths, ["iptw_dr", "tmle", "cv_tmle"])
    naive = "gcomp" if "~ 1" not in models.values() else "iptw"
    error = abs(fit["estimate"].loc[:, naive] - truths) / fit["std_error"].loc[:, "cv_tmle"]
    assert error.max() > 4


def test_measures_and_units_are_consistent():
    rules = ("optimal", "all")
    risk, survival = analyse(rules=rules), analyse(rules=rules, measure="survival", better="higher")
    robust = {"estimator": ["gcomp", "iptw_dr", "tmle", "cv_tmle"]}
    np.testing.assert_allclose(risk["estimate"].sel(robust), 1 - survival["estimate"].sel(robust))
    years, days = (
        analyse(DATA.assign(time=DATA.time * k), rules, horizon=5 * k, measure="rmst")
        for k in (1, 365)
    )
    np.testing.assert_allclose(days["ci_low"], 365 * years["ci_low"], rtol=1e-6)


@pytest.mark.parametrize(
    "learners",
    [
        "auto",
        "univariate",
        ["mean", "tree"],
        [LogisticRegression()],
        [RandomForestClassifier(10, min_samples_leaf=40)],
    ],
    ids=str,
)
def test_any_learner_serves_both_hazards_across_empty_periods(learners):
    # Nobody leaves, by event or censoring, between the times 1 and 3.
    data = DATA.assign(time=DATA.time + 2 * (DATA.time > 1))
    fit = analyse(data, learners=learners, propensity_learners=learners, horizon=7, periods=7)
    assert_finite(fit)
    assert_covers(fit, [CENSORED.value(rule, DATA) for rule in ("all", "none")])
    curve = fit.curves()["estimate"]
    np.testing.assert_allclose(curve.sel(time=1), curve.sel(time=3), atol=1e-9)


def test_a_smooth_learner_finds_censoring_at_one_visit():
    leaves = (np.arange(len(DATA)) % 5 < 2) & (DATA.time > 2)
    data = DATA.assign(time=np.ceil(DATA.time.mask(leaves, 2)), status=DATA.status.mask(leaves, 0))
    options = {"censoring": "~ A", "propensity": 0.5}
    smooth = analyse(data, propensity_learners=[LogisticRegression()], **options)
    exact = analyse(data, **options)
    np.testing.assert_allclose(smooth["event_weight"], exact["event_weight"], rtol=0.03)


class Recorder(LogisticRegression):
    splits = []  # noqa: RUF012

    def fit(self, X, y, sample_weight=None):
        self.people_ = set(X[:, 1])
        return super().fit(X, y)

    def score(self, X, y):
        self.splits.append(self.people_ & set(X[:, 1]))
        return 0


def test_a_learners_own_cross_validation_keeps_a_persons_rows_together():
    search = GridSearchCV(Recorder(), {"C": [1]}, cv=3)
    analyse(formula="Surv(time, status) ~ A + W1", learners=[search], propensity_learners="glm")
    assert Recorder.splits and not any(Recorder.splits) and search.cv == 3


def test_every_kind_of_rule_with_every_design(tmp_path):
    rng = np.random.default_rng(0)
    data = DATA.assign(
        W3=DATA.W3.mask(DATA.index % 9 == 0),
        wt=rng.uniform(0.5, 2, 500) * (DATA.index > 4),
        village=DATA.index // 5,
    )
    rules = {
        "learned": of.optimal(
            "~ W2", risk="value", pseudo_outcome="in_sample", learners=["glm", "mean"]
        ),
        "vote": of.optimal(learners=["glm", LogisticRegression()], metalearner="vote"),
        "budget": of.optimal(budget=0.2, cost=0.01),
        "tree": of.tree(),
        "coin": of.stochastic(0.5),
        "observed": "observed",
        "all": "all",
        "none": "none",
    }
    options = {"estimators": EVERY_ESTIMATOR, "repeats": 2}
    fit = analyse(data, rules, options, weights="wt", cluster="village", missing="model")
    assert_finite(fit)
    assert fit.rules["learned"].predict(pd.DataFrame({"W2": [-3, 3]})).tolist() == [0, 1]
    value = fit["estimate"].sel(estimator="iptw_dr")
    assert value.loc["coin"] == pytest.approx(value.loc[["all", "none"]].mean())
    # A subgroup that holds everyone is the fit again, rebuilt from the stored risks.
    fit.save(tmp_path / "fit.nc")
    loaded = of.load(tmp_path / "fit.nc")
    assert_same(loaded.subgroups("W1", breaks=[-99]), fit)
    xr.testing.assert_identical(loaded.curves("online"), fit.curves("online"))
    gain = loaded.gain_curve("learned").sel(share=1)
    effect = fit.contrast("none", "all").dataset.sel(estimator="cv_tmle")
    assert gain["gain"] == pytest.approx(
        effect["estimate"].item(), abs=gain["std_error"].item() / 4
    )
    spread = loaded.draws(random_seed=1)["value"].std("draw").squeeze()
    np.testing.assert_allclose(spread, fit["std_error"].sel(estimator="cv_tmle"), rtol=0.1)
    assert fit.effect_modifiers("learned").loc["W2", "ci_high"] < 0


def test_a_trimmed_censoring_weight_is_reported():
    late = (DATA.W2 > 0.5) & (DATA.time > 3)
    data = DATA.assign(time=DATA.time.mask(late, 3), status=~late)
    with warned("chance of staying uncensored to the horizon is below"):
        fit = analyse(data, censoring="~ I(W2 > 0.5)")
    assert "floor binds" in fit["caveat"].loc["all", "tmle"].item()
    assert "censoring misfit" in fit["caveat"].loc["all", "cv_tmle"].item()
    assert fit.diagnostics()["uncensored_probability_bounded"].min() > 0
    earlier = analyse(data, censoring="~ I(W2 > 0.5)", horizon=3)
    assert not earlier["caveat"].values.any()


def test_a_subgroup_with_its_own_censoring_is_flagged_until_the_model_knows_of_it():
    rng, n = np.random.default_rng(0), 4000
    frail = np.arange(n) % 2
    event, lost = rng.exponential(np.where(frail, [[3], [5]], [[20], [100]]))
    data = pd.DataFrame({"A": rng.integers(2, size=n), "frail": frail})
    data = data.assign(time=np.minimum(event, lost), status=event < lost)
    with warned("Censoring poorly modelled"):
        blind = analyse(data, formula="Surv(time, status) ~ A").subgroups("frail")
    assert (blind["caveat"] == "censoring misfit").all()
    mended = analyse(data, formula="Surv(time, status) ~ A + frail").subgroups("frail")
    assert not mended["caveat"].values.any()
    assert_covers(mended, np.repeat(1 - np.exp([-5 / 20, -5 / 3]), 2))


def test_what_has_no_meaning_is_refused():
    fit = analyse(measure="rmst")
    with refused("odds ratio needs a binary outcome"):
        fit.contrast("all", "none", scale="odds_ratio")
    with refused("would need one for its hazards"):
        bayes.evaluate(fit, {})
    with refused("reads 'time', which is the outcome"):
        analyse(rules="time > 2")
    with refused("only some of the times"):
        of.Result(fit.dataset.isel(time=[0, 1]))


@pytest.mark.parametrize("risk", ["mse", "value"])
def test_a_rule_is_not_learned_from_who_is_censored(risk):
    """Treatment hastens recovery in everyone, but where x > 0 hides most of its events."""
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame({"x": rng.choice([-1, 1], n), "A": rng.integers(2, size=n)})
    event = np.ceil(rng.exponential(np.where(data.A, 4, 8)))
    lost = np.where((data.A * data.x > 0) & (rng.random(n) < 0.75), 0, 9)
    data = data.assign(time=np.minimum(event, lost), status=event <= lost)
    rule = of.optimal(risk=risk)
    options = {"learners": "auto", "propensity_learners": "glm", "censoring": "~ A * x"}
    options["better"] = "higher"
    fit = analyse(data, rule, {"repeats": 1}, "Surv(time, status) ~ A * x", **options)
    assert fit["share"].sel(arm=1).item() == 1
    if risk == "value":
        risks = (
            fit["learner_risk"].isel(library=-1).sel(training_set="whole sample").dropna("learner")
        )
        np.testing.assert_allclose(
            -risks, fit["estimate"].sel(estimator="cv_tmle").item(), atol=0.01
        )


def test_the_default_rule_draws_in_a_large_censoring_weight():
    view = analyse()._view().fits("A test")
    fits = view.nuisances("other_folds")
    augmented = fits.risks.augmented_outcome.copy()
    augmented[0] = 60
    fits = replace(fits, risks=replace(fits.risks, augmented_outcome=augmented))
    seen = view.sample.outcome.values
    validation = Validation([slice(None)], fits, fits.pseudo_outcomes(seen), seen, (0, 1))
    tempered = denoise(validation, view.sample.weight, None).pseudo_outcomes
    assert tempered[0].max() < validation.pseudo_outcomes[0].max() / 10
    np.testing.assert_allclose(tempered.mean(0), validation.pseudo_outcomes.mean(0))
