"""Studies at the edge of what the estimators can tell: right numbers, or a message."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import assert_finite, fit_glm, make_trial, refused, warned
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.neighbors import KNeighborsRegressor

import odtrformula as of
from odtrformula.core import memory

FORMULA = "Z ~ A * (x + w)"
TARGETED = ["tmle", "cv_tmle"]


def without_warnings():
    return warnings.catch_warnings(action="error", category=of.OdtrWarning)


def confounded_cells(columns):
    """The old are treated four times as often as the young, and treatment does nothing."""
    parts = [
        pd.DataFrame({"old": old, "A": arm, **columns(old, size)})
        for old, arm, size in [(0, 0, 4), (0, 1, 1), (1, 0, 1), (1, 1, 4)]
    ]
    return pd.concat(parts, ignore_index=True).assign(fold=lambda d: d.index % 2)


def targeted_values(formula, data, rules, **options):
    settings = {"folds": "fold", "targeting": "pooled", "estimators": TARGETED}
    return fit_glm(formula, data, rules, settings, propensity="A ~ 1", **options)["estimate"]


@pytest.mark.parametrize("flip", [False, True])
def test_tiny_risks_keep_double_robustness(flip):
    data = confounded_cells(
        lambda old, size: {"Y": (np.arange(20_000 * size) < (2, 18)[old] * size) ^ flip}
    )
    values = targeted_values("Y ~ A * old", data, ["all", "none"])
    np.testing.assert_allclose(1 - values if flip else values, 0.0005, rtol=1e-6)


def test_oversampled_cases_keep_double_robustness():
    def columns(old, size):
        cases = (2, 18)[old] * size
        weights = np.repeat([1, (100_000 * size - cases) / 50], [cases, 50])
        return {"Y": np.repeat([1, 0], [cases, 50]), "wt": weights}

    values = targeted_values("Y ~ A * old", confounded_cells(columns), ["all"], weights="wt")
    np.testing.assert_allclose(values, 0.0001, rtol=1e-6)


def test_one_huge_outcome_does_not_flatten_the_fit_for_the_other_arm():
    data = confounded_cells(lambda old, size: {"Y": 5.0 * old + np.tile([0, 0, 2, 2], 10 * size)})
    data.loc[len(data) - 1, "Y"] = 1e6
    np.testing.assert_allclose(targeted_values("Y ~ A * old", data, "none"), 3.5)


def test_rules_either_side_of_few_followers_share_one_formula():
    data = make_trial(200).assign(A=1 * (np.arange(200) < 101), fold=np.arange(200) % 10)
    rules = {"all": "all", "most": 1 * (data.index > 2)}  # 101 and 98 followers
    fit = fit_glm(FORMULA, data, rules, {"folds": "fold"}, propensity=0.5)
    gap = fit.contrast("most", "all")["influence"].sel(estimator="cv_tmle").values[0]
    # Rows of the folds where the rules agree on everyone have next to nothing to add.
    assert (gap[data.fold > 2] ** 2).sum() < 0.05 * (gap**2).sum()


def multipliers(result):
    return ((result["ci_high"] - result["estimate"]) / result["std_error"]).values.ravel()


def test_degrees_of_freedom_count_only_the_clusters_that_are_used():
    data = make_trial(600).assign(home=lambda d: d.index // 15, fold=lambda d: d.index // 300)
    options = {"folds": "fold", "estimators": ["cv_tmle", "online"]}
    fit = fit_glm(FORMULA, data, ["all", "none"], options, cluster="home")
    gap = fit.contrast("all", "none")
    np.testing.assert_allclose(multipliers(gap), stats.t.ppf(0.975, [39, 19]))
    statistic = abs(gap["estimate"] / gap["std_error"]).values[0]
    np.testing.assert_allclose(gap["p_value"][0], 2 * stats.t.sf(statistic, [39, 19]))
    with warned(r"'none \[home >= 35\]' rests on fewer than 30 clusters"):
        bands = fit.subgroups("home", breaks=[35]).contrast("all", "none")
    np.testing.assert_allclose(multipliers(bands), stats.t.ppf(0.975, [34, 14, 4, 4]))


@pytest.mark.parametrize("level", [0, 1e6])
def test_an_identity_is_exactly_zero(trial, level):
    rules = {"coin": of.stochastic(0.3), "all": "all", "none": "none"}
    linear = {"estimators": ["gcomp", "iptw", "iptw_dr", "online"]}
    fit = fit_glm(FORMULA, trial.assign(Z=trial.Z + level), rules, linear)
    found = fit.derive(["coin - 0.3 * all - 0.7 * none", "(all + none) / 3 * 3 - none - all"])
    assert (found["estimate"] == 0).all()
    assert (found["p_value"].drop_sel(estimator="gcomp") == 1).all()
    assert (fit.derive("coin - 0.3001 * all - 0.6999 * none")["std_error"][0, 1:] > 0).all()


@pytest.mark.parametrize("term", ["factor(village)", "I(village %% 2)", "district"])
def test_terms_that_spell_out_the_treatment_are_pointed_out(trial, term):
    data = trial.assign(village=trial.index // 10, A=trial.index // 10 % 2)
    data["district"] = "d" + (data.village % 8).astype(str)
    options = {"cluster": "village", "propensity": 0.5}
    with warned("all but determine 'A'"):
        fit_glm(f"Z ~ A + x + {term}", data, "all", {"estimators": "tmle"}, **options)
    with without_warnings():  # as advised
        fit_glm("Z ~ A + x", data, "all", {"estimators": "tmle"}, **options)


def test_an_outcome_model_that_reproduces_its_rows_is_pointed_out(trial):
    with warned("'iptw_dr' and 'tmle' are too narrow"):
        fit_glm(FORMULA, trial, "all", learners=[KNeighborsRegressor(1)])
    with without_warnings():
        fit_glm(FORMULA, trial, "all", learners="auto")


@pytest.mark.filterwarnings("ignore:Poor overlap")
@pytest.mark.parametrize("propensity", ["p", "A ~ site"])
def test_comparing_arms_where_one_was_never_given_warns(trial, propensity):
    data = trial.assign(p=0.5 * (trial.site != "west"), A=trial.A * (trial.site != "west"))
    rule = of.optimal("~ x", min_propensity=0.05)
    fit = fit_glm(FORMULA, data, rule, propensity=propensity)
    for method in (fit.gain_curve, fit.effect_modifiers):
        with warned(f"covers {(data.p == 0).sum()} rows with little or no chance"):
            method()
    rest = fit_glm(FORMULA, data[data.p > 0], rule, propensity=propensity)
    with without_warnings():
        rest.gain_curve(), rest.effect_modifiers()


def test_a_rule_made_from_the_treatment_or_the_outcome_is_refused(trial):
    for rule, what in [(1 - trial.A, "treatment"), (trial.Z > 0.5, "outcome")]:
        with refused(f"copy of the {what}"):
            fit_glm(FORMULA, trial, {"r": rule})
    three = trial.assign(A=trial.k % 3)
    with refused("copy of the treatment"):
        fit_glm(FORMULA, three, {"r": (three.A + 1) % 3})
    with warned("follow from the outcome alone"):
        fit_glm(FORMULA, trial.assign(later=2 * trial.Z), "later > 1")
    with without_warnings():
        fit_glm(FORMULA, trial, {"listed": trial.x > 0, "everyone": np.ones(len(trial), int)})


def test_many_folds_are_announced_before_any_fit(trial):
    with without_warnings(), pytest.raises(of.OdtrWarning, match="fitted 20,101 times"):
        fit_glm(FORMULA, trial, "optimal", {"folds": 200})


def test_many_in_sample_folds_are_refused_where_they_cannot_fit(trial, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    rule = of.optimal(learners="univariate", pseudo_outcome="in_sample")
    with refused("with 200 folds needs about 1.4 GB .* Use fewer folds"):
        fit_glm(FORMULA, trial, rule, {"folds": 200})
    assert_finite(fit_glm(FORMULA, trial, rule, {"folds": 10}))


class Memorising(RegressorMixin, BaseEstimator):
    """A line, plus the residual of any row that it has seen."""

    def fit(self, X, y):
        self.line_ = np.polynomial.Polynomial.fit(X[:, 0], y, 1)
        self.seen_ = dict(zip(X[:, 0], y, strict=True))
        return self

    def predict(self, X):
        return np.array(
            [self.seen_.get(x, fit) for x, fit in zip(X[:, 0], self.line_(X[:, 0]), strict=True)]
        )


def test_a_budget_is_rehearsed_and_one_rule_is_valued_and_returned():
    data, rules = make_trial(1000), {"r": of.optimal("~ x", learners=[Memorising()], budget=0.2)}
    with warned("learned from, because it overfits them"):
        fit = fit_glm(FORMULA, data, rules, {"estimators": "tmle"})
    # Cut at a fifth of its own rows, it would treat about 8% of new people.
    assert fit.rules["r"].predict(make_trial(20_000, 1)).mean() == pytest.approx(0.2, abs=0.04)
    with warned("learned from these same outcomes"):
        again = fit_glm(FORMULA, data, {"r": fit.rules["r"]}, {"estimators": "tmle"})
    for name in ("share", "estimate", "std_error"):
        np.testing.assert_allclose(fit[name], again[name])


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
def test_a_budget_holds_when_blips_nearly_tie():
    def draw(n, seed):
        data = make_trial(n, seed).assign(k=lambda d: d.k % 2)
        return data.assign(Z=data.Z - 1.5 * data.A * data.x + data.A * (2 * data.k - 0.5))

    people, rules = draw(4000, 999), {"r": of.optimal(learners="univariate", budget=0.25)}
    for seed in range(25):
        fit = fit_glm("Z ~ A * (k + x + w)", draw(500, seed), rules, {"estimators": "tmle"})
        assert fit.rules["r"].predict_proba(people)[1].mean() == pytest.approx(0.25, abs=0.08)
