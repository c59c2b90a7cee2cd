"""What theory says must hold, on seeded random studies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import EVERY_ESTIMATOR, RULES, assert_finite, assert_same, fit_glm, make_trial
from scipy.special import expit, logit
from sklearn.ensemble import ExtraTreesRegressor

import odtrformula as of

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
SEEDS = range(4)
VARIED = {
    **RULES,
    "valued": of.optimal(risk="value", pseudo_outcome="in_sample"),
    "tree": of.tree(),
    "budget": of.optimal(budget=0.3),
    "coin": of.stochastic("plogis(x)"),
    "observed": "observed",
}


def varied_fit(data, outcome="Z", fit=None, **options):
    fit = {"folds": "fold", "estimators": EVERY_ESTIMATOR} | (fit or {})
    return fit_glm(f"{outcome} ~ A * (x + w)", data, VARIED, fit, learners="univariate", **options)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"cluster": "group"}])
def test_influence_curves_average_zero(seed, design):
    data = make_trial(203, seed).assign(group=lambda d: d.index % 50)
    targeting = ["fold", "pooled"][seed // 2]
    fit = varied_fit(data, "YZ"[seed % 2], {"targeting": targeting}, **design)
    curves = fit["influence"].drop_sel(estimator="gcomp")
    assert np.abs(curves.values.mean(axis=2)).max() < 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_tmle_stays_in_the_outcomes_range(seed):
    data = make_trial(60, seed)
    rng = np.random.default_rng(seed)
    data["A"], data["Z"] = rng.binomial(1, expit(2.5 * data.x)), np.exp(2 * data.Z)
    data["Y"] = 1 * (data.Z.quantile(0.1) < data.Z)
    for outcome in "YZ":
        fit = fit_glm(f"{outcome} ~ A * (x + w)", data, propensity_bound=0.001)
        assert_finite(fit)
        targeted = fit["estimate"].sel(estimator=["tmle", "cv_tmle"])
        assert data[outcome].min() <= targeted.min() <= targeted.max() <= data[outcome].max()


@pytest.mark.parametrize(("seed", "factor"), [(0, 1000), (1, 1e-6), (2, -3)])
def test_rescaling_the_outcome_rescales_the_result(seed, factor):
    data = make_trial(200, seed)
    plain = varied_fit(data)
    better = "higher" if factor > 0 else "lower"
    scaled = varied_fit(data.assign(Z=factor * data.Z), better=better)
    np.testing.assert_allclose(scaled["estimate"] / factor, plain["estimate"], atol=1e-7)
    np.testing.assert_allclose(scaled["std_error"] / abs(factor), plain["std_error"], atol=1e-7)
    shifted = varied_fit(data.assign(Z=data.Z + 50))["estimate"].drop_sel(estimator="iptw")
    np.testing.assert_allclose(shifted - 50, plain["estimate"].drop_sel(estimator="iptw"), 0, 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_relabelling_arms_and_permuting_rows_change_nothing(seed):
    data, outcome = make_trial(200, seed), "YZ"[seed % 2]
    plain = varied_fit(data, outcome)
    relabelled = data.assign(A=data.A.map({0: "zinc", 1: "aspirin"}))
    assert_same(varied_fit(relabelled, outcome, control="zinc"), plain)
    # "online" splits its first fold at random, by position.
    estimators = EVERY_ESTIMATOR[:5]
    permuted = varied_fit(
        data.sample(frac=1, random_state=seed), outcome, {"estimators": estimators}
    )
    assert_same(permuted, plain.dataset.sel(estimator=estimators))
    curves = permuted["influence"].sortby("obs")
    np.testing.assert_allclose(curves, plain["influence"].sel(estimator=estimators), atol=1e-7)


@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_double_robustness(wrong):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 40_000)
    a = rng.binomial(1, expit(0.6 * x**2 - 0.8))
    data = pd.DataFrame({"x": x, "A": a, "Y": x**2 + a * x + rng.normal(size=len(x))})
    formula = "Y ~ A * x" + (" + I(x^2)" if wrong == "propensity" else "")
    propensity = "A ~ x" if wrong == "propensity" else "A ~ I(x^2)"
    fit = fit_glm(
        formula, data, ["all", "x > 0"], {"estimators": EVERY_ESTIMATOR}, propensity=propensity
    )
    error = np.abs(fit["estimate"] - np.array([[4 / 3], [4 / 3 + 1 / 2]]))
    robust = ["iptw_dr", "tmle", "cv_tmle", "online"]
    assert (error.sel(estimator=robust) < 3 * fit["std_error"].sel(estimator=robust)).all()
    assert error.loc["all", "gcomp" if wrong == "outcome" else "iptw"] > 0.3


@pytest.mark.parametrize("n_folds", [2, 4])
@pytest.mark.parametrize("changed", ["outcome", "treatment"])
def test_honesty(n_folds, changed):
    """Nothing in a fold reaches the fits that score it, nor those that score earlier folds."""
    data = make_trial(240).assign(fold=lambda d: d.index % n_folds)
    data["Y"] = data.Y.mask(data.index % 11 == 0)
    inside = (data.fold == n_folds - 1).to_numpy()
    column = "Y" if changed == "outcome" else "A"
    altered = data.assign(**{column: data[column].mask(inside, 1 - data[column])})
    library = ["auto", "mars", ExtraTreesRegressor(3)]
    rules = {
        "plain": of.optimal(learners=library),
        "paper": of.optimal(learners="univariate", risk="value", pseudo_outcome="in_sample"),
        "limited": of.optimal(learners=library, budget=0.3, min_propensity=0.2),
        "tree": of.tree(),
    }
    first, second = (
        fit_glm(
            "Y ~ A * (x + w)",
            each,
            rules,
            {"folds": "fold", "estimators": ["cv_tmle", "online"]},
            learners=library,
            propensity_learners=["glm", "mean"],
            missing="model",
        )
        for each in (data, altered)
    )
    for name in ("prediction", "propensity", "seen_probability", "assignment", "blip"):
        before, after = first[name], second[name]
        held = {"scheme": "other_folds", "obs": inside}
        np.testing.assert_array_equal(before.sel(held), after.sel(held))
        np.testing.assert_array_equal(before.loc["earlier_folds"], after.loc["earlier_folds"])
    assert not np.allclose(first["prediction"][0, ~inside], second["prediction"][0, ~inside])
    for label in rules:
        before, after = (fit.rules[label].fold_rules[-1] for fit in (first, second))
        assert before.blip(data).equals(after.blip(data))
        assert before.predict_proba(data).equals(after.predict_proba(data))
        assert before.weights.equals(after.weights)


def test_drawn_folds_balance_the_arms_and_ignore_the_outcome(trial):
    folds = fit_glm("Y ~ A * x", trial, "all")["fold"].values
    assert (np.ptp(pd.crosstab(folds, trial.A).to_numpy(), axis=0) <= 1).all()
    assert (fit_glm("Z ~ A * x", trial, "all")["fold"] == folds).all()


def logistic(X, y, **options):
    return sm.GLM(y, X, sm.families.Binomial(), **options).fit(tol=1e-12)


def plain_nuisances(train, test):
    def columns(data, arm):
        return np.column_stack([np.ones(len(data)), data.x, arm, arm * data.x])

    outcome = logistic(columns(train, train.A), train.Y)
    treated = logistic(sm.add_constant(train.x), train.A).predict(sm.add_constant(test.x))
    means = np.column_stack([outcome.predict(columns(test, np.full(len(test), a))) for a in (0, 1)])
    return means, np.where(test.A, treated, 1 - treated)


def test_online_equals_a_plain_implementation(trial):
    scores = []
    for fold in range(1, 5):
        test = trial[trial.fold == fold]
        means, chance = plain_nuisances(trial[trial.fold < fold], test)
        scores += list(means[:, 1] + test.A / chance * (test.Y - means[:, 1]))
    fit = fit_glm("Y ~ A * x", trial, fit={"folds": "fold", "estimators": "online"})
    assert fit["estimate"].loc["all"].item() == pytest.approx(np.mean(scores))
    assert fit["std_error"].loc["all"].item() == pytest.approx(np.std(scores) / len(scores) ** 0.5)
    assert fit["estimand"].loc["learned"].item() == "sequential rules"


def test_pooled_cv_tmle_of_a_stochastic_rule_equals_a_plain_implementation(trial):
    means, chance = np.empty((len(trial), 2)), np.empty(len(trial))
    for fold in range(5):
        held = (trial.fold == fold).to_numpy()
        means[held], chance[held] = plain_nuisances(trial[~held], trial[held])
    offset, rule = logit(means.clip(0.001, 0.999)), np.array([0.7, 0.3])
    own = offset[np.arange(len(trial)), trial.A]
    intercept = logistic(np.ones(len(own)), trial.Y, offset=own, var_weights=rule[trial.A] / chance)
    expected = (expit(offset + intercept.params.item()) @ rule).mean()
    options = {"folds": "fold", "estimators": "cv_tmle", "targeting": "pooled"}
    fit = fit_glm("Y ~ A * x", trial, of.stochastic(0.3), options)
    assert fit["estimate"].item() == pytest.approx(expected)
