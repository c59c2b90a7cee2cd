"""Missing values, clusters, weights and many arms, alone and together."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    EVERY_ESTIMATOR,
    PAPER,
    assert_finite,
    assert_same,
    fit_glm,
    make_trial,
    refused,
    warned,
)
from scipy import stats

import odtrformula as of

FORMULA = "Z ~ A * (x + w)"
BY_FOLD = {"folds": "fold", "estimators": EVERY_ESTIMATOR}


@pytest.fixture
def three_arms():
    data, rng = make_trial(900), np.random.default_rng(1)
    arm = rng.choice(["usual", "mono", "combo"], len(data))
    gain = (arm == "mono") * (2 * data.x - 1) + (arm == "combo") * (-2 * data.x - 1)
    return data.assign(A=arm, Z=gain + rng.normal(size=len(data)))


def test_filled_covariates_equal_a_median_and_an_indicator_made_by_hand(trial):
    gappy = trial.assign(w=trial.w.mask(trial.index % 7 == 0))
    median = gappy.w.quantile(0.5, interpolation="lower")
    by_hand = gappy.assign(w=gappy.w.fillna(median), unknown=gappy.w.isna())
    fit, expected = fit_glm(FORMULA, gappy, missing="model"), fit_glm(FORMULA + "+unknown", by_hand)
    assert_same(fit, expected)
    np.testing.assert_allclose(
        fit.rules["learned"].blip(gappy[:1]), expected.rules["learned"].blip(by_hand[:1])
    )


def test_the_pseudo_outcome_is_weighted_for_missing_outcomes():
    data, rng = make_trial(20_000), np.random.default_rng(1)
    hidden = rng.random(len(data)) < np.where((data.A == 1) & (data.x > 0), 0.8, 0.1)
    data["Z"] = data.Z.mask(hidden)
    options = {"missing": "model", "missingness": "~ A * I(x > 0)", "propensity": "A ~ x"}
    fit = fit_glm("Z ~ A", data, {"r": "~ 1"}, **options)  # a wrong outcome regression
    assert fit.rules["r"].blip(data[:1]).item() == pytest.approx(0, abs=0.1)
    assert data.groupby("A").Z.mean().diff()[1] < -0.4


def test_whole_weights_give_the_estimates_of_repeated_rows(trial):
    rules = ["optimal", of.optimal(risk="value"), of.optimal(budget=0.2, learners="glm"), "all"]
    options = {"learners": "univariate", "propensity_learners": ["glm", "mean"]}
    weighted = fit_glm(FORMULA, trial, rules, {"folds": "fold"}, weights="k", **options)
    repeated = trial.loc[trial.index.repeat(trial.k)].reset_index()
    expected = fit_glm(FORMULA, repeated, rules, {"folds": "fold"}, cluster="index", **options)
    np.testing.assert_allclose(weighted["estimate"][[0, 1, 3]], expected["estimate"][[0, 1, 3]])
    np.testing.assert_allclose(weighted["std_error"][3, 1:4], expected["std_error"][3, 1:4])
    assert weighted["share"][2, 1] == pytest.approx(0.2)


def test_the_scale_of_weights_does_not_matter(trial):
    fits = [
        fit_glm(
            FORMULA, trial.assign(wt=trial.w * size), fit=BY_FOLD, weights="wt", learners="auto"
        )
        for size in (1, 1024)
    ]
    assert_same(*fits)


def test_clusters_stay_whole_and_use_t(trial):
    trial["village"] = np.random.default_rng(0).geometric(0.2, len(trial)).clip(max=12)
    with warned("only 12 clusters"):
        fit = fit_glm(FORMULA, trial, fit=PAPER, cluster="village")
    assert (fit["fold"].to_series().groupby(trial.village).nunique() == 1).all()
    for result in (fit, fit.contrast("learned", "all")):
        row = result.dataset.sel(estimator="cv_tmle").isel({result["estimate"].dims[0]: 0})
        sums = row["influence"].to_series().groupby(trial.village).sum()
        assert row["std_error"] == pytest.approx(np.sqrt(sums @ sums) / 400)
        margin = stats.t.ppf(0.975, 11) * row["std_error"].item()
        assert row["ci_high"] - row["estimate"] == pytest.approx(margin)


def test_three_arms(three_arms):
    best = "ifelse(x > 0.5, 'mono', ifelse(x < -0.5, 'combo', 'usual'))"
    rules = {"learned": "~ x", "tree": of.tree("~ x"), "best": best, "mono": of.static("mono")}
    fit = fit_glm(FORMULA, three_arms, rules, control="usual")
    people = pd.DataFrame({"x": [-1.5, 0, 1.5]})
    for label in ("learned", "best"):
        assert fit.rules[label].predict(people).tolist() == ["combo", "usual", "mono"]
    assert fit.rules["learned"].blip(people).columns.tolist() == ["combo", "mono"]
    truth = 4 * stats.norm.pdf(0.5) - 2 * stats.norm.sf(0.5) + 1
    gain = fit.contrast("best", "mono").summary().loc["best - mono", "cv_tmle"]
    assert abs(gain.estimate - truth) < 3 * gain.std_error
    for rule, message in [("all", "which of 3 arms"), ("x > 0", "cannot choose among 3")]:
        with refused(message):
            fit_glm(FORMULA, three_arms, rule, control="usual")


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize("learners", ["auto", ["mars", "tree", "svm"]])
def test_everything_at_once(three_arms, learners):
    data = three_arms.assign(
        Z=three_arms.Z.mask(three_arms.index % 9 == 0),
        w=three_arms.w.mask(three_arms.index % 10 == 3),
        k=three_arms.k - 1,
        village=three_arms.index // 7,
    )
    rules = {
        "limited": of.optimal(cost={"mono": 0.2}, budget=0.25, min_propensity=0.05, risk="value"),
        "vote": of.optimal(metalearner="vote", pseudo_outcome="in_sample", cost=0.1),
        "tree": of.tree(),
        "coin": of.stochastic({"mono": 0.2, "combo": "0.3 * (x < 0)"}),
        "usual": "usual",
        "observed": "observed",
    }
    fit = fit_glm(
        FORMULA,
        data,
        rules,
        {"folds": 3, "estimators": EVERY_ESTIMATOR},
        control="usual",
        missing="model",
        weights="k",
        cluster="village",
        learners=learners,
        propensity_learners=["glm", "tree"],
    )
    assert_finite(fit)
    assert fit["share"].loc["limited", "usual"] >= 0.75 - 1e-9
    gains = fit.contrast(["limited", "vote", "tree"], "usual")["ci_low"].sel(estimator="cv_tmle")
    assert (gains > 0).all()
    assert fit.effect_modifiers("vote").loc[("mono", "x"), "ci_low"] > 1


@pytest.mark.parametrize("design", [{}, {"cluster": "village", "weights": "k"}])
def test_effect_modifiers_equal_statsmodels_on_the_scores(trial, design):
    trial["village"] = trial.index // 5
    fit = fit_glm(FORMULA, trial, "~ x + site", propensity=0.5, **design)
    control, treated = fit["repeat_prediction"].loc["other_folds"].mean("repeat").values.T
    residual = trial.Z - np.where(trial.A, treated, control)
    trial["score"] = (4 * trial.A - 2) * residual + treated - control
    regression = smf.wls("score ~ x + site", trial, weights=trial.k if design else 1)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": trial.village}, "use_t": True}
    expected = regression.fit(**clustered if design else {"cov_type": "HC1"})
    table = fit.effect_modifiers().loc[expected.params.index]
    np.testing.assert_allclose(table.estimate, expected.params)
    np.testing.assert_allclose(table[["ci_low", "ci_high"]], expected.conf_int())


def test_diagnostics(trial):
    with warned(r"below propensity_bound=0.4 in \d+ rows"):
        fit = fit_glm(FORMULA, trial, propensity_bound=0.4, learners="univariate")
    checks, treated = fit.diagnostics(), fit["propensity"].loc["other_folds", :, 1].values
    weight = 1 / np.maximum(treated, 0.4)[trial.A == 1]
    for_all = checks.sel(rule="all", arm=1)
    assert for_all["followers"] == trial.A.sum()
    assert for_all["effective_sample_size"] == pytest.approx(weight.sum() ** 2 / (weight @ weight))
    assert for_all["largest_weight"] == pytest.approx(2.5)
    assert for_all["propensity_bounded"] == (treated < 0.4).sum() > 0
    assert for_all["propensity_min"] == treated.min()
    np.testing.assert_allclose(checks["learner_weight"].sum("learner"), 1)


def test_known_propensities(trial):
    trial["p"] = 1 / (1 + np.exp(-0.3 * trial.x))
    expected = (trial.A * trial.Z / trial.p).mean()
    for known in ("p", {1: "p"}, {0: "q"}, {0: "q", 1: "p"}):
        fit = fit_glm(FORMULA, trial.assign(q=1 - trial.p), "all", propensity=known)
        assert fit["estimate"].loc["all", "iptw"] == pytest.approx(expected)
    with warned("do not match the data"):
        of.Model(FORMULA, trial, propensity=0.2)


@pytest.mark.parametrize("n", [100, 200])
def test_cv_tmle_keeps_its_variance_when_a_fold_has_few_followers(n):
    data = make_trial(n).assign(A=1 * (np.arange(n) < n / 10))
    fit = fit_glm("Z ~ A", data, "all", {"folds": 10}, propensity=0.1)
    of_a_mean = data.Z[data.A == 1].sem()
    assert fit["std_error"].loc["all", "cv_tmle"].item() == pytest.approx(of_a_mean, rel=0.1)


def test_uneven_folds_are_pointed_out_and_pooling_counts_people_alike(trial):
    trial["fold"] = np.digitize(trial.index, [300, 370])
    trial["Z"] += 3 * trial.fold
    with warned("targeting='pooled'"), warned("burn-in.* here they are 75%"):
        fit_glm(FORMULA, trial, "observed", BY_FOLD)
    pooled = fit_glm(FORMULA, trial, "observed", {"folds": "fold", "targeting": "pooled"})
    assert pooled["estimate"].loc["observed", "cv_tmle"].item() == pytest.approx(trial.Z.mean())


def test_clusters_without_weight_do_not_hide_how_few_there_are(trial):
    trial = trial.assign(village=trial.index // 4, wt=1 * (trial.index < 48))
    with warned("only 12 clusters"):
        of.Model(FORMULA, trial, cluster="village", weights="wt")
