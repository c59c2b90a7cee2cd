"""Known rules, learned rules, and their use on new people."""

import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, fit_glm, make_trial, refused, warned
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor

import odtrformula as of

FORMULA = "Z ~ A * (x + w)"
NEW = make_trial(5000, seed=99)


def test_every_spelling_of_one_rule_agrees(trial):
    treat = (trial.x >= 0) & ~(trial.k == 2) | (trial.site == "west")
    rules = [
        "x >= 0 & !k == 2 | site == 'west'",
        "x >= 0 and not k == 2 or site %in% c('west')",
        "ifelse(site == 'west' | x >= 0 & k != 2, 1, 0)",
        lambda d: (d.x >= 0) & (d.k != 2) | (d.site == "west"),
        treat.sample(frac=1, random_state=0),
        treat.to_numpy().astype(int),
        of.stochastic("x >= 0 & k != 2 | site == 'west'"),
    ]
    fit = fit_glm(FORMULA, trial, rules)
    assert (fit["assignment"].sel(arm=1) == treat.to_numpy()).all()
    assert (fit["estimate"] == fit["estimate"][0]).all()
    assert (fit["estimand"] == "known rule").all()


def test_observed_is_the_sample_mean(trial):
    fit = fit_glm("Y ~ A * x", trial, "observed").summary().loc["observed"]
    np.testing.assert_allclose(fit.estimate, trial.Y.mean(), atol=1e-8)
    np.testing.assert_allclose(fit.std_error[1:4], trial.Y.std(ddof=0) / 20)


def test_a_stochastic_rule_mixes_the_static_ones(trial):
    rules = {"coin": of.stochastic(0.3), "all": "all", "none": "none"}
    fit = fit_glm(FORMULA, trial, rules, {"estimators": ["iptw", "iptw_dr", "online"]})
    assert_same(fit.derive("0.3 * all + 0.7 * none"), fit.dataset.sel(rule=["coin"]))
    assert fit.rules["coin"].predict(NEW, random_seed=0).mean() == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("Z > 0", "outcome"),
        ("~ x + A", "treatment"),
        (lambda d: d.Z > 0, "may not read the outcome"),
        (lambda d: d.x, "stochastic"),
        ("gap > 0", "missing values of 'gap' in 40 rows"),
        ("x > 0 | gap > 0", "is.na"),
        (lambda d: d.gap > 0, "missing values of 'gap'"),
        ("~ gap", "missing='model'"),
        ("site == 'West'", "Did you mean 'west'"),
        ("k = 2", "write == to compare"),
        ("optmal", "Did you mean 'optimal'"),
        (of.static(2), "not an arm"),
        (np.ones(3), "3 values"),
        (pd.Series([1, 0]), "no value for index labels"),
        (of.stochastic("w"), "do not sum to 1"),
        (0.5, "not a rule"),
        (of.optimal(learners=[LogisticRegression()]), "metalearner='vote'"),
        (of.optimal(learners=[KNeighborsClassifier()], metalearner="vote"), "sample_weight"),
        (of.optimal("~ x", learners=["~ w"]), "may use only 'x'"),
    ],
)
def test_refusals(trial, rule, message):
    with refused(message):
        fit_glm(FORMULA, trial.assign(gap=trial.x.mask(trial.index < 40)), {"rule": rule})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: of.optimal(budget=30), "from 0 to 1"),
        (lambda: of.optimal(budget=0.3, metalearner="vote"), "a vote gives no gain"),
        (lambda: of.optimal(cost=-1), "0 or more"),
        (lambda: of.tree(depth=4), "limit, 3"),
        (lambda: of.tree(budget=0.3), r"optimal\(\) can"),
    ],
)
def test_specs_with_no_meaning(make, message):
    with refused(message):
        make()


def test_is_na_handles_missing_values(trial):
    trial["gap"] = trial.x.mask(trial.index < 40)
    fit = fit_glm(FORMULA, trial, ["!is.na(gap) & gap > 0", lambda d: d.gap.fillna(-1) > 0])
    assert (fit["assignment"].sel(arm=1) == (trial.gap > 0).to_numpy()).all()


def test_a_rule_from_another_fit_is_a_known_rule(trial):
    rule = fit_glm(FORMULA, trial).rules["learned"]
    fit = fit_glm(FORMULA, NEW, {"external": rule, "listed": rule.predict(NEW)})
    assert (fit["estimand"] == "known rule").all()
    assert fit.contrast("external", "listed")["estimate"].values.tolist() == [[0] * 5]
    for version in (rule, rule.fold_rules[0]):
        with warned("learned from these same outcomes"):
            fit_glm(FORMULA, trial.sort_values("w"), {"again": version})


def test_fold_rules_are_those_that_scored_the_folds_in_label_order(trial):
    labels = trial.fold.map(dict(enumerate([10, 2, 33, 4, 5])))
    fit = fit_glm(FORMULA, trial, fit={"folds": labels}, learners="univariate")
    rule = fit.rules["learned"]
    assert rule.weights.sum() == pytest.approx(1) and rule.weights.idxmax() == "~ x"
    for label, version in zip([2, 4, 5, 10, 33], rule.fold_rules, strict=True):
        held = trial[labels == label]
        stored = fit["blip"].loc["other_folds", "learned", held.index, 1]
        np.testing.assert_allclose(version.blip(held), stored, atol=1e-12)


def test_stability_counts_pairs_of_fold_rules(trial):
    fit = fit_glm(FORMULA, trial, {"shaky": "~ site + k", "steady": "~ x"})
    votes = sum(rule.predict(trial) for rule in fit.rules["shaky"].fold_rules)
    agreeing = (votes * (votes - 1) + (5 - votes) * (4 - votes)) / 20
    stability = fit.stability("shaky")
    np.testing.assert_allclose(stability["person_agreement"], agreeing)
    assert stability["agreement"] == pytest.approx(agreeing.mean())
    assert stability["unanimous"] == pytest.approx((agreeing == 1).mean())
    assert stability["agreement"] < 0.9 < fit.stability("steady")["agreement"]


@pytest.mark.parametrize("risk", ["mse", "value"])
@pytest.mark.parametrize(
    ("metalearner", "learners"),
    [
        ("blip", "univariate"),
        ("discrete", "univariate"),
        ("vote", "univariate"),
        ("vote", ["mean", "~ w", LogisticRegression()]),
        ("discrete", ["mean", SVC(kernel="linear")]),
    ],
)
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_each_metalearner_finds_the_true_rule(trial, metalearner, learners, risk, better):
    spec = of.optimal(learners=learners, metalearner=metalearner, risk=risk)
    rule = fit_glm(FORMULA, trial, {"r": spec}, {"estimators": "tmle"}, better=better).rules["r"]
    assert (rule.predict(NEW) == ((NEW.x > 0) == (better == "higher"))).mean() > 0.85
    assert metalearner != "discrete" or rule.weights.max() == 1


def test_a_classifier_is_weighted_by_the_size_of_the_pseudo_outcome(trial):
    spec = of.optimal("~ x", learners=[LogisticRegression()], metalearner="discrete")
    fit = fit_glm(FORMULA, trial, {"r": spec}, propensity=0.5)
    control, treated = fit["prediction"].loc["other_folds"].values.T
    residual = trial.Z - np.where(trial.A, treated, control)
    pseudo = (4 * trial.A - 2) * residual + treated - control
    size = pseudo.abs() / pseudo.abs().mean()
    expected = LogisticRegression().fit(trial[["x"]], pseudo > 0, sample_weight=size)
    assert (fit.rules["r"].predict(NEW) == expected.predict(NEW[["x"]])).all()
    with refused("no blip"):
        fit.rules["r"].blip(NEW)


def test_a_tie_goes_to_the_control(trial):
    trial["Z"] = trial.w
    rules = [of.optimal(), of.tree(), of.optimal(budget=0.5)]
    assert (fit_glm(FORMULA, trial, rules)["share"].sel(arm=0) == 1).all()


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_cost_is_a_threshold_and_values_stay_on_the_outcomes_scale(trial, better, sign):
    fit = fit_glm(FORMULA, trial, {"r": of.optimal(cost=0.8)}, better=better)
    treated = fit.rules["r"].predict(trial)
    assert (treated == (sign * fit.rules["r"].blip(trial) > 0.8)).all()
    known = fit_glm(FORMULA, trial, {"r": treated}, better=better)
    np.testing.assert_allclose(fit["estimate"][0, :4], known["estimate"][0, :4])


@pytest.mark.parametrize(
    "learner",
    ["glm", "auto", "random_forest", KNeighborsRegressor(1), DecisionTreeRegressor(max_depth=6)],
    ids=str,
)
def test_a_budget_holds_on_new_people(learner):
    spec = {"r": of.optimal(learners=[learner], budget=0.2)}
    shares = []
    for seed in range(4):
        fit = fit_glm(FORMULA, make_trial(500, seed), spec, {"estimators": "tmle"})
        assert fit["share"].loc["r", 1] <= 0.2 + 1e-9
        shares.append(fit.rules["r"].predict_proba(make_trial(20_000, 100 + seed))[1].mean())
    # A quantile of 500 rows misses by 0.018 at random, and the mean of four by half that.
    assert np.mean(shares) == pytest.approx(0.2, abs=0.027)


def test_a_budget_treats_those_who_gain_most_and_randomises_at_ties(trial):
    trial["band"] = pd.cut(trial.x, [-9, 0, 1, 9], labels=["low", "mid", "high"])
    rules = {"tight": of.optimal("~ band", budget=0.3), "slack": of.optimal("~ band", budget=0.9)}
    fit = fit_glm(FORMULA, trial, rules)
    share = trial.band.value_counts(normalize=True)
    people = pd.DataFrame({"band": ["low", "mid", "high"]})
    expected = [0, (0.3 - share["high"]) / share["mid"], 1]
    np.testing.assert_allclose(fit.rules["tight"].predict_proba(people)[1], expected)
    assert fit.rules["slack"].predict(people).tolist() == [0, 1, 1]


@pytest.mark.parametrize("known", [True, False])
def test_min_propensity_keeps_a_rule_from_arms_that_people_hardly_get(known):
    data = make_trial(1500)
    data["p"] = np.where(data.site == "west", 0.04, 0.5)
    data["A"] = np.random.default_rng(0).binomial(1, data.p)
    data["Z"] = 3 * data.A + np.random.default_rng(1).normal(size=len(data))
    rules = {"r": of.optimal("~ x", min_propensity=0.15)}
    fit = fit_glm(FORMULA, data, rules, propensity="p" if known else "A ~ site")
    assert (fit.rules["r"].predict(data) == (data.site != "west")).all()
    assert (fit["assignment"].sel(arm=1) == (data.site != "west").to_numpy()).all()


def test_rules_predict_the_same_in_a_new_process(trial, tmp_path):
    rules = {
        "auto": of.optimal("~ ns(x, 3) + site", learners=["auto", LinearRegression()]),
        "limited": of.optimal("~ scale(x) + bs(w, 4)", budget=0.2, min_propensity=0.1),
        "tree": of.tree("~ x + site"),
        "known": "log(w) > 1 & np.abs(x) > median(x)",
    }
    fitted = dict(fit_glm(FORMULA, trial, rules).rules)
    joblib.dump((fitted, NEW), tmp_path / "rules")
    script = (
        "import joblib; rules, new = joblib.load('rules'); "
        "joblib.dump([rule.predict_proba(new) for rule in rules.values()], 'answers')"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for rule, answer in zip(fitted.values(), joblib.load(tmp_path / "answers"), strict=True):
        pd.testing.assert_frame_equal(answer, rule.predict_proba(NEW))
