"""The limits for the optimal rule, against plain sums and known truths."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import fit_glm, make_trial, refused, warned
from scipy.stats import norm, t
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression

import odtrformula as of
from odtrformula import simulate
from odtrformula.errors import NotEstimableError
from odtrformula.explain.best_possible import best_possible

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
RELEASED = Path(__file__).parents[1] / "released" / "files"
ONCE = {"repeats": 1}


def limits(fit, rule=None):
    """The value's two limits, and then the gain's."""
    found = fit.best_possible(rule)
    assert found["quantity"].values.tolist() == ["value", "gain"]
    return np.column_stack([found["ci_low"], found["ci_high"]])


def linear_trial(n, effect=0.0, slope=1.0):
    """The effect is `effect + slope * x`, and the untreated mean is 2."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "A": rng.integers(2, size=n)})
    return data.assign(Y=rng.normal(2 + data.A * (effect + slope * data.x)))


def assert_holds(found, value, gain, widest):
    assert (found[:, 0] <= [value, gain]).all()
    assert (found[:, 1] >= [value, gain]).all()
    assert np.ptp(found, axis=1).max() < widest


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster": "village"}])
def test_the_limits_follow_their_definition(design):
    data = make_trial(600).assign(village=np.arange(600) // 10)
    data["Z"] -= data.A * 1.4 * data.x  # leaves a weak effect, where the thresholds matter
    fit = fit_glm("Z ~ A * (x + k)", data, fit={"repeats": 2}, **design)
    held_out = fit.dataset.sel(scheme="other_folds")
    q, g = held_out["repeat_prediction"].values, held_out["repeat_propensity"].values
    score = (q + np.eye(2)[data.A] * (data.Z.values[:, None] - q) / g).mean(axis=0)
    blip = fit["blip"].sel(scheme="whole_sample", arm=1).values[0]
    weight = (data.w if design else np.ones(600)) / (data.w.sum() if design else 600)
    unit, critical = (data.village, t.ppf(0.975, 59)) if design else (data.index, norm.ppf(0.975))

    def upper(terms):
        errors = pd.Series(weight * (terms - weight @ terms)).groupby(unit).sum()
        return weight @ terms + critical * np.sqrt(errors @ errors)

    own = fit.summary().xs("cv_tmle", level="estimator")
    gains = fit.contrast("learned", ["none", "all"]).summary().xs("cv_tmle", level="estimator")
    value, gain = own.ci_high.max(), gains.ci_high.tolist()
    for arm, advantage in enumerate([-blip, blip]):
        shares = np.arange(1, 10) / 10
        cuts = np.quantile(advantage, shares, weights=weight * 600, method="inverted_cdf")
        for cut in [0, *cuts]:
            terms = np.where(advantage > cut, score[:, arm], score[:, 1 - arm])
            value = max(value, upper(terms))
            gain[arm] = max(gain[arm], upper(terms - score[:, arm]))
    expected = [[own.ci_low["learned"], value], [max(gains.ci_low.min(), 0), min(gain)]]
    assert min(gain) > gains.ci_high.min()
    np.testing.assert_allclose(limits(fit), expected, atol=1e-9)


def test_a_known_optimum_is_found_whichever_way_the_outcome_runs():
    data = linear_trial(8000, effect=0.5)
    benefit = 0.5 * norm.cdf(0.5) + norm.pdf(0.5)  # the mean of max(0.5 + x, 0)
    higher = limits(fit_glm("Y ~ A * x", data, fit=ONCE))
    assert_holds(higher, 2 + benefit, benefit - 0.5, widest=0.1)
    fit = fit_glm("I(-Y) ~ A * x", data, {"learned": "optimal"}, ONCE, better="lower")
    np.testing.assert_allclose(limits(fit), [-higher[0, ::-1], higher[1]], atol=1e-8)
    assert "that rule would lower it by 0." in " ".join(repr(fit.best_possible()).split())


def test_the_gain_is_over_the_best_arm_although_it_was_not_listed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=9000), "A": rng.choice(list("abc"), 9000)})
    data["Y"] = rng.normal(
        np.select([data.A == "b", data.A == "c"], [1, 1 + data.x]) - data.x**2 / 9
    )
    data["Y"] -= 0.5 * (data.A == "c")
    fit = fit_glm("Y ~ A * x", data, {"learned": "optimal", "a": of.static("a")}, ONCE, control="a")
    gain = norm.pdf(0.5) - 0.5 * norm.sf(0.5)  # the mean of max(x - 0.5, 0)
    assert_holds(limits(fit), 1 - 1 / 9 + gain, gain, widest=0.12)


def test_it_tells_little_to_gain_from_too_little_data():
    small, large = (fit_glm("Y ~ A * x", linear_trial(n, 0.3, 0), fit=ONCE) for n in (100, 10_000))
    assert limits(small)[1, 0] == limits(large)[1, 0] == 0
    assert limits(large)[1, 1] < 0.02 < 0.1 < limits(small)[1, 1]
    text = " ".join(repr(small.best_possible()).split())
    assert f"as much as {limits(small)[1, 1]:.2f}" in text
    assert "No method can bound an effect that none of the learners can see" in text


@pytest.mark.parametrize("learner", [DummyRegressor(), LogisticRegression()])
def test_a_rule_that_ranks_nobody_does_not_hide_the_gain(learner):
    rules = {"learned": of.optimal(learners=[learner], metalearner="discrete")}
    fit = fit_glm("Y ~ A * x", linear_trial(4000, effect=0.5), rules, ONCE)
    benefit = 0.5 * norm.cdf(0.5) + norm.pdf(0.5)
    assert_holds(limits(fit), 2 + benefit, benefit - 0.5, widest=0.35)


def test_an_effect_that_a_glm_cannot_see_needs_the_default_learners():
    data = linear_trial(2000, slope=0)
    data["Y"] += data.A * np.where(abs(data.x) < norm.ppf(0.75), 1, -1)  # the gain is 0.5
    rules = {"glm": "optimal", "auto": of.optimal(learners="auto")}
    fit = fit_glm("Y ~ A * x", data, rules, ONCE)
    assert limits(fit, "glm")[1, 1] < 0.5
    assert "of.optimal(learners='auto')" in repr(fit.best_possible("glm"))
    assert_holds(limits(fit, "auto"), 2.5, 0.5, widest=0.25)
    assert "of.optimal" not in repr(fit.best_possible("auto"))


def test_a_rule_is_bounded_on_its_own_covariates():
    data = linear_trial(8000).assign(noise=np.arange(8000) % 7)
    fit = fit_glm("Y ~ A * (x + noise)", data, {"x": "~ x", "noise": "~ noise"}, ONCE)
    assert limits(fit, "noise")[1, 1] < 0.1 < 0.3 < limits(fit, "x")[1, 0]


def test_a_group_too_small_for_a_decile_still_counts():
    data = linear_trial(2000, slope=0).assign(rare=np.arange(2000) % 20 == 0)
    data["Y"] += data.A * np.where(data.rare, 0.3, 1) - data.groupby(["rare", "A"]).Y.transform(
        "mean"
    )
    fit = fit_glm("Y ~ A * rare", data, fit=ONCE | {"variance": "paper"})
    assert fit.contrast("learned", "all")["ci_high"].sel(estimator="cv_tmle") == 0
    # The rare group's effect of 0.3 has an error of 0.2, so the data allow a harm of about 0.1.
    assert limits(fit)[1, 1] == pytest.approx(0.1 / 20, abs=0.002)


def test_a_rare_event_keeps_the_limits_possible():
    data = linear_trial(300)
    data["Y"] = (data.index < 4).astype(int)
    fit = fit_glm("Y ~ A * x", data, fit=ONCE, better="lower")
    (low, high), (least, most) = limits(fit)
    assert 0 <= low < 4 / 300 < high < 1
    assert least == 0 < most <= fit["ci_high"].sel(estimator="cv_tmle", rule=["all", "none"]).min()
    assert fit.best_possible().dataset.attrs["caveat"] == "few events"


def test_a_censored_time_has_its_known_optimum():
    scenario = simulate.scenario("censored")
    data = scenario.sample(4000, random_seed=1)
    fit = fit_glm(
        "Surv(time, status) ~ A * (W1 + W2 + W3)", data, fit=ONCE, horizon=5, better="lower"
    )
    value, treated = (scenario.value(rule, data) for rule in ("optimal", "all"))
    assert_holds(limits(fit), value, treated - value, widest=0.07)


def test_missing_outcomes_and_imputed_covariates_widen_the_limits():
    data, rng = linear_trial(4000), np.random.default_rng(1)
    whole = limits(fit_glm("Y ~ A * x", data, fit=ONCE))
    gaps = data.assign(Y=data.Y.mask(rng.random(4000) < 0.5 * (data.x > 0)))
    found = limits(fit_glm("Y ~ A * x", gaps, fit=ONCE, missing="model"))
    assert_holds(found, 2 + norm.pdf(0), norm.pdf(0), widest=0.2)
    assert np.ptp(found[0]) > np.ptp(whole[0])
    copies = [data.assign(x=data.x.mask(data.index < 1000, rng.normal(size=4000))) for _ in "abc"]
    first, last = (fit_glm("Y ~ A * x", each, fit=ONCE) for each in (copies, copies[::-1]))
    np.testing.assert_allclose(limits(first), limits(last))  # so every copy counts alike
    assert limits(first)[0, 0] == pytest.approx(first.summary().ci_low["learned", "cv_tmle"])


def test_a_saved_result_gives_the_same_limits_and_a_plot(trial, tmp_path):
    fit = fit_glm("Y ~ A * (x + k)", trial)
    fit.save(tmp_path / "fit.nc")
    found = of.load(tmp_path / "fit.nc").best_possible()
    assert found.dataset.identical(fit.best_possible().dataset)
    np.testing.assert_allclose(found.plot().lines[-1].get_xdata(), 100 * limits(fit)[1])


@pytest.mark.parametrize("name", ["clusters_v1", "three_arms_v1", "imputed_v2"])
def test_a_released_file_is_bounded_from_its_own_interval(name):
    fit = of.load(RELEASED / f"{name}.nc")
    own, (low, high) = fit.summary().loc["learned", "cv_tmle"], limits(fit, "learned")[0]
    assert low == pytest.approx(own.ci_low)
    assert high >= own.ci_high


def test_only_the_method_warns_of_the_papers_variance(trial):
    fit = fit_glm("Y ~ A * x", trial, fit=ONCE | {"variance": "paper"})
    with warnings.catch_warnings(action="error"):
        best_possible(fit._view().fits(""), "learned")
    with warned("often too narrow"):
        fit.best_possible()


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (of.tree("~ x"), "is a tree"),
        (of.optimal("~ x", cost={1: 0.1}), "has a cost"),
        (of.optimal("~ x", budget=0.2), "has a budget"),
        (of.optimal("~ x", min_propensity=0.1), "has a min_propensity"),
    ],
)
def test_a_restricted_rule_is_refused_with_the_rule_to_add(trial, rule, words):
    fit = fit_glm("Y ~ A * (x + k)", trial, {"own": rule, "free": of.optimal("~ x")}, ONCE)
    with pytest.raises(NotEstimableError, match=rf"{words}.*of.optimal\('~ x'\)"):
        fit.best_possible("own")
    assert limits(fit, "free")[0, 1] > fit["estimate"].sel(rule="own", estimator="cv_tmle")


def test_what_cannot_be_bounded_is_refused(trial):
    for has, lacks in (("tmle", "cv_tmle"), ("cv_tmle", "tmle")):
        fit = fit_glm("Y ~ A * x", trial, fit=ONCE | {"estimators": [has]})
        with pytest.raises(NotEstimableError, match=f"Add '{lacks}' to estimators"):
            fit.best_possible()
    with refused("needs the fit's own result"):
        fit.contrast("all", "none").best_possible()
    with refused("needs a learned rule"):
        fit_glm("Y ~ A * x", trial, ["all"]).best_possible()
    with pytest.raises(NotEstimableError, match="a study with stages"):
        of.load(RELEASED / "staged_v2.nc").best_possible()
    visits = of.Cohort(simulate.scenario("cohort").sample(200, random_seed=1), id="id")
    fit = fit_glm("Surv(period, status) ~ A + cd4", visits, ["all"], horizon=2, better="lower")
    with pytest.raises(NotEstimableError, match="a cohort"):
        fit.best_possible()
