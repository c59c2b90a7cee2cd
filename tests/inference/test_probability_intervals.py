import numpy as np
import pandas as pd
import pytest
from helpers import EVERY_ESTIMATOR, fit_glm, make_trial
from scipy import stats
from scipy.special import expit
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

import odtrformula as of
from odtrformula import simulate

pytestmark = pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
RULES, Z = ["all", "none"], stats.norm.ppf(0.975)
IN_SAMPLE = {"estimators": ["iptw_dr", "tmle"]}


def two_arms(treated_events, control_events, n=300):
    events = np.concatenate([np.arange(n) < treated_events, np.arange(n) < control_events])
    return pd.DataFrame({"A": np.repeat([1, 0], n), "Y": events.astype(int)})


def limits(result, estimator):
    return np.array([result[end].sel(estimator=estimator) for end in ("ci_low", "ci_high")])


def wilson(value, size, alpha=0.05):
    return np.array(proportion_confint(value * size, size, alpha, method="wilson"))


@pytest.mark.parametrize("events", [0, 3, 150, 300])
def test_a_plain_proportion_has_wilsons_interval(events):
    fit = fit_glm("Y ~ A", two_arms(events, 30), RULES, IN_SAMPLE, propensity=0.5)
    for estimator in IN_SAMPLE["estimators"]:
        expected = wilson(np.array([events, 30]) / 300, 300)
        np.testing.assert_allclose(limits(fit, estimator), expected, atol=1e-5)


@pytest.mark.parametrize("events", [0, 3, 297])
def test_every_interval_lies_within_0_and_1_and_has_some_width(events, tmp_path):
    data = two_arms(events, 30).assign(W=np.random.default_rng(0).normal(size=600))
    data = data.sample(frac=1, random_state=0)
    fit = fit_glm("Y ~ A + W", data, RULES, {"estimators": EVERY_ESTIMATOR}, propensity=0.5)
    fit.save(tmp_path / "fit.nc")
    for result in (fit, of.load(tmp_path / "fit.nc"), fit.subgroups("W", breaks=[0])):
        alone, together = (result.summary(simultaneous=each) for each in (False, True))
        assert alone.xs("gcomp", level="estimator").ci_high.isna().all()
        for table in (alone, together):
            table = table.drop("gcomp", level="estimator")
            assert table.ci_low.min() >= 0 and table.ci_high.max() <= 1
            assert (table.ci_high - table.ci_low).between(0.01, 0.3).all()


def test_the_papers_variance_keeps_walds_interval_in_all_that_follows():
    data = simulate.scenario("censored").sample(300, random_seed=1)
    options = {"horizon": 5, "periods": 2, "better": "lower"}
    fit = fit_glm("Surv(time, status) ~ A + W1", data, RULES, {"variance": "paper"}, **options)
    for found in (fit.dataset, fit.subgroups("W1", breaks=[0]).dataset, fit.curves()):
        np.testing.assert_allclose(found["ci_high"], found["estimate"] + Z * found["std_error"])


def test_two_folds_do_not_cost_a_learned_rule_its_score_interval():
    fit = fit_glm("Y ~ A * x", make_trial(), fit={"folds": 2})
    for result in (fit, fit.subgroups("x", breaks=[0])):
        middle = limits(result, "cv_tmle").mean(axis=0)
        value = result["estimate"].sel(estimator="cv_tmle").values
        assert (abs(middle - 0.5) < abs(value - 0.5) * 0.99).all()


def test_copying_each_person_into_a_cluster_adds_no_precision():
    data = two_arms(6, 30, n=100).rename_axis("person").reset_index()
    fit = fit_glm(
        "Y ~ A", pd.concat([data] * 4), RULES, IN_SAMPLE, propensity=0.5, cluster="person"
    )
    alpha = 2 * stats.norm.sf(stats.t.ppf(0.975, 99))
    expected = wilson(np.array([0.06, 0.3]), 100, alpha)
    np.testing.assert_allclose(limits(fit, "tmle"), expected, atol=1e-3)


def test_events_that_miss_the_large_weights_do_not_narrow_the_interval():
    data = two_arms(20, 30).assign(w=np.tile(np.where(np.arange(300) < 290, 1, 30), 2))
    fit = fit_glm("Y ~ A", data, ["all"], IN_SAMPLE, propensity=0.5, weights="w")
    kish = 590**2 / (290 + 10 * 30**2)
    np.testing.assert_allclose(limits(fit, "tmle")[:, 0], wilson(20 / 590, kish), atol=1e-6)


def test_adjusting_for_a_strong_covariate_still_narrows_the_interval():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"A": rng.integers(2, size=4000), "W": rng.normal(size=4000)})
    data["Y"] = rng.binomial(1, expit(4 * data.W))
    fit = fit_glm("Y ~ A + W", data, RULES, propensity=0.5)
    width = np.diff(limits(fit, "cv_tmle"), axis=0)[0]
    np.testing.assert_allclose(width, 2 * Z * fit["std_error"].sel(estimator="cv_tmle"), rtol=0.02)
    assert (width < 0.85 * np.diff(wilson(0.5, 2000))).all()


def test_a_cohorts_size_is_that_of_the_spread_of_its_estimates():
    """Half follow the rule in each of three periods, with a hazard of 0.2 whatever they do."""
    rng, n = np.random.default_rng(0), 6000
    event = rng.random((n, 3)) < 0.2
    rows = pd.DataFrame({"id": np.repeat(np.arange(n), 3), "t": np.tile([1, 2, 3], n)})
    rows = rows.assign(A=rng.integers(2, size=3 * n), s=event.ravel().astype(int))
    cohort = of.Cohort(rows[(event.cumsum(axis=1) == event).ravel()], id="id")
    options = {"horizon": 3, "better": "lower", "propensity": 0.5}
    fit = fit_glm("Surv(t, s) ~ A", cohort, ["all"], {"estimators": "tmle"}, **options)
    # Greenwood's formula, with those whom each period expects to have at risk on the rule.
    survival, at_risk = 0.8**3, n * 0.5 ** np.arange(1, 4) * 0.8 ** np.arange(3)
    variance = survival**2 * (0.2 / 0.8 / at_risk).sum()
    expected = survival * (1 - survival) / variance
    assert fit["binomial_size"].item() == pytest.approx(expected, rel=0.05)


def test_iptw_near_1_keeps_its_upper_limit():
    """Chance gave the rule too few followers, so the estimate is low though nearly all did well."""
    data = two_arms(298, 30).iloc[30:]
    fit = fit_glm("Y ~ A", data, ["all"], {"estimators": "iptw"}, propensity=0.5)
    value, error = fit["estimate"].item(), fit["std_error"].item()
    assert limits(fit, "iptw")[:, 0] == pytest.approx([value - Z * error, 1])


@pytest.mark.parametrize("early", [(0, 0), (0, 4), (3, 20)])
def test_an_early_difference_of_curves_has_newcombes_interval(early):
    first, second = two_arms(*early), two_arms(60, 90)
    data = second.assign(time=np.where(first.Y, 1, np.where(second.Y, 2, 3)))
    options = {"horizon": 2, "periods": 2, "better": "lower", "propensity": 0.5}
    fit = fit_glm("Surv(time, Y) ~ A", data, RULES, {"estimators": "tmle"}, **options)
    expected = confint_proportions_2indep(early[0], 300, early[1], 300, method="newcomb")
    for result in (fit.contrast("all", "none"), fit.derive("all - none")):
        curve = result.curves().squeeze()
        found = np.array([curve["ci_low"], curve["ci_high"]])
        np.testing.assert_allclose(found[:, 0], expected, atol=5e-4)
        np.testing.assert_allclose(found[:, 1], limits(result, "tmle")[:, 0])
    np.testing.assert_allclose(fit.curves()["ci_high"][:, 1], limits(fit, "tmle")[1])


def test_without_events_only_the_uncensored_count():
    data = two_arms(0, 30).assign(time=np.tile(np.where(np.arange(300) < 100, 3, 1), 2))
    data.loc[data.Y == 1, "time"] = 2
    options = {"horizon": 2, "periods": 2, "better": "lower", "propensity": 0.5}
    fit = fit_glm("Surv(time, Y) ~ A", data, ["all"], **options)
    np.testing.assert_allclose(limits(fit, "cv_tmle")[:, 0], wilson(0, 100), atol=1e-5)


def test_a_band_over_imputations_has_their_degrees_of_freedom():
    rng, n, n_seen = np.random.default_rng(1), 1500, 500
    data = pd.DataFrame({"A": rng.integers(2, size=n), "s": 1})
    seen = rng.exponential(3, n_seen)
    # The approximate Bayesian bootstrap.
    fills = (rng.choice(rng.choice(seen, n_seen), n - n_seen) for _ in range(3))
    copies = [data.assign(t=np.append(seen, each)) for each in fills]
    options = {"horizon": 4, "better": "lower", "propensity": 0.5}
    fit = fit_glm("Surv(t, s) ~ A", copies, "observed", {"variance": "paper"}, **options)
    curve = fit.curves().squeeze()
    band, pointwise = (curve[end] - curve["estimate"] for end in ("band_high", "ci_high"))
    assert (band > 1.05 * pointwise).all()


@pytest.mark.filterwarnings("ignore::odtrformula.OdtrWarning")
@pytest.mark.parametrize("name", ["cohort", "cohort_censored_before"])
def test_a_cohorts_fitted_size_is_near_that_of_its_error_whenever_people_are_lost(name):
    cohort = of.Cohort(simulate.scenario(name).sample(3000, 1), id="id", absorbing=True)
    options = {"horizon": 4, "better": "lower", "learners": "glm"}
    model = of.Model("Surv(period, status) ~ age + A * cd4", cohort, **options)
    found = model.fit("observed", folds=3, estimators="cv_tmle", random_seed=1)
    implied = found["estimate"] * (1 - found["estimate"]) / found["std_error"] ** 2
    assert found["binomial_size"].item() == pytest.approx(implied.item(), rel=0.05)
